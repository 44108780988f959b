"""Linear algebra whose answers do not depend on the signals' units."""

import numpy as np


def equilibrate(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Row and column factors that bring each row's and column's largest entry near 1."""
    rows, columns = np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    for _ in range(20):
        scaled = np.abs(matrix) * rows[:, None] * columns
        for factors, axis in ((rows, 1), (columns, 0)):
            largest = scaled.max(axis=axis, initial=0.0)
            factors /= np.sqrt(np.where(largest > 0, largest, 1.0))
    return rows, columns


def rank(matrix: np.ndarray) -> int:
    rows, columns = equilibrate(matrix)
    return int(np.linalg.matrix_rank(matrix * rows[:, None] * columns, tol=1e-9))


def pseudo_inverse(matrix: np.ndarray) -> np.ndarray:
    rows, columns = equilibrate(matrix)
    return columns[:, None] * np.linalg.pinv(matrix * rows[:, None] * columns, 1e-12) * rows


def unreachable_pole(A: np.ndarray, B: np.ndarray) -> complex | None:
    """A pole on or outside the unit circle that `B` cannot move, by the Hautus test."""
    for pole in np.linalg.eigvals(A):
        if abs(pole) >= 1 - 1e-9:
            shifted = A - pole * np.eye(len(A))
            # Scaling would blow the rounding that the subtraction leaves up to full size.
            shifted[np.abs(shifted) < 1e-9 * np.abs(A)] = 0
            if rank(np.hstack([shifted, B])) < len(A):
                return complex(pole)
    return None


def describe_pole(pole: complex) -> str:
    if abs(pole.imag) < 1e-12:
        return f"{pole.real:.6g}"
    return f"{pole.real:.6g} ± {abs(pole.imag):.6g}j (magnitude {abs(pole):.6g})"
