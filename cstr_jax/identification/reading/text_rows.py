"""From the bytes of a file to rows of text cells."""

import codecs
import csv
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

from cstr_jax.host.files import marked_encoding
from cstr_jax.identification.reading.cells import is_value, plain
from cstr_jax.identification.reading.sizes import Row, counted, limited_content, require_size
from cstr_jax.identification.reading.workbooks import workbook_rows

Rows = list[Row]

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
    content = limited_content(path)
    if content.startswith(b"PK\x03\x04"):
        if encoding is not None:
            raise ValueError("This is a workbook, which states its encoding: leave out encoding=.")
        return workbook_rows(content, names, sheet, notes), ""
    if content.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"%PDF")):
        raise ValueError("This is neither text nor a plain xlsx workbook: save it as CSV or xlsx.")
    if sheet is not None:
        raise ValueError("This is text, which has no sheets: leave out sheet=.")
    return _text_rows(_decode(content, names, encoding, notes))


def _decode(content: bytes, names: list[str], encoding: str | None, notes: list[str]) -> str:
    marked = marked_encoding(content)
    if encoding and (marked or content.startswith(codecs.BOM_UTF8)):
        with suppress(LookupError):
            if not codecs.lookup(encoding).name.startswith(own := marked or "utf-8"):
                raise ValueError(f"It is marked as {own}: leave out encoding={encoding!r}.")
    encoding = encoding or marked
    head = content[:2000]
    if not encoding and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
        if encoding and not re.search("[0-9]", text):
            raise UnicodeError(f"as {encoding} it has no digits")
        return text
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
    # A spreadsheet also exports the empty rows that have a format.
    if (end := text.find("\n", len(text.rstrip(',;| \t\n"')))) >= 0:
        text = text[:end]
    require_size(text.count("\n"), "rows")
    lines = _unquoted(text.split("\n"))
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0])
    separator = declared[1] if declared and declared[1] in "\t;|,:" else _separator(lines)
    if separator != " ":
        require_size(text.count(separator) + len(lines), "cells")
    rows: Rows = []
    try:
        rows.extend(counted(_split(lines, separator)))
    except csv.Error as error:
        line = rows[-1][0] + 1 if rows else 1
        raise ValueError(f"Cannot split line {line} ({error}): check its quotes.") from None
    return rows, separator


def _unquoted(lines: list[str]) -> list[str]:
    """A spreadsheet that took each line for one cell puts quotes around it when it saves."""
    if all(re.fullmatch(r'"(?:[^"]|"")*"|', line[:10_000]) for line in lines):
        return [line[1:-1].replace('""', '"') for line in lines]
    return lines


def split_heading(heading: str, widths: Collection[int]) -> list[list[str]]:
    """The row of names in one cell, if some separator gives a name for each column."""
    heading = heading.lstrip("#% ").replace("\n", " ")[:10_000]
    splits = [next(_split([heading], separator))[1] for separator in "\t;|, "]
    splits.insert(-1, re.split(r"\s{2,}", heading))
    return [names for names in splits if len(names) > 1 and len(names) in widths][:1]


def _split(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        for number, line in enumerate(lines, 1):
            require_size(len(line), "characters in a line")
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
