"""A PI, its MPC and the controllers to set beside them, on the same noise."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from jax import Array

from cstr_jax.control.departures import departures, input_before
from cstr_jax.control.fixed import law_of
from cstr_jax.control.mpc import MPC
from cstr_jax.control.pid import PI, as_matrix, gains_of
from cstr_jax.evidence.events import Events, events_of
from cstr_jax.evidence.performance import Paths, Performance, figures_of_runs, performance_of
from cstr_jax.simulation.monte_carlo import Bands, Figures, bands_of, warn_of_failures
from cstr_jax.simulation.statistics import Estimate, estimate, estimate_share, paired_difference
from cstr_jax.simulation.workload import measure_runs
from cstr_jax.tuning.objectives import TimeOutOfRange
from cstr_jax.tuning.problem import Problem

_REPLAYED = 512  # runs, which tell a share of them to about 2%


@dataclass(frozen=True, eq=False)
class Paired:
    """One figure for the `pi` and for the `mpc`, and the `difference` MPC minus PI, run by run.

    `start` is the figure for the gains before tuning, where they differ from the PI's, and
    `baseline` that for the gains now in use, if they were given.
    """

    pi: Estimate
    mpc: Estimate
    difference: Estimate
    start: Estimate | None = None
    baseline: Estimate | None = None


def paired(
    values: Mapping[str, np.ndarray], summary: Callable[[np.ndarray], Estimate] = estimate
) -> Paired:
    difference = paired_difference(values["mpc"], values["pi"])
    return Paired(difference=difference, **{name: summary(each) for name, each in values.items()})


@dataclass(frozen=True, eq=False)
class WorstExcess:
    """How far each output passes its limits at worst, over all runs that did not fail.

    Each is (nz,), in the plant's units: 0 for an output that stays in range, and infinite if
    every run failed. `start` and `baseline` are as in `Paired`.
    """

    pi: np.ndarray
    mpc: np.ndarray
    start: np.ndarray | None = None
    baseline: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Comparison:
    """The controllers of a design on the same `runs` runs.

    Attributes:
        cost, out_of_range: each a `Paired`; the second is the share of time.
        failed: the PI's and the MPC's failed runs.
        bands: the PI's and the MPC's `Bands` for each scenario.
        start_bands, baseline_bands: likewise, or empty if there is no such controller.
        worst_excess: like `out_of_range`, it is None where there is no output limit.
        performance: a `Performance` for "pi", "mpc", and any "start" and "baseline". It is None in
            a design that was saved before format 5.
        departures: for each scenario, the share of runs at each sample in which the MPC's move is
            not the one that the PI would make there.
    """

    runs: int
    cost: Paired
    out_of_range: Paired | None
    failed: tuple[int, int]
    bands: tuple[tuple[Bands, Bands], ...]
    start_bands: tuple[Bands, ...] = ()
    worst_excess: WorstExcess | None = None
    baseline_bands: tuple[Bands, ...] = ()
    performance: dict[str, Performance] | None = None
    departures: tuple[np.ndarray, ...] = ()


def compared_figures(problem: Problem, limits: TimeOutOfRange | None) -> Figures:
    """The cost, the time out of range if there is a limit, and the trajectories."""
    objectives = problem.figures.objectives[:1] + (() if limits is None else (limits,))
    return Figures(objectives, trajectories=True, readings=True)


class _Outcome(NamedTuple):
    values: np.ndarray  # (scenarios, runs, objectives)
    bands: tuple[Bands, ...]
    worst_excess: np.ndarray
    performance: Performance
    departures: tuple[np.ndarray, ...]


def compare(
    problem: Problem,
    controllers: Mapping[str, PI | MPC],
    limits: TimeOutOfRange | None,
    key: Array,
    runs: int,
    progress: bool,
) -> Comparison:
    """`controllers` are the "pi", the "mpc", and perhaps the "start" and the "baseline"."""
    pi = controllers["pi"]
    assert isinstance(pi, PI)
    judge = _Judge(problem, pi, limits, key, runs, "Comparing" if progress else None)
    found = {name: judge.outcome(controller) for name, controller in controllers.items()}
    failed = (found["pi"].performance.failed, found["mpc"].performance.failed)
    warn_of_failures(sum(failed), 2 * runs)
    shares = worst = None
    if limits is not None:
        values = {name: problem.shares(each.values) for name, each in found.items()}
        shares = paired(values, estimate_share)
        worst = WorstExcess(**{name: each.worst_excess for name, each in found.items()})
    bands = {name: each.bands for name, each in found.items()}
    return Comparison(
        runs=runs,
        cost=paired({name: problem.costs(each.values) for name, each in found.items()}),
        out_of_range=shares,
        failed=failed,
        bands=tuple(zip(bands["pi"], bands["mpc"], strict=True)),
        start_bands=bands.get("start", ()),
        worst_excess=worst,
        baseline_bands=bands.get("baseline", ()),
        performance={name: each.performance for name, each in found.items()},
        departures=found["mpc"].departures,
    )


class _Judge:
    """All controllers are judged on the PI's loops, and on the events of the first one's runs."""

    def __init__(
        self,
        problem: Problem,
        pi: PI,
        limits: TimeOutOfRange | None,
        key: Array,
        runs: int,
        label: str | None,
    ) -> None:
        self.scenarios, self.figures = problem.scenarios, compared_figures(problem, limits)
        self.pi, self.limits, self.key, self.runs, self.label = pi, limits, key, range(runs), label
        self.events: dict[int, Events] = {}

    def outcome(self, controller: PI | MPC) -> _Outcome:
        law = law_of(controller)
        assert isinstance(law, PI)
        values, bands, figures, excesses, shares = [], [], [], [], []
        for index, scenario in enumerate(self.scenarios):
            (results,) = measure_runs(
                scenario, [controller], self.figures, self.key, self.runs, progress=self.label
            )
            values.append(results[:, : len(self.figures.objectives)].copy())
            bands.append(bands_of(scenario, controller, results))
            paths, step = Paths.of(scenario, controller, results), float(scenario.sample_time)
            if index not in self.events:
                self.events[index] = events_of(scenario, self._loops(paths), paths.y_true)
            events, before = self.events[index], input_before(law, scenario.u0)
            figures.append(figures_of_runs(paths, events, self.limits, step, before))
            worst = np.nan_to_num(figures[-1].excess).max(axis=0, initial=0.0)
            excesses.append(worst if len(paths.z) else worst + np.inf)
            if law is not controller and len(paths.z):
                y, u = paths.y[:_REPLAYED], paths.u[:_REPLAYED]
                shares.append(departures(law, y, events.setpoint, u, step, scenario.u0).mean(0))
        stacked = np.stack(values)
        return _Outcome(
            stacked,
            tuple(bands),
            np.array([max(each) for each in zip_longest(*excesses, fillvalue=0.0)]),
            performance_of(figures, np.isfinite(stacked[..., 0])),
            tuple(shares) if len(shares) == len(bands) else (),
        )

    def _loops(self, paths: Paths) -> np.ndarray:
        """The measurements that the PI acts on."""
        gains = [as_matrix(self.pi, each, paths.y.shape[2]) for each in gains_of(self.pi).values()]
        return np.flatnonzero(np.any(gains, axis=(0, 1)))
