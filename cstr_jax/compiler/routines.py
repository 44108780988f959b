"""LLVM assembly from routines: plain loops over memory, for work that differs from lane to lane.

A routine is an annotated function with assignments, `if`, `while`, `for` over a `range`, and calls
of other routines. Each name keeps one type, of those in `routine_types`.
No sum is rearranged, and `//`, `%` and `>>` take their operands as unsigned.
"""

import ast
import builtins
import hashlib
import inspect
import math
import typing
from collections.abc import Callable, Iterable
from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np

from cstr_jax.compiler.instructions import literal
from cstr_jax.compiler.routine_types import WIDTH, Floats, Integers, Mask, Singles, Vector, Vectors

Function = Callable[..., object]

_VECTOR = f"<{WIDTH} x double>"
_SPELLED: dict[type, str] = {
    int: "i64", float: "double", bool: "i1", Vector: _VECTOR, Mask: f"<{WIDTH} x i1>",
    type(None): "void",
}  # fmt: skip
_ENTRIES: dict[type, tuple[type, str]] = {
    Floats: (float, "double"), Singles: (float, "float"), Integers: (int, "i64"),
    Vectors: (Vector, _VECTOR),
}  # fmt: skip
_WHOLE = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.FloorDiv: "udiv", ast.Mod: "urem",
    ast.BitAnd: "and", ast.BitOr: "or", ast.RShift: "lshr",
    ast.Eq: "icmp eq", ast.NotEq: "icmp ne", ast.Lt: "icmp slt", ast.LtE: "icmp sle",
    ast.Gt: "icmp sgt", ast.GtE: "icmp sge",
}  # fmt: skip
_REAL = {
    ast.Add: "fadd contract", ast.Sub: "fsub contract", ast.Mult: "fmul contract", ast.Div: "fdiv",
    ast.Eq: "fcmp oeq", ast.NotEq: "fcmp une", ast.Lt: "fcmp olt", ast.LtE: "fcmp ole",
    ast.Gt: "fcmp ogt", ast.GtE: "fcmp oge",
}  # fmt: skip
_DECLARATIONS = f"""declare double @llvm.sqrt.f64(double)
declare double @llvm.fabs.f64(double)
declare {_VECTOR} @llvm.fabs.v{WIDTH}f64({_VECTOR})"""
_LONGEST_INLINED = 80  # instructions, before any is optimised away


class Source(NamedTuple):
    name: str  # a hash of the text, in which the function is called `entry`
    text: str


class _Value(NamedTuple):
    text: str
    kind: type

    def __str__(self) -> str:
        return f"{_spelled(self.kind)} {self.text}"


@cache
def routine_source(entry: Function) -> Source:
    """`entry` with all that it calls. It still needs the attributes `#0`."""
    names, texts = {entry: "entry"}, [_DECLARATIONS]
    while len(texts) <= len(names):
        texts.append(_Body(list(names)[len(texts) - 1], names).text())
    text = "\n".join(texts)
    return Source(f"routine_{hashlib.sha256(text.encode()).hexdigest()[:32]}", text)


def _spelled(kind: type) -> str:
    return _SPELLED.get(kind, "ptr")


_types = cache(typing.get_type_hints)


