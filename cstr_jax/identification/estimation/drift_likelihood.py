"""White noise plus a first-order drift: its exact likelihood at any times, in linear time."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpttrf, dtbtrs

_LEAST_RATIO, _MOST_RATIO = 1e-4, 1e7


class Noise:
    """A covariance in units of the white variance: I + ratio exp(-|t - t'| / time).

    Taking from each reading what the drift keeps of the one before leaves a tridiagonal
    covariance. `gaps` are the times between readings, and infinite between recordings.
    """

    def __init__(self, gaps: np.ndarray, ratio: float, time: float) -> None:
        self.ratio, self.time = ratio, time
        self._kept = np.exp(np.maximum(gaps / -time, -50))
        diagonal = np.full(len(gaps) + 1, 1.0 + ratio)
        diagonal[1:] += (1 - ratio) * self._kept**2
        pivots, lower, _ = dpttrf(diagonal, -self._kept)
        self._band = np.zeros((2, len(pivots)), order="F")
        self._band[1, :-1] = lower
        self._weights = pivots**-0.5
        self.log_determinant = float(np.log(pivots).sum())

    @property
    def is_white(self) -> bool:
        return self.ratio <= 1.01 * _LEAST_RATIO

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """Each row is a series of values at the readings."""
        fresh = np.array(rows, order="C", ndmin=2)
        fresh[:, 1:] -= self._kept * fresh[:, :-1]
        white = dtbtrs(self._band, fresh.T, "L", "N", "U", True)[0].T
        white *= self._weights
        return white.reshape(np.shape(rows))


def misfit(squares: float, count: int, floor: float) -> tuple[float, float]:
    """-2 log likelihood of white errors but for a constant, and their variance, over `floor`."""
    variance = max(squares / count, floor)
    return count * math.log(variance) + squares / variance, variance


def deviance(
    noise: Noise, residual: np.ndarray, floor: float, fitted: np.ndarray | None = None
) -> tuple[float, float]:
    """`misfit` under the noise.

    With the orthonormal rows that were `fitted`, this is the restricted likelihood, which allows
    for the part of the drift that the fit absorbed.
    """
    count, volume = len(residual), noise.log_determinant
    if fitted is None:
        white = noise.whiten(residual)
        squares = float(white @ white)
    else:
        white = noise.whiten(np.vstack([fitted, residual]))
        diagonal = np.abs(np.diag(np.linalg.qr(white.T, mode="r")))
        squares, count = diagonal[-1] ** 2, max(count - len(fitted), 1)
        volume += 2 * np.log(diagonal[:-1]).sum()
    value, variance = misfit(squares, count, floor)
    return value + volume, variance


def fit_noise(
    gaps: np.ndarray,
    residual: np.ndarray,
    times: tuple[float, float],
    floor: float,
    near: Noise | None,
    fitted: np.ndarray | None,
) -> Noise:
    """The likeliest noise whose drift has a time constant within `times`, or plainly white."""

    def cost(x: np.ndarray) -> float:
        return deviance(Noise(gaps, *np.exp(x)), residual, floor, fitted)[0]

    bounds = np.log([(_LEAST_RATIO, _MOST_RATIO), times])
    white = np.array([bounds[0, 0], bounds[1].mean()])
    plain, least = cost(white), np.inf
    if near is not None and not near.is_white:
        least = cost(start := np.clip(np.log([near.ratio, near.time]), *bounds.T))
    if least > plain - 10:
        slowness = np.linspace(bounds[1, 0], bounds[1, 1], 5)[:4]
        starts = [np.array([ratio, time]) for ratio in (-3, 0.5, 5) for time in slowness]
        costs = list(map(cost, starts))
        least, start = min(costs), starts[np.argmin(costs)]
    if plain < least + 1 and start[0] < 0:
        return Noise(gaps, *np.exp(white))
    return Noise(gaps, *np.exp(_newton(cost, start, least, bounds)))


def _newton(
    cost: Callable[[np.ndarray], float], x: np.ndarray, here: float, bounds: np.ndarray
) -> np.ndarray:
    """A minimum to within about 0.1. From a close start, it takes six calls."""
    # A random walk keeps its strength when the ratio and the time grow together.
    ways = 0.25 * np.array([[1, 0], [1, 1]])
    for _ in range(12):
        up, down = (np.array([cost(x + sign * way) for way in ways]) for sign in (1, -1))
        slope, curvature = (up - down) / 2, np.diag(up + down - 2 * here)
        if (x[1] <= bounds[1, 0] and slope[1] > 0) or (x[1] >= bounds[1, 1] and slope[1] < 0):
            slope[1] = 0
        else:
            curvature[0, 1] = curvature[1, 0] = cost(x + ways.sum(axis=0)) - up.sum() + here
        strengths, directions = np.linalg.eigh(curvature)
        pull = slope @ directions
        step = -directions @ (pull / np.maximum(np.abs(strengths), np.abs(pull) / 8 + 1e-9))
        if -slope @ step < 0.2:
            break
        for share in (1, 0.3):
            if (there := cost(moved := np.clip(x + share * step @ ways, *bounds.T))) < here:
                break
        else:
            break
        x, gained, here = moved, here - there, there
        if gained < 0.5:
            break
    return x
