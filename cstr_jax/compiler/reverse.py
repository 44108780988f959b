"""Forward derivatives of a function that has a `custom_vjp` in it, from its reverse ones."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from cstr_jax.compiler.jaxprs import holds
from cstr_jax.host.functions import arrays_and_skeleton

Result = TypeVar("Result")


def with_forward_rule(function: Callable[..., Result], *args: object) -> Result:
    """`function(*args)`, for a function with few results that closes over nothing traced."""
    arrays, skeleton = arrays_and_skeleton(args)

    def of_arrays(*arrays: Array) -> Result:
        return function(*skeleton.filled(arrays))

    equations = jax.make_jaxpr(of_arrays)(*arrays).eqns
    if not any(holds(equation, "custom_vjp_call") for equation in equations):
        return function(*args)
    return _by_jacobians(of_arrays)(*arrays)


def _by_jacobians(function: Callable[..., Result]) -> Callable[..., Result]:
    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Result, Result]:
        moved = [i for i, each in enumerate(tangents) if not isinstance(each, SymbolicZero)]
        values, jacobians = ruled(*primals), _by_jacobians(jax.jacrev(function, moved))(*primals)

        def change(value: Array, slopes: tuple[Array, ...]) -> Array:
            pairs = zip(slopes, (tangents[i] for i in moved), strict=True)
            return sum((jnp.tensordot(J, t, t.ndim) for J, t in pairs), jnp.zeros_like(value))

        return values, jax.tree.map(change, values, jacobians)

    ruled = jax.custom_jvp(function)
    ruled.defjvp(rule, symbolic_zeros=True)
    return ruled
