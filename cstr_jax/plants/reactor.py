"""The adiabatic reactor of Wahlgreen, Jørgensen and Zanon: A + 2B -> products, in L, s and K."""

import math
from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.host.aliases import Leaf, Numbers
from cstr_jax.host.checks import as_numbers, as_positive, one_of
from cstr_jax.model.plant import Plant
from cstr_jax.model.signals import Signal

_DEFAULTS = {
    "volume": 0.105,
    "k0": math.exp(24.6),
    "activation_temperature": 8500.0,
    "reaction_enthalpy": -560.0,
    "density": 1.0,
    "heat_capacity": 4.186,
    "feed_a": 0.8,
    "feed_b": 1.2,
    "feed_temperature": 273.65,
    "sigma": 5.0,
}
_NOMINAL_FLOW = 0.0105
_NOMINAL_CONCENTRATIONS = (0.360437565, 0.320875131, 332.454339)


def cstr(*, measurement_cov: Numbers = 0.1, **params: Numbers) -> Plant:
    """The three-state stochastic reactor. The input is the flow in L/s; y and z are T in K.

    The state is `volume * (c_A, c_B, T)`. `x_nominal` and `u_nominal` are the paper's
    operating point, 59.30 °C at 630 mL/min, which is steady for the default parameters.

    Parameters, by keyword: `volume` (0.105 L), `k0` (exp(24.6) L/(mol s)),
    `activation_temperature` (Ea/R, 8500 K), `reaction_enthalpy` (-560 kJ/mol), `density`
    (1 kg/L), `heat_capacity` (4.186 kJ/(kg K)), `feed_a` (0.8 mol/L), `feed_b` (1.2 mol/L),
    `feed_temperature` (273.65 K), `sigma` (noise in the feed temperature, 5 K √s), and
    `measurement_cov` (0.1 K²).
    """
    return _reactor(_three_state_drift, _NOMINAL_CONCENTRATIONS, measurement_cov, params)


def cstr_one_state(*, measurement_cov: Numbers = 0.1, **params: Numbers) -> Plant:
    """The reactor with the one state `volume * T`; it has the steady states of `cstr`.

    The concentrations follow from the temperature. Units and parameters are those of `cstr`.
    """
    return _reactor(_one_state_drift, _NOMINAL_CONCENTRATIONS[2:], measurement_cov, params)


def _reactor(
    drift: Callable[..., Array],
    nominal: tuple[float, ...],
    measurement_cov: Numbers,
    changes: Mapping[str, Numbers],
) -> Plant:
    params: dict[str, Leaf | float] = dict(_DEFAULTS)
    for name, value in changes.items():
        one_of("reactor parameter", name, _DEFAULTS)
        divides = name in ("volume", "density", "heat_capacity")
        params[name] = (as_positive if divides else as_numbers)(name, value, 0)
    return Plant(
        drift,
        _diffusion,
        _temperature,
        params=params,
        measurement_cov=measurement_cov,
        x_nominal=params["volume"] * np.array(nominal),
        u_nominal=_NOMINAL_FLOW,
        u_signals=Signal("Flow", "mL/min", scale=60_000.0),
        y_signals=Signal("Temperature", "°C", offset=-273.15),
        time_unit="s",
    )


def _heating(p: Mapping[str, Array]) -> Array:
    """Kelvin per mol/L of A that reacts."""
    return -p["reaction_enthalpy"] / (p["density"] * p["heat_capacity"])


def _balances(c: Array, flow: Array, p: Mapping[str, Array]) -> Array:
    rate = p["k0"] * jnp.exp(-p["activation_temperature"] / c[2]) * c[0] * c[1]
    feed = jnp.array([p["feed_a"], p["feed_b"], p["feed_temperature"]])
    return flow * (feed - c) + jnp.array([-1.0, -2.0, _heating(p)]) * p["volume"] * rate


def _three_state_drift(t: Array, x: Array, u: Array, p: Mapping[str, Array]) -> Array:
    return _balances(x / p["volume"], u[0], p)


def _one_state_drift(t: Array, x: Array, u: Array, p: Mapping[str, Array]) -> Array:
    temperature = x[0] / p["volume"]
    reacted = (temperature - p["feed_temperature"]) / _heating(p)
    c = jnp.array([p["feed_a"] - reacted, p["feed_b"] - 2 * reacted, temperature])
    return _balances(c, u[0], p)[2:]


def _diffusion(t: Array, x: Array, u: Array, p: Mapping[str, Array]) -> Array:
    return jnp.zeros((x.size, 1)).at[-1, 0].set(u[0] * p["sigma"])


def _temperature(t: Array, x: Array, p: Mapping[str, Array]) -> Array:
    return x[-1:] / p["volume"]
