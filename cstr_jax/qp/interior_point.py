"""Find the active set with qpax. Its answer and its flag are never used as they are."""

import jax.numpy as jnp
from jax import Array

from cstr_jax.qp.definition import QP

# Penalties stronger than this, on unit rows and unit violations, stall qpax's absolute
# tolerance, and rarely change the active set.
_STRONGEST = {"float32": 1e2, "float64": 1e5}
_TOLERANCE = {"float32": 1e-4, "float64": 1e-8}


def guess_multipliers(qp: QP, theta: Array, soft_rows: int) -> Array:
    """Signed multipliers that lie in the segments that qpax's solution points to."""
    import qpax

    rows, variables = qp.G.shape
    precision = theta.dtype.name
    lengths = jnp.linalg.norm(qp.G, axis=1)
    usable = lengths > 0
    lengths = jnp.where(usable, lengths, 1.0)
    offset = qp.F @ theta
    room = jnp.concatenate([qp.upper - offset, offset - qp.lower]) / jnp.tile(lengths, 2)
    bounded = jnp.isfinite(room) & jnp.tile(usable, 2)
    unit = jnp.maximum(jnp.max(jnp.where(bounded, -room, 0.0)), 1e-20)
    room = jnp.where(bounded, jnp.minimum(room / unit, 1e3), 1e3)

    last = slice(rows - soft_rows, rows)
    soft = jnp.isfinite(qp.linear)
    linear = jnp.where(soft, qp.linear * lengths / unit, 0.0)[last]
    quadratic = (2 * qp.quadratic * lengths**2)[last]
    relief = _STRONGEST[precision] / jnp.max(linear + quadratic, initial=_STRONGEST[precision])
    normals, slacks = qp.G / lengths[:, None], jnp.diag(soft.astype(theta.dtype))[:, last]
    positive = [jnp.zeros((soft_rows, variables)), -jnp.eye(soft_rows)]
    _, gaps, duals, *_ = qpax.solve_qp(
        jnp.diag(
            jnp.concatenate([jnp.ones(variables), relief * quadratic + _TOLERANCE[precision]])
        ),
        jnp.concatenate([jnp.zeros(variables), relief * linear]),
        jnp.zeros((0, variables + soft_rows)),
        jnp.zeros(0),
        jnp.block([[normals, -slacks], [-normals, -slacks], positive]),
        jnp.concatenate([room, jnp.zeros(soft_rows)]),
        backend="e",
        solver_tol=_TOLERANCE[precision],
        max_iter=40,
    )
    active = jnp.where(duals > gaps, duals, 0.0)
    upper, lower = jnp.where(bounded, active[: 2 * rows], 0.0).reshape(2, rows)
    no_slack = jnp.pad(active[2 * rows :] > 0, (rows - soft_rows, 0))
    size = jnp.where(soft, jnp.where(no_slack, qp.linear / 2, 2 * qp.linear + 1), 1.0)
    return jnp.sign(upper - lower) * size
