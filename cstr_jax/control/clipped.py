"""The plan that costs nothing under `saturation="follow"`.

For that plan `w0`, the cost is `|w - w0|²/2` in place of `|w|²/2`, which moves the rows' offsets
by `G w0` and changes no matrix. Where the clipped law's own future keeps the output limits, it is
`w0`. The farther it passes them, the less of it will come true, and `w0` fades to the clipping that
lasts over the whole horizon. Without that, the MPC would put its move off at every sample, and rest
short of a limit. The move is continuous in the state.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cstr_jax.control.rounding import clip
from cstr_jax.qp.definition import QP


class FreePlan(NamedTuple):
    w: Array  # (horizon, inputs)
    breaks_a_limit: Array


def free_plan(qp: QP, theta: Array, scale: Array, soft_rows: int) -> FreePlan:
    """`scale` (nu, nu) takes one sample's departure from the law to its part of `w`."""
    inputs, hard = len(scale), len(qp.G) - soft_rows
    horizon = qp.G.shape[1] // inputs

    def by_sample(rows: Array) -> Array:
        """The hard rows as (horizon, kinds, inputs, ...): the inputs, then their changes."""
        return rows[:hard].reshape(-1, horizon, inputs, *rows.shape[1:]).swapaxes(0, 1)

    # The loop is the same at every sample, so the first departure's response serves for all.
    response = by_sample(qp.G[:, :inputs])[1:] @ scale

    def one_sample(ahead: Array, limits: tuple[Array, Array]) -> tuple[Array, Array]:
        departure = jnp.zeros(inputs, ahead.dtype)
        for kind in reversed(range(ahead.shape[1])):  # the range overrules the rate
            departure = clip(departure, *(limit[kind] - ahead[0, kind] for limit in limits))
        return jnp.concatenate([ahead[1:] + response @ departure, ahead[:1]]), departure

    free = qp.F @ theta
    v = lax.scan(one_sample, by_sample(free), (by_sample(qp.lower), by_sample(qp.upper)))[1]
    w = v @ scale.T
    outputs = free[hard:] + qp.G[hard:] @ w.ravel()
    excess = (outputs - clip(outputs, qp.lower[hard:], qp.upper[hard:])).reshape(horizon, -1)

    reach = (qp.G[-excess.shape[1] :] ** 2).sum(axis=1)
    return FreePlan(faded_plan(v, excess, reach, scale), (excess != 0).any())


def faded_plan(v: Array, excess: Array, reach: Array, scale: Array) -> Array:
    """From the clipped law's departures, and its `excess` over limits of this squared `reach`."""
    w = v @ scale.T
    # Both sizes are squares in the units of w: what it takes to remove the excess, and to fade.
    correction = jnp.where(reach > 0, excess**2 / jnp.where(reach > 0, reach, 1.0), 0.0).sum()
    passing = w - scale @ clip(jnp.zeros(len(scale)), v.min(axis=0), v.max(axis=0))
    whole = jnp.maximum(correction, (passing**2).sum())
    return w - correction / jnp.where(whole > 0, whole, 1.0) * passing
