"""Where the headers and the data lie among a file's rows."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cstr_jax.identification.reading.cells import (
    choose_decimal,
    decimal_signs,
    is_stamp,
    is_value,
    listed,
    numbers,
    plain,
)
from cstr_jax.identification.reading.text_rows import Rows, split_heading

_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|average|avg|mean|min|max)(imum)?:?", re.I)
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)|//|```")  # but not a spreadsheet's #N/A
_UNIT_SUFFIX = re.compile(r" ?[(\[][^()\[\]]{0,30}[)\]]$")


@dataclass(frozen=True)
class Table:
    headers: list[list[str]]  # the row of names comes first
    rows: list[list[str]]
    lines: np.ndarray
    width: int
    separator: str
    decimal: str | None
    notes: list[str]

    @cached_property
    def names(self) -> list[str]:
        top = self.headers[0] if self.headers else []
        return [_cell(top, j) or f"column {j}" for j in range(self.width)]

    def labels(self, j: int) -> list[str]:
        return [_cell(header, j) for header in self.headers]

    def column(self, j: int) -> list[str]:
        return [_cell(row, j) for row in self.rows]

    def sample(self, j: int) -> list[str]:
        """Some of the filled cells of a column."""
        return [cell for row in _spread(self.rows) if (cell := _cell(row, j))]

    def holds_stamps(self, j: int) -> bool:
        sample = self.sample(j)
        return sum(map(is_stamp, sample)) > len(sample) / 2

    def numbers(self, name: str, cells: list[str]) -> np.ndarray:
        if self.decimal and (proof := decimal_signs(cells)) and self.decimal not in proof:
            raise ValueError(
                f"{name!r} has numbers such as {listed(list(proof.values()))}, "
                f"which contradict decimal={self.decimal!r}: leave it out."
            )
        others = [cell for row in _spread(self.rows) for cell in row]
        decimal = self.decimal or choose_decimal(name, cells, others, self.separator)
        return numbers(name, cells, decimal, self.notes)

    def matches(self, key: str | int) -> list[int]:
        """The columns that a name or number may mean; the closest spelling wins."""
        if isinstance(key, str):
            for spell in (str, plain, _without_unit):
                wanted = key if spell is str else plain(key)
                for header in self.headers:
                    if found := [j for j, name in enumerate(header) if spell(name) == wanted]:
                        return found
            if not re.fullmatch(r"[0-9]{1,9}", key):
                return []
        return [int(key)] if 0 <= int(key) < self.width else []

    def find(self, key: str | int) -> int:
        found = self.matches(key)
        if len(found) > 1:
            raise ValueError(f"Columns {found} are all named {key!r}: give one of these numbers.")
        if not found:
            names = f"are {listed(self.names)}" if self.headers else "have no names"
            raise ValueError(
                f"There is no column {key!r}. The columns {names}, and go by "
                f"the numbers 0 to {self.width - 1}."
            )
        return found[0]


def find_table(
    rows: Rows, names: list[str], separator: str, decimal: str | None, notes: list[str]
) -> Table:
    """Tell the data from the preamble, the headers, and the remarks among them."""
    filled = [row for row in rows if any(row[1])]
    start, columns = _start([cells for _, cells in filled], names)
    above = [cells for _, cells in filled[:start]]
    headers = _headers(above, columns, names)
    if above and not headers and sum(map(bool, above[-1])) == 1:
        headers = split_heading("".join(above[-1]), (columns[-1] + 1, len(filled[start][1])))
    if start > 1 or (start and not headers):
        notes.append(f"The data start on line {filled[start][0]}; the rest above is headings.")
    first, last = filled[start][0], filled[-1][0]
    data, skipped = [], []
    for line, cells in rows:
        if not first <= line <= last or (len(cells) < 2 and not any(cells)):
            continue
        lead = next(filter(None, cells), "")
        remark = _COMMENT.match(lead) or re.fullmatch(r"[-=_*]{3,}", lead) or cells in headers
        remark = remark or bool(_SUMMARY.fullmatch(lead) and lead not in names)
        if remark or (len(cells) <= columns[0] + 1 and lead and not any(map(is_value, cells))):
            skipped.append(line)
        else:
            data.append((line, cells))
    if skipped:
        notes.append(f"Skipped {len(skipped)} rows of text or totals, from line {skipped[0]}.")
    if len(data) < 2:
        raise ValueError("It has fewer than 2 rows of data: export a longer time.")
    lengths = [len(cells) for _, cells in data]
    usual = int(np.bincount(lengths).argmax())
    if separator and lengths[-1] < min(lengths[:-1]):
        notes.append(f"Skipped line {data.pop()[0]}, which is cut short.")
    width = max(map(len, headers), default=usual if separator else max(lengths))
    for line, cells in data:
        if (separator and any(cells[width:])) or (separator == " " and len(cells) != width):
            raise ValueError(
                f"Line {line} has {len(cells)} cells where {width} are expected, so its columns "
                "are ambiguous: quote cells that hold the separator, and fill any missing ones."
            )
    lines = np.array([line for line, _ in data])
    return Table(headers, [cells for _, cells in data], lines, width, separator, decimal, notes)


def _cell(row: list[str], j: int) -> str:
    return row[j] if j < len(row) else ""


def _spread(rows: list[list[str]]) -> list[list[str]]:
    return rows[:: len(rows) // 60 | 1]


def _without_unit(name: str) -> str:
    return _UNIT_SUFFIX.sub("", plain(name))


def _named(cells: list[str], names: list[str]) -> int:
    return len({*map(plain, cells), *map(_without_unit, cells)} & set(map(plain, names)))


def _start(rows: list[list[str]], names: list[str]) -> tuple[int, list[int]]:
    """The first row of data, and the columns that hold values."""
    sample = _spread(rows[min(len(rows) // 2, 200) :])
    counts = np.bincount([j for row in sample for j, c in enumerate(row) if is_value(c)] or [0])
    columns = [int(j) for j in np.flatnonzero(counts >= 0.2 * counts.max())]
    key = int(np.argmax(counts >= 0.8 * counts.max()))
    top = rows[:1000]
    # A preamble may hold numbers too, so look below the last row that is clearly a header.
    first, best = 0, 0
    for i, row in enumerate(top[: max(len(rows) // 2, 20)]):
        cells = [_cell(row, j) for j in columns]
        if len(set(cells) - {""}) >= max(len(cells) - 1, 2) and not any(map(is_value, cells)):
            score = 1 + _named(row, names)
            if score > best and i <= 3 + 100 * (score > 1 or len(row) > len(top[0])):
                first, best = i + 1, score
    if best == 1 and all(is_value(_cell(top[0], j)) for j in columns):
        first = 0
    for i in range(first, len(top)):
        row = top[i]
        values = sum(is_value(_cell(row, j)) for j in columns)
        if _COMMENT.match(row[0]) or (len(row) < 2 and not first):
            continue
        if is_value(_cell(row, key)) or (first and values >= max(len(columns) - 1, 1)):
            return i, columns
    raise ValueError("It has no rows of numbers: export the trend as CSV or xlsx.")


def _headers(above: list[list[str]], columns: list[int], names: list[str]) -> list[list[str]]:
    def merit(row: list[str]) -> tuple[int, int]:
        return sum(bool(_cell(row, j)) for j in columns), _named(row, names)

    above = [
        [row[0].lstrip("#% "), *row[1:]] if row[0] not in ("#", "%") or len(row) <= columns[-1] + 1
        else row[1:]
        for row in above
    ]  # fmt: skip
    wide = [row for row in above if len(row) > 1 and merit(row)[0] > len(columns) / 2 - 0.5]
    if not wide:
        return []
    main = max(wide, key=merit)
    at = above.index(main)
    return [
        main,
        *above[at + 1 :],
        *(row for row in above[:at] if row in wide and _named(row, names)),
    ]
