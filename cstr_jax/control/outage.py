"""How long good readings have been missing, and when the input goes to its safe value.

Time is counted in whole samples, since a sum of sample times would stall in float32.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.host.aliases import Leaf, Numbers
from cstr_jax.host.checks import as_numbers, as_positive, is_traced

MOST_SAMPLES = 2_000_000_000  # the count stops here, within 32 bits


def safe_settings(
    u_safe: Numbers | None, safe_after: Numbers | None, u_min: Leaf, u_max: Leaf
) -> tuple[Leaf | None, Leaf | None]:
    """`u_safe` and `safe_after`, checked."""
    if u_safe is None and safe_after is None:
        return None, None
    if u_safe is None or safe_after is None:
        raise ValueError(
            "give both u_safe and safe_after, or neither: the input goes to u_safe after the time "
            "safe_after without a good reading"
        )
    u_safe = as_numbers("u_safe", u_safe, 1)
    shapes = {each.shape for each in (u_safe, u_min, u_max)} - {()}
    if len(shapes) > 1:
        raise ValueError(f"u_safe has shape {u_safe.shape}, which is not that of u_min and u_max")
    if not is_traced(u_safe, u_min, u_max):
        # Either may have been through float32. What is left over, the limits take off.
        nearest = np.clip(u_safe, u_min, u_max)
        if not np.allclose(u_safe, nearest, rtol=1e-6, atol=0):
            raise ValueError(
                f"u_safe = {u_safe} is outside the hard limits, {u_min} to {u_max}, so the input "
                "could never reach it; change u_safe or the limits"
            )
    return u_safe, as_positive("safe_after", safe_after, or_zero=True)


def patience(safe_after: Leaf, sample_time: Leaf) -> Array:
    """The number of bad samples in a row whose last goes to `u_safe`."""
    samples = jnp.asarray(safe_after / sample_time)
    # So that rounding does not make 0.3 more than three samples of 0.1.
    whole = jnp.round(samples)
    near = jnp.abs(samples - whole) <= 1e-6 * samples
    count = jnp.nan_to_num(jnp.where(near, whole, jnp.ceil(samples)), nan=MOST_SAMPLES)
    return jnp.clip(count, 1, MOST_SAMPLES).astype(jnp.int32)


def require_countable(safe_after: Leaf | None, sample_time: Leaf) -> None:
    if safe_after is None or is_traced(safe_after, sample_time):
        return
    if float(safe_after) > MOST_SAMPLES * float(sample_time):
        raise ValueError(
            f"safe_after = {float(safe_after):g} is more than {MOST_SAMPLES:,} samples of "
            f"{float(sample_time):g}; shorten it, or leave out u_safe to hold the input for good"
        )


def counted(missed: Array, good: Array) -> Array:
    """The bad samples in a row, this one included."""
    return jnp.where(good, 0, one_more(missed))


def one_more(samples: Array) -> Array:
    return jnp.minimum(samples + 1, MOST_SAMPLES)


@jax.custom_jvp
def harmless(good: Array, signal: Array, stand_in: Array, numbers: object) -> Array:
    """`signal`, or if it is bad and any of these is being differentiated, `stand_in`.

    What is made of a bad signal is discarded, but reverse mode would multiply its zero derivative
    by NaN. A run without derivatives pays nothing.
    """
    # Under `vmap`, JAX expects the result to be mapped wherever the rule's is.
    return jnp.where(good, signal, signal)


@harmless.defjvp
def _harmless_jvp(
    primals: tuple[Array, Array, Array, object], tangents: tuple[Array, Array, Array, object]
) -> tuple[Array, Array]:
    good, signal, stand_in, _ = primals
    return jnp.where(good, signal, stand_in), jnp.where(good, tangents[1], 0.0)
