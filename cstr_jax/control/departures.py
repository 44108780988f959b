"""Which moves of a recorded run are not those that a PI or PID would have made there."""

import numpy as np

from cstr_jax.control.input_limits import rate_limits
from cstr_jax.control.pid import PI, PID, as_matrix, integrates
from cstr_jax.control.protocol import followed_by

# A smaller difference is no departure.
_OF_RANGE = 1e-3  # of the range that the input covers
_OF_LEVEL = 1e-4  # of its size, for rounding in float32


def input_before(law: PI, u0: np.ndarray | None) -> np.ndarray:
    return np.clip(law.u_bias if u0 is None else u0, law.u_min, law.u_max).astype(float)


def departures(
    law: PI,
    y: np.ndarray,
    setpoint: np.ndarray,
    u: np.ndarray,
    sample_time: float,
    u0: np.ndarray | None,
) -> np.ndarray:
    """(runs, samples), for readings `y` and applied inputs `u`, each (runs, samples, signals).

    The controller's memory follows the applied inputs, as it does inside an MPC. So each move is
    judged alone, which a comparison with the PI's own run could not do.
    """
    y, u = (np.moveaxis(each, 0, 2).astype(float, order="C") for each in (y, u))
    column = np.zeros((u.shape[1], 1))

    def for_inputs(value: object) -> np.ndarray:
        return np.reshape(np.asarray(value, float), (-1, 1)) + column

    error = setpoint[:, :, None] - y
    added = sample_time * _times(as_matrix(law, law.ki, y.shape[1]), error)
    direct = for_inputs(law.u_bias) + _times(as_matrix(law, law.kp, y.shape[1]), error)
    if isinstance(law, PID):
        direct -= _times(as_matrix(law, law.kd, y.shape[1]), _slopes(law, y, sample_time))
    before = for_inputs(input_before(law, u0)) + 0 * u[0]
    integral = 0 * before if u0 is None else before - direct[0] - added[0]
    tracking, own = for_inputs(sample_time * law.kaw * integrates(law)), np.empty_like(u)
    for k in range(len(u)):
        integral += added[k]
        own[k] = direct[k] + integral
        integral += tracking * (u[k] - own[k])
    down, up = (sample_time * for_inputs(rate) for rate in rate_limits(law))
    previous = np.concatenate([before[None], u[:-1]])
    own = np.clip(own, previous + down, previous + up)
    own = np.clip(own, for_inputs(law.u_min), for_inputs(law.u_max))
    low, high = u.min(axis=(0, 2)), u.max(axis=(0, 2))
    least = _OF_RANGE * (high - low) + _OF_LEVEL * np.maximum(-low, high)
    return (np.abs(u - own) > for_inputs(least)).any(axis=1).T


def _times(gain: np.ndarray, signals: np.ndarray) -> np.ndarray:
    return np.einsum("ij,kjr->kir", gain, signals)


def _slopes(law: PID, y: np.ndarray, sample_time: float) -> np.ndarray:
    """Of the filtered readings. With a pairing, a filter belongs to the input that follows it."""
    lag = np.zeros((y.shape[1], 1))
    lag[followed_by(law, y.shape[1]), 0] = law.filter_time
    filtered, slopes = y[0].copy(), np.empty_like(y)
    for k in range(len(y)):
        slopes[k] = (y[k] - filtered) / (lag + sample_time)
        filtered += sample_time * slopes[k]
    return slopes
