"""The absolute error that a load step leaves in PI or PID loops on a linear model."""

import numpy as np

from cstr_jax.designing.first_pi.loop_gains import Gains
from cstr_jax.model.linearization import LinearModel

_BLOCK = 64  # samples in each doubling of time
_MOST_DOUBLINGS = 26


def load_errors(model: LinearModel, inputs: list[int], rows: list[int], gains: Gains) -> np.ndarray:
    """Each loop's `∫ |error| dt` after a unit step at its own input; infinite if it never settles.

    That integral is the distance that the integrator travels, over `ki`. So it can be read at
    ever longer strides, and a slow loop costs little more than a fast one.
    """
    stride, loops = _closed_loop(model, inputs, rows, gains), len(inputs)
    # Measured from where the loop ends, a load is an offset in its integrator.
    states, leap = np.eye(len(stride))[:, -loops:], stride
    own = np.arange(loops)
    with np.errstate(all="ignore"):
        while states.shape[1] < _BLOCK * loops:
            states, leap = np.hstack([states, leap @ states]), leap @ leap
        path = [states[-loops:].reshape(loops, -1, loops)[own, :, own]]
        for _ in range(_MOST_DOUBLINGS):
            later = leap @ states
            path.append(later[-loops:].reshape(loops, -1, loops)[own, :, own])
            left = np.abs(path[-1]).max()
            if left < 1e-7:
                return np.abs(np.diff(np.hstack(path))).sum(axis=1) / np.abs(gains.ki)
            if not left < 1e4:
                break
            both = np.hstack([states, later]).reshape(len(states), -1, loops)
            states, leap = both[:, ::2].reshape(len(states), -1), leap @ leap
    return np.full(loops, np.inf)


def _closed_loop(
    model: LinearModel, inputs: list[int], rows: list[int], gains: Gains
) -> np.ndarray:
    """One sample of the plant's states, then any filtered readings, then the integrals."""
    A, B, C, step = model.A, model.B[:, inputs], model.C[rows], float(model.sample_time)
    direct = gains.kp[:, None] * C
    if gains.kd.any():
        ones, zeros = np.eye(len(inputs)), np.zeros((len(inputs), len(inputs)))
        slope = np.hstack([C, -ones]) / (gains.filter_time + step)[:, None]
        filtered = np.hstack([0 * C, ones]) + step * slope
        A, B = np.vstack([np.hstack([A, 0 * B]), filtered]), np.vstack([B, zeros])
        C, direct = np.hstack([C, zeros]), np.hstack([direct, zeros]) + gains.kd[:, None] * slope
    added = step * gains.ki[:, None] * C
    return np.block([[A - B @ (direct + added), B], [-added, np.eye(len(inputs))]])
