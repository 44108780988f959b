"""Johansson's quadruple tank (2000), in cm, s and V."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.host.aliases import Leaf, Numbers
from cstr_jax.host.checks import as_vector, one_of, require_type
from cstr_jax.model.plant import Plant
from cstr_jax.model.signals import Signal

_GRAVITY = 981.0
_SHARED = {
    "tank_areas": (28.0, 32.0, 28.0, 32.0),
    "outlet_areas": (0.071, 0.057, 0.071, 0.057),
    "sensor_gain": (0.5, 0.5),
    "inflow_noise": (0.0, 0.0, 0.0, 0.0),
    "extra_inflow": (0.0, 0.0, 0.0, 0.0),
}
_MINIMUM_PHASE = {"pump_gains": (3.33, 3.35), "valve_splits": (0.70, 0.60)}
_NON_MINIMUM_PHASE = {"pump_gains": (3.14, 3.29), "valve_splits": (0.43, 0.34)}


def quadruple_tank(
    *, minimum_phase: bool = True, measurement_cov: Numbers = 0.0, **params: Numbers
) -> Plant:
    """Four tanks and two pumps. Inputs: pump voltages. State and z: the four levels in cm.

    y is the voltage of the sensors in the two lower tanks. `x_nominal` is steady at
    `u_nominal`: 3.00 V for the minimum-phase setting, 3.15 V for the other.

    Parameters, by keyword: `tank_areas` and `outlet_areas` (4, in cm²), `pump_gains`
    (2, cm³/(V s)), `valve_splits` (2, the share that goes to the lower tank), `sensor_gain`
    (2, V/cm), `extra_inflow` (4, cm³/s, to schedule as a disturbance), `inflow_noise`
    (4, cm³/√s), and `measurement_cov` (V²). The last three default to 0.
    """
    require_type("minimum_phase", minimum_phase, bool)
    defaults = {**_SHARED, **(_MINIMUM_PHASE if minimum_phase else _NON_MINIMUM_PHASE)}
    for name in params:
        one_of("tank parameter", name, defaults)
    p = {name: as_vector(name, params.get(name, v), len(v)) for name, v in defaults.items()}
    voltages = np.full(2, 3.0 if minimum_phase else 3.15)
    outflows = _WITH_TANK_ABOVE @ _inflows(voltages, p)
    return Plant(
        _drift,
        _diffusion,
        _sensors,
        _levels,
        params=p,
        measurement_cov=measurement_cov,
        x_nominal=(outflows / p["outlet_areas"]) ** 2 / (2 * _GRAVITY),
        u_nominal=voltages,
        u_signals=[Signal(f"Pump {i}", "V") for i in (1, 2)],
        y_signals=[Signal(f"Sensor {i}", "V") for i in (1, 2)],
        z_signals=[Signal(f"Level {i}", "cm") for i in (1, 2, 3, 4)],
        time_unit="s",
    )


_WITH_TANK_ABOVE = np.eye(4) + np.eye(4, k=2)


def _inflows(u: Leaf, p: Mapping[str, Leaf]) -> Leaf:
    # Written with operators alone, so that it keeps float64 on NumPy arrays.
    pumped = p["pump_gains"] * u
    lower, upper = p["valve_splits"] * pumped, (1 - p["valve_splits"]) * pumped
    return np.eye(4, 2) @ lower + np.eye(4, 2, k=-2) @ upper[::-1] + p["extra_inflow"]


def _drift(t: Array, x: Array, u: Array, p: Mapping[str, Array]) -> Array:
    # An empty tank has no outflow; the floor keeps the square root's derivative finite.
    outflow = p["outlet_areas"] * jnp.sqrt(2 * _GRAVITY * jnp.maximum(x, 1e-12))
    from_above = jnp.concatenate([outflow[2:], jnp.zeros(2)])
    return (_inflows(u, p) + from_above - outflow) / p["tank_areas"]


def _diffusion(t: Array, x: Array, u: Array, p: Mapping[str, Array]) -> Array:
    return jnp.diag(p["inflow_noise"] / p["tank_areas"])


def _sensors(t: Array, x: Array, p: Mapping[str, Array]) -> Array:
    return p["sensor_gain"] * x[:2]


def _levels(t: Array, x: Array, p: Mapping[str, Array]) -> Array:
    return x