class _Body:
    def __init__(self, function: Function, names: dict[Function, str]) -> None:
        self.function, self.names, self.numbers = function, names, count()
        self.variables: dict[str, _Value] = {}
        self.lines: list[str] = []
        self.loops: list[tuple[str, str]] = []  # where `continue` and `break` go

    def text(self) -> str:
        *parameters, (_, result) = _types(self.function).items()
        arguments = [_Value(f"%{name}", kind) for name, kind in parameters]
        for (name, _), value in zip(parameters, arguments, strict=True):
            self._assign(ast.Name(name), value)
        (definition,) = ast.parse(inspect.getsource(self.function)).body
        assert isinstance(definition, ast.FunctionDef)
        self._statements(definition.body)
        name, short = self.names[self.function], len(self.lines) <= _LONGEST_INLINED
        head = f"{_spelled(result)} @{name}({', '.join(map(str, arguments))})"
        return "\n".join([
            f"define {'internal ' * (name != 'entry')}{head} {'alwaysinline' * short} #0 {{",
            *(f"{each.text} = alloca {_spelled(each.kind)}" for each in self.variables.values()),
            *self.lines,
            "ret void" if result is type(None) else "unreachable",
            "}",
        ])  # fmt: skip

    def _emit(self, instruction: str, kind: type) -> _Value:
        value = _Value(f"%.{next(self.numbers)}", kind)
        self.lines.append(instruction if kind is type(None) else f"{value.text} = {instruction}")
        return value

    def _labels(self, number: int) -> list[str]:
        return [f"at.{next(self.numbers)}" for _ in range(number)]

    def _end_block(self, instruction: str, following: str | None = None) -> None:
        self.lines += [instruction, f"{following or self._labels(1)[0]}:"]

    def _branch(self, test: _Value, yes: str, no: str) -> None:
        self._end_block(f"br {self._as(bool, test)}, label %{yes}, label %{no}", yes)

    def _statements(self, statements: Iterable[ast.stmt]) -> None:
        for statement in statements:
            self._statement(statement)

    def _statement(self, statement: ast.stmt) -> None:
        match statement:
            case ast.Expr(ast.Constant(str())):
                pass
            case ast.Expr(call):
                self._value(call)
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                for target, value in zip(targets, list(map(self._value, values)), strict=True):
                    self._assign(target, value)
            case ast.Assign([target], source):
                self._assign(target, self._value(source))
            case ast.AugAssign(target, operator, change):
                self._assign(target, self._value(ast.BinOp(target, operator, change)))
            case ast.Return(None):
                self._end_block("ret void")
            case ast.Return(ast.expr() as result):
                wanted = _types(self.function)["return"]
                self._end_block(f"ret {self._as(wanted, self._value(result))}")
            case ast.Continue() | ast.Break():
                self._end_block(f"br label %{self.loops[-1][isinstance(statement, ast.Break)]}")
            case ast.If(test, body, otherwise):
                yes, no, end = self._labels(3)
                self._branch(self._value(test), yes, no)
                self._statements(body)
                self._end_block(f"br label %{end}", no)
                self._statements(otherwise)
                self._end_block(f"br label %{end}", end)
            case ast.While(test, body, []):
                self._loop(lambda: self._value(test), body, [])
            case ast.For(index, ast.Call(ast.Name("range"), [*first, last]), body, []):
                stop = self._value(last)
                self._assign(index, self._value(first[0] if first else ast.Constant(0)))
                step = ast.AugAssign(typing.cast(ast.Name, index), ast.Add(), ast.Constant(1))
                self._loop(lambda: self._binary(ast.Lt(), self._value(index), stop), body, [step])
            case _:
                raise self._refusal(statement)

    def _loop(self, test: Callable[[], _Value], body: list[ast.stmt], step: list[ast.stmt]) -> None:
        head, inside, onward, end = self._labels(4)
        self._end_block(f"br label %{head}", head)
        self._branch(test(), inside, end)
        self.loops.append((onward, end))
        self._statements(body)
        self.loops.pop()
        self._end_block(f"br label %{onward}", onward)
        self._statements(step)
        self._end_block(f"br label %{head}", end)

    def _assign(self, target: ast.expr, value: _Value) -> None:
        if isinstance(target, ast.Name):
            self.variables.setdefault(target.id, _Value(f"%{target.id}.at", value.kind))
        place, stored = self._place(target)
        value = self._as(place.kind, value)
        text = self._emit(f"fptrunc {value} to float", float).text if stored == "float" else None
        self.lines.append(f"store {stored} {text or value.text}, ptr {place.text}, align 4")

    def _place(self, node: ast.expr) -> tuple[_Value, str]:
        """The address, with the type of its value, and how that is stored."""
        match node:
            case ast.Name(name):
                return self.variables[name], _spelled(self.variables[name].kind)
            case ast.Subscript(array, index):
                start, offset = self._value(array), self._as(int, self._value(index))
                kind, stored = _ENTRIES[start.kind]
                return self._emit(f"getelementptr {stored}, {start}, {offset}", kind), stored
            case ast.Attribute(owner, name):
                start = self._value(owner)
                kind, field = _types(start.kind)[name], list(_types(start.kind)).index(name)
                return self._emit(f"getelementptr i64, {start}, i64 {field}", kind), _spelled(kind)
        raise self._refusal(node)

    def _value(self, node: ast.expr) -> _Value:
        match node:
            case ast.Constant(int() | float() as number):
                return _constant(number)
            case ast.Name(name) if name not in self.variables:
                return _constant(typing.cast(float, self._global(name)))
            case ast.Attribute(array, "wide"):
                return self._value(array)._replace(kind=Vectors)
            case ast.Name() | ast.Subscript() | ast.Attribute():
                place, stored = self._place(node)
                value = self._emit(f"load {stored}, ptr {place.text}, align 4", place.kind)
                widening = f"fpext float {value.text} to double"
                return self._emit(widening, float) if stored == "float" else value
            case ast.UnaryOp(ast.Not(), operand):
                return self._emit(f"xor {self._as(bool, self._value(operand))}, true", bool)
            case ast.UnaryOp(ast.USub(), operand):
                return self._binary(ast.Mult(), _constant(-1), self._value(operand))
            case ast.BinOp(left, operator, right):
                return self._binary(operator, self._value(left), self._value(right))
            case ast.Compare(left, [relation], [right]):
                return self._binary(relation, self._value(left), self._value(right))
            case ast.BoolOp(ast.And(), [first, *others]):
                return self._chosen(first, _joined(ast.And(), others), ast.Constant(False))
            case ast.BoolOp(ast.Or(), [first, *others]):
                return self._chosen(first, ast.Constant(True), _joined(ast.Or(), others))
            case ast.IfExp(test, yes, no):
                return self._chosen(test, yes, no)
            case ast.Call(ast.Name("cast"), [ast.Name(name), operand]):
                kind, value = typing.cast(type, self._global(name)), self._value(operand)
                return self._as(kind, value) if kind in _SPELLED else value._replace(kind=kind)
            case ast.Call(ast.Name(name), arguments, []):
                return self._call(self._global(name), list(map(self._value, arguments)))
            case ast.Call(ast.Attribute(owner, name), arguments, []):
                return self._method(name, *map(self._value, (owner, *arguments)))
        raise self._refusal(node)

    def _chosen(self, test: ast.expr, *sides: ast.expr) -> _Value:
        """Only one side is worked out. The first gives the type."""
        result = ast.Name(f"chosen.{next(self.numbers)}")
        yes, no = (ast.Assign([result], side) for side in sides)
        self._statement(ast.If(test, [yes], [no]))
        return self._value(result)

    def _global(self, name: str) -> object:
        return self.function.__globals__.get(name, getattr(builtins, name, None))

    def _as(self, kind: type, value: _Value) -> _Value:
        if value.kind is kind:
            return value
        if value.kind is int and kind is bool:
            return self._emit(f"icmp ne {value}, 0", bool)
        if value.kind is bool and kind is int:
            return self._emit(f"zext {value} to i64", int)
        if value.kind is int and kind is float:
            return self._emit(f"sitofp {value} to double", float)
        if value.kind in (int, float) and kind is Vector:
            one = self._emit(
                f"insertelement {_VECTOR} poison, {self._as(float, value)}, i32 0", kind
            )
            return self._emit(f"shufflevector {one}, {one}, <{WIDTH} x i32> zeroinitializer", kind)
        name = self.function.__name__
        raise TypeError(f"{name} has {value.kind.__name__} where it needs {kind.__name__}")

    def _alike(self, *values: _Value) -> list[_Value]:
        kinds = [value.kind for value in values]
        widest = next((kind for kind in (Vector, float, int) if kind in kinds), kinds[0])
        return [self._as(widest, value) for value in values]

    def _binary(self, operator: ast.AST, left: _Value, right: _Value) -> _Value:
        if left.kind not in _SPELLED and isinstance(operator, ast.Add):
            words = 1 if left.kind is Floats else len(_types(left.kind))
            return self._emit(f"getelementptr [{words} x i64], {left}, {right}", left.kind)
        left, right = self._alike(left, right)
        instruction = (_REAL if left.kind in (float, Vector) else _WHOLE)[type(operator)]
        kind = left.kind if "cmp" not in instruction else Mask if left.kind is Vector else bool
        return self._emit(f"{instruction} {left}, {right.text}", kind)

    def _select(self, test: _Value, yes: _Value, no: _Value) -> _Value:
        yes, no = self._alike(yes, no)
        return self._emit(f"select {test}, {yes}, {no}", yes.kind)

    def _larger(self, first: _Value, second: _Value) -> _Value:
        """Like Python's `max`, it is `first` if either is NaN."""
        return self._select(self._binary(ast.Gt(), second, first), second, first)

    def _call(self, function: object, values: list[_Value]) -> _Value:
        if function is abs or function is math.sqrt:
            (value,) = values
            name = f"{'fabs' if function is abs else 'sqrt'}.{f'v{WIDTH}' * (value.kind is Vector)}"
            return self._emit(f"call {_spelled(value.kind)} @llvm.{name}f64({value})", value.kind)
        if function is max:
            return self._larger(*values)
        if function is min:
            return self._select(self._binary(ast.Lt(), values[1], values[0]), *values[::-1])
        assert inspect.isfunction(function), f"{function} is no routine"
        *kinds, result = _types(function).values()
        given = [str(self._as(kind, value)) for kind, value in zip(kinds, values, strict=True)]
        name = self.names.setdefault(function, f"{function.__name__}.{len(self.names)}")
        return self._emit(f"call {_spelled(result)} @{name}({', '.join(given)})", result)

    def _method(self, name: str, owner: _Value, *values: _Value) -> _Value:
        if name == "where":
            return self._select(owner, *(self._as(Vector, value) for value in values))
        if name == "widened":  # from any index on, not from a multiple of the width
            place = self._emit(f"getelementptr float, {owner}, {values[0]}", Singles)
            narrow = self._emit(f"load <{WIDTH} x float>, {place}, align 4", Vector)
            return self._emit(f"fpext <{WIDTH} x float> {narrow.text} to {_VECTOR}", Vector)
        if name == "at_least":
            return self._larger(owner, *values)
        if name in ("bits", "all"):
            packed = self._emit(f"bitcast {owner} to i{WIDTH}", int)
            bits = self._emit(f"zext i{WIDTH} {packed.text} to i64", int)
            return bits if name == "bits" else self._binary(ast.Eq(), bits, _constant(2**WIDTH - 1))
        assert name in ("sum", "max"), f"a Vector has no {name}"
        half = WIDTH
        while half := half // 2:
            order = ", ".join(f"i32 {lane ^ half}" for lane in range(WIDTH))
            other = self._emit(f"shufflevector {owner}, {owner}, <{WIDTH} x i32> <{order}>", Vector)
            owner = (
                self._larger(owner, other)
                if name == "max"
                else self._binary(ast.Add(), owner, other)
            )
        return self._emit(f"extractelement {owner}, i32 0", float)

    def _refusal(self, node: ast.AST) -> TypeError:
        return TypeError(
            f"a routine cannot have `{ast.unparse(node)}`, as {self.function.__name__} does"
        )


def _joined(joint: ast.boolop, values: list[ast.expr]) -> ast.expr:
    return ast.BoolOp(joint, values) if values[1:] else values[0]


def _constant(number: float) -> _Value:
    if not isinstance(number, int | float):
        raise TypeError(f"a routine's constants are numbers, not {number!r}")
    return _Value(literal(np.array([number])[0], 0), type(number))
