"""How far one path may be from the truth, over its own form and the others that fit as well."""

from typing import NamedTuple

import numpy as np

from cstr_jax.identification.estimation.drift_likelihood import Noise
from cstr_jax.identification.estimation.forms import Path
from cstr_jax.identification.estimation.held_response import Moves, Timing, poles_of
from cstr_jax.identification.estimation.least_squares import Descent
from cstr_jax.identification.estimation.regression import (
    NUDGE,
    Regression,
    Solution,
    Structure,
    rms_of,
    whitened,
)
from cstr_jax.identification.estimation.structures import Trial, merit
from cstr_jax.identification.estimation.uncertainty import Z95

_NO_CLEAR_DIFFERENCE = 6.0  # in score


class Span(NamedTuple):
    """The 95% interval of the dead time in the path's own form, and over all forms that fit.

    `gain` is the range of those forms' estimates. `response` is the 95% bound on the RMS error of
    the step response until it settles, over its peak.
    """

    own_delay: tuple[float, float]
    delay: tuple[float, float]
    gain: tuple[float, float]
    response: float


def _step_response(path: Path, gains: np.ndarray, t: np.ndarray) -> np.ndarray:
    timing = Timing(Moves(np.zeros(1), np.ones(1)), t - path.delay)
    poles = poles_of(path.lag, path.damping)
    return gains @ timing.respond(poles, path.form == "integrating", len(gains) > 1)


class Spans:
    def __init__(
        self,
        problem: Regression,
        solution: Solution,
        weighting: Noise | None,
        covariance: np.ndarray,
    ) -> None:
        self.problem, self.solution, self.weighting = problem, solution, weighting
        self.covariance, self.structure = covariance, solution.structure
        self.firsts = np.cumsum([0, *(path.size for path in self.structure.paths)])
        self.white = whitened(solution.jacobian, weighting)
        self.variance = max(np.mean(whitened(solution.residual, weighting) ** 2), problem.floor)

    def of(self, j: int, trials: list[Trial]) -> Span:
        """`trials` are those among which path j's form was chosen."""
        gains = self.solution.coefficients[self.structure.gains_of(j)]
        rivals = [self._model(trial, j) for trial in self._close(j, trials)]
        estimates = [gains[0], *(each[0] for _, each in rivals)]
        is_open = len({trial.likeliest.paths[j].form for trial in trials}) > 1
        delays = self._delays(j, [path for path, _ in rivals], is_open)
        return Span(*delays, (min(estimates), max(estimates)), self._response(j, gains, rivals))

    def _close(self, j: int, trials: list[Trial]) -> list[Trial]:
        form, duration = self.structure.paths[j].form, self.problem.duration
        forms = [trial.likeliest.paths[j].form for trial in trials]
        merits = [merit(trial, duration) for trial in trials]
        own = min(
            (m for m, name in zip(merits, forms, strict=True) if name == form), default=np.inf
        )
        return [
            trial
            for trial, value, name in zip(trials, merits, forms, strict=True)
            if abs(value - own) < _NO_CLEAR_DIFFERENCE
            and name not in ("none", form)
            and "integrating" not in (name, form)
            and trial.likeliest.paths[j].shown_in(duration)
        ]

    def _model(self, trial: Trial, j: int) -> tuple[Path, np.ndarray]:
        noise, structure = self.problem.noise_like(trial.noise), trial.likeliest
        return structure.paths[j], self.problem.project(structure, noise)[0][structure.gains_of(j)]

    def _response(self, j: int, gains: np.ndarray, rivals: list[tuple[Path, np.ndarray]]) -> float:
        path, step = self.structure.paths[j], self.problem.step
        ramp = self.problem.duration / 4 * (path.form == "integrating")
        horizon = path.delay + 4 * path.lags + ramp + 10 * step
        t = np.arange(0, horizon, step * np.ceil(horizon / step / 300))
        here = _step_response(path, gains, t)
        rows = [(_step_response(p, gains, t) - here) / NUDGE for p in path.nudged(NUDGE, step)]
        slopes = np.array([*rows, *(_step_response(path, unit, t) for unit in np.eye(len(gains)))])
        linear = self.firsts[-1] + np.r_[self.structure.gains_of(j)]
        own = np.r_[self.firsts[j] : self.firsts[j + 1], linear]
        variance = np.mean(np.sum(self.covariance[np.ix_(own, own)] @ slopes * slopes, axis=0))
        apart = max((rms_of(_step_response(*each, t) - here) for each in rivals), default=0)
        size = np.abs(here).max() + 1e-100
        return float(np.sqrt(Z95**2 * max(variance, 0) + apart**2) / size)

    def _widening(self, j: int) -> float:
        """A profile moves one path under one noise, so it is widened as the covariance was."""
        k, white = self.firsts[j], self.white
        own = np.delete(white, np.r_[:k, self.firsts[j + 1] : self.firsts[-1]], axis=0)
        scale = np.linalg.norm(own, axis=1) + 1e-40
        _, strengths, right = np.linalg.svd(own.T / scale, full_matrices=False)
        narrow = np.sum((right[:, 0] / np.maximum(strengths, 1e-7)) ** 2) / scale[0] ** 2
        # Another path that the data leave open could make that ratio anything.
        usual = np.sum(white @ white.T * self.covariance[: len(white), : len(white)]) / len(white)
        most = 10 * max(usual, self.variance) if len(own) < len(white) else np.inf
        return float(np.clip(self.covariance[k, k] / narrow, self.variance, most))

    def _delays(
        self, j: int, rivals: list[Path], is_open: bool
    ) -> tuple[tuple[float, float], tuple[float, float]]:
        path, step, k = self.structure.paths[j], self.problem.step, self.firsts[j]
        allowed = Z95**2 * self._widening(j)
        profile = _DelayProfile(self.problem, self.structure, self.weighting, j, allowed)
        linear = Z95 * step * np.sqrt(max(self.covariance[k, k], 0))
        stride = float(np.clip(linear, 1e-3 * step, max(path.lag, step) / 2))
        low, high = own = profile.end(path, -stride), profile.end(path, stride)
        for other in rivals:
            low = profile.end(other, -stride) if other.delay < low else low
            high = profile.end(other, stride) if other.delay > high else high
        if is_open and (larger := _with_another_lag(path, step)):
            low = min(low, profile.end(larger, own[0] - path.delay - 2 * stride))
        if is_open and path.slowest < 2 * step:  # no form is ruled out between two rows
            low = step * np.floor(low / step)
        return own, (low, high)


