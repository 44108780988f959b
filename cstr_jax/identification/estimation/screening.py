"""What is wrong with the data: false readings, feedback, and inputs that tell nothing."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import median_filter

from cstr_jax.identification.estimation.regression import Record


def _spikes(values: np.ndarray, quantum: float) -> np.ndarray:
    """Readings more than five standard deviations from the median of their neighbours."""
    changes = np.abs(np.diff(values, prepend=values[0]))
    usual = max(np.quantile(changes, 0.6) / 1.19, 0.4 * quantum)  # as for normal white noise

    def stray(among: np.ndarray, neighbours: int) -> np.ndarray:
        away = np.abs(among - median_filter(among, neighbours, mode="mirror"))
        return away > 5 * max(usual, np.quantile(away, 0.7))

    # A burst outvotes its near neighbours. Unlike a real upset, it is ragged.
    ragged = median_filter(changes, 11, mode="mirror") > 5 * usual
    spikes = ragged & stray(values, min(121, len(values) // 4 * 2 + 1))
    spikes[~spikes] = stray(values[~spikes], 15)
    return spikes


def _lost(y: np.ndarray, usual_change: float) -> np.ndarray:
    """Runs of exact zeros, of any length, that the signal jumps into and out of."""
    lost = np.zeros(len(y), bool)
    for first, end in np.flatnonzero(np.diff(y == 0, prepend=False, append=False)).reshape(-1, 2):
        beside = np.abs([*y[max(first - 1, 0) : first], *y[end : end + 1]])
        inside = len(beside) == 2 or end - first < len(y) / 50
        lost[first:end] = inside and beside.min() > 20 * usual_change
    return lost


def false_readings(y: np.ndarray, run: np.ndarray | None = None) -> np.ndarray:
    """Lost readings, and spikes that the model's `run`, if there is one yet, does not explain."""
    changes = np.abs(np.diff(y))
    changes = changes[changes > 0]
    if len(y) < 30 or not changes.size:
        return np.zeros(len(y), bool)
    quantum = float(np.quantile(changes, 0.1)) if changes.size < 0.9 * len(y) else 0.0
    quantum = max(quantum, 1e-3 * float(np.subtract(*np.quantile(y, [0.9, 0.1]))))
    false = _lost(y, float(np.median(changes)))
    kept = ~false
    spikes = _spikes(y[kept], quantum)
    if run is not None:
        # A sharp turn that the model misses is no spike: the readings themselves must jump.
        away = np.abs(y - median_filter(y, 15, mode="nearest"))[kept]
        spikes = _spikes((y - run)[kept], quantum) & (spikes | (away > quantum))
    false[kept] = spikes
    return false


def _ranks(values: np.ndarray) -> np.ndarray:
    _, group, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[group] - len(values) / 2
    return ranks / (np.linalg.norm(ranks) or 1)


def follows_output(records: Sequence[Record], surprises: np.ndarray, j: int) -> bool:
    """Whether input j's moves answer the whitened residuals just before them."""
    sizes, rows, first = [], [], 0
    for record in records:
        moves = record.moves[j]
        row = np.searchsorted(record.t, moves.times[1:], side="right") - 1
        sizes.append(np.diff(moves.levels)[row >= 2])
        rows.append(first + row[row >= 2])
        first += len(record.t)
    size, row = _ranks(np.concatenate(sizes)), np.concatenate(rows)
    match = max(abs(size @ _ranks(surprises[row - back])) for back in range(3))
    return bool(match > 0.15 and match * np.sqrt(len(row)) > 4)


def cycles(u: np.ndarray) -> bool:
    """Whether an input is close to one smooth wave, which hides feedback and fits many models."""
    power = np.abs(np.fft.rfft(u - u.mean())) ** 2
    peak = int(np.argmax(power))
    near = power[int(0.8 * peak) : int(1.2 * peak) + 2].sum()
    smooth = np.abs(np.diff(u)).max() < 0.4 * np.ptp(u)
    return bool(peak >= 3 and smooth and near > 0.8 * power.sum())


def check_inputs(deviations: Sequence[np.ndarray], used: np.ndarray) -> list[str]:
    """Refuse inputs whose effects cannot be told apart, and warn of those that nearly cannot."""
    histories = [np.vstack([np.zeros(len(used)), each[:-1]]) for each in deviations]
    u = np.vstack([each - each.mean(axis=0) for each in histories])[:, used]
    numbers, sizes = np.flatnonzero(used), np.linalg.norm(u, axis=0)
    if not sizes.all():
        raise ValueError(
            f"Input {numbers[sizes == 0][0]} never moves, so its effect cannot be found. If it was "
            "stepped just before the first row, give its earlier value as u_before; otherwise "
            "leave it out, or record a test in which it moves."
        )
    if len(numbers) < 2:
        return []
    strengths, directions = np.linalg.eigh((u / sizes).T @ (u / sizes))
    names = " and ".join(map(str, numbers[np.abs(directions[:, 0]) > 0.1]))
    remedy = "Leave one out, or record a test that moves them at different times."
    if strengths[0] < 1e-8:
        raise ValueError(f"Inputs {names} move together, so they cannot be told apart. {remedy}")
    if strengths[0] < 0.02:
        return [f"Inputs {names} nearly move together, so their gains are in doubt. {remedy}"]
    return []
