"""Tuning by a sweep, with the same noise for every candidate."""

import itertools
import math
import os
import time
from collections.abc import Mapping, Sized
from dataclasses import dataclass, field

import numpy as np
from jax import Array

from cstr_jax.control.protocol import Controller, require_fit
from cstr_jax.drawing.axes import Axes
from cstr_jax.host.aliases import Numbers, PyTree, Seed
from cstr_jax.host.checks import as_count, as_key, as_numbers
from cstr_jax.host.limits import MOST_CANDIDATES, require_at_most
from cstr_jax.host.quoting import quoted
from cstr_jax.host.warning import warn
from cstr_jax.simulation.checkpoint import Checkpoint
from cstr_jax.simulation.statistics import estimate, paired_difference
from cstr_jax.simulation.workload import progress_bar, require_result_memory
from cstr_jax.tuning import racing
from cstr_jax.tuning.problem import Problem, Scenarios
from cstr_jax.tuning.risk import Goal
from cstr_jax.tuning.robustness import SensitivityBound, sensitivity_bound
from cstr_jax.tuning.tunables import Parameters, Value, plain

Cell = tuple[int, ...]  # a place in the grid


@dataclass(frozen=True, eq=False)
class GridResult:
    """The best candidate of a sweep, and what every candidate cost.

    Attributes:
        controller, parameters: the winner, and its values by name.
        cost, stderr: the winner's, on the sweep's own noise.
        grid: the values that were tried, by name.
        costs, stderrs, failed, runs: for each candidate, with an axis for each name in `grid`.
            A candidate that a race dropped gets the winner's cost plus their paired difference.
        out_of_range: likewise, the share of time, under a `ChanceConstraint`.
        at_edge: the names whose best value is the lowest or highest tried.
        simulated, seconds: the number of closed loops, and the time taken.
        peak_sensitivity: under `max_sensitivity`, the highest that the bound applies to.
    """

    controller: PyTree = field(repr=False)
    parameters: dict[str, Value]
    cost: float
    stderr: float
    grid: dict[str, np.ndarray] = field(repr=False)
    costs: np.ndarray = field(repr=False)
    stderrs: np.ndarray = field(repr=False)
    failed: np.ndarray = field(repr=False)
    runs: np.ndarray = field(repr=False)
    out_of_range: np.ndarray | None = field(repr=False)
    at_edge: tuple[str, ...]
    simulated: int
    seconds: float = field(repr=False)
    peak_sensitivity: float | None = None

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the cost against one parameter, or over two, and return the matplotlib axes."""
        from cstr_jax.tuning.tuning_figures import plot_sweep

        return plot_sweep(self, ax)


@dataclass(frozen=True)
class GridOptions:
    """As for `tune_grid`."""

    grid: Mapping[str, Numbers]
    runs: int = 10_000
    race: bool = False
    progress: bool = True
    checkpoint: str | os.PathLike[str] | None = None


def tune_grid(
    scenario: Scenarios,
    controller: Controller,
    objective: Goal,
    key: Seed,
    grid: Mapping[str, Numbers],
    runs: int = GridOptions.runs,
    *,
    weights: Numbers | None = None,
    race: bool = False,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    max_sensitivity: float | None = None,
) -> GridResult:
    """Try every combination of the values in `grid`, on `runs` closed loops each.

    A candidate with a failed run costs infinity. It warns if the best value is on the grid's
    edge. Each MPC candidate is matched to its own gains.

    Args:
        scenario, objective, weights: as for `evaluate`.
        grid: values by name, such as `{"kp": kps}`; `"kp[0]"` is one entry of a vector.
        race: stop simulating a candidate once paired differences show that it cannot win.
        progress, checkpoint: as for `monte_carlo`.
        max_sensitivity: as for `tune_gradient`. A candidate that breaks it is not simulated: it
            has no runs, and costs infinity.

    A race starts every candidate on 256 runs, and doubles that in rounds. It drops a candidate once
    its paired difference from the leader shows, by three standard errors, that it cannot be 0.01%
    better. The winner gets all the runs.
    """
    problem = Problem.of(scenario, controller, objective, weights)
    options = GridOptions(grid, runs, race, progress, checkpoint)
    bound = sensitivity_bound(max_sensitivity, problem.scenarios, controller)
    return tuned_by_grid(problem, controller, as_key(key), bound, options)


def tuned_by_grid(
    problem: Problem,
    controller: Controller,
    key: Array,
    bound: SensitivityBound | None,
    options: GridOptions,
) -> GridResult:
    started, runs = time.perf_counter(), as_count("runs", options.runs)
    parameters, axes = checked_grid(controller, options.grid)
    shape = tuple(len(values) for values in axes.values())
    require_few_candidates(math.prod(shape))
    figures = len(problem.scenarios) * len(problem.figures.objectives)
    require_result_memory(math.prod(shape), runs, figures)
    label = f"Sweeping {', '.join(axes)}" if options.progress else None
    candidates = built_candidates(
        problem, parameters, _grid_vectors(parameters, axes, bound), label
    )
    valid = list(candidates)
    store = None if options.checkpoint is None else Checkpoint(options.checkpoint)

    def measure(chosen: np.ndarray, some_runs: range) -> np.ndarray:
        return problem.measure([candidates[valid[c]] for c in chosen], key, some_runs, label, store)

    results = (
        racing.race(problem, measure, len(valid), runs)
        if options.race
        else measure(np.arange(len(valid)), range(runs))
    )
    table, best = _tabulate(problem, dict(zip(valid, results, strict=True)), shape)
    if np.isinf(table["costs"][best]):
        raise ValueError(
            f"every candidate of the grid over {', '.join(axes)} had runs that diverged or failed. "
            "Check the gains' signs, and try smaller gains or more substeps"
        )
    if table["failed"].any():
        failures = np.count_nonzero(table["failed"])
        warn(f"{failures} candidates had failed runs, and cost infinity")
    if racing.excess_share(problem, results[valid.index(best)]) > 0:
        warn(
            f"no candidate keeps the time out of range below {problem.at_most:g} with confidence; "
            "the result is the one that comes nearest"
        )
    problem.warn_if_inaccurate(candidates[best])
    remedy = "Raise it, or add other gains to the grid"
    peak = bound.checked_peak(candidates[best], remedy) if bound else None
    return GridResult(
        controller=candidates[best],
        parameters={name: plain(axes[name][i]) for name, i in zip(axes, best, strict=True)},
        cost=float(table["costs"][best]),
        stderr=float(table["stderrs"][best]),
        grid=axes,
        **{name: table[name] for name in ("costs", "stderrs", "failed", "runs")},
        out_of_range=None if problem.at_most is None else table["out_of_range"],
        at_edge=_edges(axes, table["costs"], best),
        simulated=problem.loops(table["runs"]),
        seconds=time.perf_counter() - started,
        peak_sensitivity=peak,
    )


def checked_grid(controller: Controller, grid: object) -> tuple[Parameters, dict[str, np.ndarray]]:
    if not isinstance(grid, Mapping):
        raise TypeError(f'grid must map names to values, such as {{"kp": kps}}, got {quoted(grid)}')
    if not grid:
        raise ValueError('grid is empty; give values by name, such as {"kp": kps}')
    parameters = Parameters(controller, list(grid))
    for values in grid.values():  # a range takes no memory until it becomes an array
        if isinstance(values, range):
            require_few_candidates((values.stop - values.start) // values.step)
        elif isinstance(values, Sized) and getattr(values, "shape", None) != ():
            require_few_candidates(len(values))
    axes = {name: np.atleast_1d(as_numbers(f"grid[{name!r}]", grid[name], 9)) for name in grid}
    for name, values in axes.items():
        if not len(values):
            raise ValueError(f"grid[{name!r}] is empty; give at least one value")
        parameters.entries(name, values[0])
    return parameters, axes


def require_few_candidates(count: int) -> None:
    way_out = "give fewer values, or tune by gradient"
    require_at_most("the number of candidates in the grid", count, MOST_CANDIDATES, way_out)


def _grid_vectors(
    parameters: Parameters, axes: Mapping[str, np.ndarray], bound: SensitivityBound | None
) -> dict[Cell, np.ndarray]:
    """By place in the grid, the values that keep the bound; if none does, the nearest ones."""
    rows = [[parameters.entries(name, value) for value in axes[name]] for name in axes]
    vectors = {
        place: np.concatenate([row[i] for row, i in zip(rows, place, strict=True)])
        for place in itertools.product(*(range(len(row)) for row in rows))
    }
    if bound is None:
        return vectors
    trials = {place: parameters.trial(vector) for place, vector in vectors.items()}
    valid = {place: trial for place, trial in trials.items() if trial is not None}
    kept = [p for p, trial in valid.items() if bound.sensitivity.within(trial, bound.at_most)]
    if valid and not kept:
        peaks = {place: bound.sensitivity(trial) for place, trial in valid.items()}
        if np.isinf(least := min(peaks.values())):
            where = bound.sensitivity.worst(next(iter(valid.values()))).margins.at
            raise ValueError(
                f"max_sensitivity = {bound.at_most:g} cannot be met: every candidate of the grid "
                f"is unstable, the first at {where}. Check the gains' signs, and try smaller gains"
            )
        kept = [place for place, peak in peaks.items() if peak <= least * (1 + 1e-9)]
    # Invalid candidates go on, to be reported as such.
    chosen = {*kept, *(trials.keys() - valid.keys())}
    return {place: vector for place, vector in vectors.items() if place in chosen}


def built_candidates(
    problem: Problem, parameters: Parameters, vectors: Mapping[Cell, np.ndarray], label: str | None
) -> dict[Cell, Controller]:
    """The controllers that can be built, by their place in the grid."""
    built, refusals, latest = {}, [], None
    with progress_bar(label, len(vectors), "controllers") as bar:
        for place, vector in vectors.items():
            try:
                latest = parameters.finished(vector, latest)
                for scenario in problem.scenarios:
                    require_fit(latest, scenario.sample_time)
                built[place] = latest
            except ValueError as refusal:
                refusals.append(refusal)
            bar.update()
    if not built:
        raise ValueError(f"no candidate of the grid is a valid controller: {refusals[0]}")
    if refusals:
        message = f"{len(refusals)} candidates are not valid controllers, and cost infinity"
        warn(f"{message}; the first because {refusals[0]}")
    return built


def _tabulate(
    problem: Problem, results: dict[Cell, np.ndarray], shape: tuple[int, ...]
) -> tuple[dict[str, np.ndarray], Cell]:
    """The per-candidate arrays of a `GridResult`, and the winner's place."""
    most = max(result.shape[1] for result in results.values())
    finalists = [place for place, result in results.items() if result.shape[1] == most]
    best = finalists[racing.best_of(problem, np.stack([results[place] for place in finalists]))]
    winner = estimate(problem.costs(results[best]))
    table = {name: np.full(shape, np.inf) for name in ("costs", "stderrs", "out_of_range")}
    table |= {name: np.zeros(shape, int) for name in ("failed", "runs")}
    for place, result in results.items():
        own, runs = problem.evaluation(result), result.shape[1]
        cost, stderr = own.cost, own.stderr
        if runs < most and np.isfinite(cost + winner.mean):
            gap = paired_difference(own.values, problem.costs(results[best][:, :runs]))
            cost, stderr = winner.mean + gap.mean, math.hypot(winner.stderr, gap.stderr)
        row = {"costs": cost, "stderrs": stderr, "failed": own.failed, "runs": runs}
        for name, value in (row | {"out_of_range": own.out_of_range}).items():
            if value is not None:
                table[name][place] = value
    return table, best


def _edges(axes: Mapping[str, np.ndarray], costs: np.ndarray, best: Cell) -> tuple[str, ...]:
    edges = []
    for axis, (name, values) in enumerate(axes.items()):
        if len(values) == 1:
            continue
        line, value = (
            np.moveaxis(costs, axis, -1)[best[:axis] + best[axis + 1 :]],
            values[best[axis]],
        )
        if (line == costs[best]).all():
            warn(f"{name} has no effect on the cost in this scenario")
        elif values.ndim == 1 and value in (values.min(), values.max()):
            edges.append(name)
            warn(f"the best {name}, {value:.5g}, is on the edge of its grid; widen the grid")
    return tuple(edges)
