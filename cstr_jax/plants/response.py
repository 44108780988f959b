"""Compare a realisation's frequency response with the one it should have.

A discrete system is written in `z - 1`, as `x' - x = A x + B u`. Its slow poles are then small
numbers, as a continuous system's are, and keep their digits.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

# Relative errors of the response: one that counts as none, and the worst that rounding may
# cause in a realisation that is left alone, and in one that is used without a warning.
EXACT, WELL_CONDITIONED, USABLE = 1e-6, 1e-3, 1e-2
_FLOAT32_ROUNDING = 2.0**-24
_MOST_POINTS = 48


class Realisation(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray

    def at(self, points: np.ndarray) -> np.ndarray:
        """The response `(points, ny, nu)`."""
        return np.array([self.C @ resolvent @ self.B for resolvent in self.resolvents(points)])

    def resolvents(self, points: np.ndarray) -> Iterator[np.ndarray]:
        A, units = balanced(self.A)
        for point in points:
            yield np.linalg.inv(point * np.eye(len(A)) - A) * (units[:, None] / units)


def balanced(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A in the units of its states that make its rows and columns alike, and those units."""
    from scipy.linalg import matrix_balance

    with np.errstate(invalid="ignore"):  # SciPy casts the units to integers that it does not use
        A, (units, _) = matrix_balance(A, permute=False, separate=True)
    return A, units


def points_around(poles: np.ndarray, discrete: bool) -> np.ndarray:
    """Where to compare: at the poles' frequencies, and from below the slowest to the fastest."""
    with np.errstate(divide="ignore"):
        speeds = np.abs(np.log(1 + poles.astype(complex)) if discrete else poles)
    speeds = np.minimum(speeds, 3.0) if discrete else speeds
    speeds = np.unique(speeds[speeds > 1e-12 * speeds.max(initial=0.0)])
    speeds = speeds if speeds.size else np.ones(1)
    sweep = np.geomspace(speeds[0] / 30, 3.0 if discrete else 3 * speeds[-1], _MOST_POINTS // 2)
    frequencies = np.concatenate([sweep, speeds[:: 1 + 2 * len(speeds) // _MOST_POINTS]])
    # Just off the axis, where an undamped pole gives a finite response.
    points = frequencies * (0.00317 + 1j)
    return np.expm1(points) if discrete else points


def miss(found: np.ndarray, wanted: np.ndarray) -> float:
    """The largest error of a response, with each entry held to its own size."""
    return _relative(np.abs(found - wanted), np.abs(wanted), floor=1e-4)


def float32_error(
    system: Realisation, points: np.ndarray, shift: float = 0.0, reach: float = 1e18
) -> float:
    """The likely relative error from float32, if the matrix stored is `A + shift I`.

    It is infinite if an entry or a state exceeds `reach`, by default where squares overflow.
    """
    A, B, C = system
    if not max(np.abs(part).max(initial=0.0) for part in system) < reach:
        return np.inf
    stored = (A + shift * np.eye(len(A))) ** 2
    sizes, bounds = [], []
    for resolvent in system.resolvents(points):
        states, effects = np.abs(resolvent @ B), np.abs(C @ resolvent)
        if not states.max(initial=0.0) < reach:
            return np.inf
        sizes.append(np.abs(C @ resolvent @ B))
        # The entries round independently, so their effects add in squares.
        bounds.append(np.sqrt((effects**2 @ stored + C**2) @ states**2 + effects**2 @ B**2))
    size, bound = np.array(sizes), np.array(bounds)
    # An entry whose terms cancel to the last digit is meant to be zero.
    size = np.where((size < 1e-13 * bound).all(axis=0), 0.0, size)
    return _relative(_FLOAT32_ROUNDING * bound, size, floor=0.1)


def _relative(error: np.ndarray, size: np.ndarray, floor: float) -> float:
    """Sizes count as at least `floor` of the entry's peak. A zero entry takes its neighbours'."""
    peak = size.max(axis=0)
    row, column = peak.max(axis=1, keepdims=True), peak.max(axis=0, keepdims=True)
    neighbours = np.minimum(*(np.where(side > 0, side, np.inf) for side in (row, column)))
    worst = (error / np.maximum(size, np.where(peak > 0, floor * peak, neighbours))).max()
    return float(worst) if np.isfinite(worst) else np.inf
