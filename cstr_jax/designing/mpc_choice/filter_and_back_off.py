"""Search the filter's speed, and the back-off that meets a share of time out of range."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cstr_jax.designing.mpc_choice.settings import Candidates, Speed, bounds, limited_outputs
from cstr_jax.designing.mpc_choice.trials import FEW_RUNS, MARGIN, Outcome, Trials

_SPEEDS = (1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0, 3000.0, 10000.0)
_SLOWEST = 0.1  # a slower filter saves next to nothing, and misses loads that the scenario lacks
_LITTLE, _ENOUGH_AS_IT_IS = 0.05, 0.2  # of the PI's time out of range
_SAMPLES_TO_SEE = 300  # out of range, to rank the filters
_WIDEST = 32.0  # back-off, in units of the usual excess
_COST_TOLERANCE = 0.005
_MOST_HALVINGS = 8
_HARMLESS = 0.01  # on top of the PI's cost


class Setting(NamedTuple):
    speed: Speed
    room: np.ndarray
    outcome: Outcome


def slowest_sufficient_filter(
    trials: Trials, candidates: Candidates, room: np.ndarray, runs: int, pi_share: float
) -> Setting:
    """A faster filter passes on more noise and model error, so it has to earn its place."""
    little = _LITTLE * pi_share
    tried: list[Setting] = []
    for speed in dict.fromkeys([candidates.usual_speed, *_SPEEDS * candidates.filter_is_open]):
        if candidates.exists(speed):
            tried.append(Setting(speed, room, trials.outcome(candidates.mpc(speed, room), runs)))
            if tried[0].outcome.share.mean <= _ENOUGH_AS_IT_IS * pi_share:
                return tried[0]
            if tried[-1].outcome.share.mean <= little:
                break
    least = min((each.outcome.share for each in tried), key=lambda share: share.mean)
    chance = least.stderr if np.isfinite(least.stderr) else 0.0
    as_good = least.mean + max(little / 2, chance)
    return next(each for each in tried if each.outcome.share.mean <= as_good)


def harmless_filter(
    trials: Trials, candidates: Candidates, room: np.ndarray, runs: int, pi: Outcome
) -> Setting:
    """Where the PI keeps the limits, a filter must keep them as well, and at about its cost.

    The slowest such filter that also removes most of the PI's rare violations, or else the first
    such, or else the nearest. `pi` is the outcome of `runs` runs.
    """

    def is_cheap(setting: Setting) -> bool:
        return setting.outcome.cost - pi.cost <= _HARMLESS * abs(pi.cost)

    tried: list[Setting] = []
    harmless: list[Setting] = []
    others = (_SLOWEST, *_SPEEDS[::2]) * candidates.filter_is_open
    for speed in dict.fromkeys([candidates.usual_speed, *others]):
        if (speed == _SLOWEST and harmless) or not candidates.exists(speed):
            continue
        tried.append(
            last := Setting(speed, room, trials.outcome(candidates.mpc(speed, room), runs))
        )
        if is_cheap(last) and last.outcome.keeps_limits_like(pi):
            if last.outcome.share.mean <= _ENOUGH_AS_IT_IS * pi.share.mean:
                return last
            harmless.append(last)
        kept = any(each.outcome.keeps_limits_like(pi) for each in tried)
        if len(tried) > 1 and kept and not is_cheap(last):
            break  # a faster one would only pass on more noise
    return harmless[0] if harmless else _best(tried, lambda each: each.keeps_limits_like(pi))


def meets(outcome: Outcome, at_most: float) -> bool:
    spread = outcome.share.stderr if np.isfinite(outcome.share.stderr) else 0.0  # of a single run
    return outcome.share.mean + MARGIN * spread <= at_most


def cheapest_setting(
    trials: Trials, candidates: Candidates, room: np.ndarray | None, at_most: float, runs: int
) -> Setting:
    """The least cost within `at_most`, or else the nearest miss. A `room` of None is left open."""
    samples = min(scenario.steps for scenario in trials.problem.scenarios) + 1
    few = min(runs, max(FEW_RUNS, min(int(_SAMPLES_TO_SEE / (at_most * samples)), runs // 4)))
    start = np.zeros(trials.model.z.size) if room is None else room
    usual = candidates.mpc(candidates.usual_speed, start)
    if trials.outcome(usual, few).share.mean <= at_most / 10:  # the limits are hardly in reach
        plain = Setting(candidates.usual_speed, start, trials.outcome(usual, runs))
        if meets(plain.outcome, at_most):
            return plain
    units: dict[Speed, np.ndarray] = {}
    found: dict[Speed, Setting] = {}

    def settle(speed: Speed, count: int, good: Callable[[Outcome], bool]) -> Setting:
        def attempt(back_off: np.ndarray) -> Setting:
            return Setting(speed, back_off, trials.outcome(candidates.mpc(speed, back_off), count))

        if room is not None:
            return attempt(room)
        if speed not in units:
            units[speed] = _usual_excess(trials, candidates, speed, few)
        known = found[speed].room if speed in found else start
        low, high = bounds(trials.limits, start.size)
        rivals = [each for other, each in found.items() if other != speed and good(each.outcome)]
        to_beat = min((each.outcome.cost for each in rivals), default=np.inf)
        to_beat = np.inf if speed in found else to_beat  # the winner is being settled for good
        most = np.atleast_2d(high - low).min(axis=0) / 2
        return _least_back_off(attempt, good, units[speed], most, known, to_beat)

    def within(outcome: Outcome) -> bool:
        # Where the back-off is open, the margin is added afterwards, from more runs.
        return outcome.share.mean <= at_most if room is None else meets(outcome, at_most)

    def best_with(*speeds: Speed) -> Setting:
        for speed in speeds:
            sane = speed is None or _SLOWEST <= speed <= _SPEEDS[-1]
            if sane and speed not in found and candidates.exists(speed):
                found[speed] = settle(speed, few if room is None else runs, within)
        return _best(list(found.values()), within)

    best = best_with(candidates.usual_speed)
    if candidates.filter_is_open:
        best = best_with(1.0, 10.0, 100.0)
        for edge, beyond in ((1.0, _SLOWEST), (100.0, 1000.0), (1000.0, 10000.0)):
            if best.speed == edge:
                best = best_with(beyond)
        for factor in (10**0.5, 10**0.25):
            if best.speed is not None:
                best = best_with(_rounded(best.speed / factor), _rounded(best.speed * factor))
    if room is not None or not within(best.outcome):
        return best
    return settle(best.speed, runs, lambda outcome: meets(outcome, at_most))


def _rounded(speed: float) -> float:
    return float(f"{speed:.2g}")


def _best(settings: list[Setting], good: Callable[[Outcome], bool]) -> Setting:
    """The cheapest good one, or else the cheapest that is about as seldom out of range as any."""
    least = min(each.outcome.share.mean for each in settings)
    near = [each for each in settings if each.outcome.share.mean <= 1.1 * least]
    fit = [each for each in settings if good(each.outcome)]
    return min(fit or near, key=lambda each: each.outcome.cost)


def _usual_excess(trials: Trials, candidates: Candidates, speed: Speed, runs: int) -> np.ndarray:
    """How far each output passes its limit with no back-off; if it never does, its noise."""
    outputs = trials.model.z.size
    low, high = bounds(trials.limits, outputs)
    paths = trials.paths(candidates.mpc(speed, np.zeros(outputs)), runs)
    excesses, noise = [np.zeros((0, outputs))], np.zeros(outputs)
    for z in (each.z[:FEW_RUNS] for each in paths if len(each.z)):
        excess = np.maximum(np.maximum(low - z, z - high), 0)
        # No back-off mends a start outside the limits.
        excesses.append((excess * ~np.logical_and.accumulate(excess > 0, 1)).reshape(-1, outputs))
        noise = np.maximum(noise, np.median(z.std(axis=0), axis=0))
    excess = np.concatenate(excesses)
    count = (excess > 0).sum(axis=0)
    unit = np.where(count > 0, excess.sum(axis=0) / np.maximum(count, 1), noise)
    return unit * limited_outputs(trials.limits, outputs)


def _least_back_off(
    attempt: Callable[[np.ndarray], Setting],
    good: Callable[[Outcome], bool],
    unit: np.ndarray,
    most: np.ndarray,
    guess: np.ndarray,
    to_beat: float = np.inf,
) -> Setting:
    """Bracket a multiple of `unit`, and halve the bracket while that may lower the cost."""
    tried: dict[float, Setting] = {}

    def is_enough(size: float) -> bool:
        if size not in tried:
            tried[size] = attempt(np.minimum(size * unit, most))
        return good(tried[size].outcome)

    low = high = float(np.max(guess / np.where(unit > 0, unit, np.inf)))
    step = 0.2 * high or 1.0
    while is_enough(low):
        if low == 0:
            return _best(list(tried.values()), good)
        low, high, step = max(low - step, 0.0), low, 2 * step
    while not is_enough(high):
        if high >= _WIDEST or np.all(high * unit >= np.where(unit > 0, most, 0)):
            return _best(list(tried.values()), good)
        low, high, step = high, high + step, 2 * step
    for _ in range(_MOST_HALVINGS):
        cheap, dear = tried[low].outcome.cost, tried[high].outcome.cost
        if to_beat < cheap < dear:
            break
        if abs(dear - cheap) <= _COST_TOLERANCE * abs(dear) and high - low <= max(high / 4, 0.25):
            break
        middle = (low + high) / 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return _best(list(tried.values()), good)
