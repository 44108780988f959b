"""The law's own future within its hard limits, from which `saturation="follow"` prices a plan.

That future is a plan `w0` of the MPC's QP. The cost is then `|w - w0|²/2` in place of `|w|²/2`,
which moves the rows' offsets by `G w0` and changes no matrix. The move is continuous in the
state, and is the clipped law's wherever `w0` keeps the output limits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cstr_jax.compiler.float64 import Wide
from cstr_jax.qp.definition import QP


class ClippedFuture(NamedTuple):
    w: Array  # (horizon, inputs)
    breaks_a_limit: Array


def clipped_future(qp: QP, theta: Array, scale: Array, soft_rows: int) -> ClippedFuture:
    """`scale` (nu, nu) takes one sample's departure from the law to its part of `w`."""
    inputs, hard = len(scale), len(qp.G) - soft_rows
    horizon = qp.G.shape[1] // inputs

    def by_sample(rows: Array) -> Array:
        """The hard rows as (horizon, kinds, inputs, ...): the inputs, then their changes."""
        return rows[:hard].reshape(-1, horizon, inputs, *rows.shape[1:]).swapaxes(0, 1)

    # The loop is the same at every sample, so the first departure's response serves for all.
    response = by_sample(qp.G[:, :inputs])[1:]

    def one_sample(ahead: Array, limits: tuple[Array, Array]) -> tuple[Array, Array]:
        departure = jnp.zeros(inputs, ahead.dtype)
        for kind in reversed(range(ahead.shape[1])):  # the range overrules the rate
            least, most = (limit[kind] - ahead[0, kind] for limit in limits)
            departure = jnp.where(departure < least, least, departure)
            departure = jnp.where(departure > most, most, departure)
        w = scale @ departure
        return jnp.concatenate([ahead[1:] + response @ w, ahead[:1]]), w

    free = qp.F @ theta
    w = lax.scan(one_sample, by_sample(free), (by_sample(qp.lower), by_sample(qp.upper)))[1]
    outputs = free[hard:] + qp.G[hard:] @ w.ravel()
    return ClippedFuture(w, ~((qp.lower[hard:] <= outputs) & (outputs <= qp.upper[hard:])).all())


def about_a_plan(qp: Wide) -> Wide:
    """The QP for `w - w0`, whose parameter is `theta` followed by `w0`."""

    def extended(part: QP | None) -> QP | None:
        return None if part is None else part._replace(F=jnp.hstack([part.F, part.G]))

    return Wide(*map(extended, qp))
