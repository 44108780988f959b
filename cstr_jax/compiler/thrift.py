"""Take needless arithmetic out of the body of a hot loop.

XLA gives each result a loop of its own, and repeats in it any cheap arithmetic that the results
share, such as a reaction's rate. It never repeats a division, so an exact division by one makes
it store the shared value. It also divides in every turn by numbers that never change; those
are inverted, unless the quotient is fragile.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Literal, Var

from cstr_jax.compiler.fragility import Fragility, fragilities, true_quotient
from cstr_jax.compiler.jaxprs import bind, interpret, prune

_CHEAP = {"add", "sub", "mul", "neg", "max", "min", "square", "integer_pow", "select_n"}
_WORTH_STORING = 6  # repeated operations; a division and a store cost about as much


def thrifty(function: Callable[[Any], Any], moving: Any, one: Array) -> Any:
    """`function(moving)`, to rounding. `one` is a 1.0 that the compiler cannot see through."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(moving)
    jaxpr = prune(closed.jaxpr)
    uses = Counter(atom for equation in jaxpr.eqns for atom in _variables(equation))
    # For each value that depends on `moving`, the operations behind it that XLA would repeat.
    work = dict.fromkeys(jaxpr.invars, 0)
    fragility = _in_a_loop(jaxpr)

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        name, sources = equation.primitive.name, _variables(equation) & work.keys()
        if not sources:
            return bind(equation, operands)
        work.update(dict.fromkeys(equation.outvars, 0))
        by_fixed = name == "div" and not any(equation.invars[1] is source for source in sources)
        if by_fixed and fragility[equation.outvars[0]] == Fragility.EXACT:
            is_float = equation.outvars[0].aval.dtype == one.dtype
            if is_float and not isinstance(equation.invars[1], Literal):
                return [true_quotient(*operands)]
            return bind(equation, operands)
        if not (name in _CHEAP or by_fixed) or equation.outvars[0].aval.dtype != one.dtype:
            return bind(equation, operands)
        (result,) = equation.outvars
        value = operands[0] * (one / operands[1]) if by_fixed else bind(equation, operands)[0]
        behind = 1 + sum(work[source] for source in sources)
        if (uses[result] - 1) * behind >= _WORTH_STORING:
            return [value / one]
        work[result] = behind
        return [value]

    results = interpret(jaxpr, [*closed.consts, *jax.tree.leaves(moving)], apply)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _in_a_loop(jaxpr: Any) -> dict[Any, Fragility]:
    """Each result is the next turn's argument, and must be exact if that must."""
    of_results = [Fragility.NONE] * len(jaxpr.invars)
    while True:
        found = fragilities(jaxpr, of_results)
        exact = [found[variable] == Fragility.EXACT for variable in jaxpr.invars]
        wanted = [Fragility.EXACT if flag else Fragility.NONE for flag in exact]
        if wanted == of_results:
            return found
        of_results = wanted


def _variables(equation: Any) -> set[Any]:
    return {atom for atom in equation.invars if isinstance(atom, Var)}
