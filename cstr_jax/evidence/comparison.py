"""A PI and its MPC on the same noise."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from jax import Array

from cstr_jax.control.protocol import Controller
from cstr_jax.simulation.monte_carlo import Bands, Figures, bands_of, warn_of_failures
from cstr_jax.simulation.statistics import Estimate, estimate, estimate_share, paired_difference
from cstr_jax.simulation.workload import measure_runs
from cstr_jax.tuning.objectives import TimeOutOfRange
from cstr_jax.tuning.problem import Problem


@dataclass(frozen=True, eq=False)
class Paired:
    """One figure for the `pi` and for the `mpc`, and the MPC's less the PI's, run by run.

    `start` is the figure for the gains before tuning, where they differ from the PI's.
    """

    pi: Estimate
    mpc: Estimate
    difference: Estimate
    start: Estimate | None = None


def paired(
    pi: np.ndarray,
    mpc: np.ndarray,
    start: np.ndarray | None = None,
    *,
    summary: Callable[[np.ndarray], Estimate] = estimate,
) -> Paired:
    before = None if start is None else summary(start)
    return Paired(summary(pi), summary(mpc), paired_difference(mpc, pi), before)


@dataclass(frozen=True, eq=False)
class WorstExcess:
    """How far each output passes its limits at worst, over all runs that did not fail.

    Each is (nz,), in the plant's units: 0 for an output that stays in range, and infinite if
    every run failed. `start` is as in `Paired`.
    """

    pi: np.ndarray
    mpc: np.ndarray
    start: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Comparison:
    """The `cost` and the share of time `out_of_range` over `runs` runs, each as a `Paired`.

    `failed` counts the PI's and the MPC's failed runs, and `bands` has their `Bands` for each
    scenario. `out_of_range` and `worst_excess` are None where there is no output limit.
    `start_bands` are those of the gains before tuning, if they differ from the PI's.
    """

    runs: int
    cost: Paired
    out_of_range: Paired | None
    failed: tuple[int, int]
    bands: tuple[tuple[Bands, Bands], ...]
    start_bands: tuple[Bands, ...] = ()
    worst_excess: WorstExcess | None = None


class Paths(NamedTuple):
    """The runs of one scenario that did not fail, each (runs, samples, signals)."""

    z: np.ndarray
    u: np.ndarray

    @classmethod
    def of(cls, results: np.ndarray, objectives: int, samples: int, inputs: int) -> "Paths":
        """From the (runs, figures) that `compared_figures` gives."""
        kept = results[np.isfinite(results[:, 0]), objectives:]
        outputs = kept.shape[1] // samples - inputs
        z, u = np.split(kept, [samples * outputs], axis=1)
        return cls(z.reshape(-1, samples, outputs), u.reshape(-1, samples, inputs))


def compared_figures(problem: Problem, limits: TimeOutOfRange | None) -> Figures:
    """The cost, the time out of range if there is a limit, and the trajectories."""
    objectives = problem.figures.objectives[:1] + (() if limits is None else (limits,))
    return Figures(objectives, trajectories=True)


def compare(
    problem: Problem,
    controllers: tuple[Controller, ...],
    limits: TimeOutOfRange | None,
    key: Array,
    runs: int,
    progress: bool,
) -> Comparison:
    """`controllers` are the PI, the MPC and perhaps the start."""
    figures = compared_figures(problem, limits)
    label = "Comparing" if progress else None

    def outcome(controller: Controller) -> tuple[np.ndarray, list[Bands], np.ndarray]:
        values, bands, excesses = [], [], []
        for scenario in problem.scenarios:
            (results,) = measure_runs(
                scenario, [controller], figures, key, range(runs), progress=label
            )
            values.append(results[:, : len(figures.objectives)].copy())
            bands.append(bands_of(scenario, controller, results))
            if limits is not None:
                paths = Paths.of(results, len(figures.objectives), *bands[-1].u.shape[1:])
                excesses.append(_worst_excess(paths.z, limits))
        worst = [max(each) for each in zip_longest(*excesses, fillvalue=0.0)]
        return np.stack(values), bands, np.array(worst)

    results, bands, excesses = zip(*map(outcome, controllers), strict=True)
    costs = [problem.costs(each) for each in results]
    pi_failed, mpc_failed = (int(np.isinf(each).sum()) for each in costs[:2])
    warn_of_failures(pi_failed + mpc_failed, 2 * runs)
    return Comparison(
        runs,
        paired(*costs),
        None if limits is None else paired(*map(problem.shares, results), summary=estimate_share),
        (pi_failed, mpc_failed),
        tuple(zip(*bands[:2], strict=True)),
        tuple(bands[2]) if len(bands) > 2 else (),
        None if limits is None else WorstExcess(*excesses),
    )


def _worst_excess(z: np.ndarray, limits: TimeOutOfRange) -> np.ndarray:
    if not len(z):
        return np.full(z.shape[2], np.inf)
    # The limits are rounded as the count of samples out of range rounds them.
    low, high = (np.asarray(limit, z.dtype) for limit in (limits.z_min, limits.z_max))
    return (
        np.maximum(low - z.min(axis=0), z.max(axis=0) - high).max(axis=0, initial=0.0).astype(float)
    )
