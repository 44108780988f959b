"""The readings of one signal, from a column of a wide file or a tag of a long one."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from cstr_jax.identification.reading.cells import is_stamp, is_value, listed, plain
from cstr_jax.identification.reading.table import Table

_TAG = re.compile(
    r"(tag|var|variable|point|item|entity|signal|sensor|channel)?[ _]?(name|id|index|path)?"
)
_VALUE = re.compile(r"(var|tag|float)?[ _]?(val|value|wert|valeur|valor|state|reading)")
_QUALITY = re.compile(r"(?<![a-z])(quality|qual|status|validity|valid|qualität)(?![a-z])")
_BAD = re.compile(
    r"b$|u$|bad|uncertain|questionable|invalid|error|fail|fault|stale|false|no ?data|not |comm"
    r"|i/o|scan off|offline|schlecht"
)


@dataclass(frozen=True)
class Source:
    """Where the readings of a signal are."""

    name: str
    column: int
    rows: np.ndarray
    tag_column: int | None = None


def find_sources(table: Table, keys: list[str | int]) -> list[Source]:
    headed = [j for j, name in enumerate(table.names) if _TAG.fullmatch(plain(name))]
    values = [j for j, name in enumerate(table.names) if _VALUE.fullmatch(plain(name))]
    wide = all(table.matches(key) for key in keys)
    if not wide or (headed and values):
        texts = [j for j in range(table.width) if _holds_tags(table, j)]
        candidates = list(dict.fromkeys(headed + texts))[:20]
        tags = {j: table.column(j) for j in candidates}
        found = [_tag(tags, str(key)) for key in keys]
        if any(found) and not wide or all(found) or (headed and values and not wide):
            for key, place in zip(keys, found, strict=True):
                if not place:
                    shown = [j for j in headed if j in tags] or [p[0] for p in found if p]
                    known = list(dict.fromkeys(tag for j in shown for tag in tags[j] if tag))
                    raise ValueError(f"There is no tag {key!r}. The tags are {listed(known)}.")
            places = [place for place in found if place]
            column = _value_column(table, values, {*headed, *(j for j, _ in places)})
            return [
                Source(tag, column, np.flatnonzero([cell == tag for cell in tags[j]]), j)
                for j, tag in places
            ]
    columns = [table.find(key) for key in keys]
    return [Source(table.names[j], j, np.arange(len(table.rows))) for j in columns]


def _holds_tags(table: Table, j: int) -> bool:
    sample = table.sample(j)
    return sum(map(is_value, sample)) < len(sample) / 2


def _tag(tags: dict[int, list[str]], key: str) -> tuple[int, str] | None:
    for spell in (str, plain):
        for j, cells in tags.items():
            if len(found := [tag for tag in set(cells) if spell(tag) == spell(key)]) == 1:
                return j, found[0]
    return None


def _value_column(table: Table, named: list[int], tags: set[int]) -> int:
    if len(named) > 1:
        named = [j for j in named if not _holds_tags(table, j)]
    found = named or [
        j
        for j in range(table.width)
        if j not in tags
        and any(is_value(cell) and not is_stamp(cell) for cell in table.sample(j))
        and not re.search(rf"time|^t$|{_QUALITY.pattern}", plain(table.names[j]))
    ]
    if len(found) != 1:
        raise ValueError(f"Which of {listed(table.names)} holds the values? Head it 'Value'.")
    return found[0]


def read_values(table: Table, source: Source, taken: set[int]) -> np.ndarray:
    """A value for each row of the table, with NaN where this signal has no good reading."""
    column, name, notes = table.column(source.column), source.name, table.notes
    cells = [column[i] for i in source.rows]
    values = table.numbers(name, cells)
    words = Counter(cells[i] for i in np.flatnonzero(np.isnan(values)))
    if empty := words.pop("", 0):
        notes.append(f"{name!r}: {empty} cells are empty.")
    if words:
        notes.append(f"{name!r}: {words.total()} cells hold no number: {listed(list(words), 5)}.")
    for j in _quality_columns(table, source):
        if j not in taken:
            flags = table.column(j)
            bad = _bad_flags(table.names[j], flags, notes)
            rejected = np.array([flags[i] in bad for i in source.rows]) & np.isfinite(values)
            if rejected.any():
                notes.append(f"{name!r}: {table.names[j]!r} marks {rejected.sum()} readings bad.")
                values[rejected] = np.nan
    if np.isnan(values).all():
        raise ValueError(f"{name!r} has no good number, only {listed(cells, 3)}: choose another.")
    full = np.full(len(table.rows), np.nan)
    full[source.rows] = values
    return full


def _quality_columns(table: Table, source: Source) -> list[int]:
    found = []
    for j, name in enumerate(map(plain, table.names)):
        if _QUALITY.search(name):
            owner = _QUALITY.sub("", name).strip(" _-./:()[]")
            own = plain(source.name)
            own_names = {own, re.sub(r"[ _./:]*(value|[(\[].*)$", "", own)}
            beside = j == source.column + 1 and (not owner or owner.isdigit())
            if source.tag_column is not None or beside or (owner and owner in own_names):
                found.append(j)
    return found


def _bad_flags(name: str, flags: list[str], notes: list[str]) -> set[str]:
    distinct = set(flags)
    codes = {flag: int(flag) for flag in distinct if re.fullmatch(r"[0-9]{1,10}", flag)}
    bad = {flag for flag in distinct if _BAD.match(plain(flag))}
    if any(192 <= code <= 219 for code in codes.values()):  # OPC's codes for good
        return bad | {flag for flag, code in codes.items() if not 192 <= code <= 255}
    if "valid" in plain(name):
        return bad | {flag for flag, code in codes.items() if code == 0}
    if len(codes) > 1:
        notes.append(f"Ignored the codes {listed(sorted(codes), 5)} in {name!r}: meaning unknown.")
    return bad | {flag for flag, code in codes.items() if code >= 2**30}  # OPC UA's for not good


def without_lost_zeros(name: str, values: np.ndarray, notes: list[str]) -> np.ndarray:
    """Drop zeros that an output, otherwise far from zero, falls to and comes back from at once."""
    rows = np.flatnonzero(np.isfinite(values) & (values != 0))
    if len(rows) < 20:
        return values
    lost = values == 0
    lost[: rows[0]] = lost[rows[-1] :] = False
    with np.errstate(over="ignore"):
        far = 0 < np.abs(np.diff(values[rows])).max() < np.abs(values[rows]).min() / 3
    if not far or not 0 < lost.sum() < len(rows) / 4:
        return values
    notes.append(f"{name!r}: took {lost.sum()} zeros, far from all other values, as lost readings.")
    return np.where(lost, np.nan, values)
