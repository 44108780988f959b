"""Dates and times of day as seconds, with no silent guess at day against month."""

import re
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import cache

import numpy as np

from cstr_jax.identification.reading.cells import CLOCK, is_stamp

HOUR, DAY = 3600, 86400
_EPOCH = datetime(1970, 1, 1)
_ZONES = {"": 0, "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2}
_ZONES |= {"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5}
_ZONES |= {"MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AEST": 10, "AEDT": 11}
_AFTER = re.compile(r"\s*(?:([AP])\.?M\b\.?)? ?([A-Z]*) ?(?:([-+])(\d\d?):?(\d\d)?)?")


def parse_stamps(
    cells: list[str], day_first: bool | None, notes: list[str]
) -> tuple[np.ndarray, bool]:
    """Seconds since 1970, NaN where there is no date, and whether they are in local time."""
    clock, days = np.full(len(cells), np.nan), [""] * len(cells)
    zones: set[str | None] = set()
    no_seconds = False
    for i, cell in enumerate(cells):
        if not is_stamp(cell):
            continue
        if not (found := CLOCK.search(cell)):
            clock[i], days[i] = 0, cell
            zones.add(None)
            continue
        day = cell[: found.start()].rstrip("Tt, \t")
        hours, minutes, seconds, fraction = found.groups()
        if seconds is None and fraction:
            hours, minutes, seconds = "0", hours, minutes
        no_seconds |= seconds is None
        after = _AFTER.fullmatch(cell[found.end() :].upper())
        if not after or (day and int(hours) > 24) or int(seconds or 0) > 60:
            continue
        half, zone, sign, zone_hours, zone_minutes = after.groups()
        hour = int(hours) % 12 + 12 * (half == "P") if half else int(hours)
        offset = _ZONES.get(zone, 0) * HOUR
        if sign:
            offset = int(sign + "1") * (int(zone_hours) * HOUR + int(zone_minutes or 0) * 60)
        zones.add("Z" if sign or (zone and zone in _ZONES) else zone)
        if fraction and cell[found.start(4) - 1] in ";:":  # a count of milliseconds
            fraction = fraction.zfill(3)
        clock[i] = hour * HOUR + int(minutes) * 60 + float(f"{seconds or 0}.{fraction or 0}")
        clock[i] -= offset
        days[i] = day
    if len(zones - {None}) > 1:
        raise ValueError("Its times mix zones or lack some: export them all in UTC.")
    if any(days):
        return _add_days(clock, days, day_first, notes), "Z" not in zones
    if no_seconds:
        notes.append("Read times such as 12:30 as hours and minutes.")
    return _pass_midnight(clock, notes), False


def _pass_midnight(clock: np.ndarray, notes: list[str]) -> np.ndarray:
    known = np.isfinite(clock)
    if known.any() and clock[known].max() <= DAY:
        turns = np.r_[0, np.cumsum(-np.trunc(np.diff(clock[known]) / (0.75 * DAY)))]
        if turns.any():
            notes.append("The times have no date and were taken to pass midnight.")
            clock[known] += DAY * turns
    return clock


def _midnight(text: str, order: str) -> float:
    with suppress(ValueError, OverflowError):
        fields = re.findall(r"\d+", text)
        if len(fields) == 3:
            part = dict(zip("ymd" if len(fields[0]) > 2 else order, map(int, fields), strict=True))
            year = part["y"] + (2000 if part["y"] < 69 else 1900 if part["y"] < 100 else 0)
            day = date(year, part["m"], part["d"])
        elif text:
            from dateutil import parser

            day = parser.parse(text, default=_EPOCH, dayfirst=len(fields) == 2).date()
        else:
            return np.nan
        return (day - _EPOCH.date()).days * DAY
    return np.nan


def _add_days(
    clock: np.ndarray, days: list[str], day_first: bool | None, notes: list[str]
) -> np.ndarray:
    orders = {None: ["dmy", "mdy"], True: ["dmy"], False: ["mdy"]}[day_first]
    if not day_first and any(re.fullmatch(r"\d\d[-/]\d\d[-/]\d\d", day) for day in set(days)):
        orders = [*orders, "ymd"]
    midnight = cache(_midnight)
    readings = {order: clock + [midnight(day, order) for day in days] for order in orders}
    lost = {order: np.isnan(seconds).sum() for order, seconds in readings.items()}
    if day_first is not None and lost[orders[0]] > np.isnan(clock).sum() + 1:
        raise ValueError(f"Some dates are impossible with day_first={day_first}: change it.")
    orders = [order for order in orders if lost[order] == min(lost.values())]
    first = readings[orders[0]]
    if np.isnan(first).all() or all(np.nanstd(readings[o] - first) < 1e-3 for o in orders):
        return first
    gaps = {order: np.nanmax(np.diff(np.sort(readings[order]))) for order in orders}
    best, second = sorted(gaps, key=gaps.__getitem__)[:2]
    example = next(filter(None, days))
    if gaps[best] >= DAY / 2 or gaps[second] < 20 * DAY:
        if day_first is not None:
            return first
        raise ValueError(
            f"Dates such as {example!r} may have the day or the month first: "
            "give day_first=True or day_first=False."
        )
    word = {"dmy": "day", "mdy": "month", "ymd": "year"}[best]
    notes.append(
        f"Read {example!r} with the {word} first, as any other order leaves a gap of weeks; "
        "day_first= changes that."
    )
    return readings[best]


def to_universal(local: np.ndarray, timezone: str | None) -> np.ndarray:
    """Undo changes of clocks in local times, which come oldest first."""
    steps = np.diff(local)
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
    # Clocks change at night, on a Sunday in spring or autumn.
    night = ((local // DAY + 3) % 7 == 6) & (local % DAY < 4 * HOUR)
    month = local.astype("int64").astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12
    suspect = (night & np.isin(month + 1, (3, 4, 9, 10, 11)))[1:]
    twice = suspect & (steps == 0)
    if twice.sum() > 2 + (steps == 0).sum() / 2 and twice.sum() * usual > HOUR / 2:
        raise ValueError("An hour is there twice, and sorted into itself: export it in UTC.")
    if timezone is None:
        back = (steps < 0) & (steps >= -HOUR) & (steps <= -HOUR + 5 * usual)
        ahead = (steps > HOUR) & (steps <= HOUR + 2 * usual) & (usual < HOUR / 2)
        back &= suspect | (steps < -HOUR / 2)
        if (steps < 0).sum() <= 3 + len(steps) / 20 and (changes := back | ahead & suspect).any():
            i = int(changes.argmax())
            raise ValueError(
                f"An hour is {'repeated' if back[i] else 'skipped'} at "
                f"{local[i + 1].astype('int64').astype('datetime64[s]')}, as when clocks change: "
                "give timezone=, such as 'Europe/Berlin', or 'UTC' if they did not."
            )
        return local
    from dateutil import tz

    if not re.fullmatch(r"\w[\w+/-]*", timezone) or (zone := tz.gettz(timezone)) is None:
        raise ValueError(f"timezone={timezone!r} is unknown: give a name such as 'Europe/Berlin'.")

    @cache
    def offsets(quarter: float) -> list[float]:
        stamp = (_EPOCH + timedelta(minutes=15 * quarter)).replace(tzinfo=zone)
        if not 1900 < stamp.year < 9000 or not tz.datetime_exists(stamp):
            raise ValueError(f"{stamp:%Y-%m-%d %H:%M} does not exist there: check timezone=.")
        return [(stamp.replace(fold=f).utcoffset() or timedelta()).total_seconds() for f in (0, 1)]

    early, late = np.array([offsets(quarter) for quarter in (local // 900).tolist()]).T
    second_pass = np.zeros(len(local), bool)
    for i in np.flatnonzero(early[1:] != late[1:]).tolist():
        second_pass[i + 1] = second_pass[i] or steps[i] < 0 or (steps[i] == 0 and usual >= HOUR)
    return local - np.where(second_pass, late, early)
