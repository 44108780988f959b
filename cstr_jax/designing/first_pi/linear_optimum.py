"""The PI with the least error after load steps, within a bound on its peak sensitivity."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cstr_jax.control.frequency import model_response, squared_distances
from cstr_jax.control.pid import PI
from cstr_jax.control.protocol import followed_by
from cstr_jax.designing.first_pi.load_error import load_errors
from cstr_jax.designing.first_pi.pairing import ANGLES
from cstr_jax.model.linearization import LinearModel
from cstr_jax.tuning.robustness import PeakSensitivity

Gains = tuple[np.ndarray, np.ndarray]

_INSIDE = 0.998  # of the bound, so that rounding leaves the result within it
_REACH = 1.0  # of one round of the search, in the logarithms
_MOST_ROUNDS = 8
_SHORTEST = 0.1  # integral time, in samples
_NEAR = 0.05  # where the bound cannot be met, the share of the peak that buys integral action
_NOISE_PRICE = 5.0  # above what a gain earns, and below the price of the peak
_UNSTABLE = 1e3
_STEP = 1e-4  # for slopes, in the logarithms
_MOST_HALVINGS = 12
_BAND = 20  # angles that share a constraint

# For the scan that finds a start.
_CORNERS = np.array([0.01, 0.05, 0.2, 0.6, 2.0, 10.0])  # 1 / integral time, over the crossover
_AT_ONCE = 64  # responses, few enough to stay in the cache
_MOST_FLIPPED = 4  # loops, for trying each sign


class Optimum(NamedTuple):
    controller: PI
    peak: float


def linear_optimum(
    peak: PeakSensitivity, blank: PI, bound: float, most_gain: np.ndarray
) -> Optimum | None:
    """`blank` with the best gains, or None if no stable ones are found.

    The loops' errors are multiplied, so their units do not matter. `most_gain` limits each
    loop's answer to one reading, as far as the bound allows. A loop that can work alone keeps
    the bound alone too, since the others open whenever their inputs reach a limit.
    """
    rows = followed_by(blank, peak.points[0].model.y.size).tolist()
    price = max(1 / _NEAR, 4 * bound / (bound - 1))
    for gains in _starts(peak, blank, rows, bound):
        search = _Search(peak, blank, gains, bound, most_gain)
        place = search.best(np.log(np.abs([gains[1], gains[0] / gains[1]])).ravel(), price)
        found = search.result(place)
        if bound < found.peak < bound * (1 + 2 * _NEAR):
            harder = search.result(search.best(place, 10 * price))
            found = harder if harder.peak <= bound else found
        if np.isfinite(found.peak):
            return found
    return None


def _starts(peak: PeakSensitivity, blank: PI, rows: Sequence[int], bound: float) -> Iterator[Gains]:
    """Ever gentler gains, since those for the points' own models may not hold the drawn ones."""
    for level in (bound, 1 + (bound - 1) / 4):
        if (gains := _stabilising_gains([each.model for each in peak.points], rows, level)) is None:
            return
        yield gains
    if gains is None or not any(point.drawn for point in peak.points):
        return
    stable = None
    for share in 0.5 ** np.arange(1, _MOST_HALVINGS + 1):
        kp, ki = share * gains[0], share * gains[1]
        if np.isfinite(found := peak(blank.replace(kp=kp, ki=ki))):
            stable = (kp, ki)
        if found <= bound:
            break
    if stable is not None:
        yield stable


