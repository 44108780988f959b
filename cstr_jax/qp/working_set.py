"""The state of the dual active-set method, and the moves that change its working set."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cstr_jax.qp import basis as bases
from cstr_jax.qp.basis import Basis
from cstr_jax.qp.definition import QP, compliance, finite_part
from cstr_jax.qp.vectors import at

# A row whose distance from the working rows' span is below this share of its length is in it.
DEPENDENT = 1e-11


class Rows(NamedTuple):
    """A QP's rows, with what the iteration needs of them worked out once."""

    qp: QP
    columns: Array  # G.T, laid out for the product with w
    magnitudes: Array  # |G|.T
    vectors: Array  # each row as a vector (z, r) of the basis's space
    lengths: Array  # |G[i]|, kept above zero
    compliance: Array
    limit_size: Array

    @classmethod
    def of(cls, qp: QP) -> "Rows":
        lengths = jnp.sqrt(qp.G**2 @ jnp.ones(qp.G.shape[1]))
        limit_size = jnp.abs(finite_part(qp.lower)) + jnp.abs(finite_part(qp.upper))
        columns = qp.G.T
        vectors = jnp.hstack([qp.G, jnp.eye(len(qp.G))])
        return cls(
            qp, columns, jnp.abs(columns), vectors, lengths + 1e-100, compliance(qp), limit_size
        )


class Iterate(NamedTuple):
    """`w = -G.T @ multiplier`, with each working multiplier inside its own segment.

    The points -linear, 0 and linear cut a multiplier's axis into segments. A working row
    moves along `[low, high]` and holds its equation; any other row rests on a cut point.
    """

    w: Array
    multiplier: Array
    low: Array  # equal to `high` for a resting row
    high: Array
    basis: Basis
    pivots: Array

    @property
    def working(self) -> Array:
        return self.low < self.high


def at_origin(rows: Rows, scratch: Array) -> Iterate:
    zeros = jnp.zeros_like(rows.lengths)
    w = jnp.zeros(rows.qp.G.shape[1])
    return Iterate(w, zeros, zeros, zeros, Basis(scratch, jnp.int32(0)), jnp.int32(0))


def is_row(rows: Rows, index: Array) -> Array:
    return lax.iota(jnp.int32, rows.lengths.shape[0]) == index


def metric(rows: Rows, point: Iterate) -> Array:
    """The basis's inner product."""
    return _after_variables(rows, 1.0, _yielding(rows, point))


def _yielding(rows: Rows, point: Iterate) -> Array:
    """Slack per unit of multiplier: only a soft row's unbounded segments have any."""
    return jnp.where(point.high - point.low == jnp.inf, rows.compliance, 0.0)


def _after_variables(rows: Rows, fill: float, of_rows: Array) -> Array:
    # `concatenate` compiles to a loop that is not vectorised.
    whole = jnp.full(rows.vectors.shape[1], fill)
    return lax.dynamic_update_slice(whole, of_rows, (rows.qp.G.shape[1],))


def direction(rows: Rows, point: Iterate, index: Array) -> tuple[Array, Array, Array]:
    """How `(-w, multiplier)` must move to raise one multiplier while the working rows hold.

    Also the rate at which that row's residual falls, and whether this is above rounding.
    """
    vector, curvature = bases.project_out(point.basis, metric(rows, point), at(rows.vectors, index))
    return vector, curvature, curvature > (DEPENDENT * at(rows.lengths, index)) ** 2


def advance(point: Iterate, change: Array) -> Iterate:
    variables = point.w.shape[0]
    return point._replace(
        w=point.w - change[:variables], multiplier=point.multiplier + change[variables:]
    )


def rest(rows: Rows, point: Iterate, index: Array, upward: Array, wanted: Array | bool) -> Iterate:
    """If `wanted`, put a multiplier on the end of its segment that `upward` names."""
    chosen = is_row(rows, index) & wanted
    end = jnp.where(upward, point.high, point.low)
    return point._replace(
        multiplier=jnp.where(chosen, end, point.multiplier),
        low=jnp.where(chosen, end, point.low),
        high=jnp.where(chosen, end, point.high),
    )


def held_value(rows: Rows, multiplier: Array, at_upper: Array) -> Array:
    """The value that a row takes with this multiplier: its limit, plus any slack."""
    slack = jnp.maximum(jnp.abs(multiplier) - rows.qp.linear, 0.0) * rows.compliance
    return jnp.where(at_upper, rows.qp.upper + slack, rows.qp.lower - slack)


def refine(rows: Rows, offset: Array, point: Iterate) -> Iterate:
    """One Newton step on the working rows' equations, which are linear."""
    at_upper = point.high > 0
    kink = jnp.where(at_upper, point.low, point.high)
    slack = _yielding(rows, point) * (point.multiplier - kink)
    limit = jnp.where(at_upper, rows.qp.upper, rows.qp.lower)
    residual = jnp.where(point.working, offset + point.w @ rows.columns - limit - slack, 0.0)
    return advance(point, bases.correction(point.basis, _after_variables(rows, 0.0, residual)))
