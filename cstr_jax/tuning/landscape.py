"""The cost on one fixed set of noise paths, as a smooth function that a descent can follow."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jax import Array

from cstr_jax.simulation.statistics import estimate
from cstr_jax.tuning.derivative import Wanted, weighted_gradients
from cstr_jax.tuning.problem import COST, SMOOTH_SHARE, Problem
from cstr_jax.tuning.tunables import Parameters

# The augmented Lagrangian's first weight, for the logarithms of the cost and of the share.
_FIRST_PENALTY = 0.1
_TINY_SHARE = 1e-12
_DIFFERENCE = 1e-2  # of a parameter, well clear of float32's rounding


@dataclass(frozen=True, eq=False)
class Point:
    """Parameters, and the runs that survived them: `results` is (scenarios, runs, figures)."""

    vector: np.ndarray
    survivors: np.ndarray
    results: np.ndarray
    cost: float  # of the survivors


class Landscape:
    """The merit of a point: roughly the logarithm of its cost, plus any constraint's penalty."""

    def __init__(
        self, problem: Problem, parameters: Parameters, key: Array, runs: int, forward: bool
    ) -> None:
        self.problem, self.parameters, self.key, self.runs = problem, parameters, key, runs
        self.wanted = Wanted(parameters.places, forward)
        self.simulated = 0
        self.cost_unit = 1.0  # below this, the merit is linear in the cost
        self.multiplier, self.penalty, self.last_miss = 0.0, _FIRST_PENALTY, np.inf
        self.allowed_share = problem.at_most  # for the smooth share, which `calibrate` moves

    def at(self, vectors: Sequence[np.ndarray]) -> list[Point]:
        trials = [self.parameters.trial(vector) for vector in vectors]
        valid = [trial for trial in trials if trial is not None]
        runs = range(self.runs)
        measured = iter(self.problem.measure(valid, self.key, runs) if valid else ())
        self.simulated += len(valid) * self.problem.loops(self.runs)
        return [
            self._point(vector, None if trial is None else next(measured))
            for vector, trial in zip(vectors, trials, strict=True)
        ]

    def has_failures(self, point: Point) -> bool:
        return len(point.survivors) < self.runs

    def merit(self, point: Point) -> float:
        if not len(point.survivors):
            return np.inf
        return float(
            np.arcsinh(point.cost / self.cost_unit) + self._force(point) ** 2 / self.penalty / 2
        )

    def gain(self, new: Point, old: Point) -> float:
        """How much better `new` is. Fewer failed runs outweigh any cost."""
        saved = len(new.survivors) - len(old.survivors)
        return np.inf * saved if saved else self.merit(old) - self.merit(new)

    def gradient(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The merit's gradient, and how strongly each parameter moves a single run's cost."""
        problem, (_, runs, _) = self.problem, point.results.shape
        values, weights = point.results[..., COST], np.zeros((1 + _PROBES, *point.results.shape))
        slope = problem.weights[:, None] / np.hypot(point.cost, self.cost_unit)
        weights[0, ..., COST] = slope * _quantile_weights(values, problem.level)
        # Random signs make a sum over runs as large as one run's term, whatever the mean.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, 1, runs))
        weights[1:, ..., COST] = slope * signs / np.sqrt(runs)
        if force := self._force(point):
            share = problem.weights[:, None] / problem.weights.sum() / self._smooth_share(point)
            weights[0, ..., SMOOTH_SHARE] = force * share / runs
        controller = self.parameters.unchecked(point.vector)

        def of_all_scenarios() -> np.ndarray:
            shared = (controller, problem.figures, self.key, self.wanted, point.survivors)
            pairs = zip(problem.scenarios, weights.swapaxes(0, 1), strict=True)
            return np.sum([weighted_gradients(each, *shared, own) for each, own in pairs], axis=0)

        try:
            gradients = of_all_scenarios()
        except (TypeError, NotImplementedError):
            if not self.wanted.forward:
                raise
            self.wanted = Wanted(self.wanted.places, forward=False)  # all that a `custom_vjp` has
            gradients = of_all_scenarios()
        self.simulated += problem.loops(runs)
        # A square root has no slope at an empty tank, though the cost has one in the gains.
        for i in np.flatnonzero(~np.isfinite(gradients).all(axis=0)):
            gradients[:, i] = np.tensordot(weights, self._differences(point, int(i)), 3)
        return gradients[0], np.sqrt(np.mean(gradients[1:] ** 2, axis=0))

    def _differences(self, point: Point, i: int) -> np.ndarray:
        """The slopes of `point.results` in one parameter, from neighbours that lose no run."""
        step = np.eye(len(point.vector))[i] * (_DIFFERENCE * abs(point.vector[i]) or _DIFFERENCE**3)
        low, high = (
            each if np.array_equal(each.survivors, point.survivors) else point
            for each in self.at([point.vector - step, point.vector + step])
        )
        return (high.results - low.results) / ((high.vector[i] - low.vector[i]) or np.inf)

    def rescale(self, point: Point) -> None:
        self.cost_unit = 1e-2 * float(np.abs(self.problem.costs(point.results)).mean()) or 1.0

    def calibrate(self, point: Point, fresh_runs: int, settled: bool) -> bool:
        """Tie the smooth share to the counted one. True if the constraint needs no more rounds.

        The count gets a margin for its own error and for that of the check on fresh noise.
        """
        if self.problem.at_most is None or self.allowed_share is None:
            return True
        counted, runs = estimate(self.problem.shares(point.results)), len(point.survivors)
        margin = 2 * counted.stderr * np.sqrt(1 + runs / fresh_runs) if runs > 1 else 0.0
        load = (counted.mean + margin) / self.problem.at_most
        if counted.mean > 0:
            self.allowed_share = 0.95 * self._smooth_share(point) / load
        if not settled:
            return False
        was_pushing, self.multiplier = self.multiplier > 0, self._force(point)
        miss = abs(np.log(self._smooth_share(point) / self.allowed_share))
        if miss > self.last_miss / 2:
            self.penalty *= 5
        self.last_miss = miss
        return bool(load <= 1 and (load >= 0.8 or not (was_pushing or self.multiplier)))

    def _point(self, vector: np.ndarray, results: np.ndarray | None) -> Point:
        if results is None or not (alive := np.isfinite(results).all(axis=(0, 2))).any():
            return Point(vector, np.zeros(0, int), np.zeros((0, 0, 0)), np.inf)
        results = results[:, alive].astype(float)
        return Point(vector, np.flatnonzero(alive), results, self.problem.costs(results).mean())

    def _smooth_share(self, point: Point) -> float:
        return float(self.problem.shares(point.results, SMOOTH_SHARE).mean()) + _TINY_SHARE

    def _force(self, point: Point) -> float:
        if self.allowed_share is None:
            return 0.0
        excess = np.log(self._smooth_share(point) / self.allowed_share)
        return max(0.0, float(self.multiplier + self.penalty * excess))


_PROBES = 2


def _quantile_weights(values: np.ndarray, level: float | None) -> np.ndarray:
    """Each run's weight in the mean, or in the mean of the tail above `level`."""
    runs, level = values.shape[-1], level or 0.0
    rank = values.argsort(axis=-1).argsort(axis=-1)
    return np.clip(rank + 1 - level * runs, 0, 1) / ((1 - level) * runs)
