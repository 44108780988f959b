"""From the best structure for one output to its final numbers and their uncertainty."""

from typing import NamedTuple

import numpy as np

from cstr_jax.identification.estimation.bends import Bend
from cstr_jax.identification.estimation.drift_likelihood import Noise, deviance
from cstr_jax.identification.estimation.form_choice import Found, by_free_run, thinned
from cstr_jax.identification.estimation.input_faults import follows
from cstr_jax.identification.estimation.least_squares import Descent, refine
from cstr_jax.identification.estimation.logged_rows import smoothed
from cstr_jax.identification.estimation.regression import (
    Regression,
    Solution,
    Structure,
    orthonormal,
    rms_of,
)
from cstr_jax.identification.estimation.sifting import Sifted
from cstr_jax.identification.estimation.spans import Span, Spans
from cstr_jax.identification.estimation.structures import slow_paths
from cstr_jax.identification.estimation.uncertainty import covariance_of, restricted_noise
from cstr_jax.identification.estimation.unexplained import Checks, checks_of

_FREE_RUN_SLACK = 1.1
_SLIGHT = 0.01  # of an output's range, as an RMS error


class HeldOut(NamedTuple):
    """RMS errors on the `seen` thirds and the `unseen` one, and what white noise would give."""

    seen: float
    unseen: float
    expected: float


class OutputFit(NamedTuple):
    """`covariance` is that of the paths' coordinates, the `solution`'s coefficients and the
    `bend`'s shape.

    `run` spans all rows of all recordings. `slack` is its error over the least that it could be.
    """

    sifted: Sifted
    structure: Structure
    coefficients: np.ndarray
    covariance: np.ndarray
    spans: dict[int, Span]
    noise: float
    drift: float
    drift_time: float
    run: np.ndarray
    bend: Bend | None
    solution: Solution
    slack: float
    feedback: list[int]
    weighting: Noise | None
    checks: Checks
    held_out: HeldOut | None


def _across_samples(problem: Regression, structure: Structure, noise: Noise) -> Structure:
    """The cost has a kink at each whole sample of delay, so look on both sides."""
    for j in structure.driven:
        descent, path = Descent(problem, structure, noise, [j]), structure.paths[j]
        moved = (path._replace(delay=path.delay + way * problem.step) for way in (-0.7, 0.7))
        found = [descent.refine(structure.having(j, each), rough=True) for each in moved]
        structure = min([descent.at(structure), *found], key=lambda point: point.cost).structure
    return structure


def _feedback(sifted: Sifted, run: np.ndarray) -> list[int]:
    parts = map(sifted.history.split, (sifted.whole.y, run, sifted.used))
    recordings = list(zip(sifted.history.inputs, *parts, strict=True))
    return [
        j
        for j in range(len(sifted.choices.forms))
        if any(follows(u, j, smoothed(y, used), own) for u, y, own, used in recordings)
    ]


class _Estimate(NamedTuple):
    """A solution under a `weighting`, or None for plain least squares, and what it leaves."""

    found: Found
    solution: Solution
    weighting: Noise | None
    noise: Noise
    variance: float
    checks: Checks


def _likeliest(problem: Regression, found: Found) -> _Estimate:
    few, noise = thinned(problem), problem.noise_like(found.best.noise)
    structure = _across_samples(few, found.best.likeliest, few.noise_like(noise))
    solution = problem.solution(refine(problem, structure, noise), noise)
    for _ in range(2):
        before = noise
        noise, variance = restricted_noise(problem, solution.jacobian, solution.residual, noise)
        if before.is_white and noise.is_white:
            break
        solution = problem.solution(refine(problem, solution.structure, noise), noise)
    return _Estimate(found, solution, noise, noise, variance, checks_of(problem, solution, noise))


def _closest(problem: Regression, found: Found) -> Solution:
    return problem.solution(refine(problem, found.best.closest._replace(trend=False), None), None)


def held_out(
    problem: Regression, solution: Solution, weighting: Noise | None, third: int
) -> HeldOut | None:
    """A model's error on a third of the data, when it is fitted to the other two.

    None if those do not determine the model, as when they lack the only step.
    """
    structure, out = solution.structure, np.arange(len(problem.y)) * 3 // len(problem.y) == third
    k = sum(path.size for path in structure.paths) + structure.gains
    if not k or np.sum(~out) < 2 * len(solution.jacobian):
        return None
    # Offsets and starts are fitted to all rows, so only the paths' directions count.
    levels = orthonormal(solution.jacobian[k:])
    paths = orthonormal(solution.jacobian[:k] - solution.jacobian[:k] @ levels.T @ levels)
    rest = orthonormal(solution.jacobian[k:, ~out])
    kept = paths[:, ~out] - paths[:, ~out] @ rest.T @ rest
    shares = np.linalg.eigvalsh(kept @ kept.T)
    if not shares.size or shares[0] < 0.02:
        return None
    others = problem.rows(~out)
    noise = weighting and others.noise_like(weighting)
    refitted = refine(others, structure, noise, rough=True)
    errors = problem.levelled(refitted, others.project(refitted, noise)[0])[1]
    seen = float(np.std(errors[~out]))
    growth = float(np.sqrt(1 + np.sum(1 / shares - 1) / out.sum()))
    return HeldOut(seen, rms_of(errors[out]), seen * growth)


