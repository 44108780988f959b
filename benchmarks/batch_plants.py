"""The automatic PI on plants that never rest, against the best of a grid.

The equations have the usual textbook forms, and the numbers were chosen here. A seed other than 0
changes each parameter by up to 15%.

    python -m benchmarks.batch_plants
"""

import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import cstr_jax as cj
from cstr_jax.designing.first_pi.opening import choose_start
from cstr_jax.designing.operation import find_operation
from cstr_jax.designing.request import USUAL_BOUND, as_request
from cstr_jax.designing.tuned_pi import tune_pi

Params = Mapping[str, Array]


class Batch(NamedTuple):
    scenario: cj.Scenario
    u_min: float | list[float]
    u_max: float | list[float]


def fed_batch(seed: int = 0) -> Batch:
    """The feed holds the substrate of a growing culture. States: biomass, substrate, volume."""
    params = _varied(seed, mu=0.4, K=0.5, feed=100.0, Y=0.5)
    plant = cj.Plant(_culture, None, _second, params=params, measurement_cov=1e-4)
    setpoint = np.where(np.arange(241) < 140, 1.0, 0.6)
    return Batch(cj.Scenario(plant, [1, 0.5, 1], setpoint, 0.05, 240, u0=0), 0, 0.3)


def jacketed_batch(seed: int = 0) -> Batch:
    """Exothermic A -> B -> C along a temperature profile. States: A, B, T, the jacket's T, C."""
    params = _varied(seed, k1=0.03, k2=0.005, heat=90.0, U=0.2)
    plant = cj.Plant(_consecutive, None, _third, params=params, measurement_cov=0.01)
    profile = np.interp(np.arange(241), [0, 40, 140, 240], [300, 345, 345, 335])
    return Batch(cj.Scenario(plant, [1, 0, 300, 300, 0], profile, 0.5, 240, u0=300), 280, 390)


def dosed_reactor(seed: int = 0) -> Batch:
    """B is dosed into A, and a jacket with dead time cools. States: A, B, T, jacket, volume."""
    params = _varied(seed, k=0.3, heat=60.0, U=0.15)
    plant = cj.Plant(_dosed, None, _third, params=params, measurement_cov=0.01, dead_time=0.7)
    return Batch(cj.Scenario(plant, [3, 0, 320, 320, 1], 330, 0.5, 200, u0=320), 280, 360)


def batch_still(seed: int = 0) -> Batch:
    """Reflux holds the distillate's purity as the pot empties. States: holdup, pot, drum."""
    params = _varied(seed, volatility=2.0, vapour=50.0)
    plant = cj.Plant(_still, None, _third, params=params, measurement_cov=1e-6)
    return Batch(cj.Scenario(plant, [100, 0.5, 0.8], 0.9, 0.01, 200, u0=0.5), 0, 1)


def cooled_fed_batch(seed: int = 0) -> Batch:
    """`fed_batch` with a second loop, for the temperature, which is the last state."""
    params = _varied(seed, mu=0.4, K=0.5, feed=100.0, Y=0.5, U=2.0)
    noise = [1e-4, 25e-4]
    plant = cj.Plant(_warm_culture, None, _second_and_last, params=params, measurement_cov=noise)
    scenario = cj.Scenario(plant, [1, 0.5, 1, 26], [1, 30], 0.05, 200, u0=[0, 26])
    return Batch(scenario, [0, 10], [0.3, 40])


BATCHES: tuple[Callable[[int], Batch], ...] = (
    fed_batch, jacketed_batch, dosed_reactor, batch_still, cooled_fed_batch
)  # fmt: skip


