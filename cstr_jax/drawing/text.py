"""Numbers and names as text."""

import textwrap
import unicodedata

import numpy as np
from numpy.typing import ArrayLike


def numbers(value: ArrayLike) -> str:
    """A scalar, vector or matrix on one line."""
    array = np.asarray(value)
    return f"[{', '.join(map(numbers, array))}]" if array.ndim else f"{float(array):.4g}"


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
