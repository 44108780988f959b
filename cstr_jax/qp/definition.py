"""The QP that every solver here takes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class QP(NamedTuple):
    """Minimise `|w|²/2 + Σ (linear ε + quadratic ε²)` for a parameter vector `theta`.

    Row i has the value `s = G[i] @ w + F[i] @ theta`, and `ε` is the distance from `s` to
    `[lower[i], upper[i]]`. A hard row has `linear = inf`, and limits may be infinite.

    One signed multiplier describes a row, positive at the upper limit:

        multiplier = 0               between the limits
        0 < |multiplier| < linear    on a limit
        |multiplier| >= linear       beyond it, by (|multiplier| - linear) / (2 quadratic)

    and the optimum has `w = -G.T @ multiplier`. A `theta` that is longer than a row of F ends with
    a plan `w0`. Then `w` stands for the change from that plan, and `G[i] @ w0` adds to `s`.
    """

    G: Array  # (rows, variables)
    F: Array  # (rows, parameters)
    lower: Array  # (rows,), as are the rest
    upper: Array
    linear: Array
    quadratic: Array


def with_plan(qp: QP, theta: Array) -> QP:
    """The same QP, with a column of F for each entry of `theta`."""
    return qp if theta.shape[-1] == qp.F.shape[1] else qp._replace(F=jnp.hstack([qp.F, qp.G]))


def compliance(qp: QP) -> Array:
    """Slack per unit of multiplier beyond `linear`; 0 where there is no quadratic penalty."""
    yields = qp.quadratic > 0
    return jnp.where(yields, 0.5 / jnp.where(yields, qp.quadratic, 1.0), 0.0)


def finite_part(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0.0)
