"""Sums that stay right in float32, where a short sample's change can be below the last digit.

Where Monte Carlo sums the plant's state plainly and a run has at most 1,024 samples, it sums the
integral and the derivative filter plainly too, which can lose 6e-5 of their value.
"""

import jax.numpy as jnp
from jax import Array, lax

from cstr_jax.host.aliases import Leaf


def no_remainder(value: Array) -> Array | None:
    """What rounding has left out of a new sum. Float64 has digits to spare, and keeps none."""
    return jnp.zeros_like(value) if value.dtype == jnp.float32 else None


def plus(value: Array, change: Array) -> tuple[Array, Array]:
    """Kahan's sum: the total, and its remainder, which the next `change` must include."""
    total = value + change
    return total, lax.stop_gradient(change - (total - value))


def towards(
    wanted: Array, value: Array, remainder: Array | None, moves: tuple[Array, Array]
) -> tuple[Array, Array | None]:
    """The nearest to `wanted` that a change within `moves` reaches, and the new remainder."""
    if remainder is None:
        return clip(wanted, value + moves[0], value + moves[1]), None
    distance = wanted - value
    change = clip(distance, remainder + moves[0], remainder + moves[1])
    total, remainder = plus(value, change)
    arrives = change == distance
    return jnp.where(arrives, wanted, total), jnp.where(arrives, 0.0, remainder)


def clip(value: Array, low: Leaf, high: Leaf) -> Array:
    # Cheaper than `jnp.clip`, which takes care over NaN and ties that is not needed here.
    return jnp.where(value < low, low, jnp.where(value > high, high, value))
