"""An orthonormal basis of the rows in the working set, updated one row at a time.

A vector here is `(z, r)`: a combination `r` of rows and the direction `z = G.T @ r` that it
makes. The inner product is `z·z + Σ compliance r²`. Orthogonalising rows, rather than
factorising `G @ G.T`, keeps the digits that a stiff slack penalty would otherwise cost.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cstr_jax.qp.vectors import at, dot, put, repeat, sums

_GROUP = 4  # vectors subtracted at once, which keeps the arithmetic units busy
_CANCELLED = 1e-3


class Basis(NamedTuple):
    vectors: Array  # one a row; those from `size` on are scratch
    size: Array


def empty(variables: int, rows: int) -> Array:
    """Room for any basis of such a QP, with the margin that reading in groups needs."""
    return jnp.zeros((rows + _GROUP, variables + rows))


def project_out(basis: Basis, metric: Array, vector: Array) -> tuple[Array, Array]:
    """The part of `vector` orthogonal to the basis, and its squared length."""

    def one_pass(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        vector = _add_multiples(basis, carry[0], lambda vector: -metric * vector)
        return vector, dot(vector, metric * vector), carry[2] + 1

    def wanted(carry: tuple[Array, Array, Array]) -> Array:
        # What is left after heavy cancellation is partly rounding, which a second pass removes.
        return carry[2] < 1 + (carry[1] < _CANCELLED * before).astype(jnp.int32)

    before = dot(vector, metric * vector)
    return lax.while_loop(wanted, one_pass, (vector, before, jnp.int32(0)))[:2]


def correction(basis: Basis, residual: Array) -> Array:
    """The vector in the span that changes the working rows by `residual`, given as `(0, r)`."""
    return _add_multiples(basis, jnp.zeros_like(residual), lambda _: residual)


def append(basis: Basis, vector: Array, squared_length: Array, wanted: Array) -> Basis:
    unit_vector = jnp.where(wanted, vector * lax.rsqrt(squared_length), 0.0)
    return Basis(put(basis.vectors, basis.size, unit_vector), basis.size + wanted)


def remove(basis: Basis, column: Array, wanted: Array | bool) -> tuple[Basis, Array]:
    """Rotate all use of one row, found at `column`, into a single vector, and take that out."""
    others = jnp.where(lax.iota(jnp.int32, basis.vectors.shape[1]) == column, 0.0, 1.0)

    # Carrying the next vector, rather than reading it here, lets XLA update the rest in place.
    def rotate(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        vectors, gathered, following = carry
        a, b = at(gathered, column), at(following, column)
        length = jnp.sqrt(a * a + b * b)
        cos, sin = jnp.where(length > 0, a / length, 1.0), jnp.where(length > 0, b / length, 0.0)
        vectors = put(vectors, index, others * (cos * following - sin * gathered))
        return vectors, cos * gathered + sin * following, at(vectors, index + 2)

    count = jnp.where(wanted, basis.size - 1, 0)
    start = (basis.vectors, basis.vectors[0], basis.vectors[1])
    vectors, removed, _ = repeat(count, rotate, start)
    return Basis(vectors, basis.size - wanted), removed


def _add_multiples(basis: Basis, start: Array, probe: Callable[[Array], Array]) -> Array:
    """Add each basis vector to a total, times its product with `probe(total)`."""

    def add_group(group: Array, total: Array) -> Array:
        indices = [group * _GROUP + offset for offset in range(_GROUP)]
        vectors = [at(basis.vectors, index) for index in indices]
        shares = sums([vector * probe(total) for vector in vectors])
        for index, share, vector in zip(indices, shares, vectors, strict=True):
            total = total + jnp.where(index < basis.size, share, 0.0) * vector
        return total

    return repeat(lax.div(basis.size + (_GROUP - 1), jnp.int32(_GROUP)), add_group, start)
