"""Stable gains from which to search, by a scan over crossover frequencies."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from cstr_jax.control.frequency import model_response, squared_distances
from cstr_jax.control.pid import FILTER_SHARE, PI
from cstr_jax.control.protocol import followed_by
from cstr_jax.designing.first_pi.load_error import load_errors
from cstr_jax.designing.first_pi.loop_gains import Gains
from cstr_jax.designing.first_pi.pairing import ANGLES
from cstr_jax.model.linearization import LinearModel
from cstr_jax.tuning.robustness import PeakSensitivity

_CORNERS = np.array([0.01, 0.05, 0.2, 0.6, 2.0, 10.0])  # 1 / integral time, over the crossover
_LEADS = (0.3, 0.8, 2.0)  # the derivative time, times the crossover
_AT_ONCE = 64  # responses, few enough to stay in the cache
_MOST_FLIPPED = 4  # loops, for trying each sign
_MOST_HALVINGS = 12


def starts(peak: PeakSensitivity, blank: PI, bound: float, derivative: bool) -> Iterator[Gains]:
    """Ever gentler gains, since those for the points' own models may not hold the drawn ones."""
    models = [each.model for each in peak.points]
    rows = followed_by(blank, models[0].y.size).tolist()
    for level in (bound, 1 + (bound - 1) / 4):
        if (gains := _stabilising_gains(models, rows, level, derivative)) is None:
            return
        yield gains
    if gains is None or not any(point.drawn for point in peak.points):
        return
    stable = None
    for share in 0.5 ** np.arange(1, _MOST_HALVINGS + 1):
        if np.isfinite(found := peak(gains.scaled(share).on(blank))):
            stable = gains.scaled(share)
        if found <= bound:
            break
    if stable is not None:
        yield stable


def _stabilising_gains(
    models: Sequence[LinearModel], rows: list[int], bound: float, derivative: bool
) -> Gains | None:
    """Within the bound if the scan finds such gains, and None if none is stable."""
    values = np.stack([model_response(model)(ANGLES)[:, rows] for model in models])
    alone, step = [], float(models[0].sample_time)
    for i, row in enumerate(rows):
        own = values[..., i : i + 1, i : i + 1]
        candidates = _one_loop_candidates(own[0, :, 0, 0], step, _LEADS if derivative else (0.0,))
        if not candidates:
            return None
        found = _best_stable(models, own, [i], [row], candidates, bound)
        # An unstable mode may need the other loops too.
        alone.append(found or candidates[len(candidates) * 3 // 4])
    together = Gains(*np.hstack(alone))
    flips = itertools.product((1, -1), repeat=len(rows)) if len(rows) <= _MOST_FLIPPED else [1]
    for signs in map(np.array, flips):
        detuned = [
            together.scaled(signs * share, slower)
            for share in 0.6 ** np.arange(-2, 14)
            for slower in (1, 0.3, 0.1, 0.01)
        ]
        if found := _best_stable(models, values, list(range(len(rows))), rows, detuned, bound):
            return found
    return None


def _one_loop_candidates(response: np.ndarray, step: float, leads: Sequence[float]) -> list[Gains]:
    """Gains of both signs that put the crossover at each of many frequencies."""
    angles, sizes, found = ANGLES[150::8], np.abs(response[150::8]), []
    for angle, size in zip(angles[sizes > 0], sizes[sizes > 0], strict=True):
        for corner, lead, sign in itertools.product(_CORNERS, leads, (1, -1)):
            kp, time = sign / (size * np.hypot(1, corner - lead)), lead * step / angle
            found.append([[kp], [kp * corner * angle / step], [kp * time], [FILTER_SHARE * time]])
    return [Gains(*each) for each in np.array(found)]


def _best_stable(
    models: Sequence[LinearModel],
    values: np.ndarray,
    inputs: list[int],
    rows: list[int],
    candidates: list[Gains],
    bound: float,
) -> Gains | None:
    """The most integral action within the bound, or failing that the least peak sensitivity."""
    table, count = np.moveaxis(np.array(candidates), 1, 0), len(candidates)
    nearest = np.full(count, np.inf)
    for model, response in zip(models, values, strict=True):
        for some in np.array_split(np.arange(count), 1 + count * len(rows) ** 2 // _AT_ONCE):
            laws = Gains(*table[:, some]).response(ANGLES, float(model.sample_time))
            distances = squared_distances(response, -laws[..., None] * np.eye(len(rows)))
            nearest[some] = np.minimum(nearest[some], distances.min(axis=(0, 2)))
    order = np.lexsort([-np.abs(Gains(*table).ki[:, 0]), -np.minimum(nearest, bound**-2)])
    for gains in (candidates[i] for i in order):
        if all(np.isfinite(load_errors(model, inputs, rows, gains)).all() for model in models):
            return gains
    return None
