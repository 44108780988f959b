"""Small vector operations in the forms that XLA compiles well inside one kernel.

`argmax` is absent because JAX cannot lower it for float64 in a float32 session.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def repeat(count: Any, body: Callable[[Array, Any], Any], carry: Any) -> Any:
    """`fori_loop` from 0; with a boolean count it is an `if` that copies nothing."""
    return lax.fori_loop(jnp.int32(0), jnp.asarray(count).astype(jnp.int32), body, carry)


def largest(values: Array) -> Array:
    """The largest magnitude. Such floats sort like their bits, which vectorises; NaN wins."""
    bits = lax.bitcast_convert_type(jnp.abs(values), jnp.int64)
    return lax.bitcast_convert_type(_reduce(lax.max, bits, 0), jnp.float64)


def first_true(mask: Array) -> Array:
    """The first index that is set, or the last index."""
    last = mask.shape[0] - 1
    return _reduce(lax.min, jnp.where(mask, lax.iota(jnp.int32, last + 1), last), last)


def _reduce(operation: Callable[[Array, Array], Array], values: Array, start: int) -> Array:
    # XLA rewrites a reduction with one operand into slow windows, but leaves one with two.
    def both(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return operation(a[0], b[0]), operation(a[1], b[1])

    initial = jnp.asarray(start, values.dtype)
    return lax.reduce((values, values), (initial, initial), both, (0,))[0]
