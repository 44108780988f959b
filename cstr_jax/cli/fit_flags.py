"""Messages name Python arguments, as `name=` or `name=value`. The command shows their flags."""

import ast
import re
from collections.abc import Iterator
from dataclasses import fields

from cstr_jax.identification.process_fit import ProcessFit

READING = (
    "u", "y", "disturbances", "time", "sample_time", "time_unit", "day_first", "timezone",
    "decimal", "encoding", "sheet",
)  # fmt: skip
_FLAGS = {
    name: "--" + name.replace("_", "-")
    for name in (*READING, "valid", "u_before", "form", "curve", "validate")
} | {"disturbances": "--disturbance"}
_TEXT = r"'[^'\n]*'|\"[^\"\n]*\""
_BRACKETS = r"\[(?:[^\[\]]|\[[^\[\]]*\])*\]|\{[^{}]*\}"
_VALUE = rf"{_TEXT}|{_BRACKETS}|True|False|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
# Quoted text is matched only to pass over it: it comes from the user's file.
_ARGUMENT = re.compile(
    rf"(?<!\w)(?:{_TEXT})|(?<![\w/\\.-])({'|'.join(_FLAGS)})=({_VALUE})?(?!\.?\w)"
)


def as_flags(message: str) -> str:
    return _ARGUMENT.sub(_as_flag, message)


def _as_flag(found: re.Match[str]) -> str:
    name, value = found.groups()
    if name is None:
        return found[0]
    if name == "day_first":
        choices = {"True": "--day-first", "False": "--month-first"}
        return choices.get(value) or " or ".join(choices.values())
    try:
        words = [] if value is None else _words(ast.literal_eval(value), name)
        return " ".join([_FLAGS[name], *words])
    except (ValueError, SyntaxError):
        return f"{_FLAGS[name]} {value}"


def _words(value: object, name: str) -> Iterator[str]:
    if isinstance(value, dict | list | tuple):
        for part in value.items() if isinstance(value, dict) else value:
            yield from _words(part, name)
    elif value is None or value is ...:
        yield "..." if value else "auto" if name == "form" else "none"
    else:
        yield str(value) if re.fullmatch(r"[-\w][-+\w./]*", str(value)) else f'"{value}"'


class _FitWithFlags(ProcessFit):
    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(map(as_flags, super().notes))

    @property
    def _obstacles(self) -> tuple[str, ...]:
        return tuple(map(as_flags, super()._obstacles))


def with_flags(fit: ProcessFit) -> ProcessFit:
    """The same fit, whose verdict, warnings and notes name flags wherever they are written."""
    parts = {field.name: getattr(fit, field.name) for field in fields(fit)}
    parts["_doubts"] = tuple(doubt._replace(text=as_flags(doubt.text)) for doubt in fit._doubts)
    return _FitWithFlags(**parts)
