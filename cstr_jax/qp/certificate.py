"""The KKT check that every answer must pass, whichever way it was found."""

import jax.numpy as jnp
from jax import Array

from cstr_jax.qp.vectors import dot, largest
from cstr_jax.qp.working_set import Rows, held_value

TOLERANCE = 1e-9


def is_optimal(rows: Rows, offset: Array, w: Array, multiplier: Array) -> Array:
    """Whether `w` and `multiplier` meet the KKT conditions, worked out afresh from the QP.

    Each residual is measured against the size of its own terms, so units do not matter.
    """
    qp, strength = rows.qp, jnp.abs(multiplier)
    values = offset + w @ rows.columns
    # With no quadratic penalty, a multiplier at its cap allows any slack but cannot pass it.
    capped = rows.compliance == 0
    open_ended = capped & (strength >= qp.linear)
    ceiling = held_value(rows, multiplier, multiplier >= 0)
    floor = held_value(rows, multiplier, multiplier > 0)
    above = jnp.where(open_ended & (multiplier >= 0), 0.0, jnp.maximum(values - ceiling, 0.0))
    below = jnp.where(open_ended & (multiplier <= 0), 0.0, jnp.maximum(floor - values, 0.0))
    size = jnp.abs(offset) + rows.limit_size + jnp.abs(w) @ rows.magnitudes
    size = size + 1e-4 * largest(w) * rows.lengths + 1e-150
    overshoot = jnp.where(capped & (strength > qp.linear), jnp.inf, 0.0)
    rows_hold = largest((above + below) / size + overshoot) <= TOLERANCE

    # Large multipliers cancel in the gradient, so they earn only their rounding error.
    allowed = TOLERANCE * (largest(w) + 1e-3 * dot(strength, rows.lengths))
    return rows_hold & (largest(w + multiplier @ qp.G) <= allowed)
