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
    chosen candidate: lower is better, and under about 6 is no clear difference.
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
    for _ in range(3):
        structure, before = problem.refine(structure, noise, only, rough=True), noise
        residual = problem.residual(structure, noise)
        noise = problem.noise(residual, noise)
        value = deviance(noise, residual, problem.floor)[0]
        if deviance(before, residual, problem.floor)[0] - value < 1:
            break
    count = sum(path.size for path in structure.paths) + problem.columns(structure).shape[1]
    value += 4 * sum(path.form == "underdamped" for path in structure.paths)  # two lags win a tie
    return structure, noise, value + count * np.log(len(problem.y))


def _try(problem: Regression, base: Trial, j: int | None, paths: Sequence[Path] = ()) -> Trial:
    """Fit path `j` from the best of `paths`, or polish all paths together."""
    closest, likeliest = base.closest, base.likeliest
    if j is not None:
        ranked = sorted(paths, key=lambda path: problem.cost(base.closest.having(j, path), None))
        closest = problem.refine(closest.having(j, ranked[0]), None, j, rough=True)
        # Feedback and drift mislead the free run, so the likelihood picks its own start.
        starts = [likeliest.having(j, path) for path in (closest.paths[j], *ranked[:25])]
        likeliest = min(starts, key=lambda each: problem.cost(each, base.noise))
    else:
        closest = problem.refine(closest, None, rough=True)
    noise = problem.noise(problem.residual(closest, None))
    likeliest, noise, score = _likeliest(problem, likeliest, noise, j)
    if problem.cost(likeliest, None) < problem.cost(closest, None):
        closest = problem.refine(likeliest, None, j, rough=True)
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


def _choose(trials: Sequence[Trial], duration: float) -> Trial:
    """The best score, unless that rests on motions too slow for the record to show.

    Those can mimic any smooth misfit, so they must beat the other forms by far.
    """

    def merit(trial: Trial) -> float:
        # A lag that outlasts the record, or an integrator, needs clear evidence.
        paths = trial.likeliest.paths
        slow = sum(path.form == "integrating" or 2 * path.lag > duration for path in paths)
        # An output rarely integrates one input and settles under another.
        kinds = {path.form == "integrating" for path in paths if path.size and path.lag < duration}
        return trial.score + 8 * slow + 20 * (len(kinds) > 1)

    ranked = sorted(trials, key=merit)
    driven = [any(path.size for path in trial.likeliest.paths) for trial in ranked]
    for trial, has_gain in zip(ranked, driven, strict=True):
        shown = all(path.shown_in(duration) for path in trial.likeliest.paths)
        if shown and has_gain >= driven[0] and trial.rms <= 3 * ranked[0].rms:
            return trial
    return ranked[0]


class _Search:
    def __init__(self, whole: Regression, forms: Sequence[str | None]) -> None:
        self.problem = problem = _thinned(whole)
        self.lags = np.geomspace(problem.step, problem.duration / 2, 7)
        spread = np.geomspace(1.5 * problem.step, problem.duration / 2, 10)
        longest = max(whole.records, key=lambda record: len(record.t))
        self.delays = [np.array([0, *spread, _echo(longest, j)]) for j in range(len(forms))]
        self.forms = forms
        self.wanted = [j for j, form in enumerate(forms) if form != "none"]
        self.tried: list[Trial] = []

    def first_order(self, free_start: bool) -> Trial:
        problem, empty = self.problem, Structure((Path("none"),) * len(self.forms), free_start)
        best = Trial(empty, empty, problem.noise(problem.residual(empty, None)), np.inf, np.inf)
        for j in self.wanted * min(len(self.wanted), 2):
            grid = seeds("first_order", self.delays[j], self.lags, Path("none"))[0]
            best = _try(problem, best, j, grid)
        return best if len(self.wanted) == 1 else _try(problem, best, None)

    def sweep(self, best: Trial, first: Trial) -> Trial:
        """Try every form on each path in turn, seeded from the `first`-order fit."""
        for j in self.wanted:
            trials = []
            for form in FORMS if self.forms[j] is None else (str(self.forms[j]),):
                for paths in seeds(form, self.delays[j], self.lags, first.likeliest.paths[j]):
                    held = best.likeliest.paths[j]
                    if (held.form, held.size) == (form, paths[0].size):
                        paths = [held, best.closest.paths[j]]
                    trials.append(_try(self.problem, best, j, paths))
            if len(self.wanted) > 1:  # the other paths have adapted to this one's last form
                trials.sort(key=lambda trial: trial.score)
                simple = [t for t in trials[2:] if t.likeliest.paths[j].size in (0, 2)][:2]
                trials += [_try(self.problem, trial, None) for trial in (*trials[:2], *simple)]
            best = _choose(trials, self.problem.duration)
            self.tried += [trial for trial in trials if _obeys(trial, self.forms)]
        return best


def search(
    whole: Regression, forms: Sequence[str | None], starts: Sequence[bool]
) -> tuple[Trial, tuple[Candidate, ...]]:
    """The best structure, one path at a time, and all that were tried. None leaves a form open."""
    state = _Search(whole, forms)
    firsts = {free_start: state.first_order(free_start) for free_start in starts}
    first = min(firsts.values(), key=lambda trial: trial.score)
    best = state.sweep(first, first)
    if first.closest.free_start and firsts[False].score < first.score + 100:
        # A free start can pass for the response to an early step, so rest gets its own search.
        best = _choose([best, state.sweep(firsts[False], firsts[False])], whole.duration)
    again = len(state.wanted) > 1
    if best.closest.free_start:  # a free start may only have made up for the first order's misfit
        other = best.likeliest._replace(free_start=False)
        flipped = _try(state.problem, best._replace(closest=other, likeliest=other), None)
        if flipped.score < best.score:
            best, again = flipped, True
    if again:
        best = state.sweep(best, firsts[best.closest.free_start])
    return best, _table(best, state.tried)


def _names(trial: Trial) -> tuple[str, ...]:
    return tuple(path.form for path in trial.likeliest.paths)


def _obeys(trial: Trial, forms: Sequence[str | None]) -> bool:
    return all(form in (None, name) for form, name in zip(forms, _names(trial), strict=True))


def _table(best: Trial, trials: Sequence[Trial]) -> tuple[Candidate, ...]:
    """Each combination of forms once: the chosen one, then the others by score."""
    table: dict[tuple[str, ...], Candidate] = {}
    for trial in (best, *sorted(trials, key=lambda trial: trial.score)):
        score = float(trial.score - best.score)
        row = Candidate(_names(trial), trial.closest.free_start, trial.rms, score)
        table.setdefault(row.form, row)
    return tuple(table.values())
