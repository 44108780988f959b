"""A fitted model on another recording."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cstr_jax.identification.estimation.held_response import (
    Poles,
    Timing,
    moves_of,
    poles_of,
    start_modes,
)
from cstr_jax.identification.estimation.logged_rows import readings_of
from cstr_jax.identification.estimation.regression import solve
from cstr_jax.identification.process_model import ProcessModel
from cstr_jax.identification.recording import Recording
from cstr_jax.identification.statics import after_curve, before_curve, pushes
from cstr_jax.identification.valid_ranges import latest_rows
from cstr_jax.identification.verdict import Doubt

if TYPE_CHECKING:
    from cstr_jax.identification.estimation.estimate_outputs import Estimation

_POOR_SHARE = 0.1  # of an output's standard deviation, as the error of a free run
_POOR_GROWTH = 2.0  # of that error, from the fit to the validation


def input_before(recording: Recording, u_before: ArrayLike | None) -> np.ndarray:
    """The inputs before the first row. Disturbances that are not given were as in that row."""
    first = np.asarray(recording._inputs[0], float)
    if u_before is None:
        return first
    given, movable = np.asarray(u_before, float), len(recording.u_names)
    if given.shape not in ((), (movable,), first.shape) or not np.isfinite(given).all():
        raise ValueError(
            f"u_before= must be a finite number, or one for each of "
            f"{', '.join(recording.u_names)}, but is {u_before!r}."
        )
    return np.append(given + np.zeros(given.shape or movable), first[max(given.size, movable) :])


def _poles(model: ProcessModel, i: int, j: int) -> Poles:
    lag, second, damping = model.lag[i, j], model.second_lag[i, j], model.damping[i, j]
    if damping or not lag * second:
        return poles_of(lag or second, damping)
    return poles_of(np.sqrt(lag * second), (lag + second) / (2 * np.sqrt(lag * second)))


def sound_readings(recording: Recording, i: int) -> np.ndarray:
    """Those of output i that are fresh, and look like no fault."""
    found = readings_of(recording.t, recording.y[:, i])
    return found.fresh & ~found.spiky & ~found.pegged


def false_readings(recording: Recording) -> np.ndarray:
    """(n, ny): those that look like a fault, with their repeats."""
    columns = []
    for y in recording.y.T:
        found = readings_of(recording.t, y)
        latest = np.maximum(latest_rows(found.fresh), 0)
        columns.append(np.isfinite(y) & found.spiky[latest])
    return np.column_stack(columns)


def free_run(
    model: ProcessModel,
    recording: Recording,
    lead: np.ndarray | float = 0.0,
    offset: bool = False,
) -> np.ndarray:
    """The model's outputs, (n, ny), from inputs that moved `lead` before the rows that show it.

    Only the start is fitted: the state of each lag, and the level of an integrating output.
    The offset stays the model's, unless `offset` asks to fit it too.
    """
    t, delays = recording.t - recording.t[0], model.delay - lead
    inputs = pushes(model, recording._inputs - model.u_rest)
    runs, wanted = np.zeros(recording.y.shape), before_curve(model, recording.y)
    for i, run in enumerate(runs.T):
        modes = [np.ones(len(t))] if offset or model.integrating[i].any() else []
        for j in map(int, np.flatnonzero(model.gain[i])):
            poles, integrating = _poles(model, i, j), model.integrating[i, j]
            u = inputs[:, i, j]
            timing = Timing(moves_of(t, u - u[0]), t - delays[i, j])
            value, rate = timing.respond(poles, integrating, rate=True)
            earlier = u[0] * (t if integrating else 1)
            run += model.gain[i, j] * (value + model.zero[i, j] * rate + earlier)
            modes += start_modes(t, poles, delays[i, j], integrating)
        if modes and (kept := sound_readings(recording, i)).any():
            run += solve(np.array(modes)[:, kept], (wanted[:, i] - run)[kept]) @ np.array(modes)
    return after_curve(model, runs) + model.y_rest


def judged(
    found: "Estimation", recording: Recording, predicted: np.ndarray, number: int
) -> tuple[list[Doubt], list[str]]:
    """Doubts and notes. Another offset is no fault of the model, since integral action meets it."""
    doubts, notes = [], []
    shifted = free_run(found.model, recording, found.lead, offset=True)
    for i, name in enumerate(recording.y_names):
        y = recording.y[kept := sound_readings(recording, i), i]
        offset, error = np.median(y - predicted[kept, i]), np.std(y - shifted[kept, i])
        own = found.rms[i]
        allowed = max(_POOR_GROWTH * own, _POOR_SHARE * np.std(y))
        if not error <= allowed:
            text = (
                f"It misses {name} in validation recording {number} by {error:.3g} RMS besides an "
                f"offset, against {own:.3g} in the fit. The plant may be nonlinear, or have "
                "changed: fit both recordings together to see how they differ."
            )
            doubts.append(Doubt(text, grave=not error <= max(allowed, np.std(y))))
        elif abs(offset) > allowed:
            notes.append(f"In validation recording {number}, {name} is offset by {offset:.3g}.")
    return doubts, notes
