"""Why a file's time goes back: newest first, a wrap, rows out of order, or a logger's restart."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cstr_jax.identification.reading.axis import Axis
from cstr_jax.identification.reading.dates import DAY
from cstr_jax.identification.reading.layout import Table
from cstr_jax.identification.reading.time_zones import to_universal

_FEW = 3  # rows, or steps between rows


class Ordered(NamedTuple):
    """The rows that have a time, oldest first."""

    rows: np.ndarray
    times: np.ndarray


def in_order(
    table: Table, axes: list[Axis], rows: list[np.ndarray], timezone: str | None
) -> list[Ordered]:
    """For each signal, from its axis and its rows."""
    rows = [own[np.isfinite(axis.times[own])] for axis, own in zip(axes, rows, strict=True)]
    unwrapped = {}
    for key, axis in {id(axis): axis for axis in axes}.items():
        sharing = [own for other, own in zip(axes, rows, strict=True) if other is axis and own.size]
        unwrapped[key] = _unwrapped(axis, _stretches(sharing), table.notes)
    pairs = zip(axes, rows, strict=True)
    return [_sorted(table, unwrapped[id(axis)], own, timezone) for axis, own in pairs]


def _stretches(rows: list[np.ndarray]) -> list[np.ndarray]:
    """Signals whose rows mingle run on one clock. A file that goes tag by tag starts it again."""
    found: list[np.ndarray] = []
    for own in sorted(rows, key=lambda own: own[0]):
        if found and own[0] <= found[-1][-1]:
            own = np.union1d(found.pop(), own)
        found.append(own)
    return found


def _unwrapped(axis: Axis, stretches: list[np.ndarray], notes: list[str]) -> Axis:
    for period in axis.periods:
        turns = [_turns(axis, axis.times[rows], period) for rows in stretches]
        counted = [each for each in turns if each is not None]
        if len(counted) < len(turns) or not any(each.any() for each in counted):
            continue
        runs = [axis.times[r] + period * each for r, each in zip(stretches, counted, strict=True)]
        times = axis.times.copy()
        for rows, run in zip(stretches, runs, strict=True):
            behind = 0 if axis.dated else np.round((runs[0].min() - run.min()) / period)
            times[rows] = np.round(run + behind * period, 9)
        if axis.stamped and period == DAY:
            notes.append("The times pass midnight with no change of date, and were counted on.")
        else:
            length = f"{period:.10g} {axis.unit}".strip()
            notes.append(f"The time wraps around after {length}, and was counted on.")
        return replace(axis, times=times)
    return axis


def _turns(axis: Axis, times: np.ndarray, period: float) -> np.ndarray | None:
    """How often the time has wrapped at each row, or None if this period does not explain it.

    A wrap leaves an ordinary step once the period is added. Only a time of day may leave a gap.
    """
    steps = np.diff(times)
    if not (steps < 0).any():
        return np.zeros(len(times))
    least_period = 4 * np.median(np.abs(steps)) if axis.dated else np.ptp(times)
    if period < least_period:
        return None
    wraps = np.round(-steps / period)
    wraps[np.abs(wraps) > 1] = 0
    rest = steps + period * wraps
    direction = np.sign(np.sign(rest).sum())
    plain = np.abs(steps[(wraps == 0) & (steps != 0)])
    ordinary = np.abs(rest) <= _FEW * (np.quantile(plain, 0.9) if plain.size else 0)
    against = wraps * direction > 0
    if axis.stamped and not axis.dated and period == DAY:
        ordinary |= against & (np.abs(rest) < period / 4)
    elif not plain.size:
        return None
    if (against & ~ordinary).any():
        return None
    # A jump onward is a gap, unless it undoes a wrap: a late row, or noon on a 12-hour clock.
    wraps[~ordinary | ~against.any()] = 0
    if np.mean(np.sign(steps + period * wraps) == -direction) > 0.2:
        return None
    return np.r_[0, np.cumsum(wraps)]


def _sorted(table: Table, axis: Axis, rows: np.ndarray, timezone: str | None) -> Ordered:
    times = axis.times[rows]
    if np.sign(np.diff(times)).sum() < 0:
        table.notes.append("The newest row came first, so the order was reversed.")
        rows, times = rows[::-1], times[::-1]
    if axis.local and rows.size:
        times = to_universal(times, timezone)
    if 0 < (np.diff(times) < 0).sum() < len(rows) / 4:  # any more, and they are shuffled
        kept = _without_restarts(times, axis.dated, table.lines[rows])
        if not kept.all():
            table.notes.append(
                f"Skipped {(~kept).sum()} rows whose times do not belong among the others, "
                f"from line {table.lines[rows[~kept]].min()}."
            )
        rows, times = rows[kept], times[kept]
    if back := (np.diff(times) < 0).sum():
        table.notes.append(f"The time went back {back} times, so the rows were sorted.")
    order = np.argsort(times, kind="stable")
    return Ordered(rows[order], times[order])


def _without_restarts(times: np.ndarray, dated: bool, lines: np.ndarray) -> np.ndarray:
    """Which rows to keep. Those that are merely out of order fill a hole among the others.

    After a restart they do not: they run over time that is taken, or lie apart from the rest.
    A few such rows are dropped, and more are an error.
    """
    steps, kept, ranked = np.diff(times), np.ones(len(times), bool), np.sort(times)
    if not (steps > 0).any():
        return kept
    shortest, usual, longest = np.quantile(steps[steps > 0], [0.05, 0.5, 0.95])
    crowded = shortest / 2 if np.mean(steps == 0) < 0.05 and not dated else 0
    apart = max(365 * DAY, _FEW * longest) if dated else _FEW * longest

    def fills_a_hole(time: float) -> bool:
        at = int(np.searchsorted(ranked, time))
        gaps = np.diff(ranked[max(at - 1, 0) : at + 2])
        return bool(crowded <= gaps.min() and gaps.max() <= apart)

    ends = np.r_[0, np.flatnonzero(steps < 0) + 1, len(times)]
    for start, at, end in zip(ends, ends[1:-1], ends[2:], strict=False):
        before, after = times[start:at], times[at:end]
        if before[-1] - after[0] <= _FEW * usual and after[0] > times[0]:
            continue
        from_before = np.argsort(times[start:end], kind="stable") < len(before)
        mingled = (from_before[1:] != from_before[:-1]).sum() > 10
        ahead, behind = (before >= after[0]).sum(), (after <= before[-1]).sum()
        moved = slice(at - ahead, at) if ahead < behind else slice(at, at + behind)
        edges = (times[moved][0], times[moved][-1], before[-1], after[0])
        if not mingled and all(map(fills_a_hole, edges)):
            continue
        kept[moved] = False
        if min(ahead, behind) > _FEW or (~kept).sum() > _FEW + len(times) / 100:
            raise ValueError(
                f"The time starts again on line {lines[at]}, as when a logger restarts: put each "
                f"test in a file of its own, sort the rows, {'check timezone=, ' * dated}or give "
                "sample_time= to take the rows as they come."
            )
    return kept
