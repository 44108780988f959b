"""A date and a time that lie in several columns, put together as one stamp."""

import re
from datetime import date, timedelta

import numpy as np

from cstr_jax.identification.reading.cells import CLOCK, clock_text, is_stamp, listed, plain
from cstr_jax.identification.reading.dates import DAY, HOUR
from cstr_jax.identification.reading.layout import Table
from cstr_jax.identification.reading.months import month_numbers

Parts = dict[str, int]  # the column of each part

_FIELDS = "YMDhmsf"
_HEADINGS = {
    "year": r"years?|yr|yy|yyyy|jahr|année|año|ano|anno|jaar|år",
    "month": r"months?|mon?|mm|monat|mois|mes|mês|mese|maand",
    "day": r"days?|dd|dy|day of month|tag|jour|día|dia|giorno|dag",
    "day of year": r"doy|day of (the )?year|julian( day)?|jday|yday",
    "hour": r"hours?|hrs?|hh|stunden?|heures?|hora|ora|uur",
    "minute": r"minutes?|mins?|mn|mi|mm|minuten|minuto|minuut",
    "second": r"seconds?|secs?|ss|sek|sekunden?|secondes?|segundo|secondo",
    "millisecond": r"milli ?sec(ond)?s?|ms|msecs?|millis|millitm",
    "date": r"date|datum|fecha|yyyymmdd",
    "hhmm": r"(time )?(hhmm|hrmn|hour minute)",
    "hhmmss": r"(time )?hhmmss",
    "time": r"time|zeit|uhrzeit",
    "half": r"am ?pm",
}
_COVERS = {"year": "Y", "month": "M", "day": "D", "day of year": "MD", "hour": "h", "minute": "m"}
_COVERS |= {"second": "s", "millisecond": "f", "date": "YMD", "hhmm": "hm", "hhmmss": "hms"}
_COVERS |= {"time": "hms", "clock": "hms", "stamp": "YMDhms", "half": ""}
_UNNAMED_DATE = ["date 1", "date 2", "date 3"]  # in any order that a written date may have
_COVERS |= dict(zip(_UNNAMED_DATE, "YMD", strict=True))
_LENGTHS = {"day": DAY, "day of year": DAY, "hour": HOUR, "minute": 60, "second": 1}
_BELOW = {"month": 13, "day": 32, "day of year": 367, "hour": 25, "minute": 60, "second": 61}
_BELOW |= {"millisecond": 1000, "hhmm": 2401, "hhmmss": 240001, "time": 240001}
_SHARE = "a share of the day"
_CLOCK = ["hour", "minute", "second", "millisecond"]


def found_parts(table: Table, j: int, free: set[int]) -> Parts:
    """The most columns from j on that make one time, or none."""
    parts: Parts = {}
    best: Parts = {}
    for k in range(j, table.width):
        if k not in free or not (part := _part(table, k, parts)):
            break
        parts[part] = k
        if len(parts) > 1 and _is_whole(table, parts):
            best = dict(parts)
    return best


def given_parts(table: Table, columns: list[int]) -> Parts:
    """By their headings and cells, or else by their order, from the coarsest."""
    parts: Parts = {}
    for j in columns:
        after_clock = "millisecond" if parts.keys() & {"clock", "stamp"} else ""
        parts[_part(table, j, parts) or after_clock] = j
    if len(parts) == len(columns) and "" not in parts and _is_whole(table, parts):
        return parts
    for names in ([*_UNNAMED_DATE, *_CLOCK], _CLOCK, ["date", "time"], ["date", *_CLOCK]):
        parts = dict(zip(names, columns, strict=False))
        if len(parts) == len(columns) and _is_whole(table, parts) and _is_plain(table, parts):
            return parts
    raise ValueError(
        f"The columns {listed([table.names[j] for j in columns])} do not make one time: give "
        "time= a date and a time of day, or the year, month, day, hour, minute and second."
    )


def _part(table: Table, j: int, known: Parts) -> str:
    if table.holds_stamps(j):
        stamps = list(filter(is_stamp, table.sample(j)))
        timed = any(CLOCK.search(stamp.removesuffix(" 00:00:00")) for stamp in stamps)
        part = "clock" if all(map(CLOCK.match, stamps)) else "stamp" if timed else "date"
        return "" if part in known else part
    name = " ".join(re.findall(r"[^\W_]+", plain(table.names[j])))
    parts = [p for p, words in _HEADINGS.items() if p not in known and re.fullmatch(words, name)]
    return parts[-1 if "hour" in known else 0] if parts else ""  # mm is a month or a minute


