"""The plan's first departure, with the derivative of the optimum on its active set.

The adjoints solve the KKT system with the curvature of the limits in it, which the QP leaves out.
Conjugate gradients add that curvature, with the QP's own answer as their preconditioner.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from cstr_jax.compiler.boundary import own_code
from cstr_jax.control.nonlinear.planning import (
    Planned,
    best_plan,
    linearised,
    only_if,
    row_prices,
)
from cstr_jax.control.nonlinear.prices import free_departures, prices_of
from cstr_jax.control.nonlinear.rollout import Outset, limited_rows, rollout, row_limits
from cstr_jax.qp.definition import QP, compliance, finite_part
from cstr_jax.qp.solve import first_order_only

if TYPE_CHECKING:
    from cstr_jax.control.nonlinear.nonlinear_mpc import NonlinearMPC
_Given = tuple["NonlinearMPC", Outset, Array, Array]
_Found = tuple[Array, Planned]
_Rebuild = Callable[[list[Array]], tuple["NonlinearMPC", Outset]]

_CONJUGATE_STEPS = 4


@jax.custom_jvp
def first_departure(mpc: "NonlinearMPC", now: Outset, last: Array, wanted: Array) -> _Found:
    """Also the whole plan, which has no derivative."""
    planned = best_plan(mpc, now, last, wanted)
    return planned.v[0], planned


@partial(first_departure.defjvp, symbolic_zeros=True)
@own_code
def _first_departure_jvp(primals: _Given, tangents: _Given) -> tuple[_Found, _Found]:
    leaves, structure = jax.tree.flatten(first_order_only(primals[:2]))
    changes = jax.tree.leaves(tangents[:2])
    moved = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def rebuilt(values: list[Array]) -> tuple["NonlinearMPC", Outset]:
        given = dict(zip(moved, values, strict=True))
        return jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)])

    values = [leaves[i] for i in moved]
    planned = best_plan(*rebuilt(values), *primals[2:])
    active, departure = planned.needed & planned.ok, planned.v[0]
    zeros = [jnp.zeros((departure.size, *value.shape)) for value in values]
    slopes = only_if(active, partial(_slopes, rebuilt, values, planned.v, active), zeros)
    terms = (jnp.tensordot(J, changes[i], J.ndim - 1) for J, i in zip(slopes, moved, strict=True))
    of_a_flag = cast(Array, np.zeros((), jax.dtypes.float0))
    unmoved = Planned(jnp.zeros_like(planned.v), of_a_flag, of_a_flag)
    return (departure, planned), (sum(terms, jnp.zeros_like(departure)), unmoved)


def _slopes(rebuilt: _Rebuild, values: list[Array], v: Array, active: Array) -> list[Array]:
    """Of each input's first departure, for each of `values`."""
    mpc, now = rebuilt(values)
    prices, plan = prices_of(mpc), rollout(mpc, now, v)
    w = (v @ prices.scale.T).ravel()

    def free_of(values: list[Array]) -> Array:
        mpc, now = rebuilt(values)
        if mpc.saturation != "follow":
            return jnp.zeros_like(v)
        return free_departures(prices_of(mpc), now, rollout(mpc, now, jnp.zeros_like(v)))

    def rows(values: list[Array], w: Array) -> Array:
        mpc, now = rebuilt(values)
        departures = w.reshape(v.shape) @ prices_of(mpc).unscale.T
        return limited_rows(mpc, now, rollout(mpc, now, departures, limited=False))

    free, pull_free = jax.vjp(free_of, values)
    qp, (_, multiplier, adjoint), _ = linearised(mpc, prices, now, plan, free, active, v.size)
    inverse, to_rows = adjoint[:, : v.size], adjoint[:, v.size :]

    def of_one_input(unit: Array) -> list[Array]:
        def residual(values: list[Array], w: Array, way: Array, held: Array) -> Array:
            mpc, now = rebuilt(values)
            value, change = jax.jvp(partial(rows, values), (w,), (way,))
            first = unit @ prices_of(mpc).unscale @ lax.stop_gradient(w[: unit.size])
            ends = _of_the_limits(mpc, now, qp, multiplier, held, qp.G @ way)
            return first + held @ value - multiplier @ change - ends

        def one_step(turn: Array, carry: tuple) -> tuple:
            """The last turn differentiates the residual itself, so that it is compiled once."""
            _, total, left, direction = carry
            is_last = turn == _CONJUGATE_STEPS
            way = inverse @ jnp.where(is_last, total, direction)
            held = jnp.where(is_last, (total + left) @ to_rows, 0.0)
            slopes, bent = jax.grad(residual, (0, 1))(values, w, way, held)
            product, size = direction - bent, left @ inverse @ left
            usable = (way @ product > 0) & (size > 0) & ~is_last
            length = jnp.where(usable, size / jnp.where(usable, way @ product, 1.0), 0.0)
            left = jnp.where(usable, left - length * product, left)
            kept = jnp.where(usable, left @ inverse @ left / jnp.where(usable, size, 1.0), 0.0)
            return slopes, total + length * direction, left, left + kept * direction

        wanted = jnp.pad(unit @ prices.unscale, (0, v.size - unit.size))
        start = ([jnp.zeros_like(value) for value in values], 0 * wanted, wanted, wanted)
        slopes, total, _, _ = lax.fori_loop(0, _CONJUGATE_STEPS + 1, one_step, start)
        (by_free,) = pull_free((inverse @ total).reshape(v.shape))
        # An infinite limit, or a law's future that has diverged, has no say in the plan.
        return [finite_part(a) + finite_part(b) for a, b in zip(slopes, by_free, strict=True)]

    return lax.map(of_one_input, jnp.eye(v.shape[1]))


def _of_the_limits(
    mpc: "NonlinearMPC", now: Outset, fixed: QP, multiplier: Array, held: Array, change: Array
) -> Array:
    """The part of the weighted KKT residual that holds the limits and their prices."""
    lower, upper = map(finite_part, row_limits(mpc, now))
    linear, quadratic = row_prices(mpc, prices_of(mpc), len(lower) - mpc.horizon * mpc.model.z.size)
    sign, beyond = jnp.sign(multiplier), jnp.abs(multiplier) >= fixed.linear
    past_kink = jnp.where(beyond, multiplier - sign * finite_part(fixed.linear), 0.0)
    slack = compliance(fixed._replace(quadratic=quadratic)) * past_kink
    kink = jnp.where(beyond, sign * finite_part(linear), 0.0)
    return held @ (jnp.where(multiplier > 0, upper, lower) + slack) + kink @ change
