"""Which rows of a logged signal are readings, and which readings look suspect. No model is used.

A sensor that updates slowly, a deadband and a frozen sensor all repeat an old reading, and a
historian may join its readings by straight lines. A suspect is only set aside until a fit to the
other readings can judge it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

_FEWEST = 20  # readings; with fewer, the repeats are all that there is to go on
_LONG_RUN = 8  # rows


class Readings(NamedTuple):
    """Masks over the rows. `spiky` and `stuck` ones are among the `fresh`.

    `pegged` rows stand still at the highest or lowest value of a signal that is otherwise lively.
    `quantum` is the step in which the fresh readings are rounded, and `slack` is how far a row
    that is not fresh may be from the truth without any fault. A sensor that is slower than the
    log has the time between its readings in `update`.
    """

    fresh: np.ndarray
    spiky: np.ndarray
    stuck: np.ndarray
    pegged: np.ndarray
    quantum: float = 0.0
    slack: float = 0.0
    update: float = 0.0


def runs_of(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row and the length of each run of equal values."""
    firsts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    return firsts, np.diff(firsts, append=len(values))


def spread_of(values: np.ndarray) -> float:
    """The range, without the few values that may be wild."""
    return float(np.ptp(np.quantile(values, [0.03, 0.97])) or np.ptp(values))