def _predicts_better(problem: Regression, closest: Solution, likeliest: _Estimate) -> bool:
    """On data that neither saw. With no such data, only if it leaves too little to be drift."""
    pairs = []
    for third in range(3):
        own = held_out(problem, closest, None, third)
        other = own and held_out(problem, likeliest.solution, likeliest.weighting, third)
        pairs += [(own.unseen, other.unseen)] if own and other else []
    if not pairs:
        return bool(rms_of(closest.residual) < 0.15 * np.std(problem.y))
    return bool(np.subtract(*np.square(pairs).sum(axis=0)) < 0)


def _chosen(sifted: Sifted, likeliest: _Estimate, feedback: bool) -> tuple[_Estimate, float]:
    """The likeliest model or the best free run, and its error over the least that it could be.

    Where no form is right, the likelihood trades the slow response for the next reading. Under
    drift or feedback it is the free run that misleads.
    """
    problem, found, (structure, coefficients, *_) = sifted.problem, sifted.found, likeliest.solution
    if likeliest.noise.is_white and not structure.trend:
        return likeliest, 1.0
    errors = problem.levelled(structure._replace(trend=False), coefficients)[1]
    is_slight = rms_of(errors) < _SLIGHT * np.ptp(problem.y)
    closest = _closest(problem, found)
    if is_wrong := likeliest.checks.form_is_wrong and not is_slight:
        other = by_free_run(problem, sifted.choices, found)
        slow, slow_before = (slow_paths(each.best, problem.duration) for each in (other, found))
        if _FREE_RUN_SLACK * other.best.rms < rms_of(closest.residual) and slow <= slow_before:
            found, closest = other, _closest(problem, other)
    least = max(rms_of(closest.residual), np.sqrt(problem.floor))
    slack = rms_of(errors) / least
    if slack <= _FREE_RUN_SLACK or (
        feedback and not is_slight and least > 0.05 * np.std(problem.y)
    ):
        return likeliest, slack
    paths = zip(closest.structure.paths, structure.paths, strict=True)
    if is_slight and any(own.slowest > problem.duration / 2 > was.slowest for own, was in paths):
        return likeliest, slack  # a lag that only stands in for the drift
    if not (is_slight or (is_wrong and _predicts_better(problem, closest, likeliest))):
        return likeliest, slack
    noise, variance = restricted_noise(problem, closest.jacobian, closest.residual, likeliest.noise)
    return _Estimate(found, closest, None, noise, variance, checks_of(problem, closest, noise)), 1.0


def finish(sifted: Sifted, curve: tuple[Bend, np.ndarray] | None = None) -> OutputFit:
    """A `curve` comes with the run's derivatives by its shape."""
    problem, whole = sifted.problem, sifted.whole
    likeliest = _likeliest(problem, sifted.found)
    solution = likeliest.solution
    feedback = _feedback(sifted, solution.coefficients @ whole.regressors(solution.structure))
    chosen, slack = _chosen(sifted, likeliest, bool(feedback))
    found, solution, weighting, noise, variance, checks = chosen

    bend, by_shape = curve or (None, solution.jacobian[:0])
    jacobian, prior = np.vstack([solution.jacobian, by_shape]), bend.prior if bend else np.eye(0)
    quantum = sifted.readings.quantum
    covariance = covariance_of(problem, jacobian, solution.residual, noise, quantum, prior)
    spans = Spans(problem, solution, weighting, covariance)

    structure = solution.structure._replace(trend=False)
    coefficients, errors = problem.levelled(structure, solution.coefficients)
    if solution.structure.trend:  # the plant's drift must stand for it too
        noise = problem.noise(errors)
        variance = deviance(noise, errors, problem.floor)[1]
    run = coefficients @ whole.regressors(structure)
    return OutputFit(
        sifted=sifted._replace(found=found),
        structure=structure,
        coefficients=coefficients,
        covariance=covariance,
        spans={j: spans.of(j, found.rivals[j]) for j in structure.driven},
        noise=np.sqrt(variance),
        drift=np.sqrt(variance * noise.ratio),
        drift_time=noise.time,
        run=bend.after(run) if bend else run,
        bend=bend,
        solution=solution,
        slack=slack,
        feedback=feedback,
        weighting=weighting,
        checks=checks,
        held_out=held_out(problem, solution, weighting, 2),
    )
