"""From the bytes of a study file to tables whose keys are known."""

import codecs
import re
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cstr_jax.backend.checks import one_of

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HINTS = {
    "[“”‘’]": 'use straight quotes, as in "text"',
    "[−–—]": "use the plain minus sign -",
    "[\u00a0\u200b\u202f\ufeff]": "it holds an invisible character; type the line again",
    r"=\s*-?\d+,\d": "write decimals with a point, as in 0.5",
    r"(?<![\w.])\.\d|\d\.(?!\d)": "write digits on both sides of a point, as in 0.5 or 5.0",
    r"\b(True|False|None)\b": "write true or false in lower case, and inf for no limit",
    r'"[^"]*\\': "write a Windows path with / or in 'single quotes'",
}


def read_toml(path: Path) -> dict[str, Any]:
    try:
        text = _decode(path.read_bytes())
    except OSError as error:
        raise ValueError(f"cannot read it: {error.strerror}") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        hints = [hint for pattern, hint in _HINTS.items() if re.search(pattern, line)]
        found = f"it is not valid TOML: {error}, in {line.strip()!r}"
        raise ValueError("; ".join([found, *hints[:1]])) from None


def keys_of(
    table: Any, required: Iterable[str] = (), optional: Iterable[str] = ()
) -> dict[str, Any]:
    """A copy of `table`, after checking that it has the required keys and no unknown one."""
    if not isinstance(table, dict):
        raise ValueError(f"expected a table of keys and values, got {table!r}")
    required = tuple(required)
    for key in table:
        one_of("key", key, (*required, *optional))
    if missing := [key for key in required if key not in table]:
        raise ValueError(f"{' and '.join(missing)} must be given")
    return dict(table)


@contextmanager
def section(name: str) -> Iterator[None]:
    """Say where in the file a mistake is."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name}: {error}") from error


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:  # UTF-16 without its mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        # Which legacy code page it is cannot be told from the bytes.
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"line {line} is not {encoding.removesuffix('-sig').upper()} text (byte "
            f"0x{error.object[error.start]:02X}); it may use a legacy code page. Save it as UTF-8"
        ) from None
