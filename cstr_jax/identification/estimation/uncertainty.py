"""How far the truth may be from an estimate."""

from itertools import product

import numpy as np
from scipy.special import ndtri, softmax, stdtrit

from cstr_jax.identification.estimation.drift_likelihood import Noise, deviance, misfit
from cstr_jax.identification.estimation.logged_rows import runs_of
from cstr_jax.identification.estimation.regression import Regression, orthonormal

Z95 = float(ndtri(0.975))


def restricted_noise(
    problem: Regression, jacobian: np.ndarray, residual: np.ndarray, near: Noise
) -> tuple[Noise, float]:
    """The noise and its white variance, allowing for what the fit absorbed."""
    fitted = orthonormal(jacobian)
    noise = problem.noise(residual, near, fitted)
    return noise, deviance(noise, residual, problem.floor, fitted)[1]


def _noises(problem: Regression, likeliest: Noise) -> list[Noise]:
    """Those that may be about as likely. A drift that looks absent may only be weak."""
    if likeliest.is_white:
        times = np.geomspace(3 * problem.step, problem.duration, 3)
        pairs = [(ratio, time) for ratio in (1e-3, 0.03) for time in times]
    else:
        factors = product(np.exp(np.arange(-2, 5) * 0.75), np.exp(np.arange(-1, 2) / 2))
        pairs = [(likeliest.ratio * a * b, likeliest.time * a) for a, b in factors]
    possible = (pair for pair in pairs if problem.step / 2 < pair[1] < 3 * problem.duration)
    return [likeliest, *(Noise(problem.gaps, *pair) for pair in possible)]


def _student(problem: Regression, noise: Noise, parameters: int) -> float:
    """The factor on a variance: a slow drift shows few independent values of itself."""
    stretches = sum(np.ptp(each.t) for each in problem.records if len(each.t)) / (2 * noise.time)
    slow = noise.ratio * 2 * noise.time / problem.step  # the drift's power over the white one
    freedom = min((4 + stretches) * (1 + 1 / slow) ** 2, len(problem.y) - parameters)
    return float(stdtrit(max(freedom, 1), 0.975) / Z95) ** 2


def covariance_of(
    problem: Regression,
    jacobian: np.ndarray,
    residual: np.ndarray,
    noise: Noise,
    quantum: float,
    prior: np.ndarray,
) -> np.ndarray:
    """The expected square of the estimate's error, over all noises as likely as the data make them.

    Each noise gives its own covariance, and would also move the estimate. The `prior` has rows that
    give standard normal numbers from the last parameters.
    """
    count, freedom = len(residual), max(len(residual) - len(jacobian), 1)
    deviation = np.sqrt(deviance(noise, residual, problem.floor)[1])
    known = np.pad(deviation * prior, [(0, 0), (len(jacobian) - prior.shape[1], 0)])
    both = np.vstack([jacobian.T, known])
    scale = np.linalg.norm(both, axis=0) + 1e-40
    left, strengths, right = np.linalg.svd(both / scale, full_matrices=False)
    back = right.T / np.maximum(strengths, 1e-7) / scale[:, None]
    basis, known = left[:count], left[count:]
    rows, squares, deviances = np.vstack([basis.T, residual]), [], []
    for each in _noises(problem, noise):
        white = each.whiten(rows)
        gram = white @ white.T
        inverse = np.linalg.inv(gram[:-1, :-1] + known.T @ known)
        shift = inverse @ gram[:-1, -1]
        value, variance = misfit(gram[-1, -1] - shift @ gram[:-1, -1], freedom, problem.floor)
        deviances.append(value + each.log_determinant - np.linalg.slogdet(inverse)[1])
        squares.append(variance * inverse + np.outer(shift, shift))
    square = np.average(squares, 0, softmax(-np.array(deviances) / 2))
    # A reading that stands still keeps one rounding error, which the residual cannot show.
    firsts, lengths = runs_of(problem.y)
    shared = np.add.reduceat(basis, firsts)[lengths > (0 if len(firsts) < len(residual) / 3 else 8)]
    square = square * _student(problem, noise, len(scale)) + quantum**2 / 12 * shared.T @ shared
    return back @ square @ back.T
