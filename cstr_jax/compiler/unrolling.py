"""From a JAX function to formulas: its graph is run on symbols, which writes out every loop."""

import math
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from cstr_jax.compiler import analysis, tensors
from cstr_jax.compiler.cost import WIDE_PRODUCTS
from cstr_jax.compiler.formulas import GIVES_FLAG, OPERATIONS, Formulas, Step, pruned
from cstr_jax.compiler.graph import Buffer, Call, Exit, Graph, Loop, Node, Region, Store
from cstr_jax.compiler.jaxprs import closed_over_constants
from cstr_jax.compiler.programs import brief_jit
from cstr_jax.compiler.translation import obstacles, translate

_MOST_WORK = 5_000_000  # operations run on symbols, most of which only count and move
_AGREEMENT = 1e-4  # loose, since a function may work in float32 on purpose
_RENAMED = {
    "fabs": "abs",
    "maximum": "max",
    "minimum": "min",
    "roundeven": "rint",
    "keep": "select",
}
_COUNTING = {"add", "sub", "mul", "lt"}  # most of the work, which NumPy would slow down
_ON_BITS = {
    "and": ("bitwise_and", operator.and_), "or": ("bitwise_or", operator.or_),
    "xor": ("bitwise_xor", operator.xor), "shl": ("left_shift", operator.lshift),
    "ashr": ("right_shift", operator.rshift), "lshr": ("right_shift", operator.rshift),
}  # fmt: skip


class NoFormulasError(ValueError):
    """Its text says what stands in the way, and reads on from "the function"."""


def as_formulas(function: Callable[[Array], Array], points: np.ndarray) -> Formulas:
    """Of a function from a vector to a vector. They are compared with it at each row of `points`.

    A product with a constant 0 is left out, so they may be finite where the function is not.
    """
    try:
        return _checked(function, points, x64=True)
    except TypeError:  # as from a loop that carries a float32 array of the user's
        if jax.config.read("jax_enable_x64"):
            raise
        return _checked(function, points, x64=False)


def _checked(function: Callable[[Array], Array], points: np.ndarray, x64: bool) -> Formulas:
    with jax.enable_x64(x64), jax.debug_nans(False), jax.debug_infs(False):
        points = np.array(points, jnp.result_type(float))
        program = closed_over_constants(lambda v: function(v), jax.typeof(points[0]))
        formulas = _unrolled(program)
        original = brief_jit(jaxpr_as_fun(program))
        wanted = np.array([original(point)[0] for point in points], float)
    found, known = formulas.in_numpy(points.astype(float)), np.isfinite(wanted)
    wanted, found = np.where(known, wanted, 0.0), np.where(known, found, 0.0)
    sizes = np.abs(wanted).max(axis=0)
    noise = 1e4 * np.finfo(points.dtype).eps * sizes.max(initial=1.0)  # where terms cancel
    if not (agrees := np.abs(found - wanted) <= _AGREEMENT * sizes + noise).all():
        place = tuple(np.argwhere(~agrees)[0])
        raise NoFormulasError(
            f"gives {wanted[place]:.6g} where the same arithmetic on reals gives "
            f"{found[place]:.6g}, as when it relies on rounding or on the overflow of an integer"
        )
    return formulas


def _unrolled(program: ClosedJaxpr) -> Formulas:
    found = (name for equation in program.eqns for name in obstacles(equation))
    if names := [name for name in dict.fromkeys(found) if name != WIDE_PRODUCTS]:
        raise NoFormulasError(f"uses {', '.join(names)}")
    (given,), (out,), graph = program.in_avals, program.out_avals, Graph(for_formulas=True)
    operand, result = (
        Buffer(given.dtype, given.size, "operand"),
        Buffer(out.dtype, out.size, "result"),
    )
    (value,) = translate(graph, program, [tensors.in_memory(graph, given.shape, operand)])
    tensors.write(graph, result, value.shape, value.__getitem__)
    analysis.remove_unused(graph, [result])
    run = _Run(operand)
    run.through(graph.top)
    try:
        return pruned(operand.size, run.sheet.constants, run.sheet.steps, run.content(result))
    except ValueError as error:
        raise NoFormulasError(f"is too large: written out, {error}") from error


