"""Least squares in the dead times, lags and dampings, with the linear coefficients solved for.

This is variable projection with Levenberg-Marquardt steps. Paths that stay as they are get
projected out once, so a step costs the same however many inputs there are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cstr_jax.identification.estimation.drift_likelihood import Noise
from cstr_jax.identification.estimation.regression import (
    NUDGE,
    Regression,
    Structure,
    orthonormal,
    solve,
    whitened,
)

_LONGEST_STEP = 1.5  # in the logarithm of a lag or a damping


class Point(NamedTuple):
    """The `cost` is the sum of the squared whitened errors."""

    structure: Structure
    cost: float
    own: list[np.ndarray]  # each varied path's regressors
    reduced: np.ndarray  # those, whitened and less what the fixed ones explain
    coefficients: np.ndarray
    errors: np.ndarray


class Descent:
    """Varies the paths `varied` of structures that are otherwise like `structure`."""

    def __init__(
        self, problem: Regression, structure: Structure, noise: Noise | None, varied: Sequence[int]
    ) -> None:
        self.problem, self.noise, self.varied = problem, noise, varied
        kept = [j for j in structure.driven if j not in varied]
        fixed = [problem.own(j, structure.paths[j], structure.free_start) for j in kept]
        self._basis = orthonormal(whitened(np.vstack([problem.levels(structure), *fixed]), noise))
        self._target = self._reduced(problem.target)

    def _reduced(self, rows: np.ndarray) -> np.ndarray:
        white = whitened(rows, self.noise)
        return white - (white @ self._basis.T) @ self._basis

    def at(self, structure: Structure) -> Point:
        own = [self.problem.own(j, structure.paths[j], structure.free_start) for j in self.varied]
        if not any(map(len, own)):
            reduced, coefficients = np.zeros((0, len(self._target))), np.zeros(0)
        else:
            reduced = self._reduced(own[0] if len(own) == 1 else np.concatenate(own))
            coefficients = solve(reduced, self._target)
        errors = self._target - coefficients @ reduced
        return Point(structure, float(errors @ errors), own, reduced, coefficients, errors)

    def _slopes(self, point: Point, free: np.ndarray) -> np.ndarray:
        """The derivatives of the fit by the `free` coordinates, in Kaufman's approximation."""
        slopes, first, wanted = [], 0, iter(free)
        for j, here in zip(self.varied, point.own, strict=True):
            weights, first = point.coefficients[first : first + len(here)], first + len(here)
            for moved in point.structure.paths[j].nudged(NUDGE, self.problem.step):
                if next(wanted):
                    there = self.problem.own(j, moved, point.structure.free_start)
                    slopes.append(weights @ (there - here) / NUDGE)
        reduced = self._reduced(np.array(slopes))
        return reduced - solve(point.reduced, reduced) @ point.reduced

    def _moved(self, structure: Structure, x: np.ndarray) -> Structure:
        for j in self.varied:
            path = structure.paths[j]
            structure, x = structure.having(j, path.at(x, self.problem.step)), x[path.size :]
        return structure

    def refine(self, structure: Structure, rough: bool = False, hold_delay: bool = False) -> Point:
        """The nearest optimum. `rough` is enough to compare forms."""
        problem, paths = self.problem, {j: structure.paths[j] for j in self.varied}
        bounds = [
            path.bounds(problem.step, problem.duration, problem.grain.earliest[j])
            for j, path in paths.items()
        ]
        low, high = np.concatenate(bounds).T
        x = np.concatenate([path.coordinates(problem.step) for path in paths.values()])
        is_log = np.concatenate([np.arange(path.size) > 0 for path in paths.values()])
        free = is_log | (not hold_delay)
        x = np.where(free, np.clip(x, low, high), x)
        point, caution = self.at(self._moved(structure, x)), 1e-4
        for _ in range((15 if rough else 50) * bool(free.any())):
            slopes = self._slopes(point, free)
            curvature, pull = np.zeros((len(x), len(x))), np.zeros(len(x))
            curvature[np.ix_(free, free)], pull[free] = slopes @ slopes.T, slopes @ point.errors
            moving = free & ~((x <= low) & (pull <= 0)) & ~((x >= high) & (pull >= 0))
            curvature, pull = curvature[np.ix_(moving, moving)], pull[moving]
            variance = max(point.cost / len(problem.y), problem.floor)
            enough = (0.1 if rough else 0.005) * variance
            # A coordinate that hardly matters must not be sent far away.
            scale = np.diag(curvature.diagonal() + 1e-300 + 100 * variance * is_log[moving])
            for _ in range(12):
                step = np.zeros(len(x))
                step[moving] = np.linalg.solve(curvature + caution * scale, pull)
                if not step[moving] @ pull > enough:
                    return point
                if np.abs(step * is_log).max() <= _LONGEST_STEP:
                    there = np.where(moving, np.clip(x + step, low, high), x)
                    trial = self.at(self._moved(structure, there))
                    if trial.cost < point.cost:
                        break
                caution = max(10 * caution, 1e-3)
            else:
                return point
            gained, point, x = point.cost - trial.cost, trial, there
            if gained < enough and caution < 0.1:
                break
            caution = max(caution / 10, 1e-9)
        return point


def refine(
    problem: Regression, structure: Structure, noise: Noise | None, rough: bool = False
) -> Structure:
    """The nearest optimum over all paths."""
    if not structure.driven:
        return structure
    return Descent(problem, structure, noise, structure.driven).refine(structure, rough).structure
