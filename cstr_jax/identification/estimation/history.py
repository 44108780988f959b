"""The inputs' true course, as one output shows it.

Values that look like fault codes are bridged, and the record is broken at gaps that may hide
moves. Each is undone where the model then fits as well.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from cstr_jax.identification.estimation.form_choice import (
    Choices,
    Found,
    revised,
    rough_score,
    search,
    thinned,
)
from cstr_jax.identification.estimation.held_response import moves_of
from cstr_jax.identification.estimation.input_faults import (
    Break,
    bridged,
    follows,
    suspected_breaks,
    suspected_codes,
)
from cstr_jax.identification.estimation.logged_rows import smoothed
from cstr_jax.identification.estimation.regression import Grain, Record, Regression, Structure
from cstr_jax.identification.estimation.structures import CLEAR, Trial, retried


class Series(NamedTuple):
    """One output in one recording.

    `before` is the inputs' value at rest, if it is known. `invalid` inputs are held already.
    """

    t: np.ndarray
    y: np.ndarray
    inputs: np.ndarray
    before: np.ndarray | None
    invalid: np.ndarray


class History(NamedTuple):
    """`codes` marks each recording's false inputs. `blind` gaps hide all of an input's moves."""

    series: Sequence[Series]
    grain: Grain
    codes: list[np.ndarray]
    breaks: tuple[Break, ...] = ()
    blind: tuple[Break, ...] = ()

    @property
    def inputs(self) -> list[np.ndarray]:
        return [bridged(one.inputs, c) for one, c in zip(self.series, self.codes, strict=True)]

    @property
    def known(self) -> np.ndarray:
        """The rows outside the breaks."""
        kept = [np.ones(len(one.t), bool) for one in self.series]
        for each in self.breaks:
            kept[each.recording][each.first : each.end] = False
        return np.concatenate(kept)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Each recording's part of values for all rows."""
        return np.split(values, np.cumsum([len(one.t) for one in self.series])[:-1])

    def whole(self) -> Regression:
        """Every row of every recording."""
        records = []
        for number, (one, inputs) in enumerate(zip(self.series, self.inputs, strict=True)):
            cuts = {0, len(one.t), *(b.end for b in self.breaks if b.recording == number)}
            for first, end in pairwise(sorted(cuts)):
                t, u = one.t[first:end] - one.t[first], inputs[first:end]
                origin = u[0] if first or one.before is None else one.before
                moves = tuple(moves_of(t, each) for each in (u - origin).T)
                records.append(Record(t, one.y[first:end], moves, origin, first > 0))
        return Regression(records, self.grain)


def after_dead_time(whole: Regression, structure: Structure) -> np.ndarray:
    """A resumed record's first readings answer moves that were not logged."""
    delay = max(0, *(path.delay for path in structure.paths))
    return np.concatenate([r.t >= r.resumed * min(delay, r.t[-1] / 2) for r in whole.records])


def _may_lead(history: History, trusted: np.ndarray, j: int) -> bool:
    """A log shows a move only in the row after it, when a fast output has already answered.

    That looks like a controller's answer to the output, and at the very start like an offset.
    """
    parts = zip(history.series, history.inputs, history.split(trusted), strict=True)
    if any(follows(inputs, j, smoothed(one.y, kept)) for one, inputs, kept in parts):
        return False
    return any(np.ptp(inputs[1:, j]) for inputs in history.inputs)


def _moving(history: History) -> list[bool]:
    inputs = zip(*(record.moves for record in history.whole().records), strict=True)
    return [any(each.levels.any() for each in moves) for moves in inputs]


def _codes_in(one: Series) -> np.ndarray:
    inputs = np.vstack([one.inputs[0] if one.before is None else one.before, one.inputs])
    return np.column_stack([*map(suspected_codes, inputs.T)])[1:]


