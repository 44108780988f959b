"""A dual active-set method for one QP, in float64.

It is Goldfarb and Idnani's method, extended to soft rows without slack variables. Start from
the unconstrained optimum, take the most violated row, and move its multiplier until the row
holds. A multiplier that reaches the end of its segment on the way leaves the working set.
Each move raises the dual objective, so the method ends; dependent rows need no special case.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cstr_jax.qp import basis as bases
from cstr_jax.qp.vectors import at, index_of_largest, repeat
from cstr_jax.qp.working_set import (
    Iterate,
    Rows,
    advance,
    direction,
    held_value,
    is_row,
    refine,
    rest,
)

# Violations below this share of a row's terms are rounding. The certificate allows more.
NEGLIGIBLE = 1e-12


class Entering(NamedTuple):
    row: Array
    excess: Array  # the row's value minus the value it should hold; 0 if no row is violated


def _most_violated(rows: Rows, offset: Array, point: Iterate) -> Entering:
    """The resting row that is furthest, in the space of w, from what its multiplier says."""
    qp, multiplier, values = rows.qp, point.multiplier, offset + point.w @ rows.columns
    stuck = (rows.compliance == 0) & (jnp.abs(multiplier) >= qp.linear)
    rise = values - held_value(rows, multiplier, multiplier >= 0)
    fall = values - held_value(rows, multiplier, multiplier > 0)
    rise = jnp.where(stuck & (multiplier >= 0), 0.0, jnp.maximum(rise, 0.0))
    fall = jnp.where(stuck & (multiplier <= 0), 0.0, jnp.minimum(fall, 0.0))
    size = jnp.abs(offset) + jnp.abs(values) + rows.limit_size
    excess = jnp.where(point.working | (rise - fall <= NEGLIGIBLE * size), 0.0, rise + fall)
    index = index_of_largest(excess / rows.lengths)
    return Entering(index, at(excess, index))


def iterate(rows: Rows, offset: Array, point: Iterate, limit: int) -> Iterate:
    """Pivot until no row is violated, no pivot can help, or `limit` pivots are spent."""

    def unfinished(carry: tuple[Iterate, Entering]) -> Array:
        return (jnp.abs(carry[1].excess) > 0) & (carry[0].pivots < limit)

    def satisfy_one(carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        entering = _most_violated(rows, offset, carry[0])
        wanted = unfinished((carry[0], entering))
        opened = _open_segment(rows, carry[0], entering, wanted)
        return lax.while_loop(unfinished, lambda c: _pivot(rows, *c), (opened, entering))[0], wanted

    return lax.while_loop(lambda carry: carry[1], satisfy_one, (point, jnp.bool_(True)))[0]


def _open_segment(rows: Rows, point: Iterate, entering: Entering, wanted: Array) -> Iterate:
    """If `wanted`, free the entering multiplier to move as far as the next cut point."""
    sign = jnp.sign(entering.excess)
    start, linear = sign * point.multiplier, rows.qp.linear
    end = sign * jnp.where(start < 0, 0.0, jnp.where(start < linear, linear, jnp.inf))
    chosen = is_row(rows, entering.row) & wanted
    return point._replace(
        low=jnp.where(chosen, jnp.minimum(point.multiplier, end), point.low),
        high=jnp.where(chosen, jnp.maximum(point.multiplier, end), point.high),
    )


def _pivot(rows: Rows, point: Iterate, entering: Entering) -> tuple[Iterate, Entering]:
    """Move the entering multiplier until its row holds or some multiplier meets a cut point."""
    variables = point.w.shape[0]
    vector, curvature, independent = direction(rows, point, entering.row)
    sign = jnp.sign(entering.excess)
    rate = sign * vector[variables:]
    room = jnp.where(rate > 0, point.high - point.multiplier, point.multiplier - point.low)
    urgency = jnp.where(point.working, jnp.abs(rate) / (jnp.maximum(room, 0.0) + 1e-150), 0.0)
    blocker = index_of_largest(urgency)
    most_urgent = at(urgency, blocker)

    full_step = jnp.where(independent, jnp.abs(entering.excess) / curvature, jnp.inf)
    blocked = 1.0 / most_urgent < full_step
    step = jnp.minimum(full_step, 1.0 / most_urgent)
    # Nothing bounds the step only if the hard rows contradict each other.
    infeasible = ~jnp.isfinite(step)
    step = jnp.where(infeasible, 0.0, step)

    point = rest(rows, advance(point, sign * step * vector), blocker, rate > 0, blocked)
    drops = blocked & (blocker != entering.row)
    basis = bases.append(point.basis, vector, curvature, ~blocked & ~infeasible)
    basis, _ = bases.remove(basis, variables + blocker, drops)
    pivots = jnp.where(infeasible, jnp.iinfo(jnp.int32).max, point.pivots + 1)
    left = sign * jnp.maximum(jnp.abs(entering.excess) - step * curvature, 1e-300)
    excess = jnp.where(drops, left, 0.0)
    return point._replace(basis=basis, pivots=pivots), Entering(entering.row, excess)


def restart(rows: Rows, offset: Array, point: Iterate) -> Iterate:
    """Solve the working rows' equations, releasing rows until the multipliers are valid.

    `point` may come from any parameter. If its working set is right, this gives the optimum.
    """

    def worst_overrun(point: Iterate) -> tuple[Iterate, Array, Array]:
        above, below = point.multiplier - point.high, point.multiplier - point.low
        excess = jnp.where(above > 0, above, jnp.where(below < 0, below, 0.0))
        index = index_of_largest(excess * rows.lengths)
        return point, index, at(excess, index)

    def release(carry: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        point, index, excess = carry
        column = point.w.shape[0] + index
        basis, removed = bases.remove(point.basis, column, True)
        # The removed vector moves this multiplier while the other working rows hold.
        point = advance(point._replace(basis=basis), -excess / at(removed, column) * removed)
        return worst_overrun(rest(rows, point, index, excess > 0, True))

    def invalid(carry: tuple[Iterate, Array, Array]) -> Array:
        return (carry[2] != 0) & (carry[0].basis.size > 0)

    return lax.while_loop(invalid, release, worst_overrun(refine(rows, offset, point)))[0]


def from_multipliers(rows: Rows, offset: Array, origin: Iterate, guess: Array) -> Iterate:
    """A point for `restart`, whose working set has each multiplier in its guessed segment."""
    linear, sign = rows.qp.linear, jnp.sign(guess)
    beyond = jnp.abs(guess) >= linear
    near = sign * jnp.where(beyond, linear, 0.0)
    far = sign * jnp.where(beyond, jnp.inf, linear)
    moves = (guess != 0) & ~(beyond & (rows.compliance == 0))

    def admit(index: Array, point: Iterate) -> Iterate:
        chosen = is_row(rows, index)
        opened = point._replace(
            low=jnp.where(chosen, jnp.minimum(near, far), point.low),
            high=jnp.where(chosen, jnp.maximum(near, far), point.high),
        )
        vector, curvature, independent = direction(rows, opened, index)
        basis = bases.append(point.basis, vector, curvature, independent)
        return rest(rows, opened._replace(basis=basis), index, sign < 0, ~independent)

    def admit_if_guessed(index: Array, point: Iterate) -> Iterate:
        return repeat(at(moves, index), lambda _, point: admit(index, point), point)

    point = origin._replace(w=-(near @ rows.qp.G), multiplier=near, low=near, high=near)
    return refine(rows, offset, repeat(guess.shape[0], admit_if_guessed, point))
