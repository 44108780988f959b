"""Which of one output's readings to believe.

Whatever looks suspect is set aside, a model is fitted to the rest, and all that agrees with that
model is taken back. So a reading is false only if it both looks wrong and is far from the fit.

A spike, burst or fault code stays out if it comes or goes with a jump and is 4.5 standard
deviations from the fit. Rows that repeat or interpolate readings always stay out, unless they are
only rounded. A standstill stays out if the readings are otherwise noisy, or if it pulls the model
from all others.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from cstr_jax.identification.estimation.form_choice import Choices, Found, revised, search, thinned
from cstr_jax.identification.estimation.history import (
    History,
    Series,
    after_dead_time,
    settle_history,
)
from cstr_jax.identification.estimation.least_squares import refine
from cstr_jax.identification.estimation.logged_rows import (
    Readings,
    readings_of,
    runs_of,
    smoothed,
    spikes,
    together,
)
from cstr_jax.identification.estimation.regression import Regression, Structure, rms_of
from cstr_jax.identification.estimation.structures import CLEAR, scored
from cstr_jax.identification.valid_ranges import latest_rows

_FAR = 4.5  # standard deviations


class Sifted(NamedTuple):
    """`whole` has every row, and `problem` those that are `used`. Masks span all recordings."""

    history: History
    whole: Regression
    problem: Regression
    choices: Choices
    found: Found
    readings: Readings
    used: np.ndarray
    false: np.ndarray


def soon_after_moves(whole: Regression, structure: Structure, rows: int) -> tuple[np.ndarray, int]:
    """Rows in which a response that the model lacks could show, and how many moves there are."""
    soon, counts = [], np.zeros(len(structure.paths), int)
    for record in whole.records:
        soon.append(np.zeros(len(record.t), bool))
        for j, (moves, path) in enumerate(zip(record.moves, structure.paths, strict=True)):
            sizes = np.abs(moves.sizes)
            times = np.append(-np.inf, moves.times[sizes > 0.2 * sizes.max()])
            since = record.t - times[np.searchsorted(times, record.t, side="right") - 1]
            reach = path.delay + 4 * path.lag + rows * whole.step if path.size else whole.duration
            soon[-1] |= since <= reach
            counts[j] += len(times) - 1
    return np.concatenate(soon), int(counts.min())


def _abrupt(y: np.ndarray, away: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Whether each stretch of marked readings begins, ends or moves with a jump.

    A fault does. A real motion that the model misses is smooth.
    """
    kinks = maximum_filter1d(np.abs(np.diff(np.pad(y, 1, "reflect"), 2)), 3)
    firsts, lengths = runs_of(marked)
    jump, size = (np.maximum.reduceat(each, firsts) for each in (kinks, away))
    return np.repeat(jump > 0.5 * size, lengths)


class _Verdicts(NamedTuple):
    """What was `found` on the `rows`, and the readings that it shows to be `false`."""

    found: Found
    rows: np.ndarray
    false: np.ndarray


