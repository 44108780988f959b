"""One structure fitted and scored, and the choice among several."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cstr_jax.identification.estimation.drift_likelihood import Noise, deviance
from cstr_jax.identification.estimation.forms import Path
from cstr_jax.identification.estimation.least_squares import Descent, Point
from cstr_jax.identification.estimation.regression import Regression, Structure, rms_of

CLEAR = 20.0  # a difference in score that chance does not make


class Trial(NamedTuple):
    """`closest` has the best free run, and `rms` is its error.

    A trial with a `worth` is scored by that error alone, as if of so many independent readings.
    """

    closest: Structure
    likeliest: Structure
    noise: Noise
    rms: float
    score: float
    worth: float = 0.0


def scored(
    problem: Regression, structure: Structure, residual: np.ndarray, near: Noise | None
) -> tuple[Noise, float]:
    """The noise that fits the residual, and the Bayesian information criterion."""
    noise = problem.noise(residual, near)
    count = problem.unknowns(structure)
    ties = 4 * sum(path.form == "underdamped" for path in structure.paths)  # two lags win a tie
    value = deviance(noise, residual, problem.floor)[0]
    return noise, value + ties + count * np.log(len(problem.y))


def by_its_error(problem: Regression, base: Trial, structure: Structure, rms: float) -> Trial:
    misfit = base.worth * np.log(max(rms**2, problem.floor))
    score = misfit + problem.unknowns(structure) * np.log(base.worth)
    return Trial(structure, structure, base.noise, rms, score, base.worth)


def _elsewhere(descent: Descent, point: Point, starts: list[Structure], j: int) -> Point:
    """Two poles have many local optima, and fast ones have one for each row of dead time."""
    step = descent.problem.step
    for start in starts:
        point = min(point, descent.refine(start, rough=True), key=lambda each: each.cost)
    path = point.structure.paths[j]
    for way in (-1, 1) * (path.lag < 3 * step):
        start = point.structure.having(j, path._replace(delay=path.delay + 0.8 * way * step))
        point = min(point, descent.refine(start, rough=True), key=lambda each: each.cost)
    return point


def attempt(problem: Regression, base: Trial, j: int | None, paths: Sequence[Path] = ()) -> Trial:
    """Fit path `j` from the best of `paths`, or polish all paths together."""
    closest, starts = [base.closest], [base.likeliest]
    if j is not None:
        closest = [base.closest.having(j, path) for path in paths]
    varied = base.closest.driven if j is None else [j]
    if not varied:
        residual = problem.project(base.closest, None)[1]
        if base.worth:
            return by_its_error(problem, base, base.closest, rms_of(residual))
        noise, score = scored(problem, base.closest, residual, None)
        return Trial(base.closest, base.closest, noise, rms_of(residual), score)
    plain = Descent(problem, closest[0], None, varied)
    closest.sort(key=lambda each: plain.at(each).cost)
    nearest = plain.refine(closest[0], rough=True)
    if j is not None and paths[0].damping:
        nearest = _elsewhere(plain, nearest, closest[1:3] if paths[0].coefficients > 1 else [], j)
    if base.worth:
        return by_its_error(problem, base, nearest.structure, rms_of(nearest.errors))
    likeliest = nearest.structure
    noise, score = scored(problem, likeliest, nearest.errors, base.noise)
    if not noise.is_white:
        if j is not None:  # feedback and drift mislead the free run, so the likelihood picks again
            others = closest[:8] if paths[0].damping or noise.ratio < 3 else closest
            starts = [base.likeliest.having(j, s.paths[j]) for s in (likeliest, *others)]
        for _ in range(3):
            weighted, before = Descent(problem, starts[0], noise, varied), score
            start = min(starts, key=lambda each: weighted.at(each).cost)
            starts = [likeliest := weighted.refine(start, rough=True).structure]
            noise, score = scored(problem, likeliest, problem.project(likeliest, noise)[1], noise)
            if before - score < 10:
                break
        again = likeliest if j is None else nearest.structure.having(j, likeliest.paths[j])
        if plain.at(again).cost < nearest.cost:
            nearest = plain.refine(again, rough=True)
    return Trial(nearest.structure, likeliest, noise, rms_of(nearest.errors), score)


def retried(problem: Regression, trial: Trial, **changes: bool) -> Trial:
    """The same forms on other readings, or with another start or trend."""
    closest, likeliest = (each._replace(**changes) for each in trial[:2])  # type: ignore
    return attempt(problem, trial._replace(closest=closest, likeliest=likeliest), None)


def slow_paths(trial: Trial, duration: float) -> int:
    return sum(2 * path.slowest > duration for path in trial.likeliest.paths)


def merit(trial: Trial, duration: float) -> float:
    """The score, with a handicap for what a test can hardly show."""
    paths = trial.likeliest.paths
    # An output rarely integrates one input and settles under another.
    kinds = {path.form == "integrating" for path in paths if path.size and path.lag < duration}
    return trial.score + 8 * slow_paths(trial, duration) + 20 * (len(kinds) > 1)


def choose(trials: Sequence[Trial], duration: float) -> Trial:
    """The best merit, unless that rests on motions too slow for the record to show.

    Those can mimic any smooth misfit, so they must beat the other forms by far.
    """
    ranked = sorted(trials, key=lambda trial: merit(trial, duration))
    for trial in ranked:
        shown = all(path.shown_in(duration) for path in trial.likeliest.paths)
        as_driven = bool(trial.likeliest.driven) >= bool(ranked[0].likeliest.driven)
        if shown and as_driven and trial.rms <= 3 * ranked[0].rms:
            return trial
    return ranked[0]
