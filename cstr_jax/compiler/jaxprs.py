"""The little that the package needs to know of JAX's traced programs."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import compress
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import AbstractValue, ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import PyTreeDef

ELEMENTWISE = {
    "abs", "acos", "acosh", "add", "add_any", "and", "asin", "asinh", "atan", "atan2", "atanh",
    "cbrt", "ceil", "clamp", "convert_element_type", "copy", "cos", "cosh", "div", "eq", "erf",
    "erf_inv", "erfc", "exp", "exp2", "expm1", "floor", "ge", "gt", "integer_pow", "is_finite",
    "le", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow",
    "rem", "round", "rsqrt", "select_n", "sign", "sin", "sinh", "sqrt", "square", "stop_gradient",
    "sub", "tan", "tanh", "xor", "fma", "fmuladd", "log2", "one_minus_square", "polynomial",
}  # fmt: skip
_LINEAR = {
    "add", "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "neg", "pad",
    "reduce_sum", "reshape", "rev", "slice", "split", "squeeze", "stack", "sub", "transpose",
    "unstack",
}  # fmt: skip
CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"}

Atom = Var | Literal
Code = Jaxpr | ClosedJaxpr
Rule = Callable[[JaxprEqn, list[Array]], list[Array]]


class Traced(NamedTuple):
    jaxpr: Jaxpr
    operands: list[Array]  # what the function closed over, then its flattened arguments
    results: PyTreeDef  # the tree structure of what it returns


def trace(function: Callable[..., object], *args: object) -> Traced:
    """The program of `function(*args)`, without work that no result needs."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    operands = [jnp.asarray(value) for value in (*closed.consts, *jax.tree.leaves(args))]
    return Traced(prune(closed.jaxpr), operands, jax.tree.structure(shapes))


def type_of(atom: Atom) -> ShapedArray:
    return cast(ShapedArray, atom.aval)


def is_float(atom: Atom) -> bool:
    return bool(jax.dtypes.issubdtype(type_of(atom).dtype, jnp.floating))


def prune(jaxpr: Jaxpr) -> Jaxpr:
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def interpret(jaxpr: Jaxpr, operands: Sequence[Array], rule: Rule) -> list[Array]:
    """Run `jaxpr` on its constants and arguments, with `rule` in place of each operation."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], operands, strict=True))
    return read(jaxpr.outvars, evaluate(jaxpr.eqns, values, rule))


def inlined(program: Code, operands: Sequence[Array], rule: Rule) -> list[Array]:
    """`interpret`, for a program with its constants."""
    jaxpr, consts = opened(program)
    return interpret(jaxpr, [*consts, *operands], rule)


def evaluate(
    equations: Sequence[JaxprEqn], values: dict[Var, Array], rule: Rule
) -> dict[Var, Array]:
    for equation in equations:
        results = rule(equation, read(equation.invars, values))
        values.update(zip(equation.outvars, results, strict=True))
    return values


def read(atoms: Sequence[Atom], values: dict[Var, Array]) -> list[Array]:
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]


def opened(program: Code) -> tuple[Jaxpr, Sequence[Array]]:
    """A program without its constants, and those constants."""
    return cast(Jaxpr, getattr(program, "jaxpr", program)), getattr(program, "consts", ())


def closed_over_constants(function: Callable[..., object], *avals: AbstractValue) -> ClosedJaxpr:
    """The pruned program of a function that closes over nothing traced."""
    jaxpr, consts = opened(jax.make_jaxpr(function)(*avals))
    return ClosedJaxpr(prune(jaxpr), consts)


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are fixed, and how many are carried."""
    if "ft_in" in equation.params:  # newer versions of JAX
        fixed, carried, _ = equation.params["ft_in"].unpack()
        return len(fixed), len(carried)
    return equation.params["num_consts"], equation.params["num_carry"]


def reached_results(program: Code, marked: Sequence[bool]) -> list[bool]:
    """Which results may depend on the marked arguments."""
    jaxpr = opened(program)[0]
    reached = {id(atom) for atom, flag in zip(jaxpr.invars, marked, strict=True) if flag}
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return [id(atom) in reached for atom in jaxpr.outvars]


def moved_results(program: Code, moved: Sequence[bool]) -> list[bool]:
    """Which results may have a derivative, if the marked arguments have one."""
    jaxpr, _ = opened(program)
    reached = set(compress(jaxpr.invars, moved))

    def marks(atoms: Sequence[Atom]) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in reached for atom in atoms]

    for equation in jaxpr.eqns:
        if any(given := marks(equation.invars)):
            outputs = compress(equation.outvars, _moved_outputs(equation, given))
            reached.update(
                each for each in outputs if jnp.issubdtype(type_of(each).dtype, jnp.inexact)
            )
    return marks(jaxpr.outvars)


def _moved_outputs(equation: JaxprEqn, given: list[bool]) -> list[bool]:
    name = equation.primitive.name
    if name in ("jit", "remat2", "checkpoint"):
        return moved_results(equation.params["jaxpr"], given)
    if name != "scan":
        return [name != "stop_gradient"] * len(equation.outvars)
    fixed, count = scan_counts(equation)
    while True:
        found, before = moved_results(equation.params["jaxpr"], given), given[fixed : fixed + count]
        carried = [a or b for a, b in zip(before, found, strict=False)]
        if carried == before:
            return carried + found[count:]
        given[fixed : fixed + count] = carried


def is_affine(program: Code, marked: Sequence[bool]) -> bool:
    """Whether its form proves every result to be affine in the marked arguments."""
    jaxpr = opened(program)[0]
    reached = set(map(id, compress(jaxpr.invars, marked)))
    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, [id(atom) in reached for atom in equation.invars]
        if not any(given):
            continue
        if name == "jit":
            affine = is_affine(equation.params["jaxpr"], given)
        elif name in ("mul", "dot_general"):
            affine = not all(given)
        elif name in ("div", "dynamic_slice", "gather"):
            affine = not any(given[1:])
        else:
            affine = name in _LINEAR and is_float(equation.outvars[0])
        if not affine:
            return False
        reached.update(map(id, equation.outvars))
    return True


def expansion(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The program behind one of `jax.numpy`'s own compound operations in newer JAX, or None."""
    compound = type(equation.params.get("_prim"))
    if not compound.__module__.startswith("jax._src.numpy"):
        return None
    expand = partial(equation.primitive.to_lojax, **equation.params)
    return jax.make_jaxpr(lambda *args: expand(*args))(*(atom.aval for atom in equation.invars))


def holds(equation: JaxprEqn, name: str) -> bool:
    """Whether an operation is the one named, or has it inside."""
    inner = (each for body in inner_jaxprs(equation) for each in body.eqns)
    return equation.primitive.name == name or any(holds(each, name) for each in inner)


def bind(equation: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    """Apply an operation as it was traced."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Code]:
    for value in (*equation.params.values(), *equation.params.get("branches", ())):
        if hasattr(value, "eqns"):
            yield value


def constants_of(jaxpr: Code) -> Iterator[object]:
    """The arrays that a program holds, at any depth. Its text shows only their shapes."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for inner in inner_jaxprs(equation):
            yield from constants_of(inner)