class _Sieve:
    def __init__(self, history: History, readings: Readings, choices: Choices) -> None:
        self.whole, self.readings, self.choices = history.whole(), readings, choices
        self.fresh = readings.fresh & history.known
        self.spread = float(np.ptp(self.whole.y[self.fresh & ~readings.spiky]))

    def _run(self, rows: np.ndarray, structure: Structure) -> np.ndarray:
        return self.whole.rows(rows).project(structure, None)[0] @ self.whole.regressors(structure)

    def without_stuck(self, rows: np.ndarray, found: Found) -> Found | None:
        """The fit without the stuck readings, if they pull the model away from all others."""
        others, best = rows & ~self.readings.stuck, found.best
        if not 12 <= others.sum() < rows.sum():
            return None
        problem, rest = self.whole.rows(rows), self.whole.rows(others)
        coefficients, residual = problem.project(best.closest, None)
        if np.mean(residual**2) < max(0.6 * np.mean(np.diff(residual) ** 2), 1.5 * rest.floor):
            return None  # nothing but noise is left
        pulled = rms_of(rest.levelled(best.closest, coefficients)[1])
        if rest.rms(refine(rest, best.closest, None, rough=True), None) > 0.9 * pulled:
            return None
        without, few = search(rest, self.choices, found), thinned(rest)
        gains = problem.project(best.likeliest, problem.noise_like(best.noise))[0]
        score = scored(few, best.likeliest, few.levelled(best.likeliest, gains)[1], None)[1]
        is_clear = without.best.score < score - CLEAR and without.best.rms < 0.8 * pulled
        return without if without.best.likeliest.driven and is_clear else None

    def verdicts(self, found: Found, rows: np.ndarray, stuck: np.ndarray) -> _Verdicts:
        """False are the suspects and the lone readings that are far from the fit and its drift."""
        readings, run = self.readings, self._run(rows, found.best.closest)
        residual, spiky, level = self.whole.y - run, readings.spiky.copy(), np.zeros(len(run))
        spiky[rows] |= spikes(residual[rows], max(readings.quantum, 1e-3 * self.spread))
        calm = rows & ~(spiky & ~readings.spiky)
        level[calm] = median_filter(residual[calm], 11, mode="mirror")
        away = np.nan_to_num(np.abs(residual - smoothed(level, calm)))
        usual = np.quantile(np.abs(np.diff(residual[calm])), 0.8) / 1.81  # as for white noise
        usual = max(usual, 0.3 * readings.quantum, 5e-4 * self.spread)
        alone = away > 3 * np.maximum(np.roll(away, 1), np.roll(away, -1))
        # Several rows together may be a real upset, if it is no larger than the other errors.
        allowed = _FAR * usual + 2 * rms_of(level[calm]) * ~alone
        # Where the model moves fast, a small error in its timing leaves a large one in its value.
        haste = maximum_filter1d(np.abs(np.diff(run, prepend=run[0])), 3)
        allowed += 0.5 * haste * ~readings.pegged + 1.5 * readings.slack * ~readings.fresh
        far = away > allowed
        # A sensor that was not following is wrong wherever it shows that value.
        for value in np.unique(self.whole.y[stuck]):
            same = stuck & (self.whole.y == value)
            far[same] = rms_of(away[same]) > usual + 0.5 * readings.quantum
        jumped = far & readings.fresh & (alone | spiky)
        jumped[readings.fresh] &= _abrupt(
            *(v[readings.fresh] for v in (self.whole.y, away, jumped))
        )
        row = np.arange(len(run))
        age = self.whole.step * (row - np.maximum(latest_rows(readings.fresh), 0))
        overdue = readings.stuck | readings.pegged | (age > readings.update)
        return _Verdicts(found, rows, jumped | far & overdue)

    def _charge(self, verdicts: _Verdicts) -> float:
        """The score, with each false reading at the cost of one on the limit."""
        best, rows = verdicts.found.best, self.fresh & ~verdicts.false
        problem = self.whole.rows(rows)
        residual = problem.project(best.likeliest, problem.noise_like(best.noise))[1]
        score = scored(problem, best.likeliest, residual, best.noise)[1]
        return score * self.fresh.sum() / rows.sum() + _FAR**2 * np.sum(self.fresh & ~rows)

    def appealed(self, first: _Verdicts, stuck: np.ndarray) -> _Verdicts:
        """An overshoot, an inverse response or the answer to a pulse can look like a spike."""
        soon, moves = soon_after_moves(self.whole, first.found.best.likeliest, 15)
        sound, appeal = self.fresh & ~first.false, self.fresh & first.false & soon & ~stuck
        errors = (self.whole.y - self._run(first.rows, first.found.best.closest)) ** 2
        if appeal.sum() < 0.2 * moves or errors[appeal].sum() <= 0.03 * errors[sound].sum():
            return first
        found = search(self.whole.rows(sound | appeal), self.choices, first.found)
        return min(first, self.verdicts(found, sound | appeal, stuck), key=self._charge)


def sift(series: Sequence[Series], choices: Choices) -> Sifted:
    readings = together([readings_of(one.t, one.y) for one in series])
    trusted = readings.fresh & ~readings.spiky
    spread = np.ptp(np.concatenate([one.y for one in series])[trusted])
    # The first term keeps rounding errors from choosing a form.
    floor = max((1e-5 * spread) ** 2, readings.quantum**2 / 12, 1e-200)
    history, found = settle_history(series, trusted, floor, choices)
    sieve = _Sieve(history, readings, choices)
    rows, stuck = trusted & history.known, np.zeros(len(trusted), bool)
    if without := sieve.without_stuck(rows, found):
        found, rows, stuck = without, rows & ~readings.stuck, readings.stuck
    verdicts = sieve.appealed(sieve.verdicts(found, rows, stuck), stuck)
    whole, false = sieve.whole, verdicts.false & history.known
    used = sieve.fresh & ~false & after_dead_time(whole, verdicts.found.best.likeliest)
    problem = whole.rows(used)
    found = revised(problem, choices, verdicts.found)
    return Sifted(history, whole, problem, choices, found, readings, used, false)
