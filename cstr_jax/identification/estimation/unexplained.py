"""What a fit leaves unexplained: what a flexible baseline finds, and unequal gains.

A finding needs both more evidence than the fitted drift could make up, and a size that matters.
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from cstr_jax.identification.estimation.drift_likelihood import Noise
from cstr_jax.identification.estimation.form_choice import echo
from cstr_jax.identification.estimation.forms import Path
from cstr_jax.identification.estimation.held_response import Moves
from cstr_jax.identification.estimation.least_squares import refine
from cstr_jax.identification.estimation.regression import (
    Regression,
    Solution,
    Structure,
    orthonormal,
    rms_of,
    solve,
    whitened,
)

_CHANCE = 1e-4  # that noise alone gives a finding
_FOLDS, _BLOCKS = 4, 24


class Baseline(NamedTuple):
    """RMS errors on rows that were left out: the model's `own`, and the `flexible` one's."""

    own: float
    flexible: float
    clear: bool


class UnequalGains(NamedTuple):
    """The gain from input j runs from `low` to `high` times the fitted one, by its `cause`."""

    j: int
    cause: str
    low: float
    high: float
    evidence: float


class Apart(NamedTuple):
    """Each recording's own fit, and the RMS errors of those and of the `joint` one."""

    fits: list[tuple[Structure, np.ndarray]]
    rms: float
    joint: float


class Checks(NamedTuple):
    """`omitted` has a baseline for each input that was given no path."""

    baseline: Baseline
    omitted: dict[int, Baseline]
    unequal: UnequalGains | None
    apart: Apart | None

    @property
    def form_is_wrong(self) -> bool:
        omitted = any(each.own > 1.5 * each.flexible for each in self.omitted.values())
        return self.baseline.clear or omitted or self.unequal is not None


class _Feature(NamedTuple):
    """Regressors that let the gain from input j vary, and the `values` that they multiply it by."""

    j: int
    cause: str
    rows: np.ndarray
    values: np.ndarray


class _Remainder:
    """Asks what further regressors could explain of a solution's residual."""

    def __init__(self, problem: Regression, solution: Solution, noise: Noise) -> None:
        self.problem, self.solution, self.noise = problem, solution, noise
        self._plain = orthonormal(solution.jacobian)
        self._white = orthonormal(whitened(self._plain, noise))
        self._errors = self._rest(solution.residual)
        self._fold = np.arange(len(problem.y)) * _BLOCKS // len(problem.y) % _FOLDS
        self._own = self.crossed(self._plain[:0])

    def _rest(self, rows: np.ndarray) -> np.ndarray:
        white = whitened(rows, self.noise)
        return white - white @ self._white.T @ self._white

    def evidence(self, rows: np.ndarray) -> tuple[float, np.ndarray]:
        """Above 1 if more than chance, and the rows' coefficients."""
        rest = self._rest(rows)
        coefficients = solve(rest, self._errors)
        explained = coefficients @ rest
        freedom = len(explained) - len(self._white) - len(rows)
        if freedom < 10:
            return 0.0, coefficients
        variance = max(np.sum((self._errors - explained) ** 2) / freedom, self.problem.floor)
        return float(explained @ explained / variance / chdtri(len(rows), _CHANCE)), coefficients

    def crossed(self, rows: np.ndarray) -> float:
        """The RMS error with the rows added, on each part of the data when fitted to the others."""
        basis, residual = orthonormal(np.vstack([self._plain, rows])), self.solution.residual
        errors, total = np.zeros(len(residual)), basis @ residual
        for fold in range(_FOLDS):
            part = basis[:, out := self._fold == fold]
            gram = (1 + 1e-3) * np.eye(len(basis)) - part @ part.T
            errors[out] = residual[out] - np.linalg.solve(gram, total - part @ residual[out]) @ part
        return rms_of(errors)

    def baseline(self, rows: np.ndarray) -> Baseline:
        return Baseline(self._own, self.crossed(rows), self.evidence(rows)[0] > 1)


def _bank(problem: Regression, solution: Solution, j: int) -> np.ndarray:
    """Responses of all speeds, whose sums come close to that of any stable linear plant."""
    path, step = solution.structure.paths[j], problem.step
    longest = max(problem.records, key=lambda record: len(record.t))
    delay = path.delay if path.size else echo(longest, j)
    lags = np.geomspace(step, max(problem.duration / 8, 2 * step), 6)
    paths = [Path("first_order", problem.grain.earliest[j], lag) for lag in (0.05 * step, *lags)]
    paths += [Path("with_zero", delay, lag, 0.5) for lag in lags]
    free_start = solution.structure.free_start
    rows = [problem.responses(j, each) for each in paths]
    return np.vstack([*rows, *(problem.starts(each, free_start) for each in paths[2:7:2])])


def _scale(values: np.ndarray) -> tuple[float, float]:
    """The middle and half of the range."""
    low, high = np.quantile(values, [0.02, 0.98])
    return (low + high) / 2, (high - low) / 2