def _wary(series: Sequence[Series], trusted: np.ndarray, floor: float, choices: Choices) -> History:
    """With every suspicion taken as true, unless a first look refutes it."""
    gaps = np.concatenate([np.diff(one.t) for one in series])
    step, inputs = float(np.median(gaps[gaps > 0])), range(series[0].inputs.shape[1])
    codes = list(map(_codes_in, series))
    history = History(series, Grain(step, floor, ()), codes)
    earliest = tuple(-step * _may_lead(history, trusted, j) for j in inputs)
    history = history._replace(grain=Grain(step, floor, earliest))
    if np.vstack(codes).mean() > 0.02:  # such as a heater that is often off
        trusting = history._replace(codes=[np.zeros_like(each) for each in codes])
        scores = [rough_score(each.whole().rows(trusted), choices) for each in (trusting, history)]
        history = trusting if scores[0] < scores[1] - CLEAR else history
    for number, (one, sound) in enumerate(zip(series, history.inputs, strict=True)):
        for each in suspected_breaks(
            number, one.t, one.y, sound, history.codes[number] | one.invalid
        ):
            broken = history._replace(breaks=(*history.breaks, each))
            hides_all = _moving(broken) != _moving(history)
            history = history._replace(blind=(*history.blind, each)) if hides_all else broken
    return history


def _groups_of_codes(history: History) -> Iterator[tuple[int, list[np.ndarray]]]:
    """Each input's suspects above its range, and then below. They stand or fall together."""
    sides = [np.sign(s.inputs - u) for s, u in zip(history.series, history.inputs, strict=True)]
    for j, side in product(range(sides[0].shape[1]), (1, -1)):
        group = [(each == side) & (np.arange(each.shape[1]) == j) for each in sides]
        if any(each.any() for each in group):
            yield j, group


def _refit(history: History, rows: np.ndarray, near: Trial) -> Trial:
    return retried(thinned(history.whole().rows(rows)), near)


def _mended(
    history: History, rows: np.ndarray, best: Trial, choices: Choices
) -> tuple[History, Trial]:
    """Without the breaks that the model does not need."""
    if history.breaks:
        rows = rows & after_dead_time(history.whole(), best.likeliest)
        best = _refit(history, rows, best)
    for each in history.breaks:
        joined = history._replace(breaks=tuple(other for other in history.breaks if other != each))
        trial = _refit(joined, rows, best)
        if trial.score < best.score or not best.likeliest.driven:
            history, best = joined, trial
    if history.breaks:  # the pieces may say too little to start from
        joined = history._replace(breaks=())
        trial = search(joined.whole().rows(rows), choices).best
        history, best = (joined, trial) if trial.score < best.score else (history, best)
    return history, best


def _believed(history: History, trusted: np.ndarray, best: Trial, choices: Choices) -> History:
    """Without the codes that the output answers."""
    for j, group in _groups_of_codes(history):
        bridging = history._replace(breaks=())
        codes = [each & ~part for each, part in zip(history.codes, group, strict=True)]
        believing = bridging._replace(codes=codes)
        if j in best.likeliest.driven:
            trial = _refit(believing, trusted, best)
        else:  # the suspects may be all that the test consisted of
            trial = search(believing.whole().rows(trusted), choices).best
        if trial.score < _refit(bridging, trusted, best).score + CLEAR:
            history = history._replace(codes=codes)

    def stands(each: Break) -> bool:
        rows, one = slice(each.first, each.end), history.series[each.recording]
        is_gap = np.isnan(one.y[rows]).all() or one.invalid[rows].any()
        return bool(is_gap or history.codes[each.recording][rows].any())

    breaks, blind = (tuple(filter(stands, group)) for group in (history.breaks, history.blind))
    return history._replace(breaks=breaks, blind=blind)


def settle_history(
    series: Sequence[Series], trusted: np.ndarray, floor: float, choices: Choices
) -> tuple[History, Found]:
    """The history, and the search under it on the `trusted` readings."""
    wary = _wary(series, trusted, floor, choices)
    found = search(wary.whole().rows(trusted & wary.known), choices)
    history, best = _mended(wary, trusted & wary.known, found.best, choices)
    history = _believed(history, trusted, best, choices)
    if history.breaks != wary.breaks or history.codes is not wary.codes:
        found = revised(history.whole().rows(trusted & history.known), choices, found)
    return history, found
