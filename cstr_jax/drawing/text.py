"""Numbers and names as text."""

import textwrap
import unicodedata
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike


def numbers(value: ArrayLike) -> str:
    """A scalar, vector or matrix on one line. A single number has no brackets."""

    def nested(part: np.ndarray) -> str:
        return f"[{', '.join(map(nested, part))}]" if part.ndim else f"{float(part):.4g}"

    array = np.asarray(value)
    return nested(array.reshape(()) if array.size == 1 else array)


def rounded(value: float, unit: str = "") -> str:
    """As an engineer would write it: 1230, not 1.23e+03, and with its unit."""
    short = float(f"{value:.3g}") + 0.0
    return f"{f'{short:.0f}' if 1000 <= abs(short) < 1e7 else f'{short:g}'} {unit}".rstrip()


def percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share < 0.1 else f"{share:.0%}"


def in_words(items: Iterable[str], last: str = "and") -> str:
    """A list in a sentence: a, b and c."""
    *others, final = list(items) or [""]
    return f"{', '.join(others)} {last} {final}" if others else final


def one_line(text: str) -> str:
    """Text from a file, without line ends and the characters that steer a terminal."""
    return "".join(each if each.isprintable() else " " for each in text)


def width(text: str) -> int:
    """In columns: a Chinese, Japanese or Korean character takes two, and an accent none."""
    return sum(map(_columns, unicodedata.normalize("NFC", text)))


def padded(text: str, columns: int) -> str:
    return text + " " * (columns - width(text))


def wrapped(text: str, columns: int) -> str:
    # textwrap counts characters, so each wide one is followed by a filler.
    filled = "".join(c + "\0" if _columns(c) == 2 else c for c in text)
    lines = (line.replace("\0", "") for line in textwrap.wrap(filled, columns))
    return "\n".join(filter(None, lines))


def _columns(character: str) -> int:
    if unicodedata.category(character) in ("Mn", "Me", "Cf"):
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1


def listed(values: ArrayLike) -> str:
    """Three digits each, and brackets only around several."""
    text = ", ".join(f"{number:.3g}" for number in np.ravel(values))
    return text if np.size(values) == 1 else f"[{text}]"
