"""Tell an instrument's overload value, such as 9.9e37, from a large reading that is real.

No size alone can, since 1e6 is an ordinary pressure in pascals. So a reading must be huge, out of
all proportion to the setpoint and the last good reading, and ask for an absurd move.
"""

import jax.numpy as jnp
from jax import Array

from cstr_jax.control.protocol import LinearLaw
from cstr_jax.host.aliases import Leaf

_LEAST_OVERLOAD = 1e6
_OUT_OF_PROPORTION = 100.0
# With no earlier reading to compare with, the move must be more absurd: in spans of the input,
# and in the input's own units where it has no span.
_AT_THE_START = (1e4, 1e12)


def leaps(y: Leaf, last: Array, setpoint: Array) -> Array:
    size = jnp.abs(y)
    usual = _OUT_OF_PROPORTION * (jnp.abs(last) + jnp.abs(setpoint))
    return ((size >= _LEAST_OVERLOAD) & (size > usual)).any()


def unless_run_away(estimate: Array, expected: Leaf, y: Array, setpoint: Array) -> Array:
    """Zeros for an estimate that expects an overload, as an unstable model's does after an outage.

    `expected` is the reading's deviation that it stands for.
    """
    lost = ~jnp.isfinite(expected).all() | leaps(expected, y, setpoint)
    return jnp.where(lost & jnp.isfinite(y).any(), 0.0, estimate)


def input_scale(law: LinearLaw, otherwise: Array | float) -> Array:
    """The span between the input's limits, where it has one."""
    span = law.u_max - law.u_min
    return jnp.where((span > 0) & (span < jnp.inf), span, otherwise)


def absurd_move(law: LinearLaw, proposed: Array, u: Array) -> Array:
    return (jnp.abs(proposed - u) > _OUT_OF_PROPORTION * input_scale(law, 1 + jnp.abs(u))).any()


def absurd_first_move(law: LinearLaw, proposed: Array, u: Array) -> Array:
    spans, units = _AT_THE_START
    return ~(jnp.abs(proposed - u) <= spans * input_scale(law, units / spans)).all()


def absurd_output(z: Array, *limits: Leaf | None) -> Array:
    """Whether an output is out of all proportion to its limits."""
    size, limited = jnp.zeros_like(z), jnp.zeros(z.shape, bool)
    for limit in limits:
        if limit is not None:
            size += jnp.where(jnp.isfinite(limit), jnp.abs(limit), 0.0)
            limited |= jnp.isfinite(limit)
    return (limited & (jnp.abs(z) > _OUT_OF_PROPORTION * size)).any()
