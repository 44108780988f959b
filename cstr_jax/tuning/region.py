"""The parameters that keep a bound on the peak sensitivity, and steps that stay among them."""

import warnings
from collections.abc import Callable

import numpy as np

from cstr_jax.control.protocol import Controller
from cstr_jax.tuning.coordinates import Coordinates
from cstr_jax.tuning.rescaling import safest_rescaling
from cstr_jax.tuning.robustness import PeakSensitivity
from cstr_jax.tuning.tunables import Parameters

_ROOM = 1e-3  # steps aim this share inside the bound, which covers the quick peak's error
_MOST_STEPS = 40
_NUDGE = 1e-6  # for slopes

OfStep = Callable[[np.ndarray], np.ndarray]
Quadratic = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Region:
    """Where `sensitivity` is at most `bound`. Nothing here simulates.

    If `enter` finds no such place, `bound` is widened to just above the least peak found.
    """

    def __init__(
        self, sensitivity: PeakSensitivity, parameters: Parameters, limits: np.ndarray, bound: float
    ) -> None:
        self.sensitivity, self.parameters = sensitivity, parameters
        self.limits, self.bound = limits, bound

    def holds(self, vector: np.ndarray) -> bool:
        return self.sensitivity.within(self.parameters.unchecked(vector), self.bound)

    def binds(self, vector: np.ndarray) -> bool:
        return self._peak(vector) > 0.97 * self.bound

    def enter(self, start: np.ndarray) -> np.ndarray:
        """`start`, or a point inside that is not far from it."""
        if self.holds(start):
            return start
        vector = safest_rescaling(self.sensitivity, self.parameters, self.limits, start, self.bound)
        radius, peak = 0.5, self._peak(vector)
        for _ in range(_MOST_STEPS):
            if self.holds(vector):
                return vector
            trial = self._towards_bound(vector, radius)
            gain = 1 - self._peak(trial) / peak
            if gain > 0:
                vector, peak = trial, self._peak(trial)
            radius = min(2 * radius, 1.0) if gain > 1e-5 else radius / 4
            if radius < 1e-3:
                break
        if not self.holds(vector):
            least = self.sensitivity.worst(self.parameters.unchecked(vector)).margins
            self.bound = float(least.peak_sensitivity.max()) * (1 + 3 * _ROOM)
        return vector

    def nearest(self, space: Coordinates, inside: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """`wanted`, or else the nearest point that can be reached from `inside`."""
        if self.holds(wanted):
            return wanted
        way = space.position(wanted) - space.position(inside)

        def distance(step: np.ndarray) -> tuple[float, np.ndarray]:
            return (step - way) @ (step - way) / 2, step - way

        return self.minimise(space, inside, distance, float(np.abs(way).max()))

    def minimise(
        self, space: Coordinates, inside: np.ndarray, model: Quadratic, radius: float
    ) -> np.ndarray:
        """The point in the region, within `radius` of `inside`, at which `model` is least.

        `model` gives the value and the slope of a step in `space`.
        """
        slack, walls = _Slack(self, space, inside), self.limits.copy()
        floor = np.minimum(slack(np.zeros(len(inside))), 0)  # a start within the room may stay
        for _ in range(8):
            box = _box(space, inside, walls, radius)
            step = _slsqp(model, lambda step: slack(step) - floor, slack.slopes, 0 * inside, box)
            vector = np.clip(space.moved(inside, step), *walls)
            if model(step)[0] <= model(0 * step)[0] and self.holds(vector):
                return vector
            # An integrator of the wrong sign is unstable, yet hardly shows in the sensitivity.
            crossed = (vector * inside <= 0) & (vector != inside)
            if crossed.any():
                walls[0] = np.where(crossed & (vector < inside), 1e-2 * inside, walls[0])
                walls[1] = np.where(crossed & (vector > inside), 1e-2 * inside, walls[1])
            else:
                radius = min(radius, float(np.abs(step).max())) / 2
        return inside

    def _peak(self, vector: np.ndarray) -> float:
        return self.sensitivity(self.parameters.unchecked(vector))

    def _towards_bound(self, vector: np.ndarray, radius: float) -> np.ndarray:
        """A short step that lowers the peak, no further than to the bound."""
        space = Coordinates.around(vector, np.zeros(len(vector)), self.limits)
        slack = _Slack(self, space, vector)
        # The last unknown is how much slack is lacking.
        weights = np.append(np.full(len(vector), 1e-3), 0.0)
        last = np.eye(len(weights))[-1]
        same_sign = np.where(vector * [[1], [-1]] > 0, 1e-2 * vector, self.limits)
        box = _box(space, vector, np.clip(same_sign, *self.limits), radius)
        found = _slsqp(
            lambda x: (x[-1] + weights @ x**2 / 2, last + weights * x),
            lambda x: slack(x[:-1]) + x[-1],
            lambda x: np.pad(slack.slopes(x[:-1]), ((0, 0), (0, 1)), constant_values=1.0),
            -last * slack(np.zeros(len(vector))).min(),
            np.hstack([box, [[0.0], [1.0]]]),
        )
        return space.moved(vector, found[:-1])


class _Slack:
    """After a step, the Nyquist curves' spare distance from -1: nearly linear in the gains."""

    def __init__(self, region: Region, space: Coordinates, origin: np.ndarray) -> None:
        self._region, self._space, self._origin = region, space, origin
        self._unstable = region.sensitivity.unstable(region.parameters.unchecked(origin))
        self._aim = 1 / (region.bound - _ROOM * min(region.bound, 10 * (region.bound - 1)))

    def __call__(self, step: np.ndarray) -> np.ndarray:
        return self._of(self._region.sensitivity.bands(self._after(step), self._unstable))

    def slopes(self, step: np.ndarray) -> np.ndarray:
        bands = self._region.sensitivity.bands_near(self._after(step), self._unstable)
        # A step beyond a bound of the parameters would be clipped.
        walls = self._space.position(self._space.bounds[1]) - self._space.position(self._origin)
        nudges = np.where(step + _NUDGE > walls, -_NUDGE, _NUDGE)
        there = [self._of(bands(self._after(step + nudge))) for nudge in np.diag(nudges)]
        return np.transpose(there - self(step)) / nudges

    def _after(self, step: np.ndarray) -> Controller:
        return self._region.parameters.unchecked(self._space.moved(self._origin, step))

    def _of(self, bands: np.ndarray) -> np.ndarray:
        return 1 / np.maximum(bands, 0.2) - self._aim


def _box(space: Coordinates, origin: np.ndarray, walls: np.ndarray, radius: float) -> np.ndarray:
    return np.clip(space.position(walls) - space.position(origin), -radius, radius)


def _slsqp(
    model: Quadratic, slack: OfStep, slopes: OfStep, start: np.ndarray, box: np.ndarray
) -> np.ndarray:
    from scipy.optimize import minimize

    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of steps it clips
        found = minimize(
            model,
            start,
            jac=True,
            method="SLSQP",
            bounds=box.T,
            constraints={"type": "ineq", "fun": slack, "jac": slopes},
            options={"maxiter": 25, "ftol": 1e-6},
        )
    return np.clip(np.nan_to_num(found.x), *box)
