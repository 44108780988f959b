"""A first PI that holds every operating point, from a scan that needs no guess."""

import itertools
from collections.abc import Sequence

import numpy as np

from cstr_jax.control.frequency import model_response, squared_distances
from cstr_jax.designing.first_pi.load_error import load_errors
from cstr_jax.designing.first_pi.pairing import ANGLES
from cstr_jax.model.linearization import LinearModel

Gains = tuple[np.ndarray, np.ndarray]

_CORNERS = np.array([0.01, 0.05, 0.2, 0.6, 2.0, 10.0])  # 1 / integral time, over the crossover
_AT_ONCE = 64  # responses, few enough to stay in the cache
_MOST_FLIPPED = 4  # loops, for trying each sign


def stabilising_gains(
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
