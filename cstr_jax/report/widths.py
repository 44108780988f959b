"""Text measured in columns: a Chinese, Japanese or Korean character takes two, an accent none."""

import textwrap
import unicodedata


def width(text: str) -> int:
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
