"""Small vector operations in the forms that XLA compiles well inside one kernel.

`argmax` is absent because JAX cannot lower it for float64 in a float32 session.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

_Carry = TypeVar("_Carry")


def at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def repeat(count: Array | int, body: Callable[[Array, _Carry], _Carry], carry: _Carry) -> _Carry:
    """`fori_loop` from 0; with a boolean count it is an `if` that copies nothing."""
    return lax.fori_loop(jnp.int32(0), jnp.asarray(count).astype(jnp.int32), body, carry)


def dot(a: Array, b: Array) -> Array:
    products, even = a * b, a.shape[0] // 2 * 2
    total = _reduce(lax.add, products[:even], 0)
    return total if even == a.shape[0] else total + products[-1]


def sums(vectors: list[Array]) -> list[Array]:
    """The sum of each of two or more vectors of one length, in a single pass."""
    zeros = [jnp.zeros((), vector.dtype) for vector in vectors]
    return lax.reduce(vectors, zeros, lambda a, b: list(map(lax.add, a, b)), (0,))


def largest(values: Array) -> Array:
    """The largest magnitude. Such floats sort like their bits, which vectorises; NaN wins."""
    bits = lax.bitcast_convert_type(jnp.abs(values), jnp.int64)
    return lax.bitcast_convert_type(_reduce(lax.max, bits, 0), jnp.float64)


def index_of_largest(values: Array) -> Array:
    """Where the largest magnitude is, in one pass: each index replaces its value's last bits."""
    size = values.shape[0]
    mask = 2 ** size.bit_length() - 1
    bits = lax.bitcast_convert_type(jnp.abs(values), jnp.int64)
    best = _reduce(lax.max, (bits | mask) - lax.iota(jnp.int64, size), 0)
    return (mask - (best & mask)).astype(jnp.int32)


def _reduce(operation: Callable[[Array, Array], Array], values: Array, start: int) -> Array:
    """Reduce the two halves side by side; an odd middle entry counts in both.

    XLA rewrites a long reduction with one operand into slow windows, but not one with two.
    """

    def both(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return operation(a[0], b[0]), operation(a[1], b[1])

    half, initial = values.shape[0] // 2, jnp.asarray(start, values.dtype)
    halves = values[: values.shape[0] - half], values[half:]
    return operation(*lax.reduce(halves, (initial, initial), both, (0,)))
