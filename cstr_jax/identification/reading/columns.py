"""The readings of one signal, from a column of a wide file or a tag of a long one."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cstr_jax.identification.reading.cells import (
    is_stamp,
    is_value,
    listed,
    plain,
    require_computed,
)
from cstr_jax.identification.reading.layout import Table

_TAG = re.compile(
    r"(tag|var|variable|point|item|entity|signal|sensor|channel)?[ _]?(name|id|index|path)?"
)
_VALUE = re.compile(r"(var|tag|float)?[ _]?(val|value|wert|valeur|valor|state|reading)")
_QUALITY = re.compile(r"(?<![a-z])(quality|qual|status|validity|valid|qualität)(?![a-z])")
_BAD = re.compile(
    r"b$|u$|bad|uncertain|questionable|invalid|error|fail|fault|stale|false|no ?data|not |comm"
    r"|i/o|scan off|offline|schlecht"
)
_ACTIONS = {"heating": "1", "idle": "0", "open": "1", "closed": "0"}


@dataclass(frozen=True)
class Source:
    """Where the readings of a signal are."""

    name: str
    column: int
    rows: np.ndarray
    tag_column: int | None = None


class _Place(NamedTuple):
    """Of a signal in a long file. An attribute has a column of its own, beside that of values."""

    tag_column: int
    tag: str
    attribute: int | None = None


def find_sources(table: Table, keys: list[str | int]) -> list[Source]:
    headed = [j for j, name in enumerate(table.names) if _TAG.fullmatch(plain(name))]
    values = [j for j, name in enumerate(table.names) if _VALUE.fullmatch(plain(name))]
    wide, long = all(table.matches(key) for key in keys), bool(headed and values)
    if not wide or long:
        texts = [j for j in range(table.width) if _holds_tags(table, j)]
        tags = {j: table.column(j) for j in list(dict.fromkeys(headed + texts))[:20]}
        found = [_tag(tags, str(key)) or _tag_and_attribute(table, tags, str(key)) for key in keys]
        if long or any(found):
            tag_column = next((place.tag_column for place in found if place), None)
            tag_column = headed[0] if tag_column is None else tag_column
            found = [
                place or _lone_attribute(table, tag_column, key, wide)
                for key, place in zip(keys, found, strict=True)
            ]
        if all(found) or (not wide and (long or any(found))):
            for key, place in zip(keys, found, strict=True):
                if not place:
                    shown = [j for j in headed if j in tags] or [p.tag_column for p in found if p]
                    known = list(dict.fromkeys(tag for j in shown for tag in tags[j] if tag))
                    raise ValueError(f"There is no tag {key!r}. The tags are {listed(known)}.")
            places = [place for place in found if place]
            tag_columns = {*headed, *(place.tag_column for place in places)}
            return [_source(table, place, values, tag_columns) for place in places]
    columns = [table.find(key) for key in keys]
    return [Source(table.names[j], j, np.arange(len(table.rows))) for j in columns]


def _source(table: Table, place: _Place, values: list[int], tag_columns: set[int]) -> Source:
    j, tag, column = place
    rows = np.flatnonzero([cell == tag for cell in table.column(j)])
    if column is not None:
        return Source(f"{tag}.{table.names[column]}", column, rows, j)
    column = _value_column(table, values, tag_columns)
    row = table.rows[rows[0]]
    if not any(map(str.isdigit, "".join(row[column : column + 1]))):
        others = [
            f"{tag}.{name}"
            for k, (name, cell) in enumerate(zip(table.names, row, strict=False))
            if k not in (column, *tag_columns) and is_value(cell) and not is_stamp(cell)
        ]
        if others:
            table.notes.append(f"Read the state of {tag!r}; it also has {listed(others, 5)}.")
    return Source(tag, column, rows, j)


def _holds_tags(table: Table, j: int) -> bool:
    sample = table.sample(j)
    return sum(map(is_value, sample)) < len(sample) / 2


def _tag(tags: dict[int, list[str]], key: str) -> _Place | None:
    for spell in (str, plain):
        for j, cells in tags.items():
            if len(found := [tag for tag in set(cells) if spell(tag) == spell(key)]) == 1:
                return _Place(j, found[0])
    return None


def _tag_and_attribute(table: Table, tags: dict[int, list[str]], key: str) -> _Place | None:
    """From a name such as climate.room.current_temperature."""
    for dot in re.finditer(r"\.(?!\d+$)", key):
        columns = table.matches(key[dot.end() :])
        if len(columns) == 1 and (place := _tag(tags, key[: dot.start()])):
            return place._replace(attribute=columns[0])
    return None


def _lone_attribute(table: Table, tag_column: int, key: str | int, wide: bool) -> _Place | None:
    """From the name of a column that only one tag fills."""
    if str(key).isdigit() or len(columns := table.matches(key)) != 1:
        return None
    tags, cells = table.column(tag_column), table.column(columns[0])
    owners = list(dict.fromkeys(tag for tag, cell in zip(tags, cells, strict=True) if cell))
    if wide and len(owners) in (len(set(tags)), sum(map(bool, cells))):
        return None  # the column only labels the rows of a wide file
    if len(owners) > 1:
        names = listed([f"{tag}.{table.names[columns[0]]}" for tag in owners], 10)
        raise ValueError(f"Several tags have {key!r}: name one of {names}.")
    return _Place(tag_column, owners[0], columns[0]) if owners else None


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
    require_computed(name, cells)
    if not any(cell[-1:].isdigit() for cell in cells):
        cells = [_ACTIONS.get(cell.lower(), cell) for cell in cells]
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
