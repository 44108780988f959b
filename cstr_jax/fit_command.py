"""`cstr-jax fit`: from recorded files to a report and a study file."""

import argparse
import re
import warnings
from pathlib import Path
from typing import Any

from cstr_jax.identification.identify import identify
from cstr_jax.identification.reading import read_recording
from cstr_jax.report.fit_report import fit_files
from cstr_jax.report.fit_summary import one_line
from cstr_jax.study.files.from_fit import free_study_name, study_bytes

_READING = (
    "u", "y", "time", "sample_time", "time_unit", "day_first", "timezone", "decimal", "encoding",
    "sheet",
)  # fmt: skip
_KEYWORD = re.compile(rf"(?<![\w'\"])({'|'.join((*_READING, 'u_before', 'form'))})=(True|False)?")


def add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    column: dict[str, Any] = several | {"metavar": "COLUMN"}
    add("files", nargs="+", type=Path, metavar="FILE", help="CSV, text or xlsx; fitted together")
    add("--u", **column, required=True, help="the inputs: names, tags, or numbers from 0")
    add("--y", **column, required=True, help="the outputs, likewise")
    add("--time", **column, help="the time, or the date and the time; default: found")
    add("--sample-time", type=float, metavar="T", help="between rows, for a file with no time")
    add("--time-unit", metavar="UNIT", help="of numeric times: ns, us, ms, s, min, h or d")
    order = parser.add_mutually_exclusive_group()
    for flag, first, month in (
        ("--day-first", True, "February"),
        ("--month-first", False, "January"),
    ):
        text = f"01/02/2024 is in {month}"
        order.add_argument(flag, dest="day_first", action="store_const", const=first, help=text)
    add("--timezone", metavar="ZONE", help="of local times, such as Europe/Berlin")
    add("--decimal", metavar="SIGN", help="a point or a comma")
    add("--encoding", metavar="NAME", help="of a text file, such as cp1251")
    add("--sheet", type=_name_or_number, help="of a workbook: a name, or a number from 0")
    add("--u-before", **several, type=float, metavar="U", help="the inputs before the first row")
    forms = "first_order, second_order, underdamped, with_zero, integrating, none or auto"
    add("--form", **several, help=f"{forms}: one for all paths, or one for each, output by output")
    add("--validate", **several, type=Path, metavar="FILE", help="try the model on these")
    add("--out", type=Path, metavar="DIR", help="default: results/<name>")


def fit_command(
    arguments: argparse.Namespace, folder: Path, raised: list[str]
) -> tuple[str, dict[str, bytes]]:
    """The text to print, and the files to write to `folder`."""
    options = {name: getattr(arguments, name) for name in _READING}
    others, before = arguments.validate or [], arguments.u_before
    try:
        fit = identify(
            [read_recording(path, **options) for path in arguments.files],
            form=_forms(arguments.form or ["auto"], len(arguments.y), len(arguments.u)),
            u_before=before[0] if before and len(before) == 1 else before,
            validate=[read_recording(path, **options) for path in others] or None,
        )
    except ValueError as error:
        raise ValueError(_KEYWORD.sub(_as_flag, str(error))) from error
    title, study = one_line(", ".join(path.name for path in arguments.files)), {}
    try:
        name = free_study_name(folder)
        study[name] = study_bytes(title, fit)
    except ValueError as error:
        warnings.warn(
            f"no study file is written, and any in {folder} is older: {error}", stacklevel=2
        )
    if study and name != "study.toml":
        warnings.warn(
            f"{folder / 'study.toml'} has your edits, so it is kept; the new model is in {name}",
            stacklevel=2,
        )
    sources = [path.name for path in (*arguments.files, *others)]
    summary = f"{title}\n\n{fit!r}"
    if study:
        summary += f"\n\nPut your limits into the study file, then: cstr-jax run {folder / name}"
    return summary, fit_files(title, fit, sources, raised) | study


def _name_or_number(text: str) -> str | int:
    return int(text) if text.isascii() and text.isdigit() else text


def _forms(names: list[str], outputs: int, inputs: int) -> Any:
    forms = [None if name == "auto" else name for name in names]
    if len(forms) not in (1, outputs * inputs):
        raise ValueError(f"--form takes one name, or {outputs * inputs}: one for each path")
    return forms[0] if len(forms) == 1 else [forms[i * inputs :][:inputs] for i in range(outputs)]


def _as_flag(keyword: re.Match[str]) -> str:
    """A message names a Python argument, but the user of the command needs its flag."""
    if keyword[0] == "day_first=False":
        return "--month-first"
    has_value = re.match(r"[\w'\"]", keyword.string[keyword.end() :])
    return "--" + keyword[1].replace("_", "-") + (" " if has_value else "")
