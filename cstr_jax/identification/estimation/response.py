"""Exact responses to a held input, at any times and with any dead time."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs


class Moves(NamedTuple):
    """One input's deviation is 0 before `times[0]`, and `levels[k]` from `times[k]` on."""

    times: np.ndarray
    levels: np.ndarray


def moves_of(t: np.ndarray, deviation: np.ndarray) -> Moves:
    changed = np.append(True, np.diff(deviation) != 0)
    return Moves(t[changed], deviation[changed])


def recur(decay: np.ndarray, drive: np.ndarray) -> np.ndarray:
    """x[k + 1] = decay[k] x[k] + drive[k + 1], from x[0] = drive[0]."""
    band = np.zeros((2, len(drive)), decay.dtype, order="F")
    band[1, :-1] = -decay
    solve = get_lapack_funcs("tbtrs", (band,))
    return solve(band, drive, uplo="L", diag="U")[0]


def poles_of(lag: float, damping: float) -> tuple:
    """Those of lag s + 1, or with a damping of lag² s² + 2 damping lag s + 1."""
    if not damping:
        return (-1 / lag,) if lag else ()
    if abs(damping - 1) < 1e-9:  # partial fractions need distinct poles
        damping = 1 + 1e-9
    spread = damping + np.emath.sqrt(damping**2 - 1)
    return -1 / (lag * spread), -spread / lag


def respond(
    moves: Moves, t: np.ndarray, poles: tuple, integrating: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The response at `t` of unit gain over the poles, and its rate, from rest."""
    last = np.searchsorted(moves.times, t, side="right") - 1
    last = np.maximum(last, 0)
    begun = t >= moves.times[0]
    since = np.maximum(t - moves.times[last], 0)
    gaps, jumps = np.diff(moves.times), moves.levels.copy()
    jumps[1:] -= moves.levels[:-1]
    value, rate = moves.levels[last], np.zeros(len(t))
    if integrating:
        areas = np.append(0, np.cumsum(moves.levels[:-1] * gaps))
        value, rate = areas[last] + value * since, value
    conjugate = bool(poles) and np.iscomplexobj(poles[0])
    for k, pole in enumerate(poles[: 1 if conjugate else 2]):
        weight = poles[1 - k] / (poles[1 - k] - pole) if len(poles) == 2 else 1
        remaining = recur(np.exp(pole * gaps), jumps)[last] * np.exp(pole * since)
        remaining *= weight * (1 + conjugate)
        if integrating:
            remaining = (remaining - weight * (1 + conjugate) * moves.levels[last]) / pole
        value, rate = value - remaining.real, rate - (pole * remaining).real
        if integrating:
            rate = rate - np.real(weight) * (1 + conjugate) * moves.levels[last]
    return value * begun, rate * begun


def start_modes(t: np.ndarray, poles: tuple) -> list[np.ndarray]:
    """A basis of the motions without input, which stays apart as two poles meet."""
    modes = [np.exp(pole * t) for pole in poles]
    if len(poles) < 2:
        return modes
    return [(modes[0] + modes[1]).real, ((modes[0] - modes[1]) / (poles[0] - poles[1])).real]
