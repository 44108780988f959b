"""A PI and its MPC on the same noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from cstr_jax.control.protocol import Controller
from cstr_jax.simulation.batch import measure_runs
from cstr_jax.simulation.monte_carlo import Bands, Figures, bands_of, warn_of_failures
from cstr_jax.simulation.statistics import Estimate, estimate, paired_difference
from cstr_jax.tuning.objectives import TimeOutOfRange
from cstr_jax.tuning.problem import Problem


@dataclass(frozen=True, eq=False)
class Paired:
    """One figure for the `pi` and for the `mpc`, and the MPC's less the PI's, run by run."""

    pi: Estimate
    mpc: Estimate
    difference: Estimate


def paired(pi: np.ndarray, mpc: np.ndarray) -> Paired:
    return Paired(estimate(pi), estimate(mpc), paired_difference(mpc, pi))


@dataclass(frozen=True, eq=False)
class Comparison:
    """The `cost` and the share of time `out_of_range` over `runs` runs, each as a `Paired`.

    `failed` counts the PI's and the MPC's failed runs, and `bands` has their `Bands` for each
    scenario. `out_of_range` is None where there is no output limit.
    """

    runs: int
    cost: Paired
    out_of_range: Paired | None
    failed: tuple[int, int]
    bands: tuple[tuple[Bands, Bands], ...]


def compare(
    problem: Problem,
    controllers: tuple[Controller, Controller],
    limits: TimeOutOfRange | None,
    key: Array,
    runs: int,
    progress: bool,
) -> Comparison:
    objectives = problem.figures.objectives[:1] + (() if limits is None else (limits,))
    figures = Figures(objectives, trajectories=True)
    label = "Comparing" if progress else None

    def outcome(controller: Controller) -> tuple[np.ndarray, list[Any]]:
        values, bands = [], []
        for scenario in problem.scenarios:
            (results,) = measure_runs(
                scenario, [controller], figures, key, range(runs), progress=label
            )
            values.append(results[:, : len(objectives)].copy())
            bands.append(bands_of(scenario, controller, results))
        return np.stack(values), bands

    (pi, pi_bands), (mpc, mpc_bands) = map(outcome, controllers)
    pi_failed, mpc_failed = (int(np.isinf(problem.costs(each)).sum()) for each in (pi, mpc))
    warn_of_failures(pi_failed + mpc_failed, 2 * runs)
    return Comparison(
        runs,
        paired(problem.costs(pi), problem.costs(mpc)),
        None if limits is None else paired(problem.shares(pi), problem.shares(mpc)),
        (pi_failed, mpc_failed),
        tuple(zip(pi_bands, mpc_bands, strict=True)),
    )
