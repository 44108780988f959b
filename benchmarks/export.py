"""The exported C: a whole step against warm DAQP's solve, and its size on small processors."""

import ctypes
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import cstr_jax as cj
from benchmarks import problems
from benchmarks.condensed import CondensedMPC
from benchmarks.embedded import avr, board
from benchmarks.harness import heading, require_agreement, row

_RUNS, _ROUNDS = 16, 7
_REALS = {"double": np.float64, "float": np.float32}
Replay = Callable[[], tuple[np.ndarray, np.ndarray]]  # the moves, and the seconds that each took


def _exported(folder: Path, precision: str, mpc: cj.MPC, states: np.ndarray) -> Replay:
    """The controller sees only the measurements, and keeps its own integral."""
    model, real, library = mpc.model, _REALS[precision], folder / "replay.so"
    sources = [folder / "loop.c", board.HERE / "replay.c"]
    flags = ["-std=c99", "-O2", "-shared", "-fPIC", "-fno-semantic-interposition"]
    subprocess.check_call(["gcc", *flags, "-I", folder, *sources, "-lm", "-o", library])
    replay = ctypes.CDLL(str(library)).replay
    replay.argtypes = [ctypes.c_int] * 3 + [np.ctypeslib.ndpointer(flags="C")] * 4
    ys = (model.y + states[:, : len(model.A)] @ model.C.T).astype(real)
    setpoint, nu = model.y.astype(real), len(model.u)

    def run() -> tuple[np.ndarray, np.ndarray]:
        moves, seconds = np.zeros((len(ys), nu), real), np.zeros(len(ys))
        for y, u, times in zip(*(np.split(a, _RUNS) for a in (ys, moves, seconds)), strict=True):
            if failed := replay(*y.shape, nu, y, setpoint, u, times):
                raise SystemExit(f"{failed} steps failed in {precision}")
        return moves, seconds

    return run


def _warm_daqp(mpc: cj.MPC, states: np.ndarray) -> Replay:
    """By DAQP's own clock, which leaves out Python and the working out and updating of bounds."""
    problem = CondensedMPC(mpc)
    model, bounds = problem.warm_model(), [problem.bounds(state) for state in states]

    def run() -> tuple[np.ndarray, np.ndarray]:
        solutions, seconds = [], []
        for upper, lower in bounds:
            model.update(bupper=upper, blower=lower)
            solution, _, _, info = model.solve()
            solutions.append(solution)
            seconds.append(info["solve_time"])
        return problem.move(states, np.array(solutions)), np.array(seconds)

    return run


def _steps(mpc: cj.MPC, visits: problems.Visits, folder: Path, most: float | None) -> None:
    replays = {real: _exported(folder / real, real, mpc, visits.states) for real in _REALS}
    replays["DAQP"] = _warm_daqp(mpc, visits.states)
    rounds = [{name: replay() for name, replay in replays.items()} for _ in range(_ROUNDS)]
    # The least time for each state leaves out what the operating system did meanwhile.
    times = {name: 1e6 * np.min([each[name][1] for each in rounds], axis=0) for name in replays}
    span = mpc.controller.u_max - mpc.controller.u_min
    row("States", len(visits.states))
    for name, tolerance in {"DAQP": 5e-4, "double": 1e-6, "float": 5e-3}.items():
        label = "Warm DAQP's solve" if name == "DAQP" else f"Whole step in {name}"
        error = require_agreement(label, rounds[0][name][0] / span, visits.moves / span, tolerance)
        row(f"{label}: from Python's moves", error, "of the input range")
        row(f"{label}: mean", times[name].mean(), "µs")
        row(f"{label}: worst", times[name].max(), "µs")
    row(
        "Step in double / DAQP's solve: mean",
        times["double"].mean() / times["DAQP"].mean(),
        most=most,
    )
    row("Step in double / DAQP's solve: worst", times["double"].max() / times["DAQP"].max())


def _sizes(folder: Path) -> None:
    if missing := [tool for tool in board.TOOLS if not shutil.which(tool)]:
        print(f"| Cortex-M4 | not measured: install {', '.join(missing)} | |")
        return
    for precision in _REALS:
        for name, size in board.footprint(folder / precision)._asdict().items():
            row(f"Cortex-M4 in {precision}: {name}", size, "bytes")


def _on_an_avr() -> None:
    heading("Float exports on an 8-bit AVR, in simavr")
    if missing := [tool for tool in avr.TOOLS if not shutil.which(tool)]:
        print(f"| AVR | not measured: install {', '.join(missing)} | |")
        return
    plant = cj.plants.gain_lag_delay(2, 10, 2, measurement_cov=1e-4)
    model = cj.linearize(plant, plant.x_nominal, plant.u_nominal, 1.0)
    settings = {"kaw": 0.3, "u_min": -3, "u_max": 3, "u_safe": 0, "safe_after": 30}
    pi = cj.PI(1.2, 0.15, **settings)
    for name, controller, processor in (
        ("PI", pi, "atmega328p"),
        ("PID", cj.PID(1.2, 0.15, 1.0, filter_time=0.5, **settings), "atmega328p"),
        ("MPC, horizon 12", cj.matched_mpc(model, pi, 12, z_max=1.05), "atmega2560"),
    ):
        with tempfile.TemporaryDirectory() as folder:
            cj.export_c(controller, folder, precision="float", sample_time=1.0)
            outcome = avr.run_test(Path(folder), processor)
        if not outcome.passed:
            raise SystemExit(f"the {name} failed its test on the {processor}")
        row(f"{name}: flash", outcome.flash, "bytes")
        row(f"{name}: RAM of its test", outcome.ram, "bytes")
        row(f"{name}: longest step at 16 MHz", outcome.cycles / 16e3, "ms")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)  # JAX only supplies the states
    print(f"\nEach state's time is the least of {_ROUNDS} rounds. Load: {os.getloadavg()[0]:.1f}")
    for title, problem, most in (
        ("The reactor's Φ2 MPC in C, horizon 20", problems.reactor, 1),
        ("The quadruple tank's MPC in C, horizon 20", problems.tanks, None),
    ):
        scenario, mpc = problem()
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            for precision in _REALS:
                cj.export_c(mpc, folder / precision, precision=precision)
            heading(title)
            _steps(mpc, problems.visits(scenario, mpc, _RUNS), folder, most)
            _sizes(folder)
    _on_an_avr()


if __name__ == "__main__":
    main()
