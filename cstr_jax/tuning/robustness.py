"""Margins and peak sensitivity over all operating points, and over drawn parameters."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cstr_jax.control.feedback_form import Law, as_state_feedback, law_matrices
from cstr_jax.control.frequency import (
    input_sensitivity,
    law_response,
    model_response,
    resolving_angles,
)
from cstr_jax.control.margins import Margins, stability_margins
from cstr_jax.host.checks import as_numbers
from cstr_jax.model.linearization import LinearModel
from cstr_jax.tuning.operating_points import OperatingPoint, linear_law, operating_points

QUANTILE = 0.95  # of the drawn plants
_SLOWEST = 1e-5  # the slowest closed-loop pole that the angles resolve, per sample
_BAND = 24  # angles; two peaks seldom share a band
_DOUBT = 0.02  # a quick peak this near a bound is worked out exactly


def worst_margins(points: Sequence[OperatingPoint], controller: Any) -> Margins:
    """The margins where the peak sensitivity is highest. It is infinite for an unstable loop.

    Drawn plants count up to `QUANTILE`.
    """
    return PeakSensitivity(points).margins(controller)


def sensitivity_bound(value: Any, scenarios: Any, controller: Any) -> "SensitivityBound | None":
    """A tuner's `max_sensitivity`, checked, with the means to judge it."""
    if value is None:
        return None
    bound = float(as_numbers("max_sensitivity", value, 0))
    if not bound > 1:
        raise ValueError(
            f"max_sensitivity must be above 1, got {value}; 1.2 is cautious and 2 is aggressive"
        )
    return SensitivityBound(PeakSensitivity(operating_points(scenarios, controller)), bound)


class SensitivityBound(NamedTuple):
    sensitivity: "PeakSensitivity"
    at_most: float

    def checked_peak(self, controller: Any, remedy: str) -> float:
        """A tuner's final peak, with a warning if it is above the bound."""
        margins = self.sensitivity.margins(controller)
        peak = float(margins.peak_sensitivity.max())
        if peak > self.at_most:
            warnings.warn(
                f"max_sensitivity = {self.at_most:g} was not met: the nearest found is a peak "
                f"sensitivity of {peak:.4g}, for input {margins.peak_sensitivity.argmax()} at "
                f"{margins.at}. {remedy}",
                stacklevel=3,
            )
        return peak


class PeakSensitivity:
    """The highest peak sensitivity over inputs and operating points, quickly for many gains.

    The plants' responses are worked out once. Calling it with a controller gives the peak to
    about three digits, and infinity for an unstable loop.
    """

    def __init__(self, points: Sequence[OperatingPoint]) -> None:
        if not points:
            raise ValueError(
                "the plant has no steady state at any setpoint of the scenarios, so it has no "
                "peak sensitivity; hold a setpoint at which it can rest, or give a closer x_nominal"
            )
        self.points = tuple(points)
        self._sweeps = [_Sweep((point.model, *point.drawn)) for point in points]

    def __call__(self, controller: Any) -> float:
        return max(peaks[_counted(peaks)].max() for peaks in self._peaks(controller))

    def within(self, controller: Any, bound: float) -> bool:
        """Whether the bound holds, by `stability_margins` wherever that is in doubt."""
        if self.bands(controller).max() > bound * (1 + _DOUBT):
            return False
        quick = self(controller)
        if abs(quick / bound - 1) > _DOUBT:
            return bool(quick < bound)
        return bool(self.margins(controller).peak_sensitivity.max() <= bound)

    def margins(self, controller: Any) -> Margins:
        law, found = linear_law(controller), []
        for point, peaks in zip(self.points, self._peaks(law), strict=True):
            counted = _counted(peaks)
            # The two highest draws that count may be in either order by their exact peaks.
            for i in sorted({0, *counted[-2:].tolist()}):
                name = f"{point.name}, drawn parameters ({QUANTILE:.0%})" if i else point.name
                found.append((peaks[i], (point.model, *point.drawn)[i], name))
        highest = max(peak for peak, _, _ in found)
        margins = [
            dataclasses.replace(
                _no_margins(model) if np.isinf(peak) else stability_margins(model, law), at=name
            )
            for peak, model, name in found
            if peak >= highest * (1 - _DOUBT)
        ]
        return max(margins, key=lambda each: each.peak_sensitivity.max())

    def bands(self, controller: Any, unstable: Sequence[np.ndarray] | None = None) -> np.ndarray:
        """The highest sensitivity for each point, input and band of frequencies, as one vector.

        These are smooth constraints, but blind to stability. `unstable` marks the draws to
        leave out first.
        """
        parts = []
        for i, (sweep, law) in enumerate(self._with_laws(controller)):
            bands = sweep.bands(law)
            peaks = np.where(False if unstable is None else unstable[i], np.inf, bands.max(axis=1))
            parts.append(bands[_counted(peaks)].max(axis=0))
        return np.concatenate(parts)

    def unstable(self, controller: Any) -> list[np.ndarray]:
        """For each point, whether the loop is unstable on its model and on each draw."""
        return [np.isinf(peaks) for peaks in self._peaks(controller)]

    def radius(self, controller: Any) -> float:
        """The size of the largest closed-loop pole, over the points' own models."""
        return max(_radius(sweep.models[0], law) for sweep, law in self._with_laws(controller))

    def _peaks(self, controller: Any) -> list[np.ndarray]:
        return [sweep.peaks(law) for sweep, law in self._with_laws(controller)]

    def _with_laws(self, controller: Any) -> list[tuple["_Sweep", Law]]:
        models = {float(point.model.sample_time): point.model for point in self.points}
        laws = {step: law_matrices(model, linear_law(controller)) for step, model in models.items()}
        return [(sweep, laws[float(sweep.models[0].sample_time)]) for sweep in self._sweeps]


