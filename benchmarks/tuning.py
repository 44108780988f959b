"""Grid against gradient on the paper's study."""

import sys
import warnings
from functools import partial
from itertools import product
from typing import Any

import jax
import numpy as np

import cstr_jax as cj
from benchmarks.harness import heading, in_a_process, row, timed
from cstr_jax.paper import setup

_OPTIMA = {"Φ1": 145.6, "Φ2": 1242.0}  # from an independent float64 program
_REVERSE = """
import cstr_jax as cj
from cstr_jax.paper import setup
scenario, pi = setup.scenario().replace(steps=3000), setup.pi(**setup.UNTUNED)
cj.tune_gradient(scenario, pi, cj.TrackingCost(), 0, mode="reverse", max_steps=2, fresh_runs=256)
"""


def _three_tuners(name: str) -> Any:
    """The sweep is the paper's, which has ki = kaw = 0 until their turn."""
    arguments = (setup.scenario(), setup.pi(-5e-4), setup.OBJECTIVES[name], 0, setup.grid(name))
    compared = cj.compare_tuners(*arguments, scenarios={"kaw": setup.cold_start()}, progress=False)
    print("\n```", f"{name}: {compared!r}", "```", sep="\n")
    heading(f"{name}: gradient against the paper's sweep")
    swept, gradient = compared.in_turn, compared.gradient
    row("Warm time, gradient / sweep", gradient.warm_seconds / swept.warm_seconds, most=0.1)
    row("Cold time, gradient / sweep", gradient.cold_seconds / swept.cold_seconds, most=1)
    return swept


def _starts(name: str, sweep_seconds: float) -> None:
    """Two decades of each gain, up to the edge of stability."""
    scenario, objective = setup.scenario(), setup.OBJECTIVES[name]
    excess, shares = [], []
    starts = product(np.geomspace(-3e-5, -3e-3, 5), np.geomspace(-5e-6, -5e-4, 4))
    for seed, (kp, ki) in enumerate(starts):
        cj.stability_margins(setup.model(), start := setup.pi(kp, ki, 0.1))
        trial = timed(partial(cj.tune_gradient, scenario, start, objective, seed, progress=False))()
        # On common noise, and enough of it that its error is small beside 0.5%.
        cost = cj.monte_carlo(
            scenario, trial.answer.controller, objective, 99, 40_000, progress=False
        )
        excess.append(100 * (cost.mean / _OPTIMA[name] - 1))
        shares.append(1 / trial.rate / sweep_seconds)
    row(f"Cost above {_OPTIMA[name]:g} from {len(excess)} starts", excess, "%")
    row("Starts that end within 0.5%", 100 * np.mean(np.array(excess) <= 0.5), "%", least=95)
    row("Their time / the sweep's", shares, most=0.1)


def _races(name: str, swept: Any) -> None:
    controller, excess, shares = setup.pi(-5e-4), [], []
    key = jax.random.split(jax.random.key(0))[0]  # the noise that `compare_tuners` tunes on
    for gain, full in swept.sweeps.items():
        scenario = setup.cold_start() if gain == "kaw" else setup.scenario()
        arguments = (scenario, controller, setup.OBJECTIVES[name], key, full.grid)
        raced = cj.tune_grid(*arguments, race=True, progress=False)
        picked = full.costs[full.grid[gain] == raced.parameters[gain]].item()
        excess.append(100 * (picked / full.cost - 1))
        shares.append(raced.simulated / full.simulated)
        controller = full.controller
    row("Racing: worst excess cost of three sweeps", max(excess), "%", most=0.05)
    row("Racing: largest share of the runs", max(shares), most=0.1)


def main() -> None:
    warnings.filterwarnings("ignore", ".*edge of its grid")
    for name in _OPTIMA:
        swept = _three_tuners(name)
        _starts(name, swept.warm_seconds)
        _races(name, swept.result)
    heading("Reverse mode at 3,000 samples")
    row("Peak memory", in_a_process([sys.executable, "-c", _REVERSE])[1], "GB", most=2)


if __name__ == "__main__":
    main()
