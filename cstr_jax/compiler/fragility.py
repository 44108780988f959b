"""Find the values of a traced program whose last bit, or whose sign at zero, changes the answer.

`sqrt(1 - x / H)` is NaN at `x = H` if the quotient is one rounding too large. A rewrite may
round differently only where everything downstream is known to be smooth.
"""

from collections import defaultdict
from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Var


class Fragility(IntEnum):
    NONE = 0
    AT_ZERO = 1  # a divisor: a relative error is harmless, but one that moves a zero is not
    EXACT = 2  # it feeds a root, a comparison, a rounding, or an operation that is not listed here


_KEEP_RELATIVE_ERROR = {
    "broadcast_in_dim", "concatenate", "copy", "mul", "neg", "reshape", "rev", "select_n", "slice",
    "split", "square", "squeeze", "stack", "stop_gradient", "tile", "transpose", "unstack",
}  # fmt: skip
_SMOOTH = {
    "add", "add_any", "atan", "cos", "cosh", "dot_general", "erf", "expm1", "reduce_sum", "sin",
    "sinh", "sub", "tanh",
}  # fmt: skip
_SMOOTH_AND_POSITIVE = {"exp", "exp2", "logistic"}


def fragilities(jaxpr: Any, of_results: Sequence[Fragility] = ()) -> dict[Any, Fragility]:
    """The fragility of each variable, also of those inside `jit`."""
    found: dict[Any, Fragility] = defaultdict(lambda: Fragility.NONE)

    def mark(atoms: Sequence[Any], levels: Sequence[Fragility]) -> None:
        for atom, level in zip(atoms, levels, strict=False):
            if isinstance(atom, Var):
                found[atom] = max(found[atom], level)

    def walk(jaxpr: Any, of_results: Sequence[Fragility]) -> None:
        mark(jaxpr.outvars, of_results)
        for equation in reversed(jaxpr.eqns):
            levels = [found[result] for result in equation.outvars]
            if equation.primitive.name == "jit":
                inner = equation.params["jaxpr"].jaxpr
                walk(inner, levels)
                mark(equation.invars, [found[variable] for variable in inner.invars])
            else:
                mark(equation.invars, _of_operands(equation, max(levels, default=Fragility.NONE)))

    walk(jaxpr, of_results)
    return found


def true_quotient(dividend: Any, divisor: Any) -> Array:
    """XLA inverts a divisor that is the same in every lane, so this one seems to vary."""
    return lax.div(dividend, jnp.where(lax.eq(dividend, dividend), divisor, jnp.nan))


def _of_operands(equation: Any, level: Fragility) -> list[Fragility]:
    name, as_divisor = equation.primitive.name, max(level, Fragility.AT_ZERO)
    if name == "div":
        return [level, as_divisor]
    if name == "integer_pow":
        return [as_divisor if equation.params["y"] < 0 else level]
    keeps_type = name == "convert_element_type" and (
        equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype
    )
    if name in _SMOOTH_AND_POSITIVE:
        level = Fragility.NONE if level == Fragility.AT_ZERO else level
    elif name in _SMOOTH:
        level = Fragility.EXACT if level else level
    elif name not in _KEEP_RELATIVE_ERROR and not keeps_type:
        level = Fragility.EXACT
    return [level] * len(equation.invars)
