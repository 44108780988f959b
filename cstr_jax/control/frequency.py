"""Frequency responses of discrete systems, and the frequencies at which to look at them.

A frequency is an angle in radians a sample, from 0 to π.
"""

from typing import Any

import numpy as np

# Complex numbers in one batch of the back substitution: few enough to stay in the cache.
_BATCH = 2**17
# The grid's step, as a share of the distance to the nearest pole.
_STEP = 0.1


class FrequencyResponse:
    """`C (zI - A)⁻¹ B + D` on the unit circle, by one Schur decomposition and then n² an angle."""

    def __init__(self, A: Any, B: Any, C: Any, D: Any = 0.0) -> None:
        from scipy.linalg import matrix_balance, rsf2csf, schur

        A, B, C, self._D = (np.asarray(matrix, np.float64) for matrix in (A, B, C, D))
        units, self._triangle, basis = np.ones(len(A)), A + 0j, np.eye(len(A))
        if len(A):
            # Without the diagonal, which would hide the units of a fast-sampled system.
            _, (units, _) = matrix_balance(A - np.diag(np.diag(A)), permute=False, separate=True)
            self._triangle, basis = rsf2csf(*schur(A * units / units[:, None]))
        self._B, self._C = basis.conj().T @ (B / units[:, None]), C * units @ basis
        self.poles = np.diag(self._triangle)

    def __call__(self, angles: np.ndarray) -> np.ndarray:
        """The response as (angles, outputs, inputs). No angle may lie on a pole."""
        batches = 1 + len(angles) * self._B.size // _BATCH
        return np.concatenate([self._at(part) for part in np.array_split(angles, batches)])

    def _at(self, angles: np.ndarray) -> np.ndarray:
        states, inputs = self._B.shape
        z = np.repeat(np.exp(1j * angles), inputs)
        x = np.tile(self._B, len(angles)).astype(complex)
        for i in reversed(range(states)):
            x[i] = (x[i] + self._triangle[i, i + 1 :] @ x[i + 1 :]) / (z - self.poles[i])
        return (self._C @ x).reshape(len(self._C), len(angles), inputs).swapaxes(0, 1) + self._D


def model_response(model: Any) -> FrequencyResponse:
    """From the inputs of a `LinearModel` to its measurements."""
    return FrequencyResponse(model.A, model.B, model.C)


def law_response(law: Any) -> FrequencyResponse:
    """From the measurements to the inputs, for a `Law`. It holds the feedback's minus sign."""
    return FrequencyResponse(law.A, law.B, law.C, law.D)


def input_sensitivity(model_values: np.ndarray, law_values: np.ndarray) -> np.ndarray:
    """Each input's sensitivity, (..., angles, nu), from the two responses at the same angles."""
    if law_values.shape[-2] == 1:  # many times quicker
        return 1 / (1 - (law_values.swapaxes(-1, -2) * model_values).sum(axis=-2))
    loop = law_values @ model_values
    return np.diagonal(np.linalg.inv(np.eye(loop.shape[-1]) - loop), axis1=-2, axis2=-1)


def resolving_angles(poles: np.ndarray, landmarks: Any = ()) -> np.ndarray:
    """Angles between which a response with these poles is nearly straight.

    `landmarks` are other points to look closely at. They may lie on the unit circle.
    """
    points = np.concatenate([poles, landmarks, [1.0]])
    points = points[points.imag >= 0]
    finest = max(1e-2 * np.abs(1 - np.abs(poles)).min(initial=1.0), 1e-13)
    # Each state can turn the phase by a sample of dead time, wherever its pole is.
    angles = [np.linspace(0, np.pi, 64 + 8 * len(poles))]
    middles, width = (angles[0][:-1] + angles[0][1:]) / 2, angles[0][1]
    while middles.size and width > _STEP * finest:
        near = points[np.abs(1 - np.abs(points)) < width / _STEP]
        distance = np.abs(np.exp(1j * middles)[:, None] - near).min(axis=1)
        angles.append(middles[width > _STEP * distance])
        middles, width = np.add.outer(angles[-1], [-width / 4, width / 4]).ravel(), width / 2
    return np.unique(np.concatenate(angles))


def summits(angles: np.ndarray, values: np.ndarray, level: float) -> np.ndarray:
    """Where the local maxima that might reach `level` lie, by a parabola through each."""
    rise, fall = values[1:-1] - values[:-2], values[1:-1] - values[2:]
    before, after = np.diff(angles)[:-1], np.diff(angles)[1:]
    headroom = (rise / before + fall / after) * (before + after)
    distinct = rise + fall > 1e-12 * np.abs(values[1:-1])
    i = np.flatnonzero((rise >= 0) & (fall >= 0) & distinct & (values[1:-1] + headroom >= level))
    right, left = rise[i] * after[i], fall[i] * before[i]
    return angles[i + 1] + (right * after[i] - left * before[i]) / (2 * (right + left))
