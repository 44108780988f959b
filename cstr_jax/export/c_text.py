"""Turn names and numbers into C text, and fill the sources with it."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping
from importlib.resources import files

import numpy as np

from cstr_jax.export.tables import Tables
from cstr_jax.model.signals import Signal

_WIDTH = 100
_LONGEST_LABEL = 80
# None of these is left, so no text can end a comment, open one, or continue a line.
_SPELLINGS = str.maketrans({"*": ".", "?": "", "\\": "|", "°": "deg", "µ": "u", "μ": "u", "·": "."})


def harmless(label: str, longest: int | None = _LONGEST_LABEL) -> str:
    """Any text as one line of ASCII that can stand inside a comment."""
    letters = unicodedata.normalize("NFKD", label[:longest]).translate(_SPELLINGS)
    letters = " ".join(letters.split())
    kept = (c for c in letters if not unicodedata.combining(c))
    return "".join(c if " " <= c <= "~" else f"<U+{ord(c):04X}>" for c in kept)


def describe(variable: str, signal: Signal) -> str:
    """A signal's unit is that of its display, so say how the number in C relates to it."""
    name, unit = harmless(signal.name), harmless(signal.unit)
    if signal.scale == 1 and signal.offset == 0:
        return f"{variable:12} {name}" + (f" [{unit}]" if unit else "")
    shown = variable if signal.scale == 1 else f"{signal.scale:.10g} x {variable}"
    if signal.offset:
        shown += f" {'-' if signal.offset < 0 else '+'} {abs(signal.offset):.10g}"
    return f"{variable:12} {name}, in the model's own unit: {shown} is in {unit or 'display units'}"


def wrapped(sentence: str) -> list[str]:
    return textwrap.wrap(sentence, _WIDTH - 3, break_on_hyphens=False)


def comment(lines: Iterable[str]) -> str:
    return "/*" + "\n".join(f" * {line}".rstrip() for line in lines)[2:] + "\n */"


def literal(value: float | np.generic, precision: str) -> str:
    """The shortest text that gives the same number back."""
    if isinstance(value, int | np.integer | np.bool_):
        return str(int(value))
    with np.errstate(over="ignore"):
        number: np.floating = np.float32(value) if precision == "float" else np.float64(value)
    if np.isnan(number):
        return "NO_READING"
    if np.isinf(number):
        return "UNLIMITED" if number > 0 else "-UNLIMITED"
    if np.abs(number) < np.finfo(number.dtype).tiny:
        return "0"
    # NumPy's own `str` follows print options that a user may have changed.
    if 1e-4 <= np.abs(number) < 1e7:
        return np.format_float_positional(number, trim="0") + "f" * (precision == "float")
    return np.format_float_scientific(number, trim="0") + "f" * (precision == "float")


def data(tables: Tables, precision: str, attribute: str = "") -> str:
    """`attribute` follows each array's name."""
    constants = (f"#define {k} {literal(v, precision)}" for k, v in tables.constants.items())
    parts = ["\n".join(constants)]
    for title, arrays in tables.groups.items():
        lines = (_array(name, array, precision, attribute) for name, array in arrays.items())
        parts.append("\n".join([f"/* {title} */", *lines]))
    return "\n\n".join(parts)


def fill(sources: Iterable[str], name: str, features: set[str], parts: Mapping[str, str]) -> str:
    """The sources joined, with the prefix `name`, and each `/* @part */` replaced."""
    folder = files("cstr_jax.export") / "c"
    text = "\n".join((folder / source).read_text("ascii") for source in sources)
    text = _choose_branches(text, features)
    text = re.sub(
        r"(?:\b|(?<=LOOP_))(loop|LOOP)(?=_|\.[ch]\b)", lambda m: _in_case_of(m[1], name), text
    )
    # Last, and in one pass, so that nothing in a user's label is ever taken for a marker.
    return re.sub(r"/\* @(\w+) \*/", lambda marker: parts[marker[1]], text)


def _in_case_of(word: str, name: str) -> str:
    return name.upper() if word.isupper() else name


def _choose_branches(text: str, features: set[str]) -> str:
    """Resolve each `#if WITH_...`, so that the reader sees only the code that runs."""
    kept: list[str] = []
    branches: list[bool | None] = []  # None for a condition that is the compiler's
    for line in text.splitlines(keepends=True):
        if line.startswith("#if"):
            ours = line.startswith("#if WITH_")
            branches.append(line.removeprefix("#if WITH_").strip() in features if ours else None)
        ours = line.startswith(("#if", "#else", "#endif")) and branches[-1] is not None
        if not ours and False not in branches:
            kept.append(line)
        if ours and line.startswith("#else"):
            branches[-1] = not branches[-1]
        if line.startswith("#endif"):
            branches.pop()
    return "".join(kept)


def _array(name: str, array: np.ndarray, precision: str, attribute: str) -> str:
    kind = {"b": "unsigned char", "i": "int", "u": "unsigned long", "f": "real"}[array.dtype.kind]
    head = f"static const {kind} {name}[{' * '.join(map(str, array.shape))}]{attribute} = {{"
    rows = [", ".join(literal(value, precision) for value in row) for row in np.atleast_2d(array)]
    if len(line := f"{head}{', '.join(rows)}}};") <= _WIDTH and len(rows) == 1:
        return line
    lines = (
        f"    {line}"
        for row in rows
        for line in textwrap.wrap(f"{row},", _WIDTH - 4, break_on_hyphens=False)
    )
    return "\n".join([head, *lines, "};"])
