"""`cstr-jax fit`: from recorded files to a report and a study file."""

import argparse
import re
import warnings
from pathlib import Path
from typing import Any

from cstr_jax.cli.fit_flags import READING, with_flags
from cstr_jax.drawing.text import one_line
from cstr_jax.host.memory import explained_memory_error
from cstr_jax.identification.identify import identify
from cstr_jax.identification.reading import read_recording
from cstr_jax.identification.recording import Recording
from cstr_jax.report.fit_report import fit_files
from cstr_jax.study_file.from_fit import free_study_name, omissions, study_bytes


def add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    column: dict[str, Any] = several | {"metavar": "COLUMN"}
    add("files", nargs="+", type=Path, metavar="FILE", help="CSV, text or xlsx; fitted together")
    add("--u", **column, required=True, help="the inputs: names, tags, or numbers from 0")
    add("--y", **column, required=True, help="the outputs, likewise")
    text = "inputs that are measured, but that no controller can move"
    add("--disturbance", **column, dest="disturbances", help=text)
    text = "a signal's range, with none for an open end; repeat it for other signals"
    add("--valid", nargs=3, action="append", metavar=("COLUMN", "LOW", "HIGH"), help=text)
    add("--time", **column, help="the time, or the parts of a date; default: found")
    add("--sample-time", type=float, metavar="T", help="between rows, for a file with no time")
    add("--time-unit", metavar="UNIT", help="ns, us, ms, s, min, h or d; of 12:30, that of 30")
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
    text = "the inputs before the first row; the disturbances may follow"
    add("--u-before", **several, type=float, metavar="U", help=text)
    forms = "first_order, second_order, underdamped, with_zero, integrating, none or auto"
    add("--form", **several, help=f"{forms}: one for all paths, or one for each, output by output")
    add("--curve", choices=["input", "output"], help="also fit a static monotone curve there")
    add("--validate", **several, type=Path, metavar="FILE", help="try the model on these")
    add("--out", type=Path, metavar="DIR", help="default: results/<name>")
    # Before Python 3.14, argparse takes -1e3 and -inf for flags.
    parser._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")


def fit_command(
    arguments: argparse.Namespace, folder: Path, raised: list[str]
) -> tuple[str, dict[str, bytes]]:
    """The text to print, and the files to write to `folder`."""
    options = {name: getattr(arguments, name) for name in READING}
    options["valid"] = _ranges(arguments.valid or [])
    fitted, unseen = (
        [read_recording(path, **options) for path in paths]
        for paths in (arguments.files, arguments.validate or [])
    )
    rows = sum(len(each.t) for each in (*fitted, *unseen))
    with explained_memory_error(f"to fit {rows:,} rows", "export fewer tags or a shorter time"):
        return _fitted(arguments, fitted, unseen, folder, raised)


def _fitted(
    arguments: argparse.Namespace,
    fitted: list[Recording],
    unseen: list[Recording],
    folder: Path,
    raised: list[str],
) -> tuple[str, dict[str, bytes]]:
    first, before = fitted[0], arguments.u_before
    options = {
        "form": _forms(arguments.form or ["auto"], len(first.y_names), len(first._input_names)),
        "u_before": before[0] if before and len(before) == 1 else before,
        "validate": unseen or None,
        "curve": arguments.curve,
    }
    fit = with_flags(identify(fitted, **options))
    title, study = one_line(", ".join(path.name for path in arguments.files)), {}
    try:
        name = free_study_name(folder)
        study[name] = study_bytes(title, fit)
    except ValueError as error:
        older = f", and the one in {folder} is older" * (folder / "study.toml").exists()
        warnings.warn(f"no study file is written{older}: {error}", stacklevel=2)
    for omission in omissions(fit) if study else ():
        warnings.warn(omission, stacklevel=2)
    if study and name != "study.toml":
        warnings.warn(
            f"{folder / 'study.toml'} has your edits, so it is kept; the new model is in {name}",
            stacklevel=2,
        )
    sources = [path.name for path in (*arguments.files, *(arguments.validate or []))]
    summary = repr(fit)
    if study:
        summary += f"\n\nPut your limits into the study file, then: cstr-jax run {folder / name}"
    return summary, fit_files(title, fit, sources, raised) | study


def _name_or_number(text: str) -> str | int:
    return int(text) if text.isascii() and text.isdigit() else text


def _forms(names: list[str], outputs: int, inputs: int) -> Any:
    forms = [None if name == "auto" else name for name in names]
    if len(forms) not in (1, outputs * inputs):
        raise ValueError(
            f"--form takes one name, or {outputs * inputs}: for each output, one for each input "
            "and then each disturbance"
        )
    return forms[0] if len(forms) == 1 else [forms[i * inputs :][:inputs] for i in range(outputs)]


def _ranges(given: list[list[str]]) -> dict[str, list[float | None]]:
    ranges: dict[str, list[float | None]] = {}
    for name, *ends in given:
        if name in ranges:
            raise ValueError(f"--valid names {name!r} twice; give it one range")
        try:
            ranges[name] = [None if end.lower() == "none" else float(end) for end in ends]
        except ValueError:
            raise ValueError(
                f"--valid takes a name and two numbers, with none for an open end, not {ends}"
            ) from None
    return ranges
