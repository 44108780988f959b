"""Seconds for some workloads, as JSON. It uses only what release 0.1.0 has, and runs on either."""

import json
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import cstr_jax as cj
from benchmarks import plants


def _best_of(work: Callable[[], Any], rounds: int = 3) -> tuple[float, float]:
    answer, seconds = float(work()), []
    for _ in range(rounds):
        started = time.perf_counter()
        float(work())
        seconds.append(time.perf_counter() - started)
    return min(seconds), answer


def _two_gradient_steps(scenario: Any, controller: Any, objective: Any) -> float:
    options = {"runs": 64, "fresh_runs": 1, "max_steps": 2, "progress": False}
    return cj.tune_gradient(scenario, controller, objective, 0, **options).history[-1].cost


def _thousand_steps(mpc: Any) -> float:
    state = mpc.init(332.45, 332.454339, 1.0)
    for y in 332.45 + np.sin(np.arange(1000.0)):
        u, state, _ = mpc.step(state, y, 332.454339)
        move = np.asarray(u)[0]
    return move


def main() -> None:
    plant, cost = cj.plants.cstr(), cj.TrackingCost()
    reactor = cj.Scenario(plant, plant.x_nominal, 332.454339, 1, 300)
    pi = cj.PI(-4e-4, -4.9091e-5, 0.11636, 0.0105, 0, 1 / 60)
    model = cj.linearize(cj.plants.cstr_one_state(), plant.x_nominal[2:], 0.0105, 1)
    mpc = cj.matched_mpc(model, pi, 20, 332.15)
    keys = jax.random.split(jax.random.key(0), 1024)
    slope = jax.jit(
        jax.grad(lambda pi: jax.vmap(lambda key: cost(cj.simulate(reactor, pi, key)))(keys).mean())
    )
    column = [plants.column_a()[name] for name in ("scenario", "controller", "objective")]
    results = {
        "grad of a user's vmap(simulate)": _best_of(lambda: np.asarray(slope(pi).kp)),
        "The MPC's Monte Carlo": _best_of(
            lambda: cj.monte_carlo(reactor, mpc, cost, 0, 2048, progress=False).mean, 5
        ),
        "1,000 calls of mpc.step from Python": _best_of(lambda: _thousand_steps(mpc)),
        "column_a, Monte Carlo": _best_of(
            lambda: cj.monte_carlo(*column, 0, 512, progress=False).mean, 1
        ),
        "column_a, two gradient steps": _best_of(lambda: _two_gradient_steps(*column), 1),
    }
    print(json.dumps(results))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # two steps do not converge
    main()
