"""Keep XLA from turning `x / H` into `x * (1 / H)` where the last bit matters.

It does so when runs share `H`, and `sqrt(1 - x / H)` may then be NaN at `x = H`.

A kernel does multiply by the inverse of a divisor that is fixed in a loop, unless the quotient
reaches a root, a comparison, a rounding or a pole. Such a divisor acts as infinity above 8.5e37 in
float32, or 4.5e307 in float64.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from cstr_jax.compiler.jaxprs import CALLS, ELEMENTWISE, Code, is_float, opened

Form = TypeVar("Form", bound=Code)

_ABRUPT = {
    "acos", "acosh", "asin", "atanh", "cbrt", "ceil", "eq", "floor", "ge", "gt", "le", "log",
    "log1p", "log2", "lt", "ne", "pow", "rem", "round", "rsqrt", "sign", "sqrt",
}  # fmt: skip
_PASSING = ELEMENTWISE | {
    "broadcast_in_dim", "concatenate", "dynamic_slice", "gather", "reshape", "rev", "slice",
    "split", "squeeze", "stack", "transpose", "unstack",
}  # fmt: skip


def with_exact_divisions(program: Form, skip: Callable[[JaxprEqn], bool] = lambda _: False) -> Form:
    """The same program. Operations for which `skip` holds are not opened."""
    return _rewritten(program, [], skip)[0]


@jax.jit
def _exact_quotient(x: Array, divisor: Array) -> Array:
    """As far as XLA can tell, each entry has its own divisor."""
    return x / jnp.where(x != x, lax.stop_gradient(x), divisor)


def _rewritten(
    program: Form, fragile_results: Sequence[bool], skip: Callable[[JaxprEqn], bool]
) -> tuple[Form, list[bool]]:
    """The new program, and which of its arguments are fragile."""
    jaxpr, consts = opened(program)
    fragile, equations = set(map(id, compress(jaxpr.outvars, fragile_results))), []
    for equation in reversed(jaxpr.eqns):
        name, atoms = equation.primitive.name, equation.invars
        needed = [id(each) in fragile for each in equation.outvars]
        marks = [name in _ABRUPT or (name in _PASSING and any(needed))] * len(atoms)
        truncates = name == "convert_element_type" and not is_float(equation.outvars[0])
        if truncates or (name == "integer_pow" and equation.params["y"] < 0):
            marks = [True]
        elif name == "div" and is_float(atoms[0]):
            marks[1] = True
            if needed[0]:
                (exact,) = jax.make_jaxpr(_exact_quotient)(*(atom.aval for atom in atoms)).eqns
                equation = exact.replace(invars=atoms, outvars=equation.outvars)
        elif name in CALLS | {"cond", "scan", "while"} and not skip(equation):
            equation, marks = _with_new_bodies(equation, needed, skip)
        fragile.update(id(a) for a in compress(atoms, marks) if not isinstance(a, Literal))
        equations.append(equation)
    if any(new is not old for new, old in zip(equations, reversed(jaxpr.eqns), strict=True)):
        new = jaxpr.replace(eqns=equations[::-1])
        program = cast(Form, ClosedJaxpr(new, consts) if isinstance(program, ClosedJaxpr) else new)
    return program, [id(each) in fragile for each in jaxpr.invars]


def _with_new_bodies(
    equation: JaxprEqn, needed: list[bool], skip: Callable[[JaxprEqn], bool]
) -> tuple[JaxprEqn, list[bool]]:
    is_loop = equation.primitive.name in ("scan", "while")
    marks, changes = [False] * len(equation.invars), {}
    for key, value in equation.params.items():
        if key == "branches" or hasattr(value, "eqns"):
            bodies, new = value if key == "branches" else (value,), []
            for body in bodies:
                found, own = _rewritten(body, [] if is_loop else needed, skip)
                new.append(found)
                if key != "cond_jaxpr":  # the others take the operation's last operands
                    for place, mark in enumerate(own, len(marks) - len(own)):
                        marks[place] |= mark
            if any(a is not b for a, b in zip(new, bodies, strict=True)):
                changes[key] = tuple(new) if key == "branches" else new[0]
    return equation.replace(params=equation.params | changes) if changes else equation, marks
