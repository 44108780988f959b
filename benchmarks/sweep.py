"""Monte Carlo throughput on the reactor, against C and against plain JAX."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np

import cstr_jax as cj
from benchmarks import jax_peers
from benchmarks.harness import Trial, baseline, heading, interleaved, require_agreement, row, timed
from benchmarks.spellings import SPELLINGS
from cstr_jax.paper import setup

GAINS, PROBE = -1e-3 - 2e-5 * np.arange(100), 52  # as in baselines/cstr.h
PI = setup.pi(GAINS[PROBE], -2e-4, 0.1)
_COST_SPREAD = 15.0  # of one run's Φ1 at the probe


def sweep(runs: int = 10_000, drift: Any = None, x64: bool = False) -> Callable[[], Trial]:
    scenario = setup.scenario()
    if drift is not None:
        scenario = scenario.replace(plant=scenario.plant.replace(drift=drift))

    def work() -> float:
        with jax.enable_x64(x64):
            swept = cj.tune_grid(
                scenario, PI, cj.TrackingCost(), 0, {"kp": GAINS}, runs, progress=False
            )
        return swept.costs[PROBE]

    return timed(work, runs * len(GAINS))


def one_controller(runs: int) -> Callable[[], Trial]:
    arguments = (setup.scenario(), PI, cj.TrackingCost(), 0, runs)
    return timed(lambda: cj.monte_carlo(*arguments, progress=False).mean, runs)


def _peer(integrate: Any, runs: int) -> Callable[[], Trial]:
    program, keys = jax_peers.sweep(integrate), jax.random.split(jax.random.key(0), runs)
    return timed(lambda: float(program(GAINS, keys)[PROBE]), runs * len(GAINS))


def main() -> None:
    plan = {
        "sweep_avx2.c": (lambda runs: baseline("sweep_avx2", runs), 10_000),
        "sweep": (sweep, 10_000),
        "sweep_scalar.c": (lambda runs: baseline("sweep_scalar", runs), 500),
        "one controller": (one_controller, 100_000),
        "float64": (lambda runs: sweep(runs, x64=True), 2048),
        "bare scan": (lambda runs: _peer(jax_peers.by_scan, runs), 256),
    }
    for drift in SPELLINGS:
        plan[drift.__name__] = (lambda runs, drift=drift: sweep(runs, drift), 4096)
    if find_spec("diffrax"):
        plan["diffrax"] = (lambda runs: _peer(jax_peers.by_diffrax, runs), 64)
    rates, answers = interleaved({name: make(runs) for name, (make, runs) in plan.items()})
    for name, (_, runs) in plan.items():
        error = _COST_SPREAD * np.sqrt(1 / runs + 1 / 10_000)
        require_agreement(name, answers[name], answers["sweep"], 4 * error)

    heading("Sweep of 100 gains × 10,000 runs, all cores")
    for name in ("sweep_scalar.c", "sweep_avx2.c", "sweep"):
        row(name, rates[name], "runs/s")
    scalar, ours = rates["sweep_scalar.c"], rates["sweep"]
    row("Sweep / sweep_scalar.c", ours / scalar, least=12)
    row("Sweep / sweep_avx2.c", ours / rates["sweep_avx2.c"], least=0.6)
    for name in sorted({"bare scan", "diffrax"} & set(plan)):
        row(f"Sweep / {name}", ours / rates[name])
    for drift in SPELLINGS:
        row(f"Drift written with {drift.__name__} / built in", rates[drift.__name__] / ours)
    row("float64 / float32", rates["float64"] / ours)
    one = rates["one controller"]
    row("One controller × 100,000 runs / sweep_scalar.c", one / scalar, least=2.5)


if __name__ == "__main__":
    main()
