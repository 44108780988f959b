"""The choice of each path's form, and of whether the recording starts at rest."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.fft import irfft, rfft

from cstr_jax.identification.estimation.drift_likelihood import Noise
from cstr_jax.identification.estimation.forms import FORMS, Path, seeds
from cstr_jax.identification.estimation.regression import Record, Regression, Structure
from cstr_jax.identification.estimation.structures import (
    Trial,
    attempt,
    by_its_error,
    choose,
    merit,
    retried,
    slow_paths,
)

_MOST_ROWS = 4000
_FAR_BEHIND = 100.0  # in score
_LEAST_WORTH = 20.0  # readings


class Choices(NamedTuple):
    """Each path's form, or None to leave it open, and whether the start may be fitted."""

    forms: tuple[str | None, ...]
    free_start: bool
    integrators: bool = True


class Found(NamedTuple):
    """`rivals` has, for each path, the trials among which its form was chosen."""

    best: Trial
    rivals: dict[int, list[Trial]]
    tried: list[Trial]


def echo(record: Record, j: int) -> float:
    """The delay at which the output's changes best match the input's."""
    grid, step = np.linspace(0, record.t[-1], len(record.t), retstep=True)
    moves = record.moves[j]
    u = moves.levels[np.searchsorted(moves.times, grid, side="right") - 1]
    size = 1 << (2 * len(grid) - 1).bit_length()  # so that no lag wraps around
    du, dy = (rfft(np.diff(each), size) for each in (u, np.interp(grid, record.t, record.y)))
    return float(step * np.argmax(np.abs(irfft(dy * du.conj(), size)[: len(grid) // 2 + 1])))


def thinned(whole: Regression) -> Regression:
    """Runs of neighbouring rows from all over a long record: they show fast and slow motions."""
    stride = -(-len(whole.y) // _MOST_ROWS)
    return whole.rows(np.arange(len(whole.y)) // 10 % stride == 0) if stride > 1 else whole


class _Search:
    def __init__(self, problem: Regression, choices: Choices) -> None:
        self.problem, self.forms = problem, (forms := choices.forms)
        self.open = [form for form in FORMS if choices.integrators or form != "integrating"]
        self.lags = np.geomspace(problem.step, problem.duration / 2, 6)
        spread = np.geomspace(1.5 * problem.step, problem.duration / 2, 9)
        longest = max(problem.records, key=lambda record: len(record.t))
        self.delays = [
            np.unique([first, 0, *spread, max(echo(longest, j) - problem.step, 0)])
            for j, first in enumerate(problem.grain.earliest)
        ]
        self.wanted = [j for j, form in enumerate(forms) if form != "none"]
        self.tried: list[Trial] = []

    def first_order(self, free_start: bool) -> Trial:
        problem, empty = self.problem, Structure((Path("none"),) * len(self.forms), free_start)
        best = Trial(empty, empty, Noise(problem.gaps, 0, problem.step), np.inf, np.inf)
        for j in self.wanted * min(len(self.wanted), 2):
            grid = seeds("first_order", self.delays[j], self.lags, Path("none"))[0]
            best = attempt(problem, best, j, grid)
        return best if len(self.wanted) == 1 else attempt(problem, best, None)

    def _starts(
        self, j: int, best: Trial, first: Trial, trials: list[Trial]
    ) -> Iterator[list[Path]]:
        """For each form of path j. Those with a zero also start from the `trials` so far."""
        held, near = best.likeliest.paths[j], _as_one_lag(first.likeliest.paths[j], self.lags[2])
        for form in self.open if self.forms[j] is None else (str(self.forms[j]),):
            for paths in seeds(form, self.delays[j], self.lags, near):
                if (held.form, held.size) == (form, paths[0].size):
                    paths = [held, best.closest.paths[j]]
                elif form == "with_zero":
                    paths += [t.likeliest.paths[j]._replace(form=form) for t in trials[2:]]
                yield paths

    def _rivals(self, j: int, best: Trial, first: Trial, earlier: list[Trial]) -> list[Trial]:
        """Forms that were far behind in an `earlier` sweep are not tried again."""
        trials: list[Trial] = []
        least = min((trial.score for trial in earlier), default=0)
        for paths in self._starts(j, best, first, trials):
            kind = (paths[0].form, paths[0].size)
            same = [
                t for t in earlier if (t.likeliest.paths[j].form, t.likeliest.paths[j].size) == kind
            ]
            is_held = paths[0] is best.likeliest.paths[j]
            if same and not is_held:
                if min(trial.score for trial in same) > least + _FAR_BEHIND and paths[0].size:
                    continue
                paths = [*paths[::4], *(each.paths[j] for t in same for each in t[:2])]
            if is_held and best is first and len(self.wanted) == 1:
                trials.append(best)
            else:
                trials.append(attempt(self.problem, best, j, paths))
        if len(self.wanted) > 1:  # the other paths have adapted to this one's last form
            trials.sort(key=lambda trial: trial.score)
            close = [t for t in trials[1:] if t.score < trials[0].score + _FAR_BEHIND]
            simple = [t for t in close if t.likeliest.paths[j].size in (0, 2)][:1]
            trials += [attempt(self.problem, trial, None) for trial in (trials[0], *simple)]
        return trials

    def sweep(self, best: Trial, first: Trial, earlier: Found | None = None) -> Found:
        """Try every form on each path in turn, seeded from the `first`-order fit."""
        rivals = {}
        for j in self.wanted:
            rivals[j] = self._rivals(j, best, first, earlier.rivals[j] if earlier else [])
            best = choose(rivals[j], self.problem.duration)
            self.tried += [trial for trial in rivals[j] if _obeys(trial, self.forms)]
        return Found(best, rivals, self.tried)


def _as_one_lag(path: Path, usual: float) -> Path:
    return Path("first_order", path.delay, path.lags or usual)


def _obeys(trial: Trial, forms: Sequence[str | None]) -> bool:
    paths = trial.likeliest.paths
    return all(form in (None, path.form) for form, path in zip(forms, paths, strict=True))


def _with_trend(state: _Search, found: Found) -> Found:
    """A steady drift passes for a very slow lag, unless it is offered as what it is."""
    problem, best = state.problem, found.best
    if best.noise.is_white and not slow_paths(best, problem.duration):
        return found
    settling = [
        t for t in state.tried if t.likeliest.driven and not slow_paths(t, problem.duration)
    ]
    if not settling:
        return found
    plain = min(settling, key=lambda trial: trial.score)
    moves = [np.count_nonzero(m.sizes) for record in problem.records for m in record.moves]
    settles = max(path.delay + 12 * path.slowest for path in plain.likeliest.paths)
    if max(moves) < 2 and settles > problem.duration:
        return found  # one slow step cannot tell them apart
    tried = [retried(problem, plain, trend=True, free_start=False)]
    tried += [retried(problem, plain, trend=True)] * plain.closest.free_start
    steady = min(tried, key=lambda trial: trial.score)
    if steady.score > min(best.score + 10, plain.score - 4) or steady.rms > 0.7 * plain.rms:
        return found
    other = state.sweep(steady, steady, found)
    return (
        other if merit(other.best, problem.duration) < merit(best, problem.duration) - 6 else found
    )


def _independent(residual: np.ndarray) -> float:
    """How many independent readings tell as much about a mean."""
    power = np.abs(rfft(residual - residual.mean(), 2 * len(residual))) ** 2
    memory = irfft(power)[: len(residual)]
    lasting = memory[: np.argmax(memory <= 0) or 1] / (memory[0] + 1e-300)
    return max(len(residual) / max(2 * float(lasting.sum()) - 1, 1), _LEAST_WORTH)


def by_free_run(whole: Regression, choices: Choices, found: Found) -> Found:
    """The search again, for a plant that has none of the forms."""
    problem, closest = thinned(whole), found.best.closest._replace(trend=False)
    worth, state = _independent(problem.project(closest, None)[1]), _Search(problem, choices)
    best = retried(problem, found.best._replace(closest=closest, worth=worth))
    earlier = {
        j: [by_its_error(problem, best, each.closest, each.rms) for each in trials]
        for j, trials in found.rivals.items()
    }
    found = state.sweep(best, best, found._replace(rivals=earlier))
    return found._replace(best=retried(problem, found.best), tried=found.tried or [best])


def _is_quiet_at_first(problem: Regression) -> bool:
    """Whether the readings before a few steps leave it open that the plant was at rest."""
    record = problem.records[0]
    times = np.concatenate([each.times[each.sizes != 0] for each in record.moves])
    before = record.y[record.t <= times.min(initial=np.inf)]
    return len(times) <= 12 and (not before.size or np.ptp(before) < 0.2 * np.ptp(record.y))


def search(whole: Regression, choices: Choices, earlier: Found | None = None) -> Found:
    """The best structure, one path at a time. One for `earlier` readings shortens a long search."""
    problem = thinned(whole)
    state = _Search(problem, choices)
    if not state.wanted:
        empty = state.first_order(False)
        return Found(empty, {}, [empty])
    if earlier and len(state.wanted) > 1 and earlier.best.likeliest.driven == state.wanted:
        best = retried(problem, earlier.best)
        return state.sweep(best, best, earlier)
    starts = (False, True)[: 1 + (choices.free_start and len(state.wanted) == 1)]
    firsts = {free_start: state.first_order(free_start) for free_start in starts}
    first = min(firsts.values(), key=lambda trial: trial.score)
    found = state.sweep(first, first)
    again = len(state.wanted) > 1
    if choices.free_start:
        # A free start can pass for an early step's response, or make up for a poor form.
        free_start = not found.best.closest.free_start
        other = retried(problem, found.best, free_start=free_start)
        if other.score < found.best.score:
            found, again = found._replace(best=other), True
        elif not (free_start or again) and (
            firsts[False].score < first.score + _FAR_BEHIND or _is_quiet_at_first(problem)
        ):
            at_rest = state.sweep(firsts[False], firsts[False])
            if choose([found.best, at_rest.best], problem.duration) is at_rest.best:
                found = at_rest
    if again:
        found = state.sweep(found.best, firsts.get(found.best.closest.free_start, first), found)
    return _with_trend(state, found)


def revised(whole: Regression, choices: Choices, earlier: Found) -> Found:
    """The search on slightly other data. It stands if its forms fit them about as well."""
    problem, best = thinned(whole), earlier.best
    if best.closest.driven and abs(problem.rms(best.closest, None) - best.rms) <= 0.02 * best.rms:
        return earlier
    if (
        best.closest.driven
        and 0.75 < (again := retried(problem, best)).rms / (best.rms + 1e-300) < 1.15
    ):
        return earlier._replace(best=again._replace(score=best.score))
    return search(whole, choices, earlier)


def rough_score(whole: Regression, choices: Choices) -> float:
    """That of first-order paths, which take a fraction of a search."""
    return _Search(thinned(whole), choices).first_order(choices.free_start).score
