"""The PI or PID with the least error after load steps, within a bound on its peak sensitivity."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cstr_jax.control.frequency import model_response
from cstr_jax.control.pid import FILTER_SHARE, PI
from cstr_jax.control.protocol import followed_by
from cstr_jax.designing.first_pi.load_error import load_errors
from cstr_jax.designing.first_pi.loop_gains import Gains
from cstr_jax.designing.first_pi.pairing import ANGLES
from cstr_jax.designing.first_pi.scan import starts
from cstr_jax.tuning.robustness import PeakSensitivity

_INSIDE = 0.998  # of the bound, so that rounding leaves the result within it
_REACH = 1.0  # of one round of the search, in the logarithms
_SHORTEST = 0.1  # integral time, in samples
_SHORTEST_DERIVATIVE = 0.01  # likewise
_FIRST_DERIVATIVES = (0.15, 0.003)  # of a PI's integral time; the second if the first is unstable
_LIGHTEST_FILTER = 0.01  # of the derivative time
_CLEARLY_LESS = 0.9  # of the error with the usual filter
_A_LITTLE_LESS = 0.97  # of the PI's error, for a derivative to be worth having
_NEAR = 0.05  # where the bound cannot be met, the share of the peak that buys integral action
_NOISE_PRICE = 5.0  # above what a gain earns, and below the price of the peak
_UNSTABLE = 1e3
_STEP = 1e-4  # for slopes, in the logarithms
_BAND = 20  # angles that share a constraint


class Optimum(NamedTuple):
    """`error` is the geometric mean of the loops' errors after a load step."""

    controller: PI
    peak: float
    error: float


class Task(NamedTuple):
    """Gains for `blank` that keep `bound`, and as far as that allows a noise gain of `most_gain`.

    The loops' errors are multiplied, so their units do not matter. A loop that can work alone
    keeps the bound alone too, since the others open whenever their inputs reach a limit.
    """

    peak: PeakSensitivity
    blank: PI
    bound: float
    most_gain: np.ndarray
    least_filter: float | np.ndarray = FILTER_SHARE  # of the derivative time
    rounds: int = 8  # at most


def best_pi(task: Task) -> Optimum | None:
    """None if no stable gains are found."""
    return best_from(task, starts(task.peak, task.blank, task.bound, derivative=False))


def best_pid(task: Task, pi: Optimum | None) -> Optimum | None:
    """From the best `pi`, and from a scan of its own, since the error has several minima."""
    found = [best_from(task, starts(task.peak, task.blank, task.bound, derivative=True))]
    if pi is not None:
        found.append(with_derivative(task, pi))
    usual = min(filter(None, found), key=lambda each: _demerit(task, each), default=None)
    best = usual and _with_lighter_filter(task, usual)
    if pi is None or (best is not None and _pays(task, best, pi, _A_LITTLE_LESS)):
        return best
    return pi._replace(controller=Gains.of(pi.controller).as_pid(task.blank))


def _with_lighter_filter(task: Task, usual: Optimum) -> Optimum:
    """If that clearly pays. A sample filters too, so the two together keep the usual length."""
    model, gains = task.peak.points[0].model, Gains.of(usual.controller)
    least = np.maximum(FILTER_SHARE - model.sample_time * gains.kp / gains.kd, _LIGHTEST_FILTER)
    noise = np.diag(model.measurement_cov)[followed_by(task.blank, model.y.size)]
    unjudged = (noise > 0) & np.isinf(task.most_gain)  # the input has no span to compare it with
    found = best_from(task._replace(least_filter=np.where(unjudged, FILTER_SHARE, least)), [gains])
    return found if found is not None and _pays(task, found, usual, _CLEARLY_LESS) else usual


def _pays(task: Task, found: Optimum, plainer: Optimum, share: float) -> bool:
    peak, cost = _demerit(task, plainer)
    return _demerit(task, found) < (peak, cost + np.log(share))


def with_derivative(task: Task, pi: Optimum) -> Optimum | None:
    """The best PID near a PI."""
    gains = Gains.of(pi.controller)
    times = (share * gains.kp / gains.ki for share in _FIRST_DERIVATIVES)
    return best_from(
        task, (gains._replace(kd=gains.kp * t, filter_time=FILTER_SHARE * t) for t in times)
    )


def best_from(task: Task, firsts: Iterable[Gains]) -> Optimum | None:
    """The search's result from the first gains that lead to a stable loop."""
    bound = task.bound
    price = max(1 / _NEAR, 4 * bound / (bound - 1))
    for gains in firsts:
        search = _Search(task, gains)
        place = search.best(search.first, price)
        found = search.result(place)
        if bound < found.peak < bound * (1 + 2 * _NEAR):
            harder = search.result(search.best(place, 10 * price))
            found = harder if harder.peak <= bound else found
        if np.isfinite(found.peak):
            return found
    return None