class _Sweep:
    """The responses of a point's model and of its draws, at shared angles."""

    def __init__(self, models: tuple[LinearModel, ...]) -> None:
        self.models = models
        responses = [model_response(model) for model in models]
        poles = np.unique(np.concatenate([each.poles for each in responses]).round(7))
        stand_ins = np.append(np.zeros(max(len(model.A) for model in models)), 1 - _SLOWEST)
        coarse = resolving_angles(stand_ins, poles)
        # The closed loop's poles are not known yet, so look twice as closely.
        self.angles = np.union1d(coarse, (coarse[1:] + coarse[:-1]) / 2)
        self.angles[0] = self.angles[1] / 100  # an integrator's pole is at 0
        self.values = np.stack([each(self.angles) for each in responses])
        self._latest: tuple[bytes, np.ndarray] | None = None

    def bands(self, law: Law) -> np.ndarray:
        """(models, bands times inputs)."""
        law_values = law_response(law)(self.angles)
        sizes = np.abs(input_sensitivity(self.values, law_values)).swapaxes(1, 2)
        starts = np.arange(0, len(self.angles), _BAND)
        # The squared distance from -1 is nearly a parabola, even where the peak is sharp.
        nearness = _with_summits(self.angles, -(np.maximum(sizes, 1e-3) ** -2))
        tops = np.maximum(-np.maximum.reduceat(nearness, starts, axis=-1), 1e-12) ** -0.5
        return tops.reshape(len(self.models), -1)

    def peaks(self, law: Law) -> np.ndarray:
        """(models,), infinite where the loop is unstable."""
        identity = b"".join(matrix.tobytes() for matrix in law)
        if self._latest is None or self._latest[0] != identity:
            stable = [_radius(model, law) < 1 - 1e-10 for model in self.models]
            self._latest = identity, np.where(stable, self.bands(law).max(axis=1), np.inf)
        return self._latest[1]


def _counted(peaks: np.ndarray) -> np.ndarray:
    """The point's own model, which is first, then the draws within the quantile, lowest first.

    A few more count, by 1.645 standard errors, so that the share holds with 95% confidence.
    """
    expected = QUANTILE * (len(peaks) - 1)
    count = math.ceil(expected + 1.645 * math.sqrt(expected * (1 - QUANTILE)))
    return np.append(0, 1 + np.argsort(peaks[1:])[:count])


def _radius(model: LinearModel, law: Law) -> float:
    A, B, K = as_state_feedback(model.A, model.B, model.C, law)
    return float(np.abs(np.linalg.eigvals(A - B @ K)).max())


def _with_summits(angles: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Negative `values`, with each maximum on the last axis raised to the top of a parabola."""
    steps = np.diff(angles)
    slopes = np.diff(values) / steps
    # Beside a zero of the sensitivity the values plunge, and no parabola fits.
    gentle = (values[..., :-2] + values[..., 2:] > 3 * values[..., 1:-1] - 0.05) & (
        values[..., 1:-1] > -4
    )
    *rows, i = np.nonzero((slopes[..., :-1] > 0) & (slopes[..., 1:] <= 0) & gentle)
    rise, fall = slopes[(*rows, i)], slopes[(*rows, i + 1)]
    bend = (rise - fall) / (steps[i] + steps[i + 1])
    raised = values.copy()
    raised[(*rows, i + 1)] += (rise - bend * steps[i]) ** 2 / (4 * bend)
    return raised


def _no_margins(model: LinearModel) -> Margins:
    ones = np.ones(model.u.size)
    together = (1.0, 0.0) if ones.size > 1 else (None, None)
    return Margins(ones, ones, 0 * ones, 0 * ones, np.inf * ones, "", *together)