class _Sheet:
    """Numbered values. Equal ones share a number, and what constants decide is worked out."""

    def __init__(self, inputs: int) -> None:
        self.inputs, self.constants, self.steps = inputs, dict[int, float](), dict[int, Step]()
        self._numbers: dict[float | Step, int] = {}

    def constant(self, value: float) -> int:
        if math.isnan(value):
            return self._step(Step("nan", ()))
        number = self._number(value + 0.0)
        self.constants[number] = value + 0.0  # not -0, which compares equal to 0
        return number

    def apply(self, operation: str, *operands: int) -> int:
        known = [self.constants.get(operand) for operand in operands]
        if None not in known:
            if operation in _COUNTING:
                return self.constant(getattr(operator, operation)(*known))
            with np.errstate(all="ignore"):
                return self.constant(np.asarray(OPERATIONS[operation][1](*known), float).item())
        shorter = self._shortcut(operation, operands, known)
        if operation in ("add", "mul", "eq", "ne", "and", "or"):
            operands = tuple(sorted(operands))
        return self._step(Step(operation, operands)) if shorter is None else shorter

    def towards_zero(self, x: int) -> int:
        negative = self.apply("lt", x, self.constant(0))
        return self.apply("select", negative, self.apply("ceil", x), self.apply("floor", x))

    def _shortcut(
        self, operation: str, operands: tuple[int, ...], known: list[float | None]
    ) -> int | None:
        if operation == "select":
            flag, yes, no = operands
            return yes if yes == no or known[0] else None if known[0] is None else no
        if operation in ("add", "mul", "and", "or"):
            fixed, (mine, other) = (
                (known[1], operands[::-1]) if known[0] is None else (known[0], operands)
            )
            if fixed == (0 if operation in ("add", "or") else 1):
                return other  # those of `and` and `or` are flags already
            return mine if fixed == (1 if operation == "or" else 0) else None
        if (operation, known[-1]) in (("sub", 0), ("div", 1), ("pow", 1)):
            return operands[0]
        if known[0] == 0 and operation in ("sub", "div"):
            return self.apply("neg", operands[1]) if operation == "sub" else operands[0]
        if operation == "ne" and known[1] == 0 and operands[0] in self.steps:
            return operands[0] if self.steps[operands[0]].operation in GIVES_FLAG else None
        return None

    def _step(self, step: Step) -> int:
        number = self._number(step)
        self.steps[number] = step
        return number

    def _number(self, key: float | Step) -> int:
        return self._numbers.setdefault(key, self.inputs + len(self._numbers))


