"""White noise plus a first-order drift: its exact likelihood at any times, in linear time."""

import numpy as np
from scipy.linalg.lapack import dpttrf
from scipy.optimize import minimize

from cstr_jax.identification.estimation.response import recur


class Noise:
    """A covariance in units of the white variance: I + ratio exp(-|t - t'| / time).

    Taking from each reading what the drift keeps of the one before leaves a tridiagonal
    covariance. `gaps` are the times between readings, and infinite between recordings.
    """

    def __init__(self, gaps: np.ndarray, ratio: float, time: float) -> None:
        self.ratio, self.time = ratio, time
        self._kept = np.exp(-gaps / time)
        square = np.append(0, self._kept**2)
        pivots, self._lower, _ = dpttrf(1 + square + ratio * (1 - square), -self._kept)
        self._scale = np.sqrt(pivots)[:, None]
        self.log_determinant = float(np.log(pivots).sum())

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        fresh = np.array(columns, order="F")
        fresh[1:] -= self._kept[:, None] * columns[:-1]
        return recur(-self._lower, fresh) / self._scale


def deviance(
    noise: Noise, residual: np.ndarray, floor: float, fitted: np.ndarray | None = None
) -> tuple[float, float]:
    """-2 log likelihood but for a constant, and the white variance, which is at least `floor`.

    With the orthonormal directions that were `fitted`, this is the restricted likelihood, which
    allows for the part of the drift that the fit absorbed.
    """
    count, volume = len(residual), noise.log_determinant
    if fitted is None:
        squares = float(np.sum(noise.whiten(residual[:, None]) ** 2))
    else:
        white = noise.whiten(np.column_stack([fitted, residual]))
        diagonal = np.abs(np.diag(np.linalg.qr(white, mode="r")))
        squares, count = diagonal[-1] ** 2, count - fitted.shape[1]
        volume += 2 * np.log(diagonal[:-1]).sum()
    variance = squares / count + floor
    return count * np.log(variance) + volume, variance


def fit_noise(
    gaps: np.ndarray,
    residual: np.ndarray,
    times: tuple[float, float],
    floor: float,
    near: Noise | None = None,
    fitted: np.ndarray | None = None,
) -> Noise:
    """The likeliest noise whose drift has a time constant within `times`."""

    def cost(x: np.ndarray) -> float:
        return deviance(Noise(gaps, *np.exp(x)), residual, floor, fitted)[0]

    bounds = np.log([(1e-4, 1e7), times])
    starts = [(r, t) for r in (-3, 1, 5) for t in np.linspace(bounds[1, 0], bounds[1, 1], 5)[1:4]]
    start = min(np.array(starts), key=cost) if near is None else np.log([near.ratio, near.time])
    start = np.clip(start, *bounds.T)
    inwards = np.diag(np.where(start > bounds.mean(axis=1), -0.5, 0.5))
    options = {"xatol": 0.1, "fatol": 0.05, "initial_simplex": [start, *(start + inwards)]}
    best = minimize(cost, start, method="Nelder-Mead", bounds=bounds, options=options)
    return Noise(gaps, *np.exp(best.x))
