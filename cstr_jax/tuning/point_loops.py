"""One law in closed loop with an operating point's model and with all of its draws at once.

The point's own model comes first in every array, and the draws follow.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from cstr_jax.control.feedback_form import Law, as_state_feedback
from cstr_jax.control.frequency import System, model_response, resolving_angles, squared_distances
from cstr_jax.control.margins import exact_peak
from cstr_jax.tuning.operating_points import OperatingPoint

QUANTILE = 0.95  # of the drawn plants
_SLOWEST = 1e-5  # the slowest closed-loop pole that the angles resolve, per sample
_BAND = 24  # angles; two peaks seldom share a band
_AT_ONCE = 2**14  # complex numbers: few enough to stay in the cache
_MOST_SQUARINGS = 16
_NEIGHBOURS = np.arange(-1, 2)


class Responses:
    """The frequency responses at a point, at shared `angles` that fill whole bands."""

    def __init__(self, point: OperatingPoint) -> None:
        self.point = point
        self.systems: list[System] = [point.model, *([point.drawn] if point.drawn else [])]
        responses = [model_response(each) for each in self.systems]
        poles = np.unique(np.concatenate([each.poles for each in responses]).round(7))
        stand_ins = np.append(np.zeros(max(e.A.shape[-1] for e in self.systems)), 1 - _SLOWEST)
        coarse = resolving_angles(stand_ins, poles)
        # The closed loop's poles are not known yet, so look twice as closely.
        angles = np.union1d(coarse, (coarse[1:] + coarse[:-1]) / 2)
        angles[0] = angles[1] / 100  # an integrator's pole is at 0
        self.distinct, self.angles = len(angles), np.pad(angles, (0, -len(angles) % _BAND), "edge")
        own, *drawn = (each(self.angles) for each in responses)
        entries = np.concatenate([each.transpose(2, 3, 0, 1) for each in (own[None], *drawn)], 2)
        self.values = np.ascontiguousarray(entries).transpose(2, 3, 0, 1)


class PointLoops:
    def __init__(self, responses: Responses, law: Law) -> None:
        self.responses, self.law = responses, law
        self._exact: dict[int, float] = {}

    @cached_property
    def peaks(self) -> np.ndarray:
        """(models,), infinite where the loop is unstable."""
        stable = [_are_stable(self._closed(each)) for each in self.responses.systems]
        return np.where(np.concatenate(stable), self._tops[0].max(axis=1), np.inf)

    @cached_property
    def candidates(self) -> list[int]:
        """For the worst model. The two highest draws may be in either order by exact peaks."""
        return sorted({0, *_counted(self.peaks)[-2:].tolist()})

    @property
    def radius(self) -> float:
        return float(np.abs(np.linalg.eigvals(self._closed(self.responses.point.model))).max())

    def exact_peak(self, index: int) -> float:
        if np.isinf(self.peaks[index]):
            return np.inf
        if index not in self._exact:
            self._exact[index] = exact_peak(self.responses.point.member(index), self.law)
        return self._exact[index]

    def bands(self, unstable: np.ndarray | None) -> np.ndarray:
        """For each input and band, the highest sensitivity among the models that count."""
        return self._tops[0][self._highest(unstable)]

    def follower(self, unstable: np.ndarray | None) -> Callable[[Law], np.ndarray]:
        """`bands` for other laws, from the same models and angles as for this one."""
        models, columns = self._highest(unstable)
        places, responses = self._tops[1][models, columns], self.responses
        inputs = columns // (len(responses.angles) // _BAND)
        values = responses.values[models[:, None], places]

        def bands(law: Law) -> np.ndarray:
            at = law.response(responses.angles[places].ravel())
            distances = squared_distances(values, at.reshape(*places.shape, *at.shape[1:]))
            return _sensitivity(responses.angles[places], distances[inputs, columns])

        return bands

    def _highest(self, unstable: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        tops = self._tops[0]
        counted = _counted(np.where(False if unstable is None else unstable, np.inf, tops.max(1)))
        return counted[tops[counted].argmax(axis=0)], np.arange(tops.shape[1])

    @cached_property
    def _tops(self) -> tuple[np.ndarray, np.ndarray]:
        """Each band's peak, (models, inputs times bands), and the three angles around it."""
        angles, values = self.responses.angles, self.responses.values
        law_values = np.asfortranarray(self.law.response(angles))
        height = max(_AT_ONCE // len(angles), 1)
        parts = (values[top : top + height] for top in range(0, len(values), height))
        distances = np.hstack([squared_distances(part, law_values) for part in parts])
        inputs, models, _ = distances.shape
        nearest = distances.reshape(inputs, models, -1, _BAND).argmin(axis=-1)
        places = (nearest + np.arange(0, len(angles), _BAND))[..., None] + _NEIGHBOURS
        places = np.clip(places, 0, self.responses.distinct - 1)
        rows = len(angles) * np.arange(inputs * models).reshape(inputs, models, 1, 1)
        tops = _sensitivity(angles[places], distances.ravel()[rows + places])
        return tops.swapaxes(0, 1).reshape(models, -1), places.swapaxes(0, 1).reshape(models, -1, 3)

    def _closed(self, system: System) -> np.ndarray:
        A, B, K = as_state_feedback(system.A, system.B, system.C, self.law)
        return (A - B @ K).reshape(-1, *A.shape[-2:])


def _counted(peaks: np.ndarray) -> np.ndarray:
    """The point's own model, then the draws within the quantile, lowest first.

    A few more count, by 1.645 standard errors, so that the share holds with 95% confidence.
    """
    expected = QUANTILE * (len(peaks) - 1)
    count = math.ceil(expected + 1.645 * math.sqrt(expected * (1 - QUANTILE)))
    return np.append(0, 1 + np.argsort(peaks[1:])[:count])


def _sensitivity(angles: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """At the middle of three angles on the last axis, or at the peak beside it if there is one.

    The squared distance from -1 is nearly a parabola, even where the peak is sharp.
    """
    before, middle, after = np.moveaxis(np.minimum(distances, 1e6), -1, 0)
    left, right = angles[..., 1] - angles[..., 0], angles[..., 2] - angles[..., 1]
    # Beside a zero of the sensitivity the distance soars, and no parabola fits.
    gentle = (before + after < 3 * middle + 0.05) & (middle < 4)
    dips = gentle & (before > middle) & (after >= middle) & (right > 0)
    fall, rise = (before - middle)[dips] / left[dips], (after - middle)[dips] / right[dips]
    bend = (fall + rise) / (left + right)[dips]
    middle[dips] -= (fall - bend * left[dips]) ** 2 / (4 * bend)
    return np.maximum(middle, 1e-12) ** -0.5


def _are_stable(closed: np.ndarray) -> np.ndarray:
    """Whether all poles are inside the unit circle. A small power proves it, without the poles."""
    open_cases, power = np.arange(len(closed)), closed
    with np.errstate(all="ignore"):
        for _ in range(_MOST_SQUARINGS // 2 if len(closed) > 1 else 0):
            power = (square := power @ power) @ square
            unproven = ~(np.einsum("nij,nij->n", power, power) < 0.25)
            open_cases, power = open_cases[unproven], power[unproven]
    stable = np.ones(len(closed), bool)
    stable[open_cases] = np.abs(np.linalg.eigvals(closed[open_cases])).max(axis=1) < 1 - 1e-10
    return stable