class _Run:
    """The present value of each node and of each buffer's entries, as numbers on a sheet."""

    def __init__(self, operand: Buffer) -> None:
        self.sheet, self.values, self.work = _Sheet(operand.size), dict[Node, int](), 0
        self.contents = {operand: list(range(operand.size))}

    def through(self, region: Region) -> bool:
        """False if it met an exit."""
        for item in region.items:
            self._spend(1)
            if isinstance(item, Node):
                self.values[item] = self._result(item, [self._value(each) for each in item.args])
            elif isinstance(item, Store):
                self._store(item.buffer, self._value(item.index), self._value(item.value))
            elif isinstance(item, Loop):
                side = 0  # of the carried nodes' arguments: the first value, or the next
                while not side or self.through(item.region):
                    self.values |= {node: self._value(node.args[side]) for node in item.carried}
                    side = 1
            elif isinstance(item, Call):
                raise NoFormulasError(f"uses the routine {item.name}")
            elif not self._goes_on(item):
                return False
        return True

    def content(self, buffer: Buffer) -> list[int]:
        if buffer not in self.contents:
            self._spend(buffer.size)
            start = buffer.source if buffer.home == "constant" else [0] * buffer.size
            self.contents[buffer] = [self.sheet.constant(float(value)) for value in start]
        return self.contents[buffer]

    def _goes_on(self, item: Exit) -> bool:
        if (going := self.sheet.constants.get(self._value(item.condition))) is None:
            raise NoFormulasError("uses a while loop whose number of turns depends on the data")
        return bool(going)

    def _spend(self, work: int) -> None:
        self.work += work
        if self.work > _MOST_WORK:
            raise NoFormulasError(f"is too large: it takes more than {_MOST_WORK:,} operations")

    def _value(self, node: Node) -> int:
        if node.op == "constant" and node not in self.values:
            self.values[node] = self.sheet.constant(float(node.detail))
        return self.values[node]

    def _load(self, buffer: Buffer, index: int) -> int:
        sheet, entries = self.sheet, self.content(buffer)
        if index in sheet.constants:
            return entries[min(max(int(sheet.constants[index]), 0), buffer.size - 1)]
        self._spend(buffer.size)
        chosen = entries[0]
        for place in range(1, buffer.size):
            if entries[place] != entries[place - 1]:
                reached = sheet.apply("le", sheet.constant(place), index)
                chosen = sheet.apply("select", reached, entries[place], chosen)
        return chosen

    def _store(self, buffer: Buffer, index: int, value: int) -> None:
        sheet, entries = self.sheet, self.content(buffer)
        if index in sheet.constants:
            entries[int(sheet.constants[index])] = value
            return
        self._spend(buffer.size)
        for place, old in enumerate(entries):
            hit = sheet.apply("eq", index, sheet.constant(place))
            entries[place] = sheet.apply("select", hit, value, old)

    def _result(self, node: Node, operands: list[int]) -> int:
        sheet, kind, first = self.sheet, node.dtype.kind, operands[0]
        name = node.detail if node.op in ("intrinsic", "library", "compare") else node.op
        if name == "load":
            return self._load(node.detail.buffer, first)
        if name in ("same", "finite", "fence"):
            return first
        if name == "convert":
            source = node.args[0].dtype.kind
            if kind == "b":
                return sheet.apply("ne", first, sheet.constant(0))
            return sheet.towards_zero(first) if source == "f" and kind != "f" else first
        if name in ("gt", "ge"):
            return sheet.apply("lt" if name == "gt" else "le", *operands[::-1])
        if kind == "b" and name == "xor" and sheet.constants.get(operands[1]) == 1:
            return sheet.apply("not", first)
        if kind == "b" and name in ("xor", "add", "mul"):
            return sheet.apply({"xor": "ne", "add": "or", "mul": "and"}[name], *operands)
        if kind in "iu" and name in _ON_BITS:
            return self._on_bits(name, operands)
        if kind in "iu" and name in ("div", "rem"):
            rest = sheet.apply("fmod", *operands) if name == "rem" else None
            return sheet.towards_zero(sheet.apply("div", *operands)) if rest is None else rest
        if name == "fma":
            return sheet.apply("add", sheet.apply("mul", *operands[:2]), operands[2])
        if name == "log2":
            return sheet.apply("div", sheet.apply("log", first), sheet.constant(math.log(2)))
        if name == "round":  # halves away from zero
            negative = sheet.apply("lt", first, sheet.constant(0))
            half = sheet.apply("select", negative, sheet.constant(-0.5), sheet.constant(0.5))
            return sheet.towards_zero(sheet.apply("add", first, half))
        if _RENAMED.get(name, name) not in OPERATIONS:
            shown = (
                "bitcast_convert_type (as in signbit or copysign)" if name == "bitcast" else name
            )
            raise NoFormulasError(f"uses {shown}")
        return sheet.apply(_RENAMED.get(name, name), *operands)

    def _on_bits(self, name: str, operands: Sequence[int]) -> int:
        """Only for constants, such as a loop's counter."""
        shown, function = _ON_BITS[name]
        known = [self.sheet.constants.get(operand, -1) for operand in operands]
        if not all(0 <= value < 2**53 for value in known):
            raise NoFormulasError(f"uses {shown} on integers")
        return self.sheet.constant(float(function(*map(int, known))))
