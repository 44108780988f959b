"""The paper's sweep, a joint grid and the gradient tuner, side by side."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import jax
import numpy as np

from cstr_jax.control.protocol import Controller
from cstr_jax.drawing.axes import Panels
from cstr_jax.drawing.table import Table
from cstr_jax.host.aliases import Keywords, Numbers, Seed
from cstr_jax.host.checks import as_count, as_key
from cstr_jax.host.warning import without_warnings
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.simulation.statistics import (
    Estimate,
    estimate,
    interval,
    paired_difference,
    with_error,
)
from cstr_jax.tuning.gradient import GradientResult, tune_gradient
from cstr_jax.tuning.grid import GridResult, checked_grid, tune_grid
from cstr_jax.tuning.in_turn import SweepSequence, tune_in_turn
from cstr_jax.tuning.problem import Problem, Scenarios
from cstr_jax.tuning.risk import Goal
from cstr_jax.tuning.tunables import Parameters

_JOINT_VALUES = 15

Result = SweepSequence | GridResult | GradientResult
TUNERS = {"in_turn": "One gain at a time", "joint": "Joint grid", "gradient": "Gradient"}


@dataclass(frozen=True, eq=False)
class TunerOutcome:
    """One tuner's `result`, the closed loops it `simulated`, and its time and cost.

    `cold_seconds` includes compilation and `warm_seconds` does not. `cost` is on the shared fresh
    noise, and `excess` is the paired difference from the gradient tuner's. `progress` has a row
    (warm seconds, cost on that noise) for each controller that the tuner held on its way.
    """

    result: Result = field(repr=False)
    simulated: int
    cold_seconds: float
    warm_seconds: float
    cost: Estimate
    excess: Estimate
    progress: np.ndarray = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class TunerComparison:
    """The `TunerOutcome` of the sweeps `in_turn`, the `joint` grid and the `gradient` tuner."""

    in_turn: TunerOutcome
    joint: TunerOutcome
    gradient: TunerOutcome

    def __repr__(self) -> str:
        return _tuner_table(self).text()

    def _repr_html_(self) -> str:
        return _tuner_table(self).html()

    def plot(self, axes: Panels = None) -> np.ndarray:
        """Draw cost against time, and the gradient's path over the cost; return the two axes."""
        from cstr_jax.tuning.tuning_figures import plot_tuners

        return plot_tuners(self, axes)


def compare_tuners(
    scenario: Scenarios,
    controller: Controller,
    objective: Goal,
    key: Seed,
    grid: Mapping[str, Numbers],
    runs: int = 10_000,
    *,
    joint_grid: Mapping[str, Numbers] | None = None,
    scenarios: Mapping[str, Scenario] | None = None,
    weights: Numbers | None = None,
    fresh_runs: int = 10_000,
    progress: bool = True,
) -> TunerComparison:
    """Run the three tuners from `controller`, and judge them on the same fresh noise.

    Each runs twice: once after `jax.clear_caches()`, to time its compilation, and once warm.

    Args:
        grid, runs, scenarios: as for `tune_in_turn`.
        joint_grid: as for `tune_grid`. The default is up to 15 of `grid`'s values for each name
            that has no scenario of its own. The gradient tuner tunes the same names.
    """
    problem = Problem.of(scenario, controller, objective, weights)
    fresh_runs, (_, axes) = as_count("fresh_runs", fresh_runs), checked_grid(controller, grid)
    if joint_grid is None:
        shared = {name: values for name, values in axes.items() if name not in (scenarios or {})}
        joint_grid = {name: _thinned(values) for name, values in shared.items()}
    parameters, joint_axes = checked_grid(controller, joint_grid)
    tuning_key, fresh_key = jax.random.split(as_key(key))
    common = (scenario, controller, objective, tuning_key)
    options: Keywords = {"weights": weights, "progress": progress}
    timed = [
        _timed(lambda: tune_in_turn(*common, axes, runs, scenarios=scenarios, **options)),
        _timed(lambda: tune_grid(*common, joint_axes, runs, **options)),
        _timed(lambda: tune_gradient(*common, parameters.names, **options)),
    ]
    ways = [_held_on_the_way(result, parameters) for result, _, _ in timed]
    costs = [
        problem.costs(problem.measure([held for _, held in way], fresh_key, range(fresh_runs)))
        for way in ways
    ]
    return TunerComparison(
        *(
            TunerOutcome(
                result,
                result.simulated,
                cold,
                warm,
                estimate(values[-1]),
                paired_difference(values[-1], costs[-1][-1]),
                np.column_stack([[seconds for seconds, _ in way], values.mean(1, dtype=float)]),
            )
            for (result, cold, warm), way, values in zip(timed, ways, costs, strict=True)
        )
    )


def _thinned(values: np.ndarray) -> np.ndarray:
    return values[np.unique(np.linspace(0, len(values) - 1, _JOINT_VALUES).round().astype(int))]


def _timed(tune: Callable[[], Result]) -> tuple[Result, float, float]:
    jax.clear_caches()
    started = time.perf_counter()
    with without_warnings():  # the second call repeats them
        tune()
    compiled = time.perf_counter()
    result = tune()
    return result, compiled - started, time.perf_counter() - compiled


def _held_on_the_way(result: Result, parameters: Parameters) -> list[tuple[float, Controller]]:
    if isinstance(result, GradientResult):
        earlier = [
            (
                step.seconds,
                parameters.unchecked(np.hstack([np.ravel(v) for v in step.parameters.values()])),
            )
            for step in result.history[:-1]
        ]
        return [*earlier, (result.history[-1].seconds, result.controller)]
    sweeps = [result] if isinstance(result, GridResult) else list(result.sweeps.values())
    ends = np.cumsum([sweep.seconds for sweep in sweeps])
    return [(float(end), sweep.controller) for end, sweep in zip(ends, sweeps, strict=True)]


def _tuner_table(comparison: TunerComparison) -> Table:
    header = ["", "Closed loops", "Cold, s", "Warm, s", "Cost", "Minus the gradient's (95%)"]
    rows = []
    for tuner, name in TUNERS.items():
        outcome = getattr(comparison, tuner)
        seconds = (f"{value:.2f}" for value in (outcome.cold_seconds, outcome.warm_seconds))
        excess = "" if tuner == "gradient" else interval(outcome.excess)
        rows.append([name, f"{outcome.simulated:,}", *seconds, with_error(outcome.cost), excess])
    return Table("Tuners, judged on the same fresh noise", header, rows)
