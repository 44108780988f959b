"""From the bytes of a study file to tables whose keys are known."""

import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from cstr_jax.host.bounded import read_at_most, require_depth, require_shallow
from cstr_jax.host.checks import one_of
from cstr_jax.host.files import marked_encoding
from cstr_jax.host.limits import MOST_NESTING, MOST_STUDY_BYTES
from cstr_jax.host.quoting import quoted, shortened

_HINTS = {
    "[“”‘’]": 'use straight quotes, as in "text"',
    "[−–—]": "use the plain minus sign -",
    "[\u00a0\u200b\u202f\ufeff]": "it holds an invisible character; type the line again",
    r"=\s*-?\d+,\d": "write decimals with a point, as in 0.5",
    r"(?<![\w.])\.\d|\d\.(?!\d)": "write digits on both sides of a point, as in 0.5 or 5.0",
    r"\b(True|False|None)\b": "write true or false in lower case, and inf for no limit",
    r'"[^"]*\\': "write a Windows path with / or in 'single quotes'",
}
# Comments and the four kinds of string. None needs its end, so that no text is scanned twice.
_NOT_STRUCTURE = re.compile(
    r"#[^\n]*+"
    r'|"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}'
    r"|'{3}(?:[^']++|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'[^'\n]*+'?",
    re.DOTALL,
)
_DEEP_KEY = re.compile(rf"\.(?:[\w \t-]++\.){{{MOST_NESTING}}}")


def read_text(path: Path) -> str:
    try:
        text = _decode(read_at_most(path, MOST_STUDY_BYTES))
    except OSError as error:
        raise ValueError(f"cannot read it: {error.strerror}") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def parse_toml(text: str) -> dict[str, Any]:
    # The parser recurses into brackets, and takes quadratic memory for a dotted key.
    structure = _NOT_STRUCTURE.sub("_", text)
    require_shallow(structure.encode())
    if _DEEP_KEY.search(structure):
        require_depth(MOST_NESTING + 1)
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        line = shortened(line.strip(), 200)
        hints = [hint for pattern, hint in _HINTS.items() if re.search(pattern, line)]
        found = f"it is not valid TOML: {shortened(str(error), 200)}, in {line!r}"
        raise ValueError("; ".join([found, *hints[:1]])) from None
    require_depth(_depth(tables))
    return tables


def keys_of(
    table: object, required: Iterable[str] = (), optional: Iterable[str] = ()
) -> dict[str, Any]:
    """A copy of `table`, after checking that it has the required keys and no unknown one."""
    if not isinstance(table, dict):
        raise ValueError(f"expected a table of keys and values, got {quoted(table)}")
    required = tuple(required)
    for key in table:
        one_of("key", key, (*required, *optional))
    if missing := [key for key in required if key not in table]:
        raise ValueError(f"{' and '.join(missing)} must be given")
    return dict(table)


def _depth(tables: dict[str, Any]) -> int:
    """Brackets and dotted keys nest within each other, so neither count alone shows this."""
    depth, level = 0, list[dict[str, object] | list[object]]([tables])
    while level:
        inside = (each.values() if isinstance(each, dict) else each for each in level)
        level = [entry for each in inside for entry in each if isinstance(entry, dict | list)]
        depth += bool(level)
    return depth


def _decode(data: bytes) -> str:
    encoding = marked_encoding(data) or "utf-8-sig"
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
