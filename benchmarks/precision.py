"""float32 against float64: the gains that each picks, and where float32 stops being enough."""

import warnings

import jax
import numpy as np

import cstr_jax as cj
from benchmarks.harness import heading, row
from cstr_jax.paper import setup


def _gains(name: str, x64: bool) -> np.ndarray:
    arguments = (setup.scenario(), setup.pi(0.0), setup.OBJECTIVES[name], 0, setup.grid(name))
    with jax.enable_x64(x64):
        pi = cj.tune_in_turn(*arguments, scenarios={"kaw": setup.cold_start()}, progress=False)
    return np.array([pi.controller.kp, pi.controller.ki, pi.controller.kaw])


def _cost_about(level: float, x64: bool) -> float:
    """A lag whose state sits at `level`, and moves by about 0.01 in a substep."""
    plant = cj.Plant(_drift, _diffusion, params=level)
    scenario = cj.Scenario(plant, level, level + 1, 1, 300)
    with jax.enable_x64(x64):
        return cj.monte_carlo(scenario, cj.PI(1, 0.1), cj.TrackingCost(), 0, 2048).mean


def _drift(t: jax.Array, x: jax.Array, u: jax.Array, level: jax.Array) -> jax.Array:
    return (u - (x - level)) / 10


def _diffusion(t: jax.Array, x: jax.Array, u: jax.Array, level: jax.Array) -> float:
    return 0.03


def main() -> None:
    warnings.filterwarnings("ignore", ".*edge of its grid")
    heading("float32 against float64, on the same noise")
    differing = sum((_gains(name, False) != _gains(name, True)).sum() for name in setup.OBJECTIVES)
    row("The paper's six sweeps: gains that differ", differing, most=0)
    for level in (1e2, 1e3, 1e4, 1e5, 1e6):
        error = abs(_cost_about(level, False) / _cost_about(level, True) - 1)
        row(f"Error of the cost, state {level / 0.01:.0e} times its step", 100 * error, "%")


if __name__ == "__main__":
    main()
