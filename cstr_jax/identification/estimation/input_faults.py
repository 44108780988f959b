"""What may be wrong with the inputs: fault codes, gaps, feedback, and moves that tell nothing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from cstr_jax.identification.estimation.held_response import recur
from cstr_jax.identification.estimation.logged_rows import runs_of, wild
from cstr_jax.identification.estimation.regression import solve
from cstr_jax.identification.valid_ranges import latest_rows
from cstr_jax.identification.verdict import Doubt

_MOST_BREAKS = 4  # in one recording, since each is tried on its own


class Break(NamedTuple):
    """In a `recording`, the inputs are unknown from row `first` until just before row `end`."""

    recording: int
    first: int
    end: int


def suspected_codes(u: np.ndarray) -> np.ndarray:
    """Rows of one input that lie far from all others, or at a 0 or less that others stay above."""
    values = np.unique(u)
    lowest, second = values[0], values[:2][-1]
    unpowered = (u == lowest) & (lowest <= 0 < second - 0.1 * (np.median(u) - second))
    unpowered &= np.mean(u == lowest) < 0.25
    if unpowered.any() and len(values) > 2:
        suspect = unpowered.copy()
        suspect[~unpowered] = suspected_codes(u[~unpowered])
        return suspect
    return wild(u)


def bridged(inputs: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Each unknown value becomes the last known one, or at the start the first."""
    source = np.maximum(latest_rows(~unknown), np.argmin(unknown, axis=0))
    return np.take_along_axis(inputs, source, axis=0)


def long_gaps(t: np.ndarray) -> np.ndarray:
    """(n - 1,): the intervals that are several times the longest of the usual ones."""
    intervals = np.diff(t)
    return intervals > 5 * np.quantile(intervals[intervals > 0], 0.9)


def suspected_breaks(
    number: int, t: np.ndarray, y: np.ndarray, inputs: np.ndarray, unknown: np.ndarray
) -> list[Break]:
    """The longest stretches in which the inputs may have moved without the log showing it."""
    firsts, lengths = runs_of(blind := unknown.sum(axis=1) > 0)
    found = [(a, a + n) for a, n in zip(firsts, lengths, strict=True) if blind[a] and n > 1]
    read = np.flatnonzero(np.isfinite(y))
    for k in np.flatnonzero(long_gaps(t[read])):
        if not np.ptp(inputs[read[k] : read[k + 1]], axis=0).any():
            found.append((read[k] + 1, read[k + 1]))
    found = [(a, b) for a, b in found if a > 0 and b < len(t)]
    found.sort(key=lambda pair: t[pair[0] - 1] - t[pair[1]])
    return [Break(number, int(a), int(b)) for a, b in found[:_MOST_BREAKS]]


def _earlier(values: np.ndarray, lags: range, first: int) -> list[np.ndarray]:
    return [values[first - lag : len(values) - lag] for lag in lags]


def _switches_at_a_level(u: np.ndarray, y: np.ndarray, run: np.ndarray) -> bool:
    """On-off control pins the reading at each switch, whatever the model's error is there."""
    ways = np.sign(np.diff(u, prepend=u[0]))
    rows = [np.flatnonzero(ways == way)[1:] for way in (-1, 1)]
    if len(np.unique(u)) > 2 or min(map(len, rows)) < 4:
        return False
    read, missed = (sum(np.var(each[r]) for r in rows) for each in (y, y - run))
    return bool(read < 0.3 * missed)


def follows(inputs: np.ndarray, j: int, y: np.ndarray, run: np.ndarray | None = None) -> bool:
    """Whether the readings foretell the moves of input j (Granger's test).

    The inputs' own past and the model's `run` are allowed for, since in open loop they are all
    that the readings can know of the input.
    """
    u, others = inputs[:, j], np.delete(inputs - inputs[0], j, axis=1).T
    order, moves = min(12, len(u) // 15), np.diff(u)
    if run is not None and _switches_at_a_level(u, y, run):
        return True
    if order < 3 or np.count_nonzero(moves) < 25:
        return False
    u = u - u[0]
    slow = [
        recur(np.full(len(u) - 1, kept), u) for kept in np.exp(-1 / np.geomspace(5, len(u) / 4, 4))
    ]
    own = [np.ones(len(u) - order), *_earlier(u, range(1, order + 1), order)]
    own += [each[order - 1 : -1] for each in slow]
    own += [row for other in others for row in _earlier(other, range(1, order + 1), order)]
    own += [] if run is None else _earlier(run - run.mean(), range(1, 4), order)
    rows = np.array([*own, *_earlier(y - y.mean(), range(3, -1, -1), order)])
    target = moves[order - 1 :]
    usual = np.abs(target) <= 8 * np.quantile(np.abs(moves[moves != 0]), 0.9)  # no setpoint steps
    rows, small = rows[:, usual], target[usual]
    unknown, by_earlier, by_present = (
        np.sum((small - solve(each, small) @ each) ** 2) for each in (rows[:-4], rows[:-1], rows)
    )
    count = min(np.count_nonzero(small), len(small) - len(rows))  # rows at rest are no evidence
    if unknown <= 1e-12 * small @ small or count * (1 - by_present / unknown) < chdtri(4, 1e-5):
        return False
    if by_earlier < 0.7 * unknown or unknown - by_earlier > 0.05 * target @ target:
        return True
    # A fast plant also ties a row's reading to its move. But a test signal holds its levels or
    # jumps at random, where a controller wanders.
    if np.mean(moves != 0) < 0.3 or len(np.unique(u)) <= 8:
        return False
    wanders = np.var(moves) < np.var(u)
    return bool(by_present < (0.7 if wanders else 0.03) * unknown)


def cycles(u: np.ndarray) -> bool:
    """Whether an input is close to one smooth wave, which hides feedback and fits many models."""
    power = np.abs(np.fft.rfft(u - u.mean())) ** 2
    peak = int(np.argmax(power))
    near = power[int(0.8 * peak) : int(1.2 * peak) + 2].sum()
    rows = max(len(u) // (16 * max(peak, 1)), 1)  # a square wave has as much power there
    smooth = np.abs(u[rows:] - u[:-rows]).max() < 0.45 * np.ptp(u)
    return bool(peak >= 3 and smooth and near > 0.8 * power.sum())


def check_inputs(
    deviations: Sequence[np.ndarray], used: np.ndarray, names: Sequence[str]
) -> list[Doubt]:
    """Refuse inputs whose effects cannot be told apart, and warn of those that nearly cannot."""
    histories = [np.vstack([np.zeros(len(used)), each[:-1]]) for each in deviations]
    u = np.vstack([each - each.mean(axis=0) for each in histories])[:, used]
    numbers, sizes = np.flatnonzero(used), np.linalg.norm(u, axis=0)
    if not sizes.all():
        raise ValueError(
            f"{names[numbers[sizes == 0][0]]} never moves, so its effect cannot be found. If it "
            "was stepped just before the first row, give its earlier value with u_before=; "
            "otherwise leave it out, or record a test in which it moves."
        )
    if len(numbers) < 2:
        return []
    strengths, directions = np.linalg.eigh((u / sizes).T @ (u / sizes))
    which = " and ".join(names[j] for j in numbers[np.abs(directions[:, 0]) > 0.1])
    remedy = "Leave one out, or record a test that moves them at different times."
    if strengths[0] < 1e-8:
        raise ValueError(f"{which} move together, so they cannot be told apart. {remedy}")
    if strengths[0] < 0.02:
        return [Doubt(f"{which} nearly move together, so their gains are uncertain. {remedy}")]
    return []
