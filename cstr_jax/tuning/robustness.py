"""Margins and peak sensitivity over all operating points, and over drawn parameters."""

import dataclasses
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from cstr_jax.control.feedback_form import law_matrices
from cstr_jax.control.margins import Margins, stability_margins
from cstr_jax.control.protocol import Controller
from cstr_jax.host.checks import as_numbers
from cstr_jax.host.record import fingerprint
from cstr_jax.host.warning import warn
from cstr_jax.model.linearization import LinearModel
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.tuning.operating_points import OperatingPoint, linear_law, operating_points
from cstr_jax.tuning.point_loops import QUANTILE, PointLoops, Responses

_DOUBT = 0.02  # a quick peak this near a bound is worked out exactly
_MOST_KEPT = 32  # controllers: a search often asks again about one that it has just tried

Unstable = Sequence[np.ndarray]  # for each point, a flag for its model and for each draw


class Worst(NamedTuple):
    margins: Margins
    model: LinearModel


class PeakSensitivity:
    """The highest peak sensitivity over inputs and operating points, quickly for many gains.

    The plants' responses are worked out once. Calling it with a controller gives the peak to
    about three digits, and infinity for an unstable loop. Drawn plants count up to `QUANTILE`.
    """

    def __init__(self, points: Sequence[OperatingPoint]) -> None:
        if not points:
            raise ValueError(
                "the plant has no steady state at any setpoint of the scenarios, so it has no "
                "peak sensitivity; hold a setpoint at which it can rest, or give a closer x_nominal"
            )
        self.points = tuple(points)
        self._responses = [Responses(point) for point in points]
        self._kept: dict[object, list[PointLoops]] = {}

    def __call__(self, controller: Controller) -> float:
        return max(each.peaks[each.candidates].max() for each in self._loops(controller))

    def within(self, controller: Controller, bound: float) -> bool:
        """Whether the bound holds, by the exact peak wherever that is in doubt."""
        if self.bands(controller).max() > bound * (1 + _DOUBT):
            return False
        quick = self(controller)
        if abs(quick / bound - 1) > _DOUBT:
            return bool(quick < bound)
        return all(loops.exact_peak(i) <= bound for loops, i in self._contenders(controller))

    def worst(self, controller: Controller) -> Worst:
        """Where the peak sensitivity is highest. It is infinite for an unstable loop."""
        loops, i = max(self._contenders(controller), key=lambda pair: pair[0].exact_peak(pair[1]))
        point = loops.responses.point
        model, unstable = point.member(i), np.isinf(loops.peaks[i])
        margins = _none(model) if unstable else stability_margins(model, linear_law(controller))
        name = f"{point.name}, drawn parameters ({QUANTILE:.0%})" if i else point.name
        return Worst(dataclasses.replace(margins, at=name), model)

    def bands(self, controller: Controller, unstable: Unstable = ()) -> np.ndarray:
        """The highest sensitivity for each point, input and band of frequencies, as one vector.

        These are smooth constraints, but blind to stability. `unstable` marks the draws to
        leave out first.
        """
        pairs = zip_longest(self._loops(controller), unstable)
        return np.concatenate([loops.bands(flags) for loops, flags in pairs])

    def bands_near(
        self, controller: Controller, unstable: Unstable = ()
    ) -> Callable[[Controller], np.ndarray]:
        """`bands` for slopes: far quicker, but only for controllers very near this one."""
        pairs = zip_longest(self._loops(controller), unstable)
        followers = [loops.follower(flags) for loops, flags in pairs]
        return lambda near: np.concatenate(
            [follow(each.law) for follow, each in zip(followers, self._closed(near), strict=True)]
        )

    def unstable(self, controller: Controller) -> Unstable:
        return [np.isinf(each.peaks) for each in self._loops(controller)]

    def radius(self, controller: Controller) -> float:
        """The size of the largest closed-loop pole, over the points' own models."""
        return max(each.radius for each in self._loops(controller))

    def _contenders(self, controller: Controller) -> list[tuple[PointLoops, int]]:
        lowest = self(controller) * (1 - _DOUBT)
        every = ((loops, i) for loops in self._loops(controller) for i in loops.candidates)
        return [(loops, i) for loops, i in every if loops.peaks[i] >= lowest]

    def _loops(self, controller: Controller) -> list[PointLoops]:
        identity = fingerprint(linear_law(controller))
        self._kept[identity] = self._kept.pop(identity, []) or self._closed(controller)
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return self._kept[identity]

    def _closed(self, controller: Controller) -> list[PointLoops]:
        models = {float(point.model.sample_time): point.model for point in self.points}
        laws = {step: law_matrices(model, linear_law(controller)) for step, model in models.items()}
        return [PointLoops(r, laws[float(r.point.model.sample_time)]) for r in self._responses]


class SensitivityBound(NamedTuple):
    sensitivity: PeakSensitivity
    at_most: float

    def checked_peak(self, controller: Controller, remedy: str) -> float:
        """A tuner's final peak, with a warning if it is above the bound."""
        margins = self.sensitivity.worst(controller).margins
        peak = float(margins.peak_sensitivity.max())
        if peak > self.at_most:
            warn(
                f"max_sensitivity = {self.at_most:g} was not met: the nearest found is a peak "
                f"sensitivity of {peak:.4g}, for input {margins.peak_sensitivity.argmax()} at "
                f"{margins.at}. {remedy}"
            )
        return peak


def as_max_sensitivity(value: object) -> float:
    bound = float(as_numbers("max_sensitivity", value, 0))
    if not bound > 1:
        raise ValueError(
            f"max_sensitivity must be above 1, got {value}; 1.2 is cautious and 2 is aggressive"
        )
    return bound


def sensitivity_bound(
    value: float | None, scenarios: Sequence[Scenario], controller: Controller
) -> SensitivityBound | None:
    """A tuner's `max_sensitivity`, checked, with the means to judge it."""
    if value is None:
        return None
    at_most = as_max_sensitivity(value)
    return SensitivityBound(PeakSensitivity(operating_points(scenarios, controller)), at_most)


def _none(model: LinearModel) -> Margins:
    ones = np.ones(model.u.size)
    together = (1.0, 0.0) if ones.size > 1 else (None, None)
    return Margins(ones, ones, 0 * ones, 0 * ones, np.inf * ones, "", *together)
