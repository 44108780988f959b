"""How far one path may be from the truth, over its own form and the others that fit as well."""

from typing import NamedTuple

import numpy as np

from cstr_jax.identification.estimation.delay_profile import DelayProfile, with_another_lag
from cstr_jax.identification.estimation.drift_likelihood import Noise
from cstr_jax.identification.estimation.forms import Path
from cstr_jax.identification.estimation.held_response import Moves, Timing, poles_of
from cstr_jax.identification.estimation.regression import (
    NUDGE,
    Regression,
    Solution,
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
        profile = DelayProfile(self.problem, self.structure, self.weighting, j, allowed)
        linear = Z95 * step * np.sqrt(max(self.covariance[k, k], 0))
        stride = float(np.clip(linear, 1e-3 * step, max(path.lag, step) / 2))
        low, high = own = profile.end(path, -stride), profile.end(path, stride)
        for other in rivals:
            low = profile.end(other, -stride) if other.delay < low else low
            high = profile.end(other, stride) if other.delay > high else high
        if is_open and (larger := with_another_lag(path, step)):
            low = min(low, profile.end(larger, own[0] - path.delay - 2 * stride))
        if is_open and path.slowest < 2 * step:  # no form is ruled out between two rows
            low = step * np.floor(low / step)
        return own, (low, high)
