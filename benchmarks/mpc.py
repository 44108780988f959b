"""The cost of an MPC step on one core, against other QP solvers. Needs Linux."""

import os
import sys
from collections.abc import Callable
from importlib.util import find_spec

import jax
import numpy as np

import cstr_jax as cj
from benchmarks import problems, qp_peers
from benchmarks.condensed import feedback_form
from benchmarks.harness import Trial, heading, interleaved, require_agreement, row, timed


def closed_loops(scenario: cj.Scenario, mpc: cj.MPC, runs: int = 2048) -> Callable[[], Trial]:
    arguments = (scenario, mpc, cj.TrackingCost(), 0, runs)
    return timed(
        lambda: cj.monte_carlo(*arguments, progress=False).mean, runs * (scenario.steps + 1)
    )


def _against_peers(title: str, scenario: cj.Scenario, mpc: cj.MPC, least: dict[str, float]) -> None:
    """Ours is the whole step, with plant, noise and cost. A peer's is its solve alone."""
    states, moves = problems.visits(scenario, mpc, 32)
    peers = {"warm DAQP": (qp_peers.warm_daqp, len(states)), "qpax": (qp_peers.batched_qpax, 256)}
    if find_spec("do_mpc") and moves.shape[1] == 1:
        peers["do-mpc"] = (qp_peers.do_mpc_ipopt, 64)
    trials = {
        name: timed(make(mpc, states[:count]), count) for name, (make, count) in peers.items()
    }
    rates, answers = interleaved({"ours": closed_loops(scenario, mpc), **trials})
    heading(title)
    span, law = mpc.controller.u_max - mpc.controller.u_min, feedback_form(mpc)[2]
    departed = np.abs(moves - mpc.model.u + states @ law.T).max(axis=1) > 1e-4 * span
    row("Moves that are not the PI's", 100 * departed.mean(), "%")
    row("Closed-loop step", 1e6 / rates["ours"], "µs")
    for name, (_, count) in peers.items():
        require_agreement(name, answers[name] / span, moves[:count] / span, 5e-4)
        row(f"Solve by {name}", 1e6 / rates[name], "µs")
        row(f"{name} / closed-loop step", rates["ours"] / rates[name], least=least.get(name))


def _horizons() -> None:
    heading("The reactor's MPC by horizon, one core")
    scenario, mpc = problems.reactor()
    # The same law would not be matched twice.
    laws = (mpc.controller.replace(kaw=kaw) for kaw in np.linspace(0.11, 0.12, 5))
    design = timed(lambda: cj.matched_mpc(mpc.model, next(laws), 20, mpc.z_min))
    row("Design", [1e3 / design().rate for _ in range(5)], "ms")
    jax.clear_caches()
    for horizon in (5, 10, 20, 50, 100):
        trial, steps = closed_loops(*problems.reactor(horizon), 512), 512 * (scenario.steps + 1)
        cold, *warm = (1 / trial().rate for _ in range(4))
        row(f"Horizon {horizon}: step", 1e6 * np.array(warm), "µs")
        row(f"Horizon {horizon}: compilation", (cold - np.median(warm)) * steps, "s")


def main() -> None:
    title = "The reactor's Φ2 MPC, horizon 20, one core"
    _against_peers(title, *problems.reactor(), {"warm DAQP": 3})
    title = "Two inputs and four states, horizon 20, one core"
    _against_peers(title, *problems.tanks(), {"qpax": 20})
    _horizons()


if __name__ == "__main__":
    # Libraries size their thread pools on import, so start again on one core.
    if len(cores := os.sched_getaffinity(0)) > 1:
        os.sched_setaffinity(0, {min(cores)})
        os.execv(sys.executable, [sys.executable, "-m", "benchmarks.mpc"])
    main()
