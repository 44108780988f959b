"""What a plan costs: its departures from the law, and its violations of the output limits."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from cstr_jax.control.clipped import faded_plan
from cstr_jax.control.nonlinear.rollout import Outset, Plan
from cstr_jax.control.prediction import slack_weights
from cstr_jax.control.rounding import clip

if TYPE_CHECKING:
    from cstr_jax.control.nonlinear.nonlinear_mpc import NonlinearMPC

# A start can be a point at which no input acts. So a move is taken to reach at least this share
# of the way from there to the limit.
_LEAST_REACH = 0.01
# Prices of a violation as large as that way, in the cost of moving an input by its span.
_GENTLE, _STEEP = 1.0, 1e4
ROUNDING_DIGITS = 4  # last digits of an output, within which it is on its limit


class Prices(NamedTuple):
    """A departure `v = unscale @ w` costs `|w|²/2`. The rest has an entry for each output."""

    unscale: Array
    scale: Array
    reach: Array  # the squared change that a `w` of length 1 can make
    linear: Array
    quadratic: Array
    # The least prices by which plans are compared: a small violation must not hide a good plan,
    # and no saving may buy a runaway.
    gentle: Array
    steep: Array  # of its cube


def prices_of(mpc: "NonlinearMPC") -> Prices:
    metric, outputs = 2 * jnp.asarray(mpc.Gamma), jnp.zeros(mpc.model.z.size)
    unscale = _orthonormal(metric)
    scale = unscale.T @ metric
    span = jnp.sqrt(((scale * mpc.input_scale) ** 2).sum(axis=0).min())  # in the units of w
    way = jnp.inf + outputs
    for limit in (mpc.z_min, mpc.z_max):
        if limit is not None:
            way = jnp.minimum(way, jnp.atleast_2d(jnp.abs(limit - mpc.model.z)).min(axis=0))
    way = jnp.where(jnp.isfinite(way), way, 0.0) / span
    reach = ((mpc.response @ unscale) ** 2).sum(axis=(0, 2))
    reach = jnp.maximum(reach, (_LEAST_REACH * way) ** 2)
    reach = jnp.where(reach > 0, reach, 1.0)
    linear, quadratic = (outputs + each for each in slack_weights(mpc, reach, unscale))
    way = jnp.maximum(way, jnp.sqrt(reach))
    gentle, steep = _GENTLE * span / 2 / way, _STEEP / 2 / span / way**3
    return Prices(unscale, scale, reach, linear, quadratic, gentle, steep)


def excess_of(now: Outset, plan: Plan) -> Array:
    """(horizon, nz), and NaN where the prediction has diverged."""
    assert now.ahead.z_min is not None and now.ahead.z_max is not None
    return jnp.abs(plan.z - clip(plan.z, now.ahead.z_min, now.ahead.z_max))


def free_departures(prices: Prices, now: Outset, clipped: Plan) -> Array:
    """The `w` that costs nothing under `saturation="follow"`, from the clipped law's future."""
    free = faded_plan(clipped.v, excess_of(now, clipped), prices.reach, prices.scale)
    return jnp.where(jnp.isfinite(free).all(), free, 0.0)


def merit(prices: Prices, now: Outset, plan: Plan, free: Array, most: Array) -> Array:
    """The plan's cost, with `most` and the steep price in place of true ones that are higher.

    The true prices are so stiff that any curvature of a limit would make a good step look bad.
    """
    rounding = ROUNDING_DIGITS * jnp.finfo(plan.z.dtype).eps * jnp.abs(plan.z)
    excess = jnp.maximum(excess_of(now, plan) - rounding, 0.0)
    penalty = excess * jnp.minimum(
        prices.linear + prices.quadratic * excess, most + prices.steep * excess**2
    )
    total = ((plan.v @ prices.scale.T - free) ** 2).sum() / 2 + penalty.sum()
    return jnp.where(jnp.isfinite(total), total, jnp.inf)


def _orthonormal(metric: Array) -> Array:
    """Upper triangular, by Gram and Schmidt: a kernel cannot call a library to factorise."""
    columns: list[Array] = []
    for column in jnp.eye(len(metric)):
        for earlier in columns:
            column -= (earlier @ metric @ column) * earlier
        columns.append(column / jnp.sqrt(column @ metric @ column))
    return jnp.stack(columns, axis=1)
