"""Monte Carlo throughput on the reactor, against C and against plain JAX."""

import os
import platform
import subprocess
import sys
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


def users_vmap(runs: int) -> Callable[[], Trial]:
    scenario, cost = setup.scenario(), cj.TrackingCost()
    program = jax.jit(jax.vmap(lambda pi, key: cost(cj.simulate(scenario, pi, key)), (None, 0)))
    keys = jax.random.split(jax.random.key(0), runs)
    return timed(lambda: float(np.mean(program(PI, keys))), runs)


def _measured(plan: dict[str, Any]) -> Any:
    rates, answers = interleaved({name: make(runs) for name, (make, runs) in plan.items()})
    for name, (_, runs) in plan.items():
        error = _COST_SPREAD * np.sqrt(1 / runs + 1 / 10_000)
        require_agreement(name, answers[name], answers["sweep"], 4 * error)
    return rates


def _against_vector_c(title: str, others: dict[str, Any]) -> None:
    plan = {"C": (lambda runs: baseline("sweep_simd", runs), 5000), "sweep": (sweep, 10_000)}
    rates = _measured(plan | others)
    heading(title)
    row("sweep_simd.c", rates["C"], "runs/s")
    row("Sweep of 100 gains × 10,000 runs", rates["sweep"], "runs/s")
    row("Sweep / sweep_simd.c", rates["sweep"] / rates["C"])
    for name in others:
        row(f"{name} / sweep_simd.c", rates[name] / rates["C"])


def one_core() -> None:
    others = {
        "Sweep in float64": (lambda runs: sweep(runs, x64=True), 4096),
        "One controller": (one_controller, 100_000),
        "jit(vmap(simulate)) and its cost": (users_vmap, 16_384),
    }
    _against_vector_c("One core", others)


def peers() -> None:
    others = {
        "sweep_scalar.c": (lambda runs: baseline("sweep_scalar", runs), 100),
        "A bare scan": (lambda runs: _peer(jax_peers.by_scan, runs), 256),
    }
    for drift in SPELLINGS:
        others[f"Drift with {drift.__name__}"] = (lambda runs, f=drift: sweep(runs, f), 4096)
    if find_spec("diffrax"):
        others["diffrax"] = (lambda runs: _peer(jax_peers.by_diffrax, runs), 64)
    _against_vector_c("All cores", others)


def main() -> None:
    """Libraries size their thread pools on import, so each part is a process of its own."""
    core = ["taskset", "-c", str(max(os.sched_getaffinity(0)))]
    command = [sys.executable, "-m", "benchmarks.sweep"]
    subprocess.check_call([*core, *command, "one_core"])
    if platform.machine() == "x86_64":
        held = os.environ | {"XLA_FLAGS": "--xla_cpu_max_isa=AVX2"}
        subprocess.check_call([*core, *command, "avx2"], env=held)
    subprocess.check_call([*command, "peers"])


if __name__ == "__main__":
    parts = {"one_core": one_core, "peers": peers}
    parts["avx2"] = lambda: _against_vector_c("One core, both held to AVX2", {})
    parts[sys.argv[1]]() if sys.argv[1:] else main()
