"""Maximise the likelihood by damped Fisher scoring, with an integration step that is checked."""

from typing import NamedTuple

import numpy as np

from cstr_jax.identification.equations.likelihood import Evaluation, Likelihood

MOST_ITERATIONS = 150
_MOST_HALVINGS = 10
_MOST_SUBSTEPS = 2e7  # in one pass over the recordings


class Optimum(NamedTuple):
    likelihood: Likelihood
    point: np.ndarray
    at: Evaluation
    converged: bool
    accurate: bool  # whether halving the integration step changes next to nothing


def maximise(likelihood: Likelihood) -> Optimum:
    point = np.zeros(likelihood.size)
    likelihood, at, _ = with_accurate_step(likelihood, point)
    while True:
        point, at, converged = _descend(likelihood, point, at)
        finer, at, accurate = with_accurate_step(likelihood, point)
        if finer.step == likelihood.step:
            return Optimum(likelihood, point, at, converged, accurate)
        likelihood = finer


def with_accurate_step(
    likelihood: Likelihood, point: np.ndarray
) -> tuple[Likelihood, Evaluation, bool]:
    """Halve the step until doing so moves no estimate by a tenth of its standard deviation."""
    at = likelihood(point)
    if likelihood.plant.sample_time is not None:
        return likelihood, at, True
    lengths = np.concatenate([timeline.pieces.length for timeline in likelihood.timelines])
    shortest = max(lengths.sum() / _MOST_SUBSTEPS, lengths[lengths > 0].mean() / 2**_MOST_HALVINGS)
    while likelihood.step > shortest:
        finer = likelihood.refined()
        at_finer = finer(point)
        if _agree(at, at_finer):
            return likelihood, at, True
        likelihood, at = finer, at_finer
    return likelihood, at, False


def _agree(coarse: Evaluation, fine: Evaluation) -> bool:
    if not np.isfinite(coarse.cost + fine.cost):
        return False
    read = ~np.isnan(fine.residuals)
    ratio, residuals = coarse.deviations[read] / fine.deviations[read], fine.residuals[read]
    distance = np.sum((coarse.residuals[read] * ratio - residuals) ** 2 + 2 * np.log(ratio) ** 2)
    return bool(distance < 0.01 * max(1, np.mean(residuals**2)) + 4 * fine.rounding @ fine.rounding)


def _descend(
    likelihood: Likelihood, point: np.ndarray, at: Evaluation
) -> tuple[np.ndarray, Evaluation, bool]:
    logarithmic = np.zeros(likelihood.size, bool)
    logarithmic[: likelihood.unknowns.first.size] = likelihood.unknowns.positive
    damping = 1e-3
    for _ in range(MOST_ITERATIONS):
        # The squared distance to the optimum, in standard deviations.
        remaining = -at.gradient @ _step(at, 1e-9, 1e-2 * logarithmic)
        if remaining < 1e-4 + point.size * np.mean(at.rounding**2):
            return point, at, True
        # The second term keeps a logarithm from moving by much more than 1.
        step = _step(at, damping, (np.abs(at.gradient) + 1e-3) * logarithmic)
        step /= max(1.0, np.abs(step[logarithmic]).max(initial=0.0) / 2)
        trial, promised = likelihood(point + step), -at.gradient @ step
        gained = at.cost - trial.cost
        if np.isfinite(gained) and promised < 4 * np.linalg.norm(at.rounding):
            # Rounding hides so small a gain in the cost, but not in its slopes.
            gained = -(at.gradient + trial.gradient) @ step / 2
        if gained > 0:
            point, at = point + step, trial
        damping = max(damping / 5, 1e-9) if gained > promised / 4 else max(damping * 4, 1e-6)
        if damping > 1e8:
            break
    return point, at, bool(remaining < 0.01)


def _step(at: Evaluation, damping: float, stiffness: np.ndarray) -> np.ndarray:
    curvature = at.information + np.diag(stiffness)
    scale = np.sqrt(np.where(np.diag(curvature) > 0, np.diag(curvature), 1.0))
    scaled = curvature / np.outer(scale, scale) + damping * np.eye(scale.size)
    return -np.linalg.solve(scaled, at.gradient / scale) / scale