def smoothed(y: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """With straight lines in place of the rows that are not `kept`."""
    rows = np.arange(len(y))
    return np.interp(rows, rows[kept], y[kept])


def wild(signal: np.ndarray) -> np.ndarray:
    """Values that lie far outside the range of the others. The first one must lie farther still."""
    values, (low, high) = np.unique(signal), np.quantile(signal, [0.25, 0.75], method="nearest")
    values = values[(values < low) | (values > high)]
    # The sound range grows outwards, for as long as the next value is within its reach.
    for value in values[np.argsort(np.abs(values - (low + high) / 2), kind="stable")].tolist():
        reach = (10 if value == signal[0] else 2) * (high - low) or np.inf
        if max(low - value, value - high) <= reach:
            low, high = min(low, value), max(high, value)
    return (signal < low) | (signal > high)


def _excursions(values: np.ndarray) -> np.ndarray:
    """Wild stretches of any length that the signal comes back from, such as an open circuit's."""
    found = wild(values)
    found[: np.argmin(found)] = found[len(found) - np.argmin(found[::-1]) :] = False
    return found


def _corners(t: np.ndarray, y: np.ndarray, tolerance: float) -> np.ndarray:
    """Few rows that give all others within the tolerance when joined (Douglas and Peucker)."""
    kept = np.zeros(len(t), bool)
    kept[[0, -1]] = True
    while True:
        corners = np.flatnonzero(kept)
        away = np.abs(y - np.interp(t, t[corners], y[corners])) * ~kept
        piece = np.minimum(np.cumsum(kept), len(corners) - 1) - 1
        worst = (away == np.maximum.reduceat(away, corners[:-1])[piece]) & (away > tolerance)
        if not worst.any():
            return kept
        kept[np.flatnonzero(worst)[np.unique(piece[worst], return_index=True)[1]]] = True


def _joined(t: np.ndarray, y: np.ndarray, rounding: float) -> np.ndarray | None:
    """The corners, if the signal consists of sloping straight lines."""
    straight = np.abs(np.diff(y, 2)) <= 2.01 * rounding
    if np.mean(straight & (np.diff(y)[1:] != 0)) < 0.25 or not np.all(np.diff(t) > 0):
        return None
    corners = _corners(t, y, 1.01 * rounding)
    # A smooth curve needs ever more corners as the tolerance shrinks, but a polygon does not.
    is_polygon = corners.sum() < 1.4 * _corners(t, y, 4 * rounding).sum()
    if not is_polygon or corners.sum() > 0.7 * len(y):
        return None
    # With few corners, it also counts that the signal stayed near the lines between them.
    for _ in range(3):
        rows = np.flatnonzero(corners)
        corners[(rows[:-1] + rows[1:]) // 2] |= len(rows) < 1.5 * _FEWEST
    return corners


def spikes(values: np.ndarray, quantum: float) -> np.ndarray:
    """Values more than five standard deviations from the median of their neighbours."""
    if len(values) < 10:
        return np.zeros(len(values), bool)
    changes = np.abs(np.diff(values, prepend=values[0]))
    usual = max(np.quantile(changes, 0.4) / 0.74, 0.4 * quantum)  # as for normal white noise

    def stray(among: np.ndarray, neighbours: int) -> np.ndarray:
        away = np.abs(among - median_filter(among, neighbours, mode="nearest"))
        # At either end there is only one side to go by, and the slope on it.
        for end, inner in ((0, among[1:6]), (-1, among[-2:-7:-1])):
            reach = 3 * np.abs(np.diff(inner)).max(initial=0)
            away[end] = max(abs(among[end] - inner[0]) - reach, 0) if inner.size else 0
        return away > 5 * max(usual, np.quantile(away, 0.7))

    # A burst outvotes its near neighbours. Unlike a real upset, it is ragged.
    kinks = np.abs(np.diff(values, 2, prepend=values[0], append=values[-1]))
    ragged = median_filter(np.minimum(kinks, changes), 11, mode="mirror") > 5 * usual
    found = ragged & stray(values, min(121, len(values) // 4 * 2 + 1))
    found[~found] = stray(values[~found], min(15, len(values) // 8 * 2 + 3))
    return found


def readings_of(t: np.ndarray, y: np.ndarray) -> Readings:
    """For an output with NaN where it has no value."""
    present = np.isfinite(y)
    # A simulation settles to within its last digits, which are no readings.
    digit = 1e-12 * np.quantile(np.abs(y[present]), 0.9) or 1e-100
    values = np.round(y[present] / digit) * digit
    found, masks = _examined(t[present], values), np.zeros((4, len(y)), bool)
    if np.sum(found.fresh & ~found.spiky) < min(present.sum(), _FEWEST) / 2:  # no rule applies
        found = Readings(*np.outer([True, False, False, False], present[present]))
    masks[:, present] = found[:4]
    return found._replace(fresh=masks[0], spiky=masks[1], stuck=masks[2], pegged=masks[3])


def together(each: Sequence[Readings]) -> Readings:
    """Those of several recordings, one after the other."""
    fresh, spiky, stuck, pegged, quanta, slacks, updates = zip(*each, strict=True)
    fresh, spiky, stuck, pegged = map(np.concatenate, (fresh, spiky, stuck, pegged))
    return Readings(fresh, spiky, stuck, pegged, max(quanta), max(slacks), max(updates))


def _quantum(y: np.ndarray) -> float:
    """The step in which the values seem to be rounded. A few values can only disprove one."""
    spacings = np.diff(np.unique(y))
    quantum = float(np.quantile(spacings, 0.25, method="lower"))
    steps = spacings / spacings.min()
    if len(spacings) < _FEWEST and np.mean(np.abs(steps - steps.round()) < 0.1) < 0.75:
        return 0.0
    return min(quantum, float(np.ptp(y)) / 8)


def _jitters(values: np.ndarray) -> bool:
    """Noise turns the curvature round at most rows, and a response only at a few."""
    bends = np.sign(np.diff(values, 2))
    return bool(np.mean(bends[1:] * bends[:-1] < 0) > 0.3)


def _examined(t: np.ndarray, y: np.ndarray) -> Readings:
    firsts, lengths = runs_of(y)
    nothing = np.zeros(len(y), bool)
    if len(firsts) < 2:
        return Readings(~nothing, nothing, nothing, nothing)
    values, quantum = y[firsts], _quantum(y)
    # A fault code counts once, however long it lasts.
    stray = _excursions(values) & (len(values) >= _FEWEST)
    calm = values[~stray]
    fine = 1e-3 * float(np.ptp(calm[~spikes(calm, quantum)]))
    stray[~stray] = spikes(calm, max(quantum, fine))
    spiky = np.repeat(stray, lengths)
    ends = [y == end for end in (y[~spiky].min(), y[~spiky].max())]

    def pegs(rows: float) -> np.ndarray:
        return np.any([end & (end.sum() > rows) for end in ends], axis=0)

    rounding = max(float(np.diff(np.unique(y)).min()), 1e-6 * fine)
    if rounding < 3 * fine and (corners := _joined(t, y, rounding)) is not None:
        stuck = corners & np.repeat(lengths >= _LONG_RUN, lengths) & ~spiky
        return Readings(corners, spiky & corners, stuck, nothing, slack=30 * fine)

    # A rounded reading repeats too, but then it mostly goes on to the next value.
    jumps = np.abs(np.diff(values))
    small, repeated = jumps <= 1.5 * quantum, lengths[:-1] > 1
    single = (lengths[:-1] == 1) & (lengths[1:] == 1)
    lively = np.sum(single & ~small) > max(2 * small.sum(), 3) and _jitters(values)
    held = (
        small[repeated].sum() < 0.5 * repeated.sum() - 2 and len(y) - len(firsts) > 2 * small.sum()
    )
    if len(firsts) < _FEWEST or not (held or lively):
        abrupt = np.repeat((lengths >= _LONG_RUN) & np.append(jumps > 2.5 * quantum, True), lengths)
        abrupt[firsts] = False
        sudden = np.append(False, jumps > max(2.5 * quantum, fine)) & (lengths >= _LONG_RUN)
        pegged = pegs(_LONG_RUN) & np.repeat(sudden, lengths) & lively
        return Readings(~nothing, spiky, (abrupt | pegs(_LONG_RUN)) & ~spiky, pegged, quantum)

    # Under a deadband, the row before an abrupt change shows that nothing had happened yet.
    update, band = np.quantile(lengths, 0.2, method="lower"), float(np.median(jumps))
    witness = (lengths > 2 * update + 2) & np.append((jumps > 3 * band) & (update < 2), True)
    fresh, stuck, pegged = nothing.copy(), nothing.copy(), pegs(2 * update + 2)
    stuck[(firsts + lengths - 1)[witness]] = True
    fresh[firsts] = True
    fresh = (fresh | stuck) & ~pegged
    regular = np.quantile(lengths, 0.8) < 1.5 * update + 1
    every = float(np.median(np.diff(t[firsts]))) * (regular and update > 1)
    return Readings(fresh, spiky & fresh, stuck & fresh & ~spiky, pegged, 0.0, band, every)
