"""The choice of each path's form, and of whether the recording starts at rest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from cstr_jax.identification.estimation.forms import FORMS, Path, seeds
from cstr_jax.identification.estimation.noise import Noise, deviance
from cstr_jax.identification.estimation.regression import Record, Regression, Structure

_MOST_ROWS = 4000


class Candidate(NamedTuple):
    """A `form` for each input, and the least `rms` error of its free run.

    `score` is the Bayesian information criterion with correlated residuals, less that of the
    best candidate: lower is better, and under about 6 is no clear difference.
    """

    form: tuple[str, ...]
    free_start: bool
    rms: float
    score: float


class Trial(NamedTuple):
    closest: Structure  # the best free run
    likeliest: Structure
    noise: Noise
    rms: float
    score: float


def _likeliest(problem: Regression, structure: Structure, noise: Noise, only: int | None) -> tuple:
    for _ in range(4):
        structure, before = problem.refine(structure, noise, only), noise
        residual = problem.residual(structure, noise)
        noise = problem.noise(residual, noise)
        value = deviance(noise, residual, problem.floor)[0]
        if deviance(before, residual, problem.floor)[0] - value < 1:
            break
    count = sum(path.size for path in structure.paths) + problem.columns(structure).shape[1]
    return structure, noise, value + count * np.log(len(problem.y))


def _try(problem: Regression, base: Trial, j: int | None, paths: Sequence[Path] = ()) -> Trial:
    """Fit path `j` from the best of `paths`, or polish all paths together."""
    closest, likeliest = base.closest, base.likeliest
    if j is not None:
        ranked = sorted(paths, key=lambda path: problem.cost(base.closest.having(j, path), None))
        closest = problem.refine(closest.having(j, ranked[0]), None, j)
        # Feedback and drift mislead the free run, so the likelihood picks its own start.
        starts = [likeliest.having(j, path) for path in (closest.paths[j], *ranked[:40])]
        likeliest = min(starts, key=lambda each: problem.cost(each, base.noise))
    else:
        closest = problem.refine(closest, None)
    noise = problem.noise(problem.residual(closest, None))
    likeliest, noise, score = _likeliest(problem, likeliest, noise, j)
    if problem.cost(likeliest, None) < problem.cost(closest, None):
        closest = problem.refine(likeliest, None, j)
    return Trial(closest, likeliest, noise, problem.rms(closest, None), score)


def _echo(record: Record, j: int) -> float:
    """The delay at which the output's changes best match the input's."""
    grid, step = np.linspace(0, record.t[-1], len(record.t), retstep=True)
    moves = record.moves[j]
    u = moves.levels[np.searchsorted(moves.times, grid, side="right") - 1]
    size = next_fast_len(2 * len(grid))
    du, dy = (rfft(np.diff(each), size) for each in (u, np.interp(grid, record.t, record.y)))
    return float(step * np.argmax(np.abs(irfft(dy * du.conj(), size)[: len(grid) // 2 + 1])))


def _thinned(whole: Regression) -> Regression:
    """Runs of neighbouring rows from all over a long record: they show fast and slow motions."""
    stride = -(-len(whole.y) // _MOST_ROWS)
    return Regression([r.rows(np.arange(len(r.t)) // 10 % stride == 0) for r in whole.records])


def search(
    whole: Regression, forms: Sequence[str | None], starts: Sequence[bool]
) -> tuple[Trial, tuple[Candidate, ...]]:
    """The best structure, one path at a time, and all that were tried. None leaves a form open."""
    problem, inputs = _thinned(whole), range(len(forms))
    lags = np.geomspace(problem.step, problem.duration / 2, 7)
    spread = np.geomspace(1.5 * problem.step, problem.duration / 2, 10)
    longest = max(whole.records, key=lambda record: len(record.t))
    delays = [np.array([0, *spread, _echo(longest, j)]) for j in inputs]
    grids = [seeds("first_order", delays[j], lags, Path("none"))[0] for j in inputs]
    tried: list[Trial] = []
    finalists = []
    for free_start in starts:
        empty = Structure((Path("none"),) * len(forms), free_start)
        best = Trial(empty, empty, problem.noise(problem.residual(empty, None)), np.inf, np.inf)
        wanted = [j for j in inputs if forms[j] != "none"]
        for j in wanted * min(len(wanted), 2):
            best = _try(problem, best, j, grids[j])
        if len(wanted) != 1:
            best = _try(problem, best, None)
        first = best
        for j in wanted * min(len(wanted), 2):
            trials = []
            for form in FORMS if forms[j] is None else (str(forms[j]),):
                if form == "first_order" and len(wanted) == 1:
                    trials.append(first)
                    continue
                variants = seeds(form, delays[j], lags, first.likeliest.paths[j])
                for paths in variants:
                    held = best.likeliest.paths[j]
                    if (held.form, held.size) == (form, paths[0].size):
                        paths = [*paths, held, best.closest.paths[j]]
                    trials.append(_try(problem, best, j, paths))
            best = min(trials, key=lambda trial: trial.score)
            if len(wanted) > 1:
                best = _try(problem, best, None)
            tried += [t for t in trials if _obeys(t, forms)]
        finalists.append(best)
    best = min(finalists, key=lambda trial: trial.score)
    return best, _table([*tried, *finalists], best.score)


def _names(trial: Trial) -> tuple[str, ...]:
    return tuple(path.form for path in trial.likeliest.paths)


def _obeys(trial: Trial, forms: Sequence[str | None]) -> bool:
    return all(form in (None, name) for form, name in zip(forms, _names(trial), strict=True))


def _table(trials: Sequence[Trial], least: float) -> tuple[Candidate, ...]:
    """Each combination of forms once, the best first."""
    table: dict[tuple[str, ...], Candidate] = {}
    for trial in sorted(trials, key=lambda trial: trial.score):
        row = Candidate(_names(trial), trial.closest.free_start, trial.rms, trial.score - least)
        table.setdefault(row.form, row)
    return tuple(table.values())
