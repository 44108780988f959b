"""Frequency responses of discrete systems, and the frequencies at which to look at them.

A frequency is an angle in radians a sample, from 0 to π.
"""

from typing import Protocol

import numpy as np

# Complex numbers in one batch of the back substitution: few enough to stay in the cache.
_BATCH = 2**16
# The grid's step, as a share of the distance to the nearest pole.
_STEP = 0.1


class System(Protocol):
    """A `LinearModel`, or a stack of models."""

    @property
    def A(self) -> np.ndarray: ...
    @property
    def B(self) -> np.ndarray: ...
    @property
    def C(self) -> np.ndarray: ...


class FrequencyResponse:
    """`C (zI - A)⁻¹ B + D` on the unit circle, by one Schur decomposition and then n² an angle.

    With a first axis on A, B and C it is for a stack of systems in the same units.
    """

    def __init__(
        self, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray | float = 0.0
    ) -> None:
        A, B, C, self._D = (np.asarray(matrix, np.float64) for matrix in (A, B, C, D))
        self._stack = A.shape[:-2]
        A, B, C = (matrix if self._stack else matrix[None] for matrix in (A, B, C))
        self._triangle, self._B, self._C = A + 0j, B + 0j, C + 0j
        if np.tril(A, -1).any():
            units, self._triangle, basis = _triangular(A)
            self._B = basis.conj().swapaxes(1, 2) @ (B / units[:, None])
            self._C = C * units @ basis
        self.poles = np.diagonal(self._triangle, axis1=1, axis2=2).ravel()

    def __call__(self, angles: np.ndarray) -> np.ndarray:
        """The response as (..., angles, outputs, inputs). No angle may lie on a pole."""
        count, states, inputs = self._B.shape
        # In memory, each entry of the matrix lies together, for `input_sensitivity`.
        values = np.empty((self._C.shape[1], inputs, count, len(angles)), complex)
        width = max(min(_BATCH // max(states * inputs, 1), len(angles)), 1)
        height = max(_BATCH // max(states * inputs * width, 1), 1)
        for first in range(0, len(angles), width):
            z = np.exp(1j * angles[first : first + width])
            for top in range(0, count, height):
                some = slice(top, top + height)
                values[:, :, some, first : first + width] = self._at(some, z).transpose(1, 2, 0, 3)
        values = values.transpose(2, 3, 0, 1)
        values += self._D
        return values if self._stack else values[0]

    def _at(self, some: slice, z: np.ndarray) -> np.ndarray:
        triangle, B, C = self._triangle[some], self._B[some], self._C[some]
        count, states, inputs = B.shape
        x = np.repeat(B[..., None], len(z), axis=-1)
        flat = x.reshape(count, states, inputs * len(z))
        for i in reversed(range(states)):
            flat[:, i : i + 1] += triangle[:, i : i + 1, i + 1 :] @ flat[:, i + 1 :]
            x[:, i] /= z - triangle[:, i, i, None, None]
        return (C @ flat).reshape(count, C.shape[1], inputs, len(z))


def _triangular(A: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states' units, and in those each matrix's complex Schur form and its basis."""
    from scipy.linalg import matrix_balance, rsf2csf, schur

    # Without the diagonal, which would hide the units of a fast-sampled system.
    coupling = np.abs(A).max(axis=0) * (1 - np.eye(A.shape[-1]))
    _, (units, _) = matrix_balance(coupling, permute=False, separate=True)
    forms = np.empty((2, *A.shape), complex)
    for i, matrix in enumerate(A * units / units[:, None]):
        real = schur(matrix)
        forms[:, i] = rsf2csf(*real) if np.diagonal(real[0], -1).any() else real
    return units, forms[0], forms[1]


def model_response(model: System) -> FrequencyResponse:
    """From the inputs to the measurements."""
    return FrequencyResponse(model.A, model.B, model.C)


def input_sensitivity(model_values: np.ndarray, law_values: np.ndarray) -> np.ndarray:
    """The size of each input's sensitivity, (nu, ..., angles), from responses at those angles."""
    return squared_distances(model_values, law_values) ** -0.5


def squared_distances(model_values: np.ndarray, law_values: np.ndarray) -> np.ndarray:
    """From -1 to each input's Nyquist curve, with the other loops closed: (nu, ..., angles)."""
    inputs, measurements = law_values.shape[-2:]
    if inputs > 2:
        inverse = np.linalg.inv(np.eye(inputs) - law_values @ model_values)
        above, below = np.ones(1), np.moveaxis(np.diagonal(inverse, 0, -2, -1), -1, 0)
    else:  # written out, which is many times quicker

        def entry(i: int, j: int) -> np.ndarray:
            acting = [k for k in range(measurements) if law_values[..., i, k].any()] or [0]
            total = law_values[..., i, acting[0]] * model_values[..., acting[0], j]
            for k in acting[1:]:
                total += law_values[..., i, k] * model_values[..., k, j]
            return np.subtract(total, 1, out=total) if i == j else total

        if inputs == 1:
            return np.abs(entry(0, 0))[None] ** 2
        below = np.stack([entry(1, 1), entry(0, 0)])
        above = below[0] * below[1] - entry(0, 1) * entry(1, 0)
    return (np.abs(above) / np.maximum(np.abs(below), 1e-150)) ** 2


def resolving_angles(poles: np.ndarray, landmarks: np.ndarray | tuple[()] = ()) -> np.ndarray:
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
