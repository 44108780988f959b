"""The nonlinear MPC in closed loop: with given gains, and as `design` chooses it.

    python -m benchmarks.nonlinear [given] [automatic] [design_time] [plant ...]

A cell is the % of time out of range, and then the mean absolute error of the noise-free measurement
in % of the setpoint's range. A wrong model has the plant's `doubt` applied.
"""

import contextlib
import io
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cstr_jax as cj
from benchmarks.harness import heading, in_a_process, row
from benchmarks.nonlinear_parts import line, run_parts, table
from benchmarks.nonlinear_plants import GAINS, HELD_OUT, PROBLEMS, Problem
from cstr_jax.simulation.workload import measure_runs

_RUNS, _ROUNDS = 256, 3
_KEY = 1  # `design` draws its own noise from 0
_DESIGN = """
import cstr_jax as cj
from benchmarks.nonlinear_plants import unstable_cstr
problem = unstable_cstr()
cj.design(problem.scenario(), **problem.limits, prediction={!r}, progress=False)
"""


class _Judge:
    """The same runs for every controller of one problem."""

    def __init__(self, problem: Problem) -> None:
        self.scenario, self.limits = problem.scenario(), cj.TimeOutOfRange(**problem.z_limits)
        start = np.array(problem.x0)[problem.measured]
        size = np.ptp(np.vstack([problem.setpoint, start]), axis=0)
        self.measure = lambda run: jnp.stack(
            [self.limits(run), (jnp.abs(run.y_true - run.setpoint) / size).mean()]
        )

    def cell(self, controller: Any) -> str:
        key = jax.random.key(_KEY)
        figures = measure_runs(self.scenario, [controller], self.measure, key, range(_RUNS))[0]
        ok = np.isfinite(figures).all(axis=1)
        if not ok.any():
            return f"all {_RUNS} failed"
        outside, error = 100 * figures[ok].mean(axis=0)
        return f"{outside:.2f}, {error:.1f}" + f" ({(~ok).sum()} failed)" * (not ok.all())


def given(problems: Mapping[str, Problem]) -> None:
    table(f"Given gains, {_RUNS} runs", "Plant", "PI", "MPC", "MPC with a wrong model")
    for name, problem in problems.items():
        if name in GAINS:
            pi, judge = problem.pi(*GAINS[name]), _Judge(problem)
            mpcs = (problem.mpc(pi, model) for model in (problem.plant(), problem.doubted_plant()))
            line(name, *map(judge.cell, (pi, *mpcs)))


def _designed(name: str, problem: Problem, judge: _Judge, **options: Any) -> None:
    label = (name, "wrong" if "model" in options else "exact")
    with warnings.catch_warnings(record=True) as said, contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("always", UserWarning)
        try:
            design = cj.design(judge.scenario, **problem.limits, **options, progress=False)
        except ValueError as error:
            cells = ("", "", f"refused: {error}")
        else:
            cells = (judge.cell(design.pi), judge.cell(design.mpc), type(design.mpc).__name__)
    line(*label, *cells, str(sum(issubclass(each.category, UserWarning) for each in said)))


def automatic(problems: Mapping[str, Problem]) -> None:
    table(f"No gains given, {_RUNS} runs", "Plant", "Model", "PI", "MPC", "Chosen", "Warnings")
    for name, problem in problems.items():
        judge = _Judge(problem)
        cases = {f"{name} (held out)" if name in HELD_OUT else name: {}}
        if name == "cold_start":  # its noise alone breaks the limit
            cases[f"{name}, at_most=0.005"] = {"at_most": 0.005}
        for label, options in cases.items():
            _designed(label, problem, judge, **options)
            _designed(label, problem, judge, **options, model=problem.doubted_plant())


def design_time(_: Mapping[str, Problem]) -> None:
    heading("A whole automatic design of unstable_cstr, in a fresh process")
    commands = [[sys.executable, "-c", _DESIGN.format(kind)] for kind in ("auto", "linear")]
    auto, linear = np.array([[in_a_process(c)[0] for c in commands] for _ in range(_ROUNDS)]).T
    row("By default", auto, "s")
    row('With prediction="linear"', linear, "s")
    row("Default / linear", auto / linear, most=3)


if __name__ == "__main__":
    run_parts([given, automatic, design_time], PROBLEMS | HELD_OUT)
