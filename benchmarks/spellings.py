"""The reactor's drift in three styles, to show that the speed does not depend on the style."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

_FEED, _YIELD = np.array([0.8, 1.2, 273.65]), np.array([[-1.0], [-2.0], [560 / 4.186]])


def _rate(a: Array, b: Array, temperature: Array, p: Any) -> Array:
    return p["volume"] * p["k0"] * jnp.exp(-p["activation_temperature"] / temperature) * a * b


def scalars(t: Array, x: Array, u: Array, p: Any) -> Array:
    a, b, temperature = x / p["volume"]
    rate, (flow,) = _rate(a, b, temperature, p), u
    heating = -p["reaction_enthalpy"] / (p["density"] * p["heat_capacity"])
    return jnp.array(
        [
            flow * (p["feed_a"] - a) - rate,
            flow * (p["feed_b"] - b) - 2 * rate,
            flow * (p["feed_temperature"] - temperature) + heating * rate,
        ]
    )


def matrices(t: Array, x: Array, u: Array, p: Any) -> Array:
    c = x / p["volume"]
    return (_FEED - c)[:, None] @ u + _YIELD @ jnp.stack([_rate(*c, p)])


def updates(t: Array, x: Array, u: Array, p: Any) -> Array:
    c = x / p["volume"]
    change, rate = u[0] * (_FEED - c), _rate(c[0], c[1], c[-1], p)
    for i in range(3):
        change = change.at[i].add(_YIELD[i, 0] * rate)
    return change


SPELLINGS = (scalars, matrices, updates)
