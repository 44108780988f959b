"""A static curve at one output's inputs, or at the output itself, fitted with the dynamics.

Its unknowns are the logarithms of its slopes, so it always rises. Around a fitted curve the
problem is again a linear plant's, and the usual search and checks apply.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from cstr_jax.identification.curves import (
    behind_output_curve,
    through_input_curve,
    through_output_curve,
)
from cstr_jax.identification.estimation.drift_likelihood import Noise
from cstr_jax.identification.estimation.held_response import Moves
from cstr_jax.identification.estimation.regression import (
    NUDGE,
    Record,
    Regression,
    Structure,
    whitened,
)
from cstr_jax.identification.process_model import Place

# Standard deviations of the slope's logarithm before any data: its change and its bend at a knot.
_CHANGE, _BEND = 1.5, 1.0
_STEEPEST = 4.0  # the logarithm of a slope over their geometric mean


class Bend(NamedTuple):
    """`knots` has a row for each curve, and `shape` one number less than that for each."""

    at: Place
    knots: np.ndarray
    shape: np.ndarray

    @classmethod
    def straight(cls, at: Place, knots: np.ndarray) -> "Bend":
        return cls(at, knots, np.zeros(knots.size - len(knots)))

    @property
    def _basis(self) -> np.ndarray:
        return null_space(np.ones((1, self.knots.shape[1]))).T

    @property
    def slopes(self) -> np.ndarray:
        """Scaled so that the curve rises as much as its argument from end to end."""
        logs = self.shape.reshape(len(self.knots), -1) @ self._basis
        slopes = np.exp(np.clip(logs, -_STEEPEST, _STEEPEST))
        middles = (slopes[:, 1:] + slopes[:, :-1]) / 2
        if self.at == "input":
            return slopes / middles.mean(axis=1, keepdims=True)
        return slopes * (1 / middles).mean(axis=1, keepdims=True)

    @property
    def prior(self) -> np.ndarray:
        """Rows that give standard normal numbers from the `shape`."""
        logs = self._basis.T
        own = np.vstack([np.diff(logs, axis=0) / _CHANGE, np.diff(logs, 2, axis=0) / _BEND])
        return np.kron(np.eye(len(self.knots)), own)

    def nudged(self) -> list["Bend"]:
        return [self._replace(shape=self.shape + each) for each in NUDGE * np.eye(len(self.shape))]

    def warped(self, problem: Regression) -> Regression:
        """With the inputs as they leave their curves."""
        if self.at == "output":
            return problem
        slopes, records = self.slopes, []
        for record in problem.records:
            moves = list(record.moves)
            for j, (knots, own) in enumerate(zip(self.knots, slopes, strict=True)):
                levels = through_input_curve(moves[j].levels, knots - record.origin[j], own)
                moves[j] = Moves(moves[j].times, levels)
            records.append(record._replace(moves=tuple(moves)))
        return Regression(records, problem.grain)

    def after(self, run: np.ndarray) -> np.ndarray:
        """The output, for a run of the linear part. Both agree at the lowest knot."""
        if self.at == "input":
            return run
        low = self.knots[0, 0]
        return low + through_output_curve(run - low, self.knots[0] - low, self.slopes[0])

    def before(self, y: np.ndarray) -> np.ndarray:
        if self.at == "input":
            return y
        low = self.knots[0, 0]
        return low + behind_output_curve(y - low, self.knots[0] - low, self.slopes[0])

    def steepness(self, run: np.ndarray) -> np.ndarray:
        """The derivative of `after`."""
        if self.at == "input":
            return np.ones(len(run))
        return np.interp(run, self.before(self.knots[0]), self.slopes[0])

    def run(
        self, problem: Regression, structure: Structure, coefficients: np.ndarray
    ) -> np.ndarray:
        return self.after(coefficients @ self.warped(problem).regressors(structure))

    def slopes_of_run(
        self, problem: Regression, structure: Structure, coefficients: np.ndarray
    ) -> np.ndarray:
        """A row for each number of the `shape`."""
        if self.at == "output":
            linear = coefficients @ problem.regressors(structure)
            here, *moved = (each.after(linear) for each in (self, *self.nudged()))
        else:
            here, *moved = (b.run(problem, structure, coefficients) for b in (self, *self.nudged()))
        return (np.array(moved) - here) / NUDGE

    def linearised(
        self, problem: Regression, structure: Structure, coefficients: np.ndarray
    ) -> Regression:
        """The linear plant's problem whose residuals are those of the curved one near this fit."""
        if self.at == "input":
            return self.warped(problem)
        run = coefficients @ problem.regressors(structure)
        weights = self.steepness(run)
        pairs = problem.split(np.array([weights, weights * run - self.after(run)]))
        records: list[Record] = [
            record._replace(tangent=pair)
            for record, pair in zip(problem.records, pairs, strict=True)
        ]
        return Regression(records, problem.grain)


def fit_bend(
    problem: Regression,
    bend: Bend,
    structure: Structure,
    coefficients: np.ndarray,
    noise: Noise | None,
) -> tuple[Bend, Structure, np.ndarray]:
    """The nearest optimum in the curve, the paths and their coefficients together."""
    step, paths, prior = problem.step, structure.paths, bend.prior
    pairs = zip(paths, problem.grain.earliest, strict=True)
    ranges = np.concatenate([path.bounds(step, problem.duration, first) for path, first in pairs])
    start = np.concatenate([*(path.coordinates(step) for path in paths), coefficients, bend.shape])
    ends = np.cumsum([*(path.size for path in paths), len(coefficients)])
    low, high = np.vstack([ranges, [(-np.inf, np.inf)] * (len(start) - len(ranges))]).T

    def unpack(x: np.ndarray) -> tuple[Bend, Structure, np.ndarray]:
        *own, linear, shape = np.split(x, ends)
        moved = tuple(path.at(each, step) for path, each in zip(paths, own, strict=True))
        return bend._replace(shape=shape), structure._replace(paths=moved), linear

    def misses(x: np.ndarray) -> np.ndarray:
        curve, moved, linear = unpack(x)
        return whitened(curve.run(problem, moved, linear) - problem.y, noise)

    def errors(x: np.ndarray, deviation: float) -> np.ndarray:
        return np.append(misses(x) / deviation, prior @ x[ends[-1] :])

    def slopes(x: np.ndarray, deviation: float) -> np.ndarray:
        curve, moved, linear = unpack(x)
        rows = curve.warped(problem).jacobian(moved, linear)
        rows = rows * curve.steepness(linear @ rows[len(ranges) :])
        rows = whitened(np.vstack([rows, curve.slopes_of_run(problem, moved, linear)]), noise)
        return np.vstack([rows.T / deviation, np.pad(prior, [(0, 0), (ends[-1], 0)])])

    from scipy.optimize import least_squares  # slow to import, and only for curves

    x = np.clip(start, low + 1e-3, high - 1e-3)
    for _ in range(2):  # the prior's weight depends on how much error is left
        deviation = np.sqrt(max(np.mean(misses(x) ** 2), problem.floor))
        options = {"x_scale": "jac", "ftol": 0.01 / len(problem.y), "max_nfev": 30}
        x = least_squares(errors, x, slopes, (low, high), args=(deviation,), **options).x
    return unpack(x)
