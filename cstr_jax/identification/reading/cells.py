"""What the text of a cell means: a name, a number, or no reading."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

CLOCK = re.compile(r"(?<![\d:])(\d{1,5}):(\d\d?)(?::(\d\d?))?(?:[.,;:](\d{1,9}))?")
_DATE = r"(?:\d{1,4}([-/.]) ?\w{1,9}\1 ?\d{1,4}|\d\d? [^\W\d]{3,9}\.? \d{2,4}"
_DATE += r"|[^\W\d]{3,9}\.? \d\d?,? \d{4}|\d{8}(?=[ T]\d\d:))"
_TIME = r"\d{1,5}:\d\d?(?::\d\d?)?(?:[.,;:]\d{1,9}(?![\d.]))?(?:\s?[ap]\.?m\.?)?"
_TIME += r"(?: ?[a-z]{1,5})?(?: ?[-+]\d\d?:?(?:\d\d)?)?"
_STAMP = re.compile(rf"(?:[a-z]{{3,9}},? )?{_DATE}(?:(?:T|,?\s+){_TIME})?|{_TIME}", re.I)
_NUMBER = {
    sign: re.compile(
        rf"[-+]?(?:[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+(?:[{sign}]\d*)?|\d+(?:[{sign}]\d*)?"
        rf"|[{sign}]\d+)(?:[eEdD][-+]?\d+)?"
    )
    for sign, group in (".,", ",.")
}
_UNIT = re.compile(r"(.*[\d.]) ?((?:[^\W\d]|[°%$€£])(?:[^\W\d]|[°%/ ]|(?<=m)[23])*)")
_SWITCH = {"on": "1", "true": "1", "off": "0", "false": "0"}
_LONGEST = 80  # no number or date is longer, and patterns are slow on long text


class Exact(str):
    """A number that a workbook stores as such, whatever the decimal sign of its text."""


def plain(name: str) -> str:
    """A name without the differences of case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def listed(names: Sequence[str], most: int = 40) -> str:
    """Text from a file, quoted and cut short for a message."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(name[:120]) for name in names[:most]) + more


def is_stamp(cell: str) -> bool:
    return len(cell) <= _LONGEST and bool(_STAMP.fullmatch(cell)) and not _is_bare_number(cell)


def is_value(cell: str) -> bool:
    """Whether this is a number, a date or a time of day."""
    return _is_bare_number(_bare(cell)[0]) or is_stamp(cell)


def _is_bare_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def _bare(cell: str) -> tuple[str, str]:
    """The number in plain characters, and the unit that followed it."""
    if len(cell) > _LONGEST:
        return "", ""
    if cell[-1:].isdigit() and cell.isascii() and cell[0] != "'":
        return cell, ""
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    text, unit = text.replace("’", "'").strip("'\u200b\u200e "), ""
    if found := _UNIT.fullmatch(text):
        text, unit = found.groups()
    if text.endswith("-") or (text.startswith("(") and text.endswith(")")):
        text = "-" + text.removesuffix("-").strip("()")
    return _SWITCH.get(text.lower(), text), unit


def decimal_signs(cells: Sequence[str]) -> dict[str, str]:
    """Each decimal sign that some cell proves, with such a cell."""
    proof: dict[str, str] = {}
    for cell in cells:
        if ("," in cell or "." in cell) and not isinstance(cell, Exact):
            text = _bare(cell)[0]
            fitting = [sign for sign, pattern in _NUMBER.items() if pattern.fullmatch(text)]
            if len(fitting) == 1:
                proof.setdefault(fitting[0], cell)
    return proof


def choose_decimal(name: str, cells: Sequence[str], others: Sequence[str], separator: str) -> str:
    """The decimal sign of a column, from its own cells or else from others in the file."""
    proof = decimal_signs(cells)
    if len(proof) == 2:
        raise ValueError(
            f"{name!r} has both decimal signs ({listed(list(proof.values()))}): "
            "mend the file, or give decimal= to skip the cells with the other sign."
        )
    if len(proof := proof or decimal_signs(others)) == 1:
        return next(iter(proof))
    doubtful = ",." if separator == ";" else ","
    for cell in cells:
        marked = any(sign in cell for sign in doubtful) and not isinstance(cell, Exact)
        if marked and _is_bare_number(_bare(cell)[0]):
            raise ValueError(
                f"{cell!r} in {name!r} may have decimals or thousands: "
                "give decimal=',' or decimal='.'."
            )
    return "."


def numbers(name: str, cells: Sequence[str], decimal: str, notes: list[str]) -> np.ndarray:
    """The values of a column, with NaN where there is none."""
    values, units = np.full(len(cells), np.nan), set()
    pattern = _NUMBER[decimal]
    to_python = str.maketrans(decimal + "dD", ".ee", " '" + ("," if decimal == "." else "."))
    for i, cell in enumerate(cells):
        if isinstance(cell, Exact):
            values[i] = float(cell)
            continue
        text, unit = _bare(cell)
        if pattern.fullmatch(text):
            values[i] = float(text.translate(to_python))
            units.add(unit)
    if len(found := sorted(units - {""})) > 1:
        raise ValueError(f"{name!r} mixes the units {listed(found, 5)}: convert them to one.")
    if found:
        notes.append(f"{name!r}: dropped {listed(found)} after the numbers.")
    return np.where(np.isfinite(values), values, np.nan)
