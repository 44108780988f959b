"""Start the active-set method from guessed multipliers instead of from the origin."""

import jax.numpy as jnp
from jax import Array, lax

from cstr_jax.qp import basis as bases
from cstr_jax.qp.loops import at, first_true, largest, repeat
from cstr_jax.qp.working_set import Iterate, Rows, direction, is_row, refine, rest


def start_from(rows: Rows, offset: Array, origin: Iterate, guess: Array) -> Iterate:
    """Solve the guessed rows' equations, then release rows until the multipliers are valid.

    Only the segment of each guessed multiplier is used. A right guess gives the optimum.
    """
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
        basis = bases.append(point.basis, vector * lax.rsqrt(curvature), independent)
        return rest(rows, opened._replace(basis=basis), index, sign < 0, ~independent)

    def admit_if_guessed(index: Array, point: Iterate) -> Iterate:
        return repeat(at(moves, index), lambda _, point: admit(index, point), point)

    def overrun(point: Iterate) -> Array:
        inside = jnp.clip(point.multiplier, point.low, point.high)
        return (point.multiplier - inside) * rows.lengths

    def settle(point: Iterate) -> Iterate:
        point = point._replace(w=-(point.multiplier @ rows.qp.G))
        return repeat(2, lambda _, point: refine(rows, offset, point), point)

    def release_worst(point: Iterate) -> Iterate:
        excess = overrun(point)
        worst = first_true(jnp.abs(excess) == largest(excess))
        basis = bases.remove(point.basis, point.w.shape[0] + worst, jnp.bool_(True))
        return settle(rest(rows, point._replace(basis=basis), worst, excess > 0, jnp.bool_(True)))

    point = origin._replace(multiplier=near, low=near, high=near)
    point = settle(repeat(guess.shape[0], admit_if_guessed, point))
    return lax.while_loop(
        lambda point: (largest(overrun(point)) > 0) & (point.basis.size > 0), release_worst, point
    )
