"""Read a trend as a historian, a logger or a spreadsheet wrote it."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path

import numpy as np

from cstr_jax.host.memory import TooLargeError, explained_memory_error
from cstr_jax.identification.reading.axis import SECONDS, Axis
from cstr_jax.identification.reading.coarse_stamps import coarse_tick, spread
from cstr_jax.identification.reading.columns import find_sources, read_values, without_lost_zeros
from cstr_jax.identification.reading.layout import Table, find_table
from cstr_jax.identification.reading.row_order import in_order
from cstr_jax.identification.reading.sizes import SHORTER
from cstr_jax.identification.reading.text_rows import read_rows
from cstr_jax.identification.reading.time_axis import TimeOptions, read_axes
from cstr_jax.identification.reading.time_zones import zone_named
from cstr_jax.identification.recording import Recording
from cstr_jax.identification.valid_ranges import Name, Range, hold_inputs, without_invalid

Key = str | int


def read_recording(
    path: str | os.PathLike[str],
    u: Key | Sequence[Key],
    y: Key | Sequence[Key],
    *,
    disturbances: Key | Sequence[Key] = (),
    valid: Mapping[Name, Range] | None = None,
    time: Key | Sequence[Key] | None = None,
    sample_time: float | None = None,
    time_unit: str | None = None,
    day_first: bool | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Key | None = None,
) -> Recording:
    """Read inputs and outputs from CSV, TSV, whitespace or xlsx, wide or long.

    What was skipped or assumed is in the result's `notes`. What is ambiguous raises a ValueError
    that names the option to give.

    Args:
        u, y: a column's name, its number from 0, a tag of a long file, or a list of these.
        disturbances: likewise, the inputs that are measured but that no controller can move.
        valid: `(low, high)` by a signal's name, with None for an open end. Outside it, an output
            has no reading, and an input or a disturbance keeps the value before.
        time: the column of times, or those of a date's parts; found if left out.
            Dates and clock times become seconds from the first row.
        sample_time: the time between rows, in place of a column of times.
        time_unit: of numeric times: "ns", "us" or "ms", which become seconds, or "s", "min", "h"
            or "d", which stay. By default the header's. Dates and clock times are given back in
            it, and "s" reads 12:30 as minutes and seconds, "h" as hours and minutes.
        day_first: whether 01/02/2024 is in February.
        timezone: where local times were recorded, such as "Europe/Berlin".
        decimal: "." or ",".
        encoding: of a text file, such as "cp1251".
        sheet: a sheet's name, or its number from 0.

    Names need not match in case, spacing or a unit in brackets. Another column of a long file is
    "tag.column", or just "column" if only one tag fills it. An option that the file contradicts, or
    that has nothing to act on, is an error.

    These are understood:

    - Text separated by commas, semicolons, tabs, bars or spaces, in UTF-8, UTF-16, UTF-32 or the
      code page in which the given names appear (Windows-1252 by default). Save xls and ods as xlsx
      first. A workbook gives the values that it last stored; formulas are never run.
    - A preamble, several header rows or none, comments, a row of totals, and a column of times
      before each signal.
    - Either decimal sign, thousands separators, a unit after a number, and words such as on/off.
    - Counts, Unix times, a spreadsheet's days, stopwatches, times of day, digits such as `hhmmss`,
      and dates in one column or several. Months may be named in over 30 languages. List a date's
      parts in `time` from the year down, unless their headings name them.

    An empty cell, a word such as "Bad Input", a bad mark in a quality column, and a sudden drop of
    an output to exactly 0 count as missing. An output then has no reading, and an input keeps its
    last value. In a wide file, a quality column must follow its signal or carry its name. Rows with
    no time, rows before every input is known, and a last row cut short are skipped.

    A file may have 100 MB (a workbook once unpacked), 1,000,000 rows, 16,384 columns and 10,000,000
    cells. Its data must start within the first 1,000 rows.
    """
    roles = _keys("u", u), _keys("disturbances", disturbances, optional=True), _keys("y", y)
    clocks = [] if time is None else _keys("time", time)
    timing = TimeOptions(clocks, sample_time, time_unit, day_first, timezone)
    _check_options(timing, decimal)
    names = [key for keys in (*roles, clocks) for key in keys if isinstance(key, str)]
    notes: list[str] = []
    try:
        with explained_memory_error("to read it", f"{SHORTER}."):
            rows, separator = read_rows(Path(path), names, encoding, sheet, notes)
            table = find_table(rows, names, separator, decimal, notes)
            return _recording(table, *roles, valid, timing)
    except ValueError as error:
        kind = TooLargeError if isinstance(error, MemoryError) else ValueError
        raise kind(f"{Path(path).name}: {error}") from None


def _recording(
    table: Table,
    u: list[Key],
    disturbances: list[Key],
    y: list[Key],
    valid: Mapping[Name, Range] | None,
    timing: TimeOptions,
) -> Recording:
    keys, inputs, notes = u + disturbances + y, len(u + disturbances), table.notes
    sources = find_sources(table, keys)
    names, taken = [source.name for source in sources], {source.column for source in sources}
    axes = read_axes(table, sources, timing)
    logged = [read_values(table, source, taken) for source in sources]
    columns = without_invalid(logged, names, valid, notes, [[str(key)] for key in keys])
    ordered = in_order(table, axes, [source.rows for source in sources], timing.timezone)
    series = []
    for i, (name, column, (rows, times)) in enumerate(zip(names, columns, ordered, strict=True)):
        if np.isnan(values := column[rows]).all():
            raise ValueError(f"No reading of {name!r} has a time: check time=.")
        series.append((times, values if i < inputs else without_lost_zeros(name, values, notes)))
    if tick := max(coarse_tick(*output) for output in series[inputs:]):
        series = [(spread(times, tick), values) for times, values in series]
        length = f"{tick:.4g} {axes[0].unit}".strip()
        notes.append(f"The time changes only every {length}, so the rows were spread evenly.")
    t, merged = _merge(series)
    first, held = hold_inputs(merged[:, :inputs], names[:inputs], notes)
    invalid = np.zeros(held.shape, bool)
    for j, ((times, values), (rows, _)) in enumerate(zip(series[:inputs], ordered, strict=False)):
        given = np.isfinite(logged[j][rows])
        latest = np.searchsorted(times[given], t[first:], side="right") - 1
        invalid[:, j] = np.isnan(values[given])[latest]
    t, unit = _elapsed(t[first:], axes[0], timing.unit)
    _note_spacing(t, notes)
    return Recording(
        t,
        held[:, : len(u)],
        merged[first:, inputs:],
        disturbances=held[:, len(u) :],
        u_names=names[: len(u)],
        y_names=names[inputs:],
        disturbance_names=names[len(u) : inputs],
        time_unit=unit,
        notes=list(dict.fromkeys(notes)),
        _invalid=invalid,
    )


def _elapsed(t: np.ndarray, axis: Axis, unit: str | None) -> tuple[np.ndarray, str]:
    if not axis.stamped:
        return t, axis.unit
    unit = unit if unit and SECONDS[unit] > 1 else "s"
    return np.round(t - t[0], 6) / SECONDS[unit], unit


def _keys(name: str, given: object, optional: bool = False) -> list[Key]:
    keys = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if optional and (given is None or not keys):
        return []
    valid = [k for k in keys if isinstance(k, str | Integral) and not isinstance(k, bool)]
    if not keys or len(valid) < len(keys):
        raise ValueError(
            f"{name}= must be a name, a number from 0 or a list of them, not {given!r}."
        )
    return [key if isinstance(key, str) else int(key) for key in valid]


def _check_options(timing: TimeOptions, decimal: str | None) -> None:
    if (sample_time := timing.sample_time) is not None:
        if timing.columns:
            raise ValueError("Give time= or sample_time=, not both.")
        if not isinstance(sample_time, Real) or not 0 < float(sample_time) < math.inf:
            raise ValueError(f"sample_time= must be a positive number, not {sample_time!r}.")
        for name, given in (("day_first", timing.day_first), ("timezone", timing.timezone)):
            if given is not None:
                raise ValueError(f"With sample_time= no date is read: leave out {name}={given!r}.")
    for name, value, allowed in (
        ("time_unit", timing.unit, list(SECONDS)),
        ("day_first", timing.day_first, [True, False]),
        ("decimal", decimal, [".", ","]),
    ):
        if value is not None and value not in allowed:
            raise ValueError(f"{name}= must be one of {allowed}, not {value!r}.")
    if timing.timezone is not None:
        zone_named(timing.timezone)


def _merge(series: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """One row for each time, or as many as any signal has readings at that time."""
    instants = np.unique(np.concatenate([times for times, _ in series]))
    places = [np.searchsorted(instants, times) for times, _ in series]
    repeats = np.max([np.bincount(place, minlength=len(instants)) for place in places], axis=0)
    ends = np.cumsum(repeats)
    merged = np.full((ends[-1], len(series)), np.nan)
    for j, (place, (times, values)) in enumerate(zip(places, series, strict=True)):
        from_end = np.searchsorted(times, times, side="right") - np.arange(len(times))
        merged[ends[place] - from_end, j] = values
    return np.repeat(instants, repeats), merged


def _note_spacing(t: np.ndarray, notes: list[str]) -> None:
    steps = np.diff(t)
    if repeated := (steps == 0).sum():
        notes.append(f"Kept {repeated} rows that share their time with the next.")
    if steps.any() and (ratio := steps.max() / np.median(steps[steps > 0])) > 10:
        notes.append(f"The longest gap between rows is {ratio:.0f} times the usual one.")
