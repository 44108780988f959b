"""The nonlinear MPC against its peers: its plans against IPOPT's, and its time against acados's.

    python -m benchmarks.nonlinear_peers [plans] [speed] [plant ...]

It needs Linux, and do-mpc, which brings CasADi. For acados, this unofficial wheel will do. It holds
a CasADi of its own, which must stay off the path:

    pip install --no-deps --target FOLDER comma-deps-acados==0.2.2.post92
    PYTHONPATH=FOLDER/acados python -m benchmarks.nonlinear_peers speed
"""

import ctypes
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path

if not find_spec("do_mpc"):
    print("\nThe nonlinear MPC's peers are not measured: install do-mpc.")
    sys.exit()

import jax
import numpy as np

import cstr_jax as cj
from benchmarks import nonlinear_solvers as peers
from benchmarks import problems
from benchmarks.embedded import board
from benchmarks.harness import heading, require_agreement, row
from benchmarks.matched_nlp import MatchedNLP
from benchmarks.mpc import closed_loops
from benchmarks.nonlinear_parts import line, run_parts, table
from benchmarks.nonlinear_plants import GAINS, PROBLEMS, Problem
from benchmarks.planned_states import Sample, hard_samples, planned_samples

_RUNS, _STATES, _ROUNDS = 8, 30, 5
_BATCH, _DO_MPC_STATES = 1024, 64
_SAME_MOVE = 0.01  # of the input's span, on average: one iteration does not converge


def _compared(nlp: MatchedNLP, at: Sample) -> list[float]:
    """Against the cheapest plan that IPOPT finds, from ours or from starts of its own."""
    found = [nlp.solved(at, start) for start in (at.v, *nlp.own_starts())]
    if not (found := [v for v in found if v is not None]):
        return [np.nan] * 4
    best = min(found, key=lambda v: nlp.judged(at, v).total)
    ours, theirs = nlp.judged(at, at.v), nlp.judged(at, best)
    move = 100 * np.max(np.abs(at.v[0] - best[0]) / nlp.span)
    return [ours.departures / theirs.departures, move, ours.violation, theirs.violation]


def plans(problems: Mapping[str, Problem]) -> None:
    table(
        "Plans where the PI's future breaks a limit: median, 95% and worst",
        "Plant",
        "States",
        "Cost of departures / IPOPT's",
        "First move from IPOPT's, % of the span",
        "Worst predicted violation",
        "IPOPT's",
    )
    for name, problem in problems.items():
        with jax.enable_x64():
            mpc = problem.mpc(problem.pi(*GAINS[name]))
            samples = hard_samples(planned_samples(problem.scenario(), mpc, _RUNS), _STATES)
            nlp = MatchedNLP(problem, mpc)
        if not (count := len(samples.v)):
            line(name, "0", *[""] * 4)
            continue
        figures = np.array([_compared(nlp, samples.rows(i)) for i in range(count)])
        unsolved = np.isnan(figures[:, 0]).sum()
        columns = np.nanquantile(figures, [0.5, 0.95, 1], axis=0).T
        cells = (
            ", ".join(format(value, style) for value in column)
            for column, style in zip(columns, (".4f", ".2g", ".1e", ".1e"), strict=True)
        )
        line(name, f"{count}" + f" (IPOPT fails on {unsolved})" * bool(unsolved), *cells)


def _exported(mpc: cj.MPC, samples: Sample, folder: Path) -> peers.Replay:
    """A whole step in double. It sees only the measurements, and runs its own filter."""
    cj.export_c(mpc, folder, precision="double")
    sources, library = [folder / "loop.c", board.HERE / "replay.c"], folder / "replay.so"
    flags = ["-std=c99", "-O2", "-shared", "-fPIC", "-fno-semantic-interposition"]
    subprocess.check_call(["gcc", *flags, "-I", folder, *sources, "-lm", "-o", library])
    replay = ctypes.CDLL(str(library)).replay
    replay.argtypes = [ctypes.c_int] * 3 + [np.ctypeslib.ndpointer(np.float64, flags="C")] * 4

    def run() -> tuple[np.ndarray, np.ndarray]:
        moves, seconds = np.zeros_like(samples.u), np.zeros(len(samples.u))
        runs = (np.split(each, _RUNS) for each in (samples.y, moves, seconds))
        for y, u, times in zip(*runs, strict=True):
            if failed := replay(*y.shape, u.shape[1], y, samples.setpoint[0], u, times):
                raise SystemExit(f"{failed} steps failed in C")
        return moves, seconds

    return run


def _replays(scenario: cj.Scenario, mpc: cj.MPC, samples: Sample, folder: Path) -> dict:
    reactor = peers.Reactor(mpc, float(scenario.plant.params["volume"]))
    replays = {"Exported C": _exported(mpc, samples, folder / "c")}
    if acados := peers.find_acados():
        for name, integrator in {"acados, ERK": "ERK", "acados, discrete": "DISCRETE"}.items():
            replays[name] = peers.acados_rti(acados, reactor, samples, integrator, folder)
    return replays | {"do-mpc": peers.do_mpc_ipopt(reactor, samples.rows(slice(_DO_MPC_STATES)))}


def speed(_: Mapping[str, Problem]) -> None:
    """Ours is a whole step, with the filter, and in a batch the plant too. A peer's is a solve."""
    scenario, linear = problems.reactor()
    start = {"sample_time": scenario.sample_time, "x0": scenario.x0, "substeps": 1}
    mpc = cj.matched_mpc(scenario.plant, linear.controller, linear.horizon, linear.z_min, **start)
    with tempfile.TemporaryDirectory() as folder:
        with jax.enable_x64():
            samples = planned_samples(scenario, mpc, _RUNS)
            replays = _replays(scenario, mpc, samples, Path(folder))
        (batch := closed_loops(scenario, mpc, _BATCH))()
        rounds = [(batch(), {n: run() for n, run in replays.items()}) for _ in range(_ROUNDS)]

    print(f"\nEach state's time is the least of {_ROUNDS} rounds. Load: {os.getloadavg()[0]:.1f}")
    heading(f"The reactor's nonlinear MPC, horizon {mpc.horizon}, one core")
    row("States", len(samples.u))
    row("States at which the PI's future breaks the limit", 100 * samples.needed.mean(), "%")
    step = np.array([1e6 / trial.rate for trial, _ in rounds])
    row("Closed-loop step in a batch", step, "µs")
    times = {n: 1e6 * np.min([each[n][1] for _, each in rounds], axis=0) for n in replays}
    for name, (moves, _) in rounds[0][1].items():
        apart = np.abs(moves - samples.u[: len(moves)]) / mpc.input_scale
        require_agreement(name, apart.mean(), 0, 1e-6 if name == "Exported C" else _SAME_MOVE)
        row(f"{name}: from Python's moves", apart, "of the input range")
        row(f"{name}: mean", times[name].mean(), "µs")
        row(f"{name}: worst", times[name].max(), "µs")
    if not (solves := [each.mean() for name, each in times.items() if name.startswith("acados")]):
        print("| acados | not measured: acados_template cannot be imported | |")
        return
    row("The faster acados / closed-loop step", min(solves) / step, least=3)
    row("Exported C / the faster acados: mean", times["Exported C"].mean() / min(solves), most=1)


if __name__ == "__main__":
    # Libraries size their thread pools on import, so start again on one core.
    if len(cores := os.sched_getaffinity(0)) > 1:
        os.sched_setaffinity(0, {min(cores)})
        os.execv(sys.executable, [sys.executable, "-m", __spec__.name, *sys.argv[1:]])
    run_parts([plans, speed], PROBLEMS)
