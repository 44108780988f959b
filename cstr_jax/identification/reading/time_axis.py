"""Which columns hold the time of each signal, and what they say."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cstr_jax.identification.reading.axis import SECONDS, Axis
from cstr_jax.identification.reading.cells import is_value, listed, plain, require_computed
from cstr_jax.identification.reading.columns import Source
from cstr_jax.identification.reading.date_parts import (
    Parts,
    found_parts,
    given_parts,
    is_only_a_date,
    joined,
    unpacked,
)
from cstr_jax.identification.reading.dates import DAY
from cstr_jax.identification.reading.layout import Table
from cstr_jax.identification.reading.stamps import read_stamps

_UNITS = {
    "ns": "ns|nanos|nanoseconds?",
    "us": "us|μs|usecs?|micros|microseconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "s": "s|secs?|seconds?|sek|sekunden",
    "min": "mins?|minutes?|minuten",
    "h": "h|hrs?|hours?|stunden",
    "d": "d|days?",
}
_NAME = re.compile(
    r"(elapsed|relative|rel|unix|epoch|date|local|utc|run|sim|up)? ?"
    r"(t|time|time ?stamp|date|elapsed|epoch|zeit|zeitstempel|temps|tiempo|tempo|tid|tijd|czas"
    r"|время|时间|時間|(?:milli|micro)?sec(?:ond)?s|minutes|hours|millis|micros|hhmm(?:ss)?)"
    r"(?<!^t(?=s$)) ?"  # Ts is a sample time
    rf"({'|'.join(_UNITS.values())}|utc|gmt|hhmm(?:ss)?|of (?:the )?day|since midnight)?"
)
_COUNTER_BITS = (15, 16, 24, 29, 30, 31, 32)
_SPREADSHEET_1970 = 25569  # in its days


class TimeOptions(NamedTuple):
    columns: list[str | int]
    sample_time: float | None
    unit: str | None
    day_first: bool | None
    timezone: str | None


def read_axes(table: Table, sources: list[Source], options: TimeOptions) -> list[Axis]:
    """One for each source, all in one unit. Sources that share their columns share the object."""
    if options.sample_time is not None:
        return [_even_axis(table, source, options.sample_time, options.unit) for source in sources]
    groups = _groups(table, sources, options.columns)
    read = {_first(parts): parts for parts in groups}
    axes = {j: _read_axis(table, parts, options) for j, parts in read.items()}
    unit = next((axis.unit for axis in axes.values() if axis.unit), "")
    for j, axis in axes.items():
        if axis.stamped != axes[_first(groups[0])].stamped:
            raise ValueError("Some signals have clock times and some counts: choose with time=.")
        if axis.unit not in ("", unit):
            scale = SECONDS[axis.unit] / SECONDS[unit]
            periods = tuple(period * scale for period in axis.periods)
            axes[j] = replace(axis, times=axis.times * scale, unit=unit, periods=periods)
    return [axes[_first(parts)] for parts in groups]


def _first(parts: Parts) -> int:
    return min(parts.values())


def _words(label: str) -> list[str]:
    return re.findall(r"[^\W_]+", plain(label))


def _groups(table: Table, sources: list[Source], given: list[str | int]) -> list[Parts]:
    """The columns that hold the time of each source."""
    found = _time_columns(table, {source.column for source in sources})
    if len(given) > 1:
        return [given_parts(table, [table.find(key) for key in given])] * len(sources)
    if given:
        j = table.find(given[0])
        with_partners = (parts for parts in found if j in parts.values() and table.holds_stamps(j))
        return [next(with_partners, {"": j})] * len(sources)
    if not found:
        raise ValueError(
            f"None of {listed(table.names)} looks like time: name it with time=, "
            "or give sample_time= if there is none."
        )
    chosen = [found[0]] * len(sources)
    if all(_first(b) - max(a.values()) > 1 for a, b in zip(found, found[1:], strict=False)):
        chosen = [[found[0], *(p for p in found if _first(p) < s.column)][-1] for s in sources]
    if len(found) > 1:
        used = listed([table.names[j] for j in sorted(set(map(_first, chosen)))])
        table.notes.append(f"Of several columns of times, used {used}; time= chooses another.")
    return chosen


def _time_columns(table: Table, taken: set[int]) -> list[Parts]:
    """The columns that look like time; the parts of a date go together."""
    free = set(range(table.width)) - taken
    found: list[Parts] = []
    for j in sorted(free):
        if j in free and (parts := found_parts(table, j, free) or _if_stamps(table, j)):
            found.append(parts)
            free -= set(parts.values())
    counts = [
        {"": j}
        for j in sorted(free)
        if any(_NAME.fullmatch(" ".join(_words(label))) for label in table.labels(j))
        and not re.fullmatch(r"T", table.names[j] if j else "")  # a temperature
        and any(map(is_value, table.sample(j)))
    ]
    return counts if counts and all(is_only_a_date(table, parts) for parts in found) else found


def _if_stamps(table: Table, j: int) -> Parts:
    return {"": j} if table.holds_stamps(j) else {}


def _even_axis(table: Table, source: Source, sample_time: float, unit: str | None) -> Axis:
    if found := _time_columns(table, {source.column}):
        table.notes.append(f"Used sample_time= in place of {table.names[_first(found[0])]!r}.")
    if unit and SECONDS[unit] < 1:
        sample_time, unit = sample_time * SECONDS[unit], "s"
    times = np.full(len(table.rows), np.nan)
    times[source.rows] = np.arange(len(source.rows)) * sample_time
    return Axis(times, unit or "")


def _read_axis(table: Table, parts: Parts, options: TimeOptions) -> Axis:
    j, notes = _first(parts), table.notes
    for column in parts.values():
        require_computed(table.names[column], table.column(column))
    name, labels = table.names[j], [table.names[j], *table.labels(j)]
    label = plain(" ".join(labels))
    cells = joined(table, parts) if len(parts) > 1 else table.column(j)
    if len(parts) > 1 or table.holds_stamps(j):
        axis = _stamped_axis(cells, name, label, options, notes)
    else:
        values, unit = table.numbers(name, cells), _unit(labels, options.unit, notes)
        if not unit and (stamps := unpacked(values, label)):
            notes.append(f"Read {name!r} as the digits of a clock; time_unit= changes that.")
            axis = _stamped_axis(stamps, name, label, options, notes)
        else:
            axis = _numeric_axis(values, name, unit, notes)
    lost = [i for i in np.flatnonzero(np.isnan(axis.times)) if any(table.rows[i])]
    if lost:
        where = f"{listed([cells[lost[0]]])} on line {table.lines[lost[0]]}"
        if np.isnan(axis.times).all() or sum(bool(cells[i]) for i in lost) > 3 + len(cells) / 10:
            raise ValueError(f"{name!r} holds no times, such as {where}: name another with time=.")
        notes.append(f"Skipped {len(lost)} rows with no time in {name!r}, such as {where}.")
    if "month" in parts and "year" not in parts:
        if options.timezone is not None:
            raise ValueError("With no year, a change of clocks has no date: leave out timezone=.")
        axis = replace(axis, local=False)
    _check_date_options(axis, name, options, notes)
    return axis


def _stamped_axis(
    cells: list[str], name: str, label: str, options: TimeOptions, notes: list[str]
) -> Axis:
    if options.unit and SECONDS[options.unit] < 1:
        raise ValueError(
            f"{name!r} holds dates or clock times, and no count of {options.unit}: "
            "leave out time_unit=, or name the count with time=."
        )
    return read_stamps(cells, label, options.day_first, options.unit, notes)


def _check_date_options(axis: Axis, name: str, options: TimeOptions, notes: list[str]) -> None:
    for option, value in (("day_first", options.day_first), ("timezone", options.timezone)):
        if value is not None and not axis.dated:
            raise ValueError(
                f"{name!r} holds no dates: leave out {option}={value!r}, or name them with time=."
            )
    if options.timezone is not None and not axis.local:
        notes.append(f"The times in {name!r} have a zone of their own, so timezone= is not needed.")
    if options.day_first is not None and not axis.periods:
        notes.append(f"The dates in {name!r} are counts, so day_first= is not needed.")


def _unit(labels: list[str], given: str | None, notes: list[str]) -> str | None:
    stated = (
        short
        for label in labels
        for word in _words(re.sub(r"(?i)of[ _](the[ _])?day", "", label))
        for short, spellings in _UNITS.items()
        if re.fullmatch(f"(time|t)?({spellings})", word) and word != "ts"
    )
    unit = next(stated, None)
    if given and unit not in (None, given):
        notes.append(f"Read {labels[0]!r} in {given}, as time_unit= says, and not in {unit}.")
    return given or unit


def _numeric_axis(times: np.ndarray, name: str, unit: str | None, notes: list[str]) -> Axis:
    if (np.abs(times) > 1e30).any():
        raise ValueError(f"{name!r} holds numbers too large for times: check time=.")
    known = np.unique(times[np.isfinite(times)])
    if len(known) < 2:
        return Axis(times, "")
    early, step = known[len(known) // 10], np.median(np.diff(known))  # a few may be stray
    for short, scale in SECONDS.items():
        since_1970 = 5e8 < early * scale < 5e9 and step * scale <= DAY
        if scale <= 1 and unit in (None, short) and since_1970:
            notes.append(f"Read {name!r} as {short} since 1970; time_unit= changes that.")
            return Axis(times / round(1 / scale), "s", stamped=True, dated=True)
    if not unit and 25_000 < known[0] < 70_000 and step < 0.05:
        notes.append(f"Read {name!r} as a spreadsheet's days; time_unit= changes that.")
        seconds = np.round((times - _SPREADSHEET_1970) * DAY, 3)
        return Axis(seconds, "s", stamped=True, dated=True, local=True)
    periods = _counter_periods(known, unit)
    if unit and SECONDS[unit] < 1:
        notes.append(f"Converted {name!r} from {unit} to seconds.")
        ticks = round(1 / SECONDS[unit])
        return Axis(times / ticks, "s", periods=tuple(period / ticks for period in periods))
    return Axis(times, unit or "", periods=tuple(periods))


def _counter_periods(known: np.ndarray, unit: str | None) -> list[float]:
    """Where a counter with these sorted values may wrap, in its own unit."""
    periods = [2.0**bits for bits in _COUNTER_BITS]
    # A logger may have divided its milliseconds or microseconds.
    divisors = {"ms": [1e3], "s": [1e3, 1e6], None: [1e3, 1e6]}.get(unit, [])
    periods += [2**32 / divisor for divisor in divisors]
    if (known % 1).any() and unit in ("s", None):
        periods.append(2**16 / 1e3)
    for scale in [SECONDS[unit]] if unit else [1, 1e-3]:
        periods += [DAY / scale, 7 * DAY / scale]
    highest = known[-1] if known[0] >= 0 else 2 * np.abs(known).max()
    return [period for period in periods if highest <= period]
