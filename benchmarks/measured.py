"""What an MPC gains from measuring its disturbances, with the same gains and the same noise."""

from typing import Any

import jax
import numpy as np

import cstr_jax as cj
from benchmarks import plants
from benchmarks.harness import heading, row

_RUNS = 16


def _late_disturbance() -> dict[str, Any]:
    """The disturbance takes longer to arrive than the input, and then acts faster."""
    column = {"gain": 1, "lag": 3, "delay": 6}
    plant = cj.plants.gain_lag_delay(1, 10, 4, disturbances={"d": column}, measurement_cov=2.5e-5)
    step = {"d": 1.0 * (np.arange(101) >= 10)}
    scenario = cj.Scenario(plant, plant.x_nominal, 0, 1, 100, disturbance=step)
    pi = cj.PI(1.0, 0.1, 0.1, u_min=-3, u_max=3)
    return {"scenario": scenario, "controller": pi, "z_max": 0.3, "back_off": 0.03}


def _compare(title: str, case: dict[str, Any], horizon: int) -> None:
    """The first output carries the limit."""
    scenario, pi, limit = case["scenario"], case["controller"], np.ravel(case["z_max"])[0]
    plant, names = scenario.plant, list(scenario.disturbance)
    told = cj.linearize(plant, scenario.x0, plant.u_nominal, scenario.sample_time, measured=names)
    z_max = [limit - case["back_off"], *[None] * (told.z.size - 1)]
    plain = cj.matched_mpc(told.replace(measured=None), pi, horizon, z_max=z_max)
    measuring = cj.matched_mpc(told, pi, horizon, z_max=z_max, Gamma=plain.Gamma)
    heading(f"{title}: horizon {horizon}, {_RUNS} runs")
    for name, controller in {"PI": pi, "MPC": plain, "MPC, measured": measuring}.items():
        runs = [cj.simulate(scenario, controller, jax.random.key(i)) for i in range(_RUNS)]
        if not all(run.ok for run in runs):
            raise RuntimeError(f"a run of the {name} failed on {title}")
        z = np.array([run.z[:, 0] for run in runs])
        row(f"{name}: time over the limit", 100 * (z > limit).mean(axis=1), "%")
        row(f"{name}: peak, with a limit of {limit:g}", z.max(axis=1))


def main() -> None:
    _compare("Late disturbance", _late_disturbance(), 20)
    for sample_time, horizon in ((4, 20), (1, 60)):
        _compare(f"Shell at sample time {sample_time}", plants.shell(sample_time), horizon)


if __name__ == "__main__":
    main()
