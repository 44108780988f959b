"""From the bytes of a file to rows of text cells."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cstr_jax.identification.reading.cells import Exact, is_value, plain

MAX_BYTES = 100_000_000  # of a file, and of a workbook once unpacked
MAX_ROWS = 1_000_000
MAX_CELLS = 10_000_000
MAX_COLUMNS = 16_384

Rows = list[tuple[int, list[str]]]  # the number of a line, and its cells

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949)]
_CODE_PAGES += ["cp950", "cp850", "mac_roman"]
_WORD = re.compile(
    r'"([^"]*)"|('
    r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4} +\d+:\d\d\S*(?: [AP]M\b)?|(?i:date +time\b)"
    r"|(?i:bad input|scan off|i/o timeout|no data)|\S+(?: [(\[][^\d\s][^)\]]{0,20}[)\]])?)"
)


def read_rows(
    path: Path, names: list[str], encoding: str | None, sheet: str | int | None, notes: list[str]
) -> tuple[Rows, str]:
    """The rows, and their separator ("" in a workbook). `names` reveal code page and sheet."""
    _limit(path.stat().st_size, MAX_BYTES, "bytes")
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    _limit(len(content), MAX_BYTES, "bytes")
    if content.startswith(b"PK\x03\x04"):
        return _workbook_rows(content, names, sheet, notes), ""
    if content.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"%PDF")):
        raise ValueError("This is neither text nor a plain xlsx workbook: save it as CSV or xlsx.")
    if sheet is not None:
        raise ValueError("This is text, which has no sheets: leave out sheet=.")
    return _text_rows(_decode(content, names, encoding, notes))


def _limit(count: int, most: int, what: str) -> None:
    if count > most:
        raise ValueError(f"It has more than {most:,} {what}: export fewer tags or a shorter time.")


def _decode(content: bytes, names: list[str], encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if not encoding and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise ValueError(f"Cannot decode it ({error}): give the right encoding=.") from None
    # Digits say nothing of a code page, but the names that the user asks for do.
    foreign = [plain(name) for name in names if not name.isascii()]
    for encoding in [*(["utf-8"] if foreign or head[:3] == codecs.BOM_UTF8 else []), *_CODE_PAGES]:
        text = plain(content[:200_000].decode(encoding, "replace"))
        if all(name in text for name in foreign):
            break
    else:
        encoding = "cp1252"
    notes.append(f"The text is not clean UTF-8 and was read as {encoding}; encoding= changes that.")
    return content.decode(encoding, "replace")


def _text_rows(text: str) -> tuple[Rows, str]:
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n")
    text = text.replace("\r", "\n").rstrip("\x00\x1a")
    _limit(text.count("\n"), MAX_ROWS, "rows")
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0])
    separator = declared[1] if declared and declared[1] in "\t;|,:" else _separator(lines)
    if separator != " ":
        _limit(text.count(separator) + len(lines), MAX_CELLS, "cells")
    rows, cells = [], 0
    try:
        for row in _split(lines, separator):
            rows.append(row)
            _limit(cells := cells + len(row[1]), MAX_CELLS, "cells")
            _limit(len(row[1]), MAX_COLUMNS, "columns")
    except csv.Error as error:
        line = rows[-1][0] + 1 if rows else 1
        raise ValueError(f"Cannot split line {line} ({error}): check its quotes.") from None
    return rows, separator


def _split(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        for number, line in enumerate(lines, 1):
            _limit(len(line), 1_000_000, "characters in a line")
            yield number, [quoted or bare for quoted, bare in _WORD.findall(line)]
        return
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    number = 1
    for row in reader:
        if reader.line_num > number and any(
            re.search(r"\n[^\n]*\d" + re.escape(separator), cell[:1000]) for cell in row
        ):
            raise csv.Error("a quotation runs on into the next rows")
        yield number, [cell.strip() for cell in row]
        number = reader.line_num + 1


def _separator(lines: list[str]) -> str:
    """The separator that leaves the most whole numbers and dates, and the fewest scraps."""
    lines = [line for line in lines if line.strip() and not line.startswith("#")]
    sample = [line[:1000] for line in lines[:: len(lines) // 40 + 1] if re.search(r"\d", line)]

    def merit(separator: str) -> float:
        shares = []
        for line in sample:
            cells = next(_split([line], separator))[1]
            values = [is_value(cell) for cell in cells]
            scraps = sum(
                not value and bool(re.search(r"[;,|\t]|\d +[-\d]", cell))
                for cell, value in zip(cells, values, strict=True)
            )
            shares.append(sum(values) / (sum(values) + scraps or 1) if len(cells) > 1 else 0)
        return sum(shares) / (len(shares) or 1)

    # Spaces also split dates, names and titles, so they must be clearly better.
    weights = {"\t": 1.0, ";": 1.0, "|": 1.0, ",": 0.95, " ": 0.75}
    return max(weights, key=lambda separator: weights[separator] * merit(separator))


def _workbook_rows(
    content: bytes, names: list[str], sheet: str | int | None, notes: list[str]
) -> Rows:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            # zipfile never hands out more than a member declares.
            _limit(sum(part.file_size for part in archive.infolist()), MAX_BYTES, "bytes unpacked")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            page = _choose_sheet(book.worksheets, names, sheet)
            if len(book.worksheets) > 1:
                notes.append(f"Read sheet {page.title!r}; sheet= chooses another.")
            return list(_sheet_rows(page))
    except ValueError:
        raise
    except Exception as error:  # a damaged archive fails in many ways, deep in the libraries
        raise ValueError(f"It is no sound xlsx workbook ({error!r}): save it again.") from None


def _choose_sheet(pages: list[Any], names: list[str], sheet: str | int | None) -> Any:
    fitting = pages
    if sheet is not None:
        fitting = [page for page in pages if page.title == sheet]
        fitting = fitting or [page for i, page in enumerate(pages) if str(i) == str(sheet)]
    elif len(pages) > 1:
        tops = [[cells for _, cells in _sheet_rows(page, 200)] for page in pages]
        scores = [
            (
                sum(sum(map(is_value, cells)) > 1 for cells in top) > 1,
                len({plain(cell) for cells in top for cell in cells} & set(map(plain, names))),
            )
            for top in tops
        ]
        fitting = [page for page, score in zip(pages, scores, strict=True) if score == max(scores)]
    if len(fitting) != 1:
        raise ValueError(f"Choose one of {[page.title for page in pages]} with sheet=.")
    return fitting[0]


def _sheet_rows(page: Any, last: int | None = None) -> Iterator[tuple[int, list[str]]]:
    page.reset_dimensions()  # writers often declare them wrongly
    cells = 0
    for number, row in enumerate(page.iter_rows(max_row=last, values_only=True), 1):
        _limit(number, MAX_ROWS, "rows")
        _limit(cells := cells + len(row), MAX_CELLS, "cells")
        yield number, [_text(value) for value in row]


def _text(value: Any) -> str:
    if type(value) in (int, float):
        return Exact(value)
    if hasattr(value, "total_seconds"):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value).strip()