def _stabilising_gains(
    models: Sequence[LinearModel], pairing: Sequence[int], bound: float
) -> Gains | None:
    """`(kp, ki)`, within the bound if the scan finds such gains, and None if none is stable."""
    rows, inputs = list(pairing), list(range(len(pairing)))
    values = np.stack([model_response(model)(ANGLES)[:, rows] for model in models])
    alone = []
    for i, row in enumerate(rows):
        own = values[..., i : i + 1, i : i + 1]
        candidates = _one_loop_candidates(own[0, :, 0, 0], float(models[0].sample_time))
        if not candidates:
            return None
        found = _best_stable(models, own, [i], [row], candidates, bound)
        # An unstable mode may need the other loops too.
        alone.append(found or candidates[len(candidates) * 3 // 4])
    kp, ki = np.hstack(alone)
    flips = itertools.product((1, -1), repeat=len(rows)) if len(rows) <= _MOST_FLIPPED else [1]
    for signs in map(np.array, flips):
        detuned = [
            (signs * kp * share, signs * ki * share * slower)
            for share in 0.6 ** np.arange(-2, 14)
            for slower in (1, 0.3, 0.1, 0.01)
        ]
        if found := _best_stable(models, values, inputs, rows, detuned, bound):
            return found
    return None


def _one_loop_candidates(response: np.ndarray, sample_time: float) -> list[Gains]:
    """Gains of both signs that put the crossover at each of many frequencies."""
    angles, sizes = ANGLES[150::8], np.abs(response[150::8])
    return [
        (np.array([sign * kp]), np.array([sign * kp * corner * angle / sample_time]))
        for angle, size in zip(angles[sizes > 0], sizes[sizes > 0], strict=True)
        for corner, kp in zip(_CORNERS, 1 / (size * np.hypot(1, _CORNERS)), strict=True)
        for sign in (1, -1)
    ]


def _best_stable(
    models: Sequence[LinearModel],
    values: np.ndarray,
    inputs: list[int],
    rows: list[int],
    candidates: list[Gains],
    bound: float,
) -> Gains | None:
    """The most integral action within the bound, or failing that the least peak sensitivity."""
    kp, ki = np.moveaxis(np.array(candidates), 1, 0)[:, :, None]
    nearest = np.full(len(candidates), np.inf)
    for model, response in zip(models, values, strict=True):
        summed = float(model.sample_time) / -np.expm1(-1j * ANGLES)
        for some in np.array_split(np.arange(len(kp)), 1 + len(kp) * len(rows) ** 2 // _AT_ONCE):
            laws = -(kp[some] + ki[some] * summed[:, None])[..., None] * np.eye(len(rows))
            distances = squared_distances(response, laws).min(axis=(0, 2))
            nearest[some] = np.minimum(nearest[some], distances)
    order = np.lexsort([-np.abs(ki[:, 0, 0]), -np.minimum(nearest, bound**-2)])
    for gains in (candidates[i] for i in order):
        if all(np.isfinite(load_errors(model, inputs, rows, *gains)).all() for model in models):
            return gains
    return None


class _Search:
    """A place is the logarithms of each loop's `|ki|`, then of each integral time."""

    def __init__(
        self, peak: PeakSensitivity, blank: PI, start: Gains, bound: float, most: np.ndarray
    ) -> None:
        self.peak, self.blank, self.signs, self.most_gain = peak, blank, np.sign(start[1]), most
        self.level, self.models = np.log(_INSIDE * bound), [point.model for point in peak.points]
        self.rows = followed_by(blank, self.models[0].y.size).tolist()
        self.sample_time = max(float(model.sample_time) for model in self.models)
        self.alone = self._alone(start) if len(self.rows) > 1 else []

    def result(self, place: np.ndarray) -> Optimum:
        controller = self._controller(place)
        return Optimum(controller, float(self.peak(controller)))

    def best(self, place: np.ndarray, price: float) -> np.ndarray:
        """The least cost plus `price` times the peak's excess, in short rounds that stay stable."""

        def merit(place: np.ndarray) -> float:
            return self._cost(place) + price * self._excess(place).max(initial=0.0)

        reach, least = _REACH, merit(place)
        for _ in range(_MOST_ROUNDS):
            trial = self._round(place, price, reach)
            gain = least - merit(trial)
            if not gain > -1e-3:
                reach /= 3
                continue
            inside = np.abs(trial - place).max() < 0.99 * reach
            place, least = (trial, least - gain) if gain > 0 else (place, least)
            if inside or gain < 1e-3:
                break
        return place

    def _round(self, place: np.ndarray, price: float, reach: float) -> np.ndarray:
        from scipy.optimize import minimize

        lowest = np.repeat([-np.inf, np.log(_SHORTEST * self.sample_time)], len(self.signs))
        low = np.maximum(place - reach, np.minimum(lowest, place))
        nudges = _STEP * np.eye(len(place))
        # The last unknown is the excess, which the constraints hold above every band's.
        path = [np.append(place, self._excess(place).max(initial=0.0))]

        def room(v: np.ndarray) -> np.ndarray:
            return v[-1] - self._excess(v[:-1])

        def room_slopes(v: np.ndarray) -> np.ndarray:
            here, near = self._excess(v[:-1]), self.peak.bands_near(self._controller(v[:-1]))
            slopes = [(here - self._excess(v[:-1] + nudge, near)) / _STEP for nudge in nudges]
            return np.transpose([*slopes, np.ones(len(here))])

        def priced(v: np.ndarray) -> float:
            return self._cost(v[:-1]) + price * v[-1]

        def stop_at_a_kink(v: np.ndarray) -> None:
            path.append(v)
            # Where the worst draw changes, SLSQP would creep on to its last iteration.
            if np.abs(v - path[-2]).max() < _STEP and room(v).min() > -_STEP:
                raise StopIteration

        with suppress(StopIteration):
            found = minimize(
                priced,
                path[0],
                method="SLSQP",
                bounds=[*zip(low, place + reach, strict=True), (0, None)],
                constraints={"type": "ineq", "fun": room, "jac": room_slopes},
                options={"maxiter": 20, "ftol": 1e-4, "eps": _STEP},
                callback=stop_at_a_kink,
            )
            path.append(found.x)
        return path[-1][:-1]

    def _alone(self, start: Gains) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """Each loop that needs no other, with its loop gain for a unit kp and for a unit ki."""
        found = []
        for model in self.models:
            response = model_response(model)
            if np.abs(response.poles).max() > 1 + 1e-7:
                continue
            values, summed = response(ANGLES), float(model.sample_time) / -np.expm1(-1j * ANGLES)
            for i, row in enumerate(self.rows):
                if np.isfinite(load_errors(model, [i], [row], start[0][[i]], start[1][[i]])).all():
                    found.append((i, values[:, row, i], summed * values[:, row, i]))
        return found

    def _gains(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ki, time = np.exp(place).reshape(2, -1)
        return self.signs * ki * time, self.signs * ki

    def _controller(self, place: np.ndarray) -> PI:
        kp, ki = self._gains(place)
        return self.blank.replace(kp=kp, ki=ki)

    def _excess(
        self, place: np.ndarray, bands: Callable[[PI], np.ndarray] | None = None
    ) -> np.ndarray:
        (kp, ki), peaks = self._gains(place), [(bands or self.peak.bands)(self._controller(place))]
        for i, by_kp, by_ki in self.alone:
            distances = np.abs(1 + kp[i] * by_kp + ki[i] * by_ki)
            peaks.append(1 / distances.reshape(-1, _BAND).min(axis=1))
        return np.log(np.maximum(np.concatenate(peaks), 0.1)) - self.level

    def _cost(self, place: np.ndarray) -> float:
        (kp, ki), inputs = self._gains(place), list(range(len(self.rows)))
        errors = [load_errors(model, inputs, self.rows, kp, ki) for model in self.models]
        noisy = np.log(np.maximum(np.abs(kp + self.sample_time * ki) / self.most_gain, 1.0))
        rounded = np.hypot(noisy, 0.03) - 0.03
        return min(float(np.log(errors).mean() + _NOISE_PRICE * rounded.mean()), _UNSTABLE)
