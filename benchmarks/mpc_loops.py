"""Monte Carlo of several MPCs on one core, in turns with release 0.2.0. Needs Linux.

`python -m benchmarks.mpc_loops [name ...]` times only some. Each side is a process that answers.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import cstr_jax as cj
from benchmarks import plants, problems
from benchmarks.harness import heading, require_agreement, row
from benchmarks.release import CHECKOUT, release_folder
from cstr_jax.simulation.monte_carlo import Figures
from cstr_jax.tuning.derivative import Wanted, weighted_gradients

_ROUNDS = int(os.environ.get("ROUNDS", 5))
_COST = cj.TrackingCost()

Loop = tuple[cj.Scenario, cj.MPC]


def _heater() -> Loop:
    """Fitted to the example's step test: two lags, dead time, drawn parameters and a filter."""
    data = cj.read_recording(CHECKOUT / "examples" / "step_test.csv", u="Q1", y="T1")
    scenario = cj.identify(data).scenario(50)
    rest = cj.steady_state(scenario.plant, y=50)
    model = cj.linearize(scenario.plant, rest.x, rest.u, scenario.sample_time)
    return scenario, cj.matched_mpc(model, cj.PI(2.8, 0.016, 0.02, 30, 20, 55), z_max=50.2)


def _of_case(case: dict, horizon: int) -> Loop:
    scenario, pi = case["scenario"], case["controller"]
    u = pi.u_bias + 0 * pi.kp if scenario.u0 is None else scenario.u0
    model = cj.linearize(scenario.plant, scenario.x0, u, scenario.sample_time)
    limits = {name: case.get(name) for name in ("z_min", "z_max")}
    return scenario, cj.matched_mpc(model, pi, horizon, Gamma=1.0, **limits)


def _monte_carlo(loop: Loop, runs: int) -> tuple[Callable[[], float], int]:
    def work() -> float:
        return cj.monte_carlo(*loop, _COST, 0, runs, progress=False).mean

    return work, runs * (loop[0].steps + 1)


def _gradient(differentiate: Callable, runs: int = 512) -> tuple[Callable[[], float], int]:
    """For kp and ki, inside a user's own `jit` and `vmap`."""
    (scenario, mpc), keys = problems.reactor(), jax.random.split(jax.random.key(0), runs)

    def cost(gains: jax.Array) -> jax.Array:
        tried = eqx.tree_at(lambda m: (m.controller.kp, m.controller.ki), mpc, tuple(gains))
        return jax.vmap(lambda key: _COST(cj.simulate(scenario, tried, key)))(keys).mean()

    slope, gains = jax.jit(differentiate(cost)), np.array([mpc.controller.kp, mpc.controller.ki])
    return lambda: float(slope(gains)[0]), runs * (scenario.steps + 1)


def _tuning(runs: int = 1024) -> tuple[Callable[[], float], int]:
    """One gradient as `tune_gradient` takes it."""
    (scenario, mpc), key = problems.reactor(), jax.random.key(0)
    figures, leaves = Figures((_COST,)), jax.tree.leaves(mpc)
    gains = (mpc.controller.kp, mpc.controller.ki)
    places = tuple((i, 0) for i, leaf in enumerate(leaves) if any(leaf is gain for gain in gains))
    given = (scenario, mpc, figures, key, Wanted(places, True), np.arange(runs))
    return lambda: weighted_gradients(*given, np.ones((1, runs, 1)))[0, 0], runs * (
        scenario.steps + 1
    )


_WORK = {
    "reactor": lambda: _monte_carlo(problems.reactor(), 2048),
    "tanks": lambda: _monte_carlo(problems.tanks(), 1024),
    "heater": lambda: _monte_carlo(_heater(), 4096),
    "column_a": lambda: _monte_carlo(_of_case(plants.column_a(), 20), 512),
    "shell": lambda: _monte_carlo(_of_case(plants.shell(4.0), 20), 512),
    "tuner": _tuning,
    "jacfwd": lambda: _gradient(jax.jacfwd),
    "grad": lambda: _gradient(jax.grad),
}


def _serve() -> None:
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    prepared = cache(lambda name: _WORK[name]())
    for line in sys.stdin:
        work, steps = prepared(line.strip())
        started = time.perf_counter()
        answer = work()
        print(time.perf_counter() - started, steps, answer, flush=True)


def _server(package: Path, folder: str) -> subprocess.Popen:
    command = [sys.executable, "-c", "from benchmarks.mpc_loops import _serve; _serve()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=folder, env=os.environ | {"PYTHONPATH": package}, **pipes)


def _ask(server: subprocess.Popen, name: str) -> list[float]:
    print(name, file=server.stdin, flush=True)
    return [float(word) for word in server.stdout.readline().split()]


def main(names: list[str]) -> None:
    heading("The MPC in Monte Carlo, on one core")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "benchmarks").symlink_to(CHECKOUT / "benchmarks")
        with _server(release_folder(), folder) as released, _server(CHECKOUT, folder) as ours:
            for name in names or _WORK:
                turns = [
                    [_ask(each, name) for each in (released, ours)] for _ in range(1 + _ROUNDS)
                ]
                (theirs, mine), steps, answers = np.transpose(turns)
                require_agreement(name, answers[1], answers[0], 0.01 * np.abs(answers).max())
                row(f"{name}: a closed-loop step", 1e9 * mine[1:] / steps[1, 0], "ns")
                row(f"{name}: speed over the release's", theirs[1:] / mine[1:], "×")
                row(
                    f"{name}: the first call, {mine[0]:.2g} s, over the release's",
                    mine[0] / theirs[0],
                )


if __name__ == "__main__":
    main(sys.argv[1:])