class _DelayProfile:
    """The dead times of path j at which the other numbers can still fit the data.

    The cost has a kink at every row, and is flat where no reading falls on a fast response, so a
    linearised interval can be far too narrow or too wide.
    """

    def __init__(
        self, problem: Regression, structure: Structure, noise: Noise | None, j: int, allowed: float
    ) -> None:
        self._problem, self._structure, self._j = problem, structure, j
        self._descent = Descent(problem, structure, noise, [j])
        self._least, self._allowed = self._descent.at(structure).cost, allowed

    def _excess(self, path: Path) -> tuple[float, Path]:
        """1 at the interval's end, and in proportion to the distance if the cost is a parabola."""
        start = self._structure.having(self._j, path)
        point = self._descent.refine(start, rough=True, hold_delay=True)
        excess = np.sqrt(max(point.cost - self._least, 0) / self._allowed)
        return float(excess), point.structure.paths[self._j]

    def end(self, path: Path, stride: float) -> float:
        """From a path whose dead time is inside the interval, the way of the `stride`."""
        problem, inside, way = self._problem, path.delay, float(np.sign(stride))
        earliest = problem.grain.earliest[self._j]
        limits = problem.step * path.bounds(problem.step, problem.duration, earliest)[0]
        near, far, distance, low, high = 0.0, np.inf, abs(stride), 0.0, np.inf
        for _ in range(9):
            delay = float(np.clip(inside + way * distance, *limits))
            if (distance := abs(delay - inside)) <= near:
                break
            excess, found = self._excess(_retimed(path, delay, problem.step))
            if abs(excess - 1) < 0.08:
                return inside + way * distance / min(excess, 1)
            if excess < 1:
                near, low, path = distance, excess, found
            else:
                far, high = distance, excess
            if far - near < 0.1 * max(near, 0.05 * problem.step):
                break
            if np.isinf(far):
                distance *= np.clip(1.05 / max(excess, 1e-9), 1.15, 4)
            else:
                distance = near + (far - near) * np.clip((1 - low) / (high - low), 0.2, 0.85)
        return inside + way * (near if np.isinf(far) else far)


def _retimed(path: Path, delay: float, step: float) -> Path:
    """A start at another dead time: the shortest lag makes up the difference."""
    more = path.delay - delay
    if path.damping > 1:
        apart = np.exp(np.arccosh(path.damping))
        first, second = path.lag * apart, max(path.lag / apart + more, path.lag / apart / 3)
        lag = np.sqrt(first * second)
        return Path(path.form, delay, lag, max((first + second) / (2 * lag), 1.001))
    if path.lag and not path.damping and (path.form == "integrating" or path.lag < step):
        return path._replace(delay=delay, lag=max(path.lag + more, path.lag / 3))
    return path._replace(delay=delay)


def _with_another_lag(path: Path, step: float) -> Path | None:
    """The same response in the next larger form, in which a lag can replace some dead time."""
    short = 0.05 * step
    if path.form == "first_order":
        lag = np.sqrt(path.lag * short)
        return Path("second_order", path.delay, lag, max((path.lag + short) / (2 * lag), 1.001))
    return path._replace(lag=short) if path.form == "integrating" and not path.lag else None