def _demerit(task: Task, found: Optimum) -> tuple[float, float]:
    step = float(task.peak.points[0].model.sample_time)
    noisy = _noise_penalty(Gains.of(found.controller), step, task.most_gain)
    return max(found.peak, task.bound), float(np.log(found.error)) + noisy


def _noise_penalty(gains: Gains, sample_time: float, most_gain: np.ndarray) -> float:
    noisy = np.log(np.maximum(gains.noise_gain(sample_time) / most_gain, 1.0))
    return _NOISE_PRICE * float((np.hypot(noisy, 0.03) - 0.03).mean())


class _Search:
    """A place is the logarithms of each loop's `|ki|`, then of each integral time.

    For a PID, those of the derivative times follow, and of the filter times as shares of them.
    """

    def __init__(self, task: Task, start: Gains) -> None:
        self.peak, self.blank, bound, self.most_gain, least_filter, self.rounds = task
        self.signs, self.level = np.sign(start.ki), np.log(_INSIDE * bound)
        self.models = [point.model for point in self.peak.points]
        self.rows = followed_by(self.blank, self.models[0].y.size).tolist()
        self.sample_time = step = max(float(model.sample_time) for model in self.models)
        self.alone = self._alone(start) if len(self.rows) > 1 else []
        first = [start.ki, start.kp / start.ki]
        ranges = [(-np.inf, np.inf), (np.log(_SHORTEST * step), np.inf)]
        if start.kd.any():
            first += [start.kd / start.kp, start.filter_time * start.kp / start.kd]
            ranges += [(np.log(_SHORTEST_DERIVATIVE * step), np.inf), (np.log(least_filter), 0.0)]
        self.first = np.log(np.abs(first)).ravel()
        self.lowest, self.highest = (
            np.concatenate([end + 0 * self.signs for end in ends])
            for ends in zip(*ranges, strict=True)
        )

    def result(self, place: np.ndarray) -> Optimum:
        controller, error = self._controller(place), np.exp(self._log_error(self._gains(place)))
        return Optimum(controller, float(self.peak(controller)), float(error))

    def best(self, place: np.ndarray, price: float) -> np.ndarray:
        """The least cost plus `price` times the peak's excess, in short rounds that stay stable."""

        def merit(place: np.ndarray) -> float:
            return self._cost(place) + price * self._excess(place).max(initial=0.0)

        reach, least = _REACH, merit(place)
        for _ in range(self.rounds):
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

        low = np.maximum(place - reach, np.minimum(self.lowest, place))
        high = np.minimum(place + reach, np.maximum(self.highest, place))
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
                bounds=[*zip(low, high, strict=True), (0, None)],
                constraints={"type": "ineq", "fun": room, "jac": room_slopes},
                options={"maxiter": 20, "ftol": 1e-4, "eps": _STEP},
                callback=stop_at_a_kink,
            )
            path.append(found.x)
        return path[-1][:-1]

    def _alone(self, start: Gains) -> list[tuple[int, np.ndarray, float]]:
        """Each loop that needs no other, with its plant's response and sample time."""
        found = []
        for model in self.models:
            response = model_response(model)
            if np.abs(response.poles).max() > 1 + 1e-7:
                continue
            values = response(ANGLES)
            for i, row in enumerate(self.rows):
                if np.isfinite(load_errors(model, [i], [row], start.loop(i))).all():
                    found.append((i, values[:, row, i], float(model.sample_time)))
        return found

    def _gains(self, place: np.ndarray) -> Gains:
        size, integral_time, *others = np.exp(place).reshape(-1, len(self.rows))
        time, share = others or np.zeros((2, len(size)))
        kp = self.signs * size * integral_time
        return Gains(kp, self.signs * size, kp * time, share * time)

    def _controller(self, place: np.ndarray) -> PI:
        return self._gains(place).on(self.blank)

    def _excess(
        self, place: np.ndarray, bands: Callable[[PI], np.ndarray] | None = None
    ) -> np.ndarray:
        gains = self._gains(place)
        peaks = [(bands or self.peak.bands)(gains.on(self.blank))]
        laws = {step: gains.response(ANGLES, step) for step in {each[2] for each in self.alone}}
        for i, response, step in self.alone:
            distances = np.abs(1 + response * laws[step][:, i])
            peaks.append(1 / distances.reshape(-1, _BAND).min(axis=1))
        return np.log(np.maximum(np.concatenate(peaks), 0.1)) - self.level

    def _log_error(self, gains: Gains) -> float:
        inputs = list(range(len(self.rows)))
        errors = [load_errors(model, inputs, self.rows, gains) for model in self.models]
        return float(np.log(errors).mean())

    def _cost(self, place: np.ndarray) -> float:
        gains = self._gains(place)
        noisy = _noise_penalty(gains, self.sample_time, self.most_gain)
        return min(self._log_error(gains) + noisy, _UNSTABLE)