def _is_whole(table: Table, parts: Parts) -> bool:
    """Whether the parts leave no hole, and are not one duration in several units."""
    ranked = sorted((p for p in parts if _COVERS[p]), key=lambda p: _FIELDS.index(_COVERS[p][0]))
    covered = "".join(_COVERS[part] for part in ranked)
    if covered not in _FIELDS or covered in ("", "Y", "M", "YM") or covered[0] in "sf":
        return False
    if "time" in parts and not (covered[0] in "YM" and _packing(table.column(parts["time"]))):
        return False
    for part in ranked:
        cells = table.sample(parts[part])
        if table.holds_stamps(parts[part]):
            if "millisecond" in parts and any(m[4] for m in map(CLOCK.search, cells) if m):
                return False
        elif part != "month" or not all(cell.rstrip(".").isalpha() for cell in cells):
            values = _sampled(table, parts[part])
            fits = (values >= 0) & ((values % 1 == 0) | (part == ranked[-1]))
            if part == "date":
                fits &= (values > 25_000) & (values < 70_000) | (values // 10**7 == 2)
            elif part != ranked[0]:
                fits &= values < _BELOW.get(part, 10_000)
            if not fits.size or fits.mean() < 0.9:
                return False
    return True


def _is_plain(table: Table, parts: Parts) -> bool:
    """Whether the cells alone bear out parts that were assigned by position."""
    if any(table.holds_stamps(j) for part, j in parts.items() if part != "date"):
        return False
    if "date 3" in parts:  # with no whole year, three numbers are a time of day
        return len(parts) > 4 or any(_sampled(table, parts[p]).max() > 1900 for p in _UNNAMED_DATE)
    return "date" in parts or len(parts) > 2


def is_only_a_date(table: Table, parts: Parts) -> bool:
    """Whether these columns have no time of day, although several rows share a day."""
    if any(set(_COVERS[part or _part(table, j, {})]) & set("hms") for part, j in parts.items()):
        return False
    return len(set(zip(*map(table.column, parts.values()), strict=True))) < len(table.rows) / 2


def _sampled(table: Table, j: int) -> np.ndarray:
    cells = [cell.replace(",", ".") for cell in table.sample(j)]
    return np.array([float(c) if re.fullmatch(r"[0-9]+\.?[0-9]*", c) else -1 for c in cells])


def joined(table: Table, parts: Parts) -> list[str]:
    """A stamp for each row, or "" where a part is missing."""
    texts = {part: _filled_down(table.column(j), part) for part, j in parts.items()}

    def numbers(part: str) -> np.ndarray:
        return table.numbers(table.names[parts[part]], texts[part])

    days = [""] * len(table.rows)
    if "date" in parts:
        days = [_date_text(cell) for cell in texts["date"]]
    elif "date 3" in parts:
        fields = zip(*map(numbers, _UNNAMED_DATE), strict=True)
        days = ["-".join(f"{field:02.0f}" for field in row) for row in fields]
    elif "month" in parts:
        months = month_numbers({cell for cell in texts["month"] if cell[:1].isalpha()})
        texts["month"] = [str(months.get(cell, cell)) for cell in texts["month"]]
        month, day = numbers("month"), numbers("day")
        year = numbers("year") if "year" in parts else _assumed_years(month, day, table.notes)
        days = [f"{_full(y):.0f}-{m:.0f}-{d:.0f}" for y, m, d in zip(year, month, day, strict=True)]
    elif "year" in parts:
        days = list(map(_day_of_year, numbers("year"), numbers("day of year")))
    if clocks := texts.get("clock") or texts.get("stamp"):
        if "millisecond" in parts:
            clocks = list(map(_with_milliseconds, clocks, numbers("millisecond")))
        if not any(days) and (count := {"day", "day of year"} & parts.keys()):
            days = [f"{day:.0f} days" for day in numbers(count.pop())]
    else:
        seconds = np.zeros(len(days))
        for part in parts.keys() & _LENGTHS.keys():
            if _LENGTHS[part] < DAY or not any(days):
                seconds += numbers(part) * _LENGTHS[part]
        for part in parts.keys() & {"time", "hhmm", "hhmmss"}:
            packing = _packing(texts[part]) if part == "time" else part
            table.notes.append(f"Read {table.names[parts[part]]!r} as {packing}.")
            seconds += _packed_seconds(numbers(part), packing)
        if "millisecond" in parts:
            seconds += np.nan_to_num(numbers("millisecond")) / 1000
        clocks = list(map(clock_text, seconds))
    halves = texts.get("half", [""] * len(days))
    rows = zip(days, clocks, halves, strict=True)
    return [" ".join(row).strip() if row[1] else "" for row in rows]


def unpacked(values: np.ndarray, label: str) -> list[str] | None:
    """Stamps, if the numbers are the digits of a clock, with or without those of a date."""
    known = values[np.isfinite(values)]
    if not known.size or known.min() < 0 or (known % 100 >= 60).any():
        return None
    if known.min() > 1.97e13 and known.max() < 2.1e13 and (known % 10**4 < 6000).all():
        clocks = map(clock_text, _packed_seconds(values % 10**6, "hhmmss"))
        return [f"{day:.0f} {clock}" for day, clock in zip(values // 10**6, clocks, strict=True)]
    # A count that is logged this often would not pass over 60 to 99 again and again.
    steps = np.diff(known)
    across, usual = np.abs(steps[np.diff(known // 100) != 0]), np.median(np.abs(np.r_[steps, 0]))
    skips = len(across) > 1 and usual <= 20 and np.median(across) <= 41 + usual
    skips = skips and (known % 10**4 < 6000).all()
    if "hhmm" in label or (skips and 2400 < known.max() <= 240000):
        part = "hhmm" if re.search(r"hhmm\b", label) else "hhmmss"
        return list(map(clock_text, _packed_seconds(values, part)))
    return None


def _packing(cells: list[str]) -> str:
    """How numbers beside a date give the time of day, or "" if they may be a plain count."""
    cells = [cell for cell in cells if cell[:1].isdigit()]
    if cells and all(re.fullmatch(r"0([.,]\d+)?|.*[eE]-\d+", cell) for cell in cells):
        return _SHARE
    longest = max(map(len, cells), default=0)
    packing, sixties = ("hhmmss", 2) if longest > 4 else ("hhmm", 1)
    digits = rf"[0-5]?\d|\d\d?([0-5]\d){{1,{sixties}}}"
    return packing if longest > 2 and all(re.fullmatch(digits, cell) for cell in cells) else ""


def _packed_seconds(values: np.ndarray, part: str) -> np.ndarray:
    if part == _SHARE:
        return np.round(values * DAY, 3)
    digits = np.where(np.abs(values) < 1e6, values, np.nan) * (100 if part == "hhmm" else 1)
    minutes, seconds = digits // 100 % 100, digits % 100
    if ((minutes >= 60) | (seconds >= 61)).any():
        raise ValueError(f"Its times are not the digits {part}: name one column with time=.")
    return digits // 10**4 * HOUR + minutes * 60 + seconds


def _filled_down(cells: list[str], part: str) -> list[str]:
    """Some logs write a date only where it changes."""
    if _COVERS[part] and _COVERS[part] in "YMD":
        for i in range(1, len(cells)):
            cells[i] = cells[i] or cells[i - 1]
    return cells


def _date_text(cell: str) -> str:
    if re.fullmatch(r"[0-9]{5}(\.0*)?", cell):  # a spreadsheet's count of days
        return str(date(1899, 12, 30) + timedelta(float(cell)))
    return cell.removesuffix(" 00:00:00")


def _full(year: float) -> float:
    return year + 2000 if year < 69 else year + 1900 if year < 100 else year


def _day_of_year(year: float, day: float) -> str:
    if not (1 <= _full(year) < 9999 and 1 <= day <= 366):
        return "no date"
    return str(date(int(_full(year)), 1, 1) + timedelta(int(day) - 1))


def _assumed_years(month: np.ndarray, day: np.ndarray, notes: list[str]) -> np.ndarray:
    turns = np.r_[0, np.cumsum(np.nan_to_num(np.trunc(-np.diff(month) / 11)))]
    leap_days = np.flatnonzero((month == 2) & (day == 29))
    if (month == 2).any() and (month == 3).any() and not leap_days.size:
        notes.append("The dates have no year, and February was taken to have 28 days.")
    return turns + (2004 - turns[leap_days[0]] if leap_days.size else 2002)


def _with_milliseconds(stamp: str, milliseconds: float) -> str:
    fraction = f"{np.nan_to_num(milliseconds) / 1000:.6f}"[1:]
    return CLOCK.sub(lambda clock: clock[0] + (fraction if clock[3] else ""), stamp, count=1)
