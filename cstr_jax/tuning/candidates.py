"""The candidates of a grid that are worth simulating."""

import itertools
from collections.abc import Mapping

import numpy as np

from cstr_jax.control.protocol import Controller, require_fit
from cstr_jax.host.warning import warn
from cstr_jax.simulation.workload import progress_bar
from cstr_jax.tuning.problem import Problem
from cstr_jax.tuning.robustness import SensitivityBound
from cstr_jax.tuning.tunables import Parameters

Cell = tuple[int, ...]  # a place in the grid


def grid_vectors(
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
