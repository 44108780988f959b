"""Constant signals over many samples, which show what a short test cannot.

In a creep, one of the law's sums gains less than half of a float's last digit at each sample, or a
few digits and a fraction. Plain addition loses that, so a creep stands for months of running.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cstr_jax.control.input_limits import rate_limits
from cstr_jax.control.pid import PI, PID
from cstr_jax.control.protocol import followed_by
from cstr_jax.export.loop import Loop, Signals
from cstr_jax.export.tables import gain_matrix, samples_until_safe

_SAMPLES, _MOST_SAMPLES = 1024, 2**17  # in a run, which must end soon on a slow processor
_GAIN = 0.3  # of the last digit, at each sample
_VISIBLE = 256  # last digits of the input
_SHARE = 0.25  # of a creep, by which the C may miss it
_COARSEST = 1000  # last digits in a sample; a faster rate limit is not at risk
_FASTEST_FILTER = 3e-3  # of its way in a sample; likewise


class Creep(NamedTuple):
    """From `u`, the last of `signals` moves the `input` with this number by `change`."""

    u: np.ndarray
    signals: list[Signals]
    input: int
    change: float
    tolerance: float


def creeps(loop: Loop) -> Iterator[list[Creep]]:
    """For each sum at risk, ways to make it creep. An MPC may depart from the law in some."""
    makers = [_at_the_rate_limit]
    makers += [_of_the_integral] if isinstance(loop.law, PI) else []
    makers += [_of_the_filter] if isinstance(loop.controller, PID) else []
    for make in makers:
        for index in range(loop.u.size):
            found = (make(loop, index, _moved(loop, index, share)) for share in (0.3, 0.03, 0.0))
            yield [creep for creep in found if creep is not None]


def outage_start(loop: Loop) -> np.ndarray:
    """An input that is off its limits, where no model says that it would move the plant."""
    if not isinstance(loop.controller, PI):
        return loop.u
    return np.array([_moved(loop, index, 0.3)[index] for index in range(loop.u.size)])


def outages(loop: Loop, longest: int = _MOST_SAMPLES) -> Iterator[list[Signals]]:
    """Readings that come back changed: soon, and after the input has gone safe."""
    law, rest = loop.law, loop.at_rest()
    lost = rest._replace(y=np.full_like(rest.y, np.nan))
    steps = (share * loop.setpoint_unit() for share in (0.05, 0.05, -0.05, -0.05))
    back = [rest._replace(y=as_floats(rest.y + step)) for step in steps]
    # An estimate that coasts for long says more about its model than about the C.
    coasts, short = not isinstance(loop.controller, PI), 5
    if isinstance(loop.controller, PID):
        short += int(min(10 * loop.controller.filter_time.max() / loop.sample_time, _SAMPLES))
    wait = np.inf if law.u_safe is None else samples_until_safe(law, loop.sample_time)
    if wait > 1:
        yield [rest, lost._replace(repeats=int(min(short, wait - 1))), *back]
    if wait <= longest:
        holding = [lost._replace(repeats=int(wait) - 1)] * int(wait > 1)
        yield [rest, *holding, lost, lost, *back * int(not coasts or wait <= short)]


def as_floats(numbers: np.ndarray) -> np.ndarray:
    """The nearest numbers that a float holds, or the same ones if they are beyond its range."""
    with np.errstate(over="ignore"):
        rounded = np.asarray(numbers).astype(np.float32).astype(float)
    return np.where(np.isfinite(rounded), rounded, numbers)


def _last_digit(size: float) -> float:
    return float(2.0 ** (np.frexp(size)[1] - 24)) if size else 0.0


def _moved(loop: Loop, index: int, share: float) -> np.ndarray:
    """The input at rest, with one entry moved by a share of its span to where there is room."""
    u, law = loop.u.copy(), loop.law
    above, below = np.broadcast_arrays(law.u_max - u, u - law.u_min)
    u[index] += share * loop.spans()[index] * (1 if above[index] >= below[index] else -1)
    return as_floats(u)


def _start(loop: Loop) -> Signals:
    return Signals(as_floats(loop.y), as_floats(loop.y), loop.measured)


def _strongest(loop: Loop, gains: np.ndarray) -> tuple[int, np.ndarray]:
    """Of the signals that the law follows, which has the largest gain, and its unit vector."""
    column = int(np.abs(gains).argmax())
    return column, np.eye(loop.y.size)[followed_by(loop.law, loop.y.size)[column]]


def _of_the_integral(loop: Loop, index: int, u: np.ndarray) -> Creep | None:
    law, start = loop.law, _start(loop)
    assert isinstance(law, PI)
    gains = loop.sample_time * gain_matrix(law.ki, u.size)[index]
    column, unit = _strongest(loop, gains)
    integral = (u - law.u_bias)[index]
    digit = _last_digit(integral)
    if not gains[column] or not digit:
        return None
    # Away from zero, where the last digit would shrink; and by a step that a float can state.
    error = max(_GAIN * digit / abs(gains[column]), _last_digit(start.y @ unit))
    setpoint = as_floats(start.y + np.sign(integral * gains[column]) * error * unit)
    gain = gains[column] * (setpoint - start.y) @ unit
    if not 0 < abs(gain) < digit / 2:
        return None
    samples = max(_SAMPLES, _VISIBLE * _last_digit(abs(u[index]) + abs(integral)) / abs(gain))
    if samples > _MOST_SAMPLES:
        return None
    held = start._replace(setpoint=setpoint)
    change = int(samples) * gain
    signals = [held, held._replace(repeats=int(samples))]
    return Creep(u, signals, index, change, _SHARE * abs(change))


def _at_the_rate_limit(loop: Loop, index: int, u: np.ndarray) -> Creep | None:
    start, digit = _start(loop), _last_digit(u[index])
    moves = [loop.sample_time * (rate + 0 * u)[index] for rate in rate_limits(loop.law)]
    move = next((move for move in moves if 0 < abs(move) <= _COARSEST * digit), None)
    slopes = loop.slopes[index]
    if move is None or not slopes.any():
        return None
    samples = int(np.clip(_VISIBLE * digit / abs(move), _SAMPLES, _MOST_SAMPLES))
    change = samples * move
    ask = np.sign(move) * max(0.1 * loop.spans()[index], 10 * abs(change))
    held = start._replace(setpoint=as_floats(start.y + ask * slopes / (slopes @ slopes)))
    signals = [start, held, held._replace(repeats=samples)]
    return Creep(u, signals, index, change, 8 * _last_digit(abs(u[index]) + abs(change)))


def _of_the_filter(loop: Loop, index: int, u: np.ndarray) -> Creep | None:
    """A step of the reading and its setpoint, at a level so high that the filter creeps."""
    law = loop.law
    assert isinstance(law, PID)
    gains = gain_matrix(law.kd, u.size)[index]
    column, unit = _strongest(loop, gains)
    lag = (law.filter_time + 0 * gains)[column] + loop.sample_time
    share = loop.sample_time / lag
    if not gains[column] or share > _FASTEST_FILTER:
        return None
    action = 0.05 * loop.spans()[index]
    step = action * lag / abs(gains[column])
    level = 2.0 ** np.ceil(np.log2(step * share / _GAIN) + 23)
    before, after = level * unit, as_floats((level + step) * unit)
    samples = int(
        np.clip(_VISIBLE * _last_digit(u[index]) / action / share, _SAMPLES, _MOST_SAMPLES)
    )
    change = gains[column] * (after - before) @ unit / lag * (1 - (1 - share) ** samples)
    held = Signals(after, after, loop.measured)
    signals = [Signals(before, before, loop.measured), held, held._replace(repeats=samples)]
    return Creep(u, signals, index, change, _SHARE * abs(change) + 8 * _last_digit(u[index]))
