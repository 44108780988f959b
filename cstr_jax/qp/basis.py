"""An orthonormal basis of the rows in the working set, updated one row at a time.

A vector here is `(z, r)`: a combination `r` of rows and the direction `z = G.T @ r` that it
makes. The inner product is `z·z + Σ compliance r²`. Orthogonalising rows, rather than
factorising `G @ G.T`, keeps the digits that a stiff slack penalty would otherwise cost.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cstr_jax.qp.loops import at, put, repeat


class Basis(NamedTuple):
    vectors: Array  # (rows + 1, variables + rows); those from `size` on are scratch
    size: Array


def project_out(basis: Basis, metric: Array, vector: Array) -> Array:
    """The part of `vector` orthogonal to the basis. The second pass removes rounding."""

    def subtract(index: Array, vector: Array) -> Array:
        other = at(basis.vectors, index)
        return vector - (other @ (metric * vector)) * other

    return repeat(basis.size, subtract, repeat(basis.size, subtract, vector))


def append(basis: Basis, unit_vector: Array, wanted: Array) -> Basis:
    return Basis(put(basis.vectors, basis.size, unit_vector), basis.size + wanted)


def remove(basis: Basis, column: Array, wanted: Array) -> Basis:
    """Rotate all use of one row, found at `column`, into a single vector, and discard it."""
    others = jnp.arange(basis.vectors.shape[1], dtype=jnp.int32) != column

    def rotate(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        vectors, gathered = carry
        following = at(vectors, index + 1)
        a, b = at(gathered, column), at(following, column)
        length = jnp.sqrt(a * a + b * b)
        cos, sin = jnp.where(length > 0, a / length, 1.0), jnp.where(length > 0, b / length, 0.0)
        cleared = jnp.where(others, cos * following - sin * gathered, 0.0)
        return put(vectors, index, cleared), cos * gathered + sin * following

    count = jnp.where(wanted, basis.size - 1, 0)
    vectors, _ = repeat(count, rotate, (basis.vectors, basis.vectors[0]))
    return Basis(vectors, basis.size - wanted)


def correction(basis: Basis, residual: Array) -> Array:
    """The vector `(z, r)` in the span that changes the working rows by `residual`."""
    variables = basis.vectors.shape[1] - residual.shape[0]

    def add(index: Array, result: Array) -> Array:
        vector = at(basis.vectors, index)
        return result + (vector[variables:] @ residual) * vector

    return repeat(basis.size, add, jnp.zeros_like(basis.vectors[0]))
