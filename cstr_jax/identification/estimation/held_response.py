"""Exact responses to a held input, at any times and with any dead time."""

import cmath
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs, ztbtrs

Poles = tuple[complex, ...]
_FADED = -50.0  # an exponent; smaller ones give subnormal numbers, which are slow


class Moves(NamedTuple):
    """One input's deviation is 0 before `times[0]`, and `levels[k]` from `times[k]` on."""

    times: np.ndarray
    levels: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.levels, prepend=0)


def moves_of(t: np.ndarray, deviation: np.ndarray) -> Moves:
    changed = np.append(True, np.diff(deviation) != 0)
    if changed.mean() > 0.7:  # evenly spaced moves are faster to follow
        return Moves(t, deviation)
    return Moves(t[changed], deviation[changed])


def recur(decay: np.ndarray, drive: np.ndarray) -> np.ndarray:
    """x[k + 1] = decay[k] x[k] + drive[k + 1], from x[0] = drive[0], down each column."""
    band = np.zeros((2, len(drive)), decay.dtype, order="F")
    band[1, :-1] = -decay
    return (ztbtrs if decay.dtype.kind == "c" else dtbtrs)(band, drive, "L", "N", "U")[0]


def poles_of(lag: float, damping: float) -> Poles:
    """Those of lag s + 1, or with a damping of lag² s² + 2 damping lag s + 1."""
    if not damping:
        return (-1 / lag,) if lag else ()
    if abs(damping - 1) < 1e-9:  # partial fractions need distinct poles
        damping = 1 + 1e-9
    spread = damping + (math.sqrt if damping > 1 else cmath.sqrt)(damping**2 - 1)
    return -1 / (lag * spread), -spread / lag


def _fading(pole: complex, t: np.ndarray) -> np.ndarray:
    return np.exp(pole * np.minimum(t, _FADED / pole.real))


def _one_if_equal(times: np.ndarray, first: int) -> np.ndarray:
    rest = times[first:]
    even = len(rest) > 100 and abs(rest[0] - rest[1]) <= 1e-9 * rest[0]
    return rest[:1] if even and np.ptp(rest) <= 1e-9 * rest[0] else times


class Timing:
    """When each of the times `t` lies among an input's moves. It serves for any poles."""

    def __init__(self, moves: Moves, t: np.ndarray) -> None:
        times, levels = (np.concatenate([[0.0], each]) for each in moves)
        times[0] = times[1]
        self._last = np.searchsorted(moves.times, t, side="right")
        self._since = np.maximum(t - times[self._last], 0)
        self._gaps, self._levels = times[1:] - times[:-1], levels
        # Before the first move the state is 0, so it may fade as it does later.
        self._between = _one_if_equal(self._gaps, 1)
        self._after = _one_if_equal(self._since, int(np.searchsorted(self._last, 1)))
        self._held, self._jumps = levels[self._last], levels.copy()
        self._jumps[1:] -= levels[:-1]

    def respond(self, poles: Poles, integrating: bool = False, rate: bool = False) -> np.ndarray:
        """Rows: the response from rest of unit gain over the poles, and on request its `rate`."""
        rows = np.zeros((1 + rate, len(self._held)))
        value = self._held
        if integrating:
            areas = np.concatenate([[0], np.cumsum(self._levels[:-1] * self._gaps)])
            value = areas[self._last] + value * self._since
            rows[1:] = self._held
        rows[0] = value
        conjugate = bool(poles) and isinstance(poles[0], complex)
        for k, pole in enumerate(poles[: 2 - conjugate]):
            weight = (1 + conjugate) * poles[1 - k] / (poles[1 - k] - pole) if poles[1:] else 1
            states = recur(_fading(pole, self._between), weight * self._jumps)
            remaining = states[self._last] * _fading(pole, self._after)
            if integrating:
                rows[0] -= ((remaining - weight * self._held) / pole).real
            else:
                rows[0] -= remaining.real
            if rate:
                rows[1] -= (remaining if integrating else pole * remaining).real
        return rows


def _modes(t: np.ndarray, poles: Poles) -> list[np.ndarray]:
    """A basis of the motions without input, which stays apart as two poles meet."""
    if len(poles) < 2:
        return [_fading(pole, t) for pole in poles]
    first = _fading(poles[0], t)
    second = first.conj() if isinstance(poles[0], complex) else _fading(poles[1], t)
    return [(first + second).real, ((first - second) / (poles[0] - poles[1])).real]


def start_modes(t: np.ndarray, poles: Poles, delay: float, integrating: bool) -> list[np.ndarray]:
    """What the time before the first row leaves in a path.

    That is the state of its lags, and until the dead time is over an input that was not logged.
    """
    early = np.minimum(t, delay := max(delay, 0))
    if integrating:
        return [*_modes(t, poles), delay - early]
    slowest = _modes(np.append(early, delay), poles[:1])[0].real
    return [*_modes(t, poles), slowest[:-1] - slowest[-1]]
