"""The hard limits on a law's input, and on its rate of change."""

import jax.numpy as jnp
from jax import Array

from cstr_jax.control.protocol import LinearLaw
from cstr_jax.host.aliases import Leaf, Numbers
from cstr_jax.host.checks import as_limits, is_traced


def input_limits(
    u_min: Numbers | None, u_max: Numbers | None, rate_min: Numbers | None, rate_max: Numbers | None
) -> tuple[Leaf, Leaf, Leaf | None, Leaf | None]:
    """The four limits, checked. A rate limit that is not given stays None."""
    low, high = as_limits("rate", rate_min, rate_max)
    if not is_traced(low, high) and ((low > 0).any() or (high < 0).any()):
        raise ValueError(
            f"rate limits must let the input rest: rate_min <= 0 <= rate_max, got {low} and {high}"
        )
    rates = (None if rate_min is None else low, None if rate_max is None else high)
    return (*as_limits("u", u_min, u_max), *rates)


def rate_limits(law: LinearLaw) -> tuple[Leaf | float, Leaf | float]:
    """A `rate_min` that is not given mirrors `rate_max`."""
    high = jnp.inf if law.rate_max is None else law.rate_max
    return -high if law.rate_min is None else law.rate_min, high


def move_limits(law: LinearLaw, sample_time: Leaf) -> tuple[Array, Array] | None:
    """The least and greatest change of the input in one sample."""
    if law.rate_min is None and law.rate_max is None:
        return None
    low, high = rate_limits(law)

    def per_sample(rate: Leaf | float) -> Array:
        # An infinite rate stays out of the product, whose derivative would be NaN.
        finite = jnp.isfinite(rate)
        return jnp.where(finite, jnp.where(finite, rate, 0.0) * sample_time, rate)

    return per_sample(low), per_sample(high)


def require_input_sizes(law: LinearLaw, inputs: int, **others: Leaf | None) -> None:
    names = ("u_bias", "u_min", "u_max", "rate_min", "rate_max", "u_safe")
    for name, value in ({name: getattr(law, name) for name in names} | others).items():
        if value is not None and value.shape not in ((), (inputs,)):
            raise ValueError(
                f"{name} must be a scalar or have shape ({inputs},), one for each input, "
                f"got {value.shape}"
            )