def _by_moves(problem: Regression, solution: Solution, j: int) -> Iterator[_Feature]:
    """The ways in which one input's moves differ."""
    path, records = solution.structure.paths[j], problem.records
    gains = solution.coefficients[solution.structure.gains_of(j)]
    sizes = np.concatenate([r.moves[j].sizes for r in records])
    middles = np.concatenate([r.origin[j] + r.moves[j].levels for r in records]) - sizes / 2
    stepwise, largest = np.count_nonzero(sizes) < len(problem.y) / 10, np.abs(sizes).max()
    counted = np.abs(sizes) > 0.1 * largest * stepwise
    if not counted.any():
        return
    kinds = []
    middle, half = _scale(middles[counted])
    if half > 0.02 * largest:
        level = (middles - middle) / half
        kinds.append(("level", [level]))
        # Steps of unlike size can have like middles, so the gain is told over the levels.
        reach = (
            np.quantile(np.r_[middles - sizes / 2, middles + sizes / 2], [0.02, 0.98]) - middle
        ) / half
        inner = reach.mean() + 0.7 * (reach - reach.mean())
        if len(np.unique(level[counted].round(1))) > 2:  # the mean square along the move
            kinds.append(("level", [level, level**2 + (sizes / half) ** 2 / 12]))
    middle, half = _scale(np.abs(sizes[counted]))
    if stepwise and half > 0.15 * largest:
        kinds.append(("size", [(np.abs(sizes) - middle) / half]))
    if stepwise and np.ptp(np.sign(sizes[counted])):
        kinds.append(("direction", [np.sign(sizes)]))
    ends = np.cumsum([len(r.moves[j].times) for r in records])[:-1]
    for cause, features in kinds:
        rows = []
        for feature in features:
            parts = zip(records, np.split(sizes * feature, ends), strict=True)
            moves = [Moves(record.moves[j].times, np.cumsum(part)) for record, part in parts]
            rows.append(gains @ problem.with_moves(j, moves).responses(j, path))
        is_line = cause == "level" and len(features) == 1
        yield _Feature(
            j, cause, np.array(rows), inner[None] if is_line else np.array(features)[:, counted]
        )


def _by_output(problem: Regression, solution: Solution) -> Iterator[_Feature]:
    structure, run = solution.structure, problem.y - solution.residual
    levels = np.unique(np.concatenate([m.levels for r in problem.records for m in r.moves]))
    middle, half = _scale(run)
    if len(levels) > 2 and structure.driven and not structure.integrates and half > 0:
        rows = problem.regressors(structure)[: structure.gains]
        effects = np.ptp(solution.coefficients[: structure.gains, None] * rows, axis=1)
        j = max(structure.driven, key=lambda j: effects[structure.gains_of(j)].max())
        square = half / 2 * ((run - middle) / half) ** 2
        yield _Feature(j, "output", square[None], np.array([[-0.7, 0.7]]))


def _unequal(remainder: _Remainder) -> UnequalGains | None:
    problem, solution = remainder.problem, remainder.solution
    by_moves = (_by_moves(problem, solution, j) for j in solution.structure.driven)
    found = []
    for j, cause, rows, values in chain(*by_moves, _by_output(problem, solution)):
        evidence, weights = remainder.evidence(rows)
        low, high = np.quantile(1 + weights @ values, [0.02, 0.98])
        matters = np.std(weights @ rows) > 0.01 * np.ptp(problem.y)
        if evidence > 1 and high > 1.2 * low and matters:
            found.append(UnequalGains(j, cause, float(low), float(high), evidence))
    return max(found, key=lambda each: each.evidence, default=None)


def _apart(remainder: _Remainder) -> Apart | None:
    problem, (structure, _, residual, jacobian) = remainder.problem, remainder.solution
    numbers = np.cumsum([not record.resumed for record in problem.records])
    owner = np.repeat(numbers, [len(record.t) for record in problem.records])
    masks = [owner == number for number in np.unique(numbers)]
    paths = jacobian[: sum(path.size for path in structure.paths) + structure.gains]
    if len(masks) < 2 or not paths.size or not all(mask.any() for mask in masks):
        return None
    if remainder.evidence(np.vstack([paths * mask for mask in masks[1:]]))[0] <= 1:
        return None
    fits, errors = [], []
    for alone in map(problem.rows, masks):
        coefficients, left = alone.project(own := refine(alone, structure, None), None)
        fits.append((own, coefficients))
        errors.append(left)
    rms, joint = rms_of(np.concatenate(errors)), rms_of(residual)
    matters = joint > 1.5 * rms and joint > 0.01 * np.ptp(np.quantile(problem.y, [0.02, 0.98]))
    return Apart(fits, rms, joint) if matters else None


def checks_of(problem: Regression, solution: Solution, noise: Noise) -> Checks:
    remainder, paths = _Remainder(problem, solution, noise), solution.structure.paths
    banks = [_bank(problem, solution, j) for j in range(len(paths))]
    return Checks(
        remainder.baseline(np.vstack(banks)),
        {j: remainder.baseline(banks[j]) for j, path in enumerate(paths) if not path.size},
        _unequal(remainder),
        _apart(remainder),
    )