def cost_ratios(batch: Batch) -> tuple[float, float, float]:
    """The automatic PI's cost over the grid's best within the bound, and over its best of all.

    The grid scales all loops' gains together. The last figure is that best one's peak sensitivity.
    """
    request = as_request(batch.scenario, u_min=batch.u_min, u_max=batch.u_max, progress=False)
    operation = find_operation(request)
    start = choose_start(request, operation)
    pi, cost = tune_pi(request, operation, start).pi, start.problem.figures.objectives[0]
    factors = 2 ** np.linspace(-4, 4, 25)[:, None]
    kp, ki = factors * pi.kp, factors * pi.ki
    grid = {"kp": kp, "ki": ki} if pi.kp.size > 1 else {"kp": kp[:, 0], "ki": ki[:, 0]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a best value on the grid's edge
        costs = cj.tune_grid(batch.scenario, pi, cost, 1, grid, 16, progress=False).costs
    peaks = np.array([[operation.sensitivity(pi.replace(kp=p, ki=i)) for i in ki] for p in kp])
    own, allowed = costs[12, 12], peaks <= max(USUAL_BOUND, peaks[12, 12])
    return own / costs[allowed].min(), own / costs.min(), peaks.flat[costs.argmin()]


def _varied(seed: int, **params: float) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    return {name: v * (rng.uniform(0.85, 1.15) if seed else 1) for name, v in params.items()}


def _culture(t: Array, x: Array, u: Array, p: Params) -> Array:
    biomass, substrate, dilution = x[0], x[1], u[0] / x[2]
    mu = p["mu"] * substrate / (p["K"] + substrate + substrate**2 / 20)
    fed = dilution * (p["feed"] - substrate)
    return jnp.array([(mu - dilution) * biomass, fed - mu * biomass / p["Y"], u[0]])


def _warm_culture(t: Array, x: Array, u: Array, p: Params) -> Array:
    T, dilution = x[3], u[0] / x[2]
    rates = _culture(t, x, u, {**p, "mu": p["mu"] * jnp.exp(-(((T - 32) / 10) ** 2))})
    heat = 2 * (rates[0] + dilution * x[0])
    return jnp.append(rates, heat + p["U"] * (u[1] - T) + dilution * (20 - T))


def _consecutive(t: Array, x: Array, u: Array, p: Params) -> Array:
    a, b, T, jacket, _ = x
    first = p["k1"] * jnp.exp(5000 * (1 / 345 - 1 / T)) * a
    second = p["k2"] * jnp.exp(7500 * (1 / 345 - 1 / T)) * b
    flow, heat = p["U"] * (jacket - T), p["heat"] * (first + 0.6 * second)
    return jnp.array(
        [-first, first - second, heat + flow, (u[0] - jacket) / 2 - 0.3 * flow, second]
    )


def _dosed(t: Array, x: Array, u: Array, p: Params) -> Array:
    a, b, T, jacket, volume = x
    rate, d = p["k"] * jnp.exp(6000 * (1 / 330 - 1 / T)) * a * b, 0.01 / volume
    warming = p["heat"] * rate + d * (298 - T) + p["U"] * (jacket - T) / volume**0.33
    return jnp.array([-rate - d * a, d * (4 - b) - rate, warming, (u[0] - jacket) / 1.5, 0.01])


def _still(t: Array, x: Array, u: Array, p: Params) -> Array:
    """The pot is one stage, and the column up to four more as the reflux rises."""
    holdup, pot, drum = x
    separation, drawn = p["volatility"] ** (1 + 4 * u[0]), p["vapour"] * (1 - u[0])
    top = separation * pot / (1 + (separation - 1) * pot)
    return jnp.array([-drawn, drawn * (pot - drum) / holdup, p["vapour"] * (top - drum) / 5])


def _second(t: Array, x: Array, p: Params) -> Array:
    return x[1]


def _third(t: Array, x: Array, p: Params) -> Array:
    return x[2]


def _second_and_last(t: Array, x: Array, p: Params) -> Array:
    return x[1::2]


def main() -> None:
    print("| Plant | Within the bound | With no bound | That PI's peak |\n|---|---|---|---|")
    for make in BATCHES:
        figures = np.array([cost_ratios(make(seed)) for seed in range(4)])
        cells = (f"{column.min():.2f} to {column.max():.2f}" for column in figures.T)
        print(f"| `{make.__name__}` |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
