"""Benchmark plants, and plants from the linear models that people already hold."""

from cstr_jax.plants.gain_table import gain_lag_delay, wood_berry
from cstr_jax.plants.matrices import from_control, state_space
from cstr_jax.plants.reactor import cstr, cstr_one_state
from cstr_jax.plants.tanks import quadruple_tank

__all__ = [
    "cstr",
    "cstr_one_state",
    "from_control",
    "gain_lag_delay",
    "quadruple_tank",
    "state_space",
    "wood_berry",
]
