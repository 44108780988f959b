"""Start the active-set method from a guess: another QP's optimum, or guessed multipliers."""

import jax.numpy as jnp
from jax import Array, lax

from cstr_jax.qp import basis as bases
from cstr_jax.qp.vectors import at, index_of_largest, repeat
from cstr_jax.qp.working_set import Iterate, Rows, advance, direction, is_row, refine, rest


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
