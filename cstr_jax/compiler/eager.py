"""Run a JAX function whose callbacks start JAX work of their own.

Inside a compiled program such a callback would wait for the very device that is waiting for it.
So the loops and branches around a callback run in Python, and the callback is a plain call.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array
from jax.extend.core import JaxprEqn

from cstr_jax.compiler.jaxprs import bind, inlined, inner_jaxprs

Result = TypeVar("Result")


def with_plain_callbacks(
    function: Callable[..., Result], *examples: object
) -> Callable[..., Result]:
    """`function`, traced once for arguments like `examples`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    if not any(map(_calls_back, closed.eqns)):
        return jax.jit(function)
    structure = jax.tree.structure(shapes)
    return lambda *args: jax.tree.unflatten(
        structure, inlined(closed, jax.tree.leaves(args), _step)
    )


def _step(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    name, params = equation.primitive.name, equation.params
    if not _calls_back(equation):
        return bind(equation, operands)
    if name == "pure_callback":
        return list(params["callback"](*operands))
    if name == "cond":
        return inlined(params["branches"][int(operands[0])], operands[1:], _step)
    if name == "while":
        tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = operands[fixed:]
        while inlined(params["cond_jaxpr"], operands[:tested] + carry, _step)[0]:
            carry = inlined(params["body_jaxpr"], operands[tested:fixed] + carry, _step)
        return carry
    if name in ("jit", "custom_jvp_call"):
        return inlined(next(inner_jaxprs(equation)), operands, _step)
    raise TypeError(f"the cost cannot be evaluated inside {name}; use while_loop there")


def _calls_back(equation: JaxprEqn) -> bool:
    inside = (_calls_back(inner) for body in inner_jaxprs(equation) for inner in body.eqns)
    return equation.primitive.name == "pure_callback" or any(inside)
