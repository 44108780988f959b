"""The whole fit of one output: screen, search, refine, and weigh the doubt."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax, stdtrit

from cstr_jax.identification.estimation.noise import Noise, deviance
from cstr_jax.identification.estimation.regression import Record, Regression, Structure
from cstr_jax.identification.estimation.screening import false_readings, follows_output
from cstr_jax.identification.estimation.search import Candidate, search

Z95 = float(ndtri(0.975))
_FREE_RUN_SLACK = 1.1


class OutputFit(NamedTuple):
    """`covariance` is that of the paths' coordinates, followed by the `coefficients`."""

    structure: Structure
    coefficients: np.ndarray
    covariance: np.ndarray
    step: float
    noise: float
    drift: float
    drift_time: float
    runs: list[np.ndarray]
    false: list[np.ndarray]
    rms: float
    candidates: tuple[Candidate, ...]
    feedback: list[int]
    by_likelihood: bool


def _screened(records: Sequence[Record], runs: Sequence) -> tuple[Regression, list[np.ndarray]]:
    masks, kept = [], []
    for record, run in zip(records, runs, strict=True):
        read, false = np.isfinite(record.y), np.zeros(len(record.y), bool)
        false[read] = false_readings(record.y[read], None if run is None else run[read])
        masks.append(false)
        kept.append(record.rows(read & ~false))
    return Regression(kept), masks


def _runs(records: Sequence[Record], structure: Structure, coefficients: np.ndarray) -> list:
    run = Regression(records).columns(structure) @ coefficients
    return np.split(run, np.cumsum([len(record.t) for record in records])[:-1])


def _restricted_noise(
    problem: Regression, structure: Structure, weighting: Noise | None, near: Noise
) -> tuple[Noise, float, np.ndarray]:
    """The noise, its white variance, and the Jacobian of the run."""
    jacobian = problem.jacobian(structure, problem.project(structure, weighting)[0])
    unit = jacobian / (np.linalg.norm(jacobian, axis=0) + 1e-100)
    directions, strengths, _ = np.linalg.svd(unit, full_matrices=False)
    fitted, residual = directions[:, strengths > 1e-7], problem.residual(structure, weighting)
    noise = problem.noise(residual, near, fitted)
    return noise, deviance(noise, residual, problem.floor, fitted)[1], jacobian


def _covariance(
    problem: Regression, jacobian: np.ndarray, residual: np.ndarray, likeliest: Noise
) -> np.ndarray:
    """The expected square of the estimate's error, over all noises as likely as the data make them.

    Each noise gives its own covariance, and would also move the estimate.
    """
    scale = np.linalg.norm(jacobian, axis=0) + 1e-100
    basis, strengths, right = np.linalg.svd(jacobian / scale, full_matrices=False)
    columns, squares, deviances = np.column_stack([basis, residual]), [], []
    freedom = max(len(residual) - len(scale), 1)
    for slower, stronger in product(np.exp(np.arange(-3, 7) / 2), np.exp(np.arange(-2, 3) / 3)):
        time = likeliest.time * slower
        if not problem.step / 2 < time < 3 * problem.duration:
            continue
        noise = Noise(problem.gaps, likeliest.ratio * slower * stronger, time)
        triangle = np.asarray(np.linalg.qr(noise.whiten(columns), mode="r"))
        root = np.linalg.inv(triangle[:-1, :-1])
        shift, variance = root @ triangle[:-1, -1], triangle[-1, -1] ** 2 / freedom + problem.floor
        volume = noise.log_determinant + 2 * np.log(np.abs(np.diag(triangle)[:-1])).sum()
        deviances.append(freedom * np.log(variance) + volume)
        squares.append(variance * root @ root.T + np.outer(shift, shift))
    back = right.T / np.maximum(strengths, 1e-7) / scale[:, None]
    return back @ np.average(squares, 0, softmax(-np.array(deviances) / 2)) @ back.T


def _widening(problem: Regression, noise: Noise, parameters: int) -> float:
    """Student's factor on a variance: a slow drift shows few independent values of itself."""
    stretches = sum(record.t[-1] for record in problem.records) / (2 * noise.time)
    slow = noise.ratio * 2 * noise.time / problem.step  # the drift's power over the white one
    freedom = min((4 + stretches) * (1 + 1 / slow) ** 2, len(problem.y) - parameters)
    return float(stdtrit(max(freedom, 1), 0.975) / Z95) ** 2


def _across_samples(problem: Regression, structure: Structure, noise: Noise) -> Structure:
    """The cost has a kink at each whole sample of delay, so look on both sides."""
    for j, path in enumerate(structure.paths):
        delays = np.maximum(path.delay + problem.step * np.array([-0.7, 0.7]), 0)
        starts = [structure.having(j, path._replace(delay=delay)) for delay in delays if path.size]
        found = [problem.refine(start, noise, j, rough=True) for start in starts]
        structure = min([structure, *found], key=lambda each: problem.cost(each, noise))
    return structure


def fit_output(
    records: Sequence[Record], forms: Sequence[str | None], starts: Sequence[bool]
) -> OutputFit:
    problem, _ = _screened(records, [None] * len(records))
    best, candidates = search(problem, forms, starts)
    runs = _runs(records, best.closest, problem.levelled(best.closest, None))
    problem, false = _screened(records, runs)

    noise = Noise(problem.gaps, best.noise.ratio, best.noise.time)
    likeliest = _across_samples(problem, best.likeliest, noise)
    for _ in range(2):
        likeliest = problem.refine(likeliest, noise)
        noise, variance, jacobian = _restricted_noise(problem, likeliest, noise, noise)
    surprises = problem.project(likeliest, noise)[1]
    feedback = [j for j in range(len(forms)) if follows_output(problem.records, surprises, j)]

    # Where no form is right, the likelihood trades the slow response for the next reading.
    # Under feedback it is the free run that misleads.
    closest = problem.refine(best.closest, None)
    slack = problem.rms(likeliest, noise) / (problem.rms(closest, None) + np.sqrt(problem.floor))
    by_likelihood = bool(feedback or slack <= _FREE_RUN_SLACK)
    structure, weighting = (likeliest, noise) if by_likelihood else (closest, None)
    if not by_likelihood:
        jacobian = problem.jacobian(closest, problem.project(closest, None)[0])
    covariance = _covariance(problem, jacobian, problem.residual(structure, weighting), noise)
    coefficients = problem.levelled(structure, weighting)
    return OutputFit(
        structure=structure,
        coefficients=coefficients,
        covariance=covariance * _widening(problem, noise, len(covariance)),
        step=problem.step,
        noise=np.sqrt(variance),
        drift=np.sqrt(variance * noise.ratio),
        drift_time=noise.time,
        runs=_runs(records, structure, coefficients),
        false=false,
        rms=problem.rms(structure, weighting),
        candidates=candidates,
        feedback=feedback,
        by_likelihood=by_likelihood,
    )
