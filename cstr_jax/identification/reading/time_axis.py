"""Which column holds the time, what it says in seconds, and the order of the rows."""

import re
from dataclasses import dataclass

import numpy as np

from cstr_jax.identification.reading.cells import CLOCK, is_stamp, is_value, listed, plain
from cstr_jax.identification.reading.dates import DAY, parse_stamps, to_universal
from cstr_jax.identification.reading.table import Table

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY}
_UNITS = {
    "ns": "ns|nanoseconds?",
    "us": "us|μs|microseconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "s": "s|secs?|seconds?|sek|sekunden",
    "min": "mins?|minutes?|minuten",
    "h": "h|hrs?|hours?|stunden",
    "d": "d|days?",
}
_NAME = re.compile(
    r"(elapsed|relative|rel|unix|epoch|date|local|utc|run|sim)? ?"
    r"(t|time|time ?stamp|date|elapsed|epoch|zeit|zeitstempel|temps|tiempo|tempo|tid|tijd|czas"
    r"|время|时间|時間|(?:milli)?sec(?:ond)?s|minutes|hours)(?<!^t(?=s$)) ?"  # Ts is a sample time
    rf"({'|'.join(_UNITS.values())}|utc|gmt)?"
)


@dataclass(frozen=True)
class Axis:
    times: np.ndarray  # NaN for a row that has none
    unit: str
    dated: bool = False  # so it is counted from the first row
    local: bool = False


def _words(label: str) -> list[str]:
    return re.findall(r"[^\W_]+", plain(label))


def _mostly_stamps(table: Table, j: int) -> bool:
    sample = table.sample(j)
    return sum(map(is_stamp, sample)) > len(sample) / 2


def time_columns(table: Table, taken: set[int]) -> list[list[int]]:
    """The columns that look like time; a date goes together with its time of day."""
    free = [j for j in range(table.width) if j not in taken]
    found: list[list[int]] = []
    for j in free:
        if _mostly_stamps(table, j) and not (found and j in found[-1]):
            found.append(with_partner(table, j))
    return found or [
        [j]
        for j in free
        if any(_NAME.fullmatch(" ".join(_words(label))) for label in table.labels(j))
        and not re.fullmatch(r"T", table.names[j] if j else "")  # a temperature
        and any(map(is_value, table.sample(j)))
    ]


def with_partner(table: Table, j: int) -> list[int]:
    def kind(k: int) -> str:
        if not 0 <= k < table.width or not _mostly_stamps(table, k):
            return ""
        stamps = list(filter(is_stamp, table.sample(k)))
        if all(CLOCK.match(stamp) for stamp in stamps):
            return "clock"
        return "both" if any(CLOCK.search(s.removesuffix(" 00:00:00")) for s in stamps) else "date"

    for pair in ([j, j + 1], [j - 1, j], [j + 1, j], [j, j - 1]):
        if list(map(kind, pair)) == ["date", "clock"]:
            return pair
    return [j]


def read_axis(table: Table, columns: list[int], day_first: bool | None, unit: str | None) -> Axis:
    j, notes = columns[0], table.notes
    name, cells = table.names[j], table.column(j)
    if len(columns) == 2:
        cells = [
            f"{day.removesuffix(' 00:00:00')} {clock}" if clock else ""
            for day, clock in zip(cells, table.column(columns[1]), strict=True)
        ]
    if _mostly_stamps(table, j):
        times, local = parse_stamps(cells, day_first, notes)
        if j + 1 < table.width and plain(table.names[j + 1]) in ("millitm", "msec", "millis"):
            times += np.nan_to_num(table.numbers(name, table.column(j + 1))) / 1000
        axis = Axis(times, "s", dated=True, local=local)
    else:
        axis = _numeric_axis(table.numbers(name, cells), [name, *table.labels(j)], unit, notes)
    lost = [i for i in np.flatnonzero(np.isnan(axis.times)) if any(table.rows[i])]
    if lost:
        where = f"{listed([cells[lost[0]]])} on line {table.lines[lost[0]]}"
        if np.isnan(axis.times).all() or sum(bool(cells[i]) for i in lost) > 3 + len(cells) / 10:
            raise ValueError(f"{name!r} holds no times, such as {where}: name another with time=.")
        notes.append(f"Skipped {len(lost)} rows with no time in {name!r}, such as {where}.")
    return axis


def _numeric_axis(times: np.ndarray, labels: list[str], unit: str | None, notes: list[str]) -> Axis:
    if (np.abs(times) > 1e30).any():
        raise ValueError(f"{labels[0]!r} holds numbers too large for times: check time=.")
    known = np.unique(times[np.isfinite(times)])
    if len(known) < 2:
        return Axis(times, "")
    for word in (word for label in labels for word in _words(label)):
        for short, spellings in _UNITS.items():
            if not unit and re.fullmatch(f"(time|t)?({spellings})", word) and word != "ts":
                unit = short
    for short, scale in SECONDS.items():
        if scale <= 1 and unit in (None, short) and 5e8 < known[0] * scale < 5e9:
            notes.append(f"Read {labels[0]!r} as {short} since 1970; time_unit= changes that.")
            return Axis(times / round(1 / scale), "s", dated=True)
    if not unit and 25_000 < known[0] < 70_000 and np.median(np.diff(known)) < 0.05:
        notes.append(f"Read {labels[0]!r} as a spreadsheet's days; time_unit= changes that.")
        return Axis(np.round(times * DAY, 3), "s", dated=True)
    if unit and SECONDS[unit] < 1:
        notes.append(f"Converted {labels[0]!r} from {unit} to seconds.")
        return Axis(times / round(1 / SECONDS[unit]), "s")
    return Axis(times, unit or "")


def in_order(
    axis: Axis, rows: np.ndarray, timezone: str | None, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the rows that have a time, oldest first, and their times."""
    rows = rows[np.isfinite(axis.times[rows])]
    times = axis.times[rows]
    if len(rows) < 2:
        return rows, to_universal(times, timezone) if axis.local and len(rows) else times
    if np.sign(np.diff(times)).sum() < 0:
        notes.append("The newest row came first, so the order was reversed.")
        rows, times = rows[::-1], times[::-1]
    if axis.local:
        times = to_universal(times, timezone)
    back = np.flatnonzero(np.diff(times) < 0)
    if not len(back):
        return rows, times
    order = np.argsort(times, kind="stable")
    before = order <= back[0]
    if len(back) <= 3 + len(rows) / 50 and (before[1:] != before[:-1]).sum() > 10:
        raise ValueError(
            f"The time starts again after {back[0] + 1} rows and runs over itself: "
            "put each test in a file of its own, or check timezone=."
        )
    notes.append(f"The time went back {len(back)} times, so the rows were sorted.")
    return rows[order], times[order]
