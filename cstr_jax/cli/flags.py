"""The commands and their flags. Reading them loads nothing heavy."""

import argparse
import re
from functools import partial
from pathlib import Path

from cstr_jax import __version__


def command_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("cstr-jax", description="From a PI loop to a verified MPC.")
    parser.add_argument("--version", action="version", version=f"cstr-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    paper = commands.add_parser("paper", help="reproduce the reactor study of Wahlgreen et al.")
    paper.add_argument("--quick", action="store_true", help="use smaller sweeps and fewer runs")
    fit = commands.add_parser("fit", help="fit a model to a recorded test, and write a study file")
    _add_fit_arguments(fit)
    study = commands.add_parser("run", help="tune, match and verify as a study file describes")
    study.add_argument("study", type=Path, metavar="STUDY.toml")
    export = commands.add_parser("export", help="write a design's controller as C, with a test")
    _add_export_arguments(export)
    export.set_defaults(distributed=False)
    for command in (paper, fit, study):
        command.add_argument("--out", type=Path, metavar="DIR", help="default: results/<name>")
    for command in (paper, study, export):
        command.add_argument(
            "--no-cache", action="store_true", help="neither read nor keep compiled programs"
        )
    for command in (paper, study):
        command.add_argument(
            "--distributed",
            action="store_true",
            help="join the processes of srun or mpirun; Open MPI 5 needs JAX_COORDINATOR_ADDRESS",
        )
    return parser


def _add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    several = partial(add, nargs="+", action="extend")
    column = partial(several, metavar="COLUMN")
    add("files", nargs="+", type=Path, metavar="FILE", help="CSV, text or xlsx; fitted together")
    column("--u", required=True, help="the inputs: names, tags, or numbers from 0")
    column("--y", required=True, help="the outputs, likewise")
    text = "inputs that are measured, but that no controller can move"
    column("--disturbance", dest="disturbances", help=text)
    text = "a signal's range, with none for an open end; repeat it for other signals"
    add("--valid", nargs=3, action="append", metavar=("COLUMN", "LOW", "HIGH"), help=text)
    column("--time", help="the time, or the parts of a date; default: found")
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
    several("--u-before", type=float, metavar="U", help=text)
    forms = "first_order, second_order, underdamped, with_zero, integrating, none or auto"
    several("--form", help=f"{forms}: one for all paths, or one for each, output by output")
    add("--curve", choices=["input", "output"], help="also fit a static monotone curve there")
    several("--validate", type=Path, metavar="FILE", help="try the model on these")
    _add_limit_arguments(parser)
    # Before Python 3.14, argparse takes -1e3 and -inf for flags.
    parser._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")


def _add_limit_arguments(parser: argparse.ArgumentParser) -> None:
    text = "One value for all inputs or outputs, or one for each; none leaves a limit open."
    add = parser.add_argument_group("for the study file", text).add_argument
    for flag, text in (
        ("--u-min", "the inputs' lower limit; default: as recorded"),
        ("--u-max", "their upper limit, likewise"),
        ("--rate-max", "their largest change per unit of time"),
        ("--z-min", "the outputs' lower limit, for the MPC to keep"),
        ("--z-max", "their upper limit"),
        ("--setpoint", "where the outputs are to go; default: within the recording and the limits"),
    ):
        add(flag, nargs="+", action="extend", type=_number_or_none, metavar="VALUE", help=text)
    text = "the share of time out of range to design for, such as 0.001"
    add("--at-most", type=float, metavar="SHARE", help=text)


def _number_or_none(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a number such as 2.5, or none: {text!r}") from None


def _name_or_number(text: str) -> str | int:
    return int(text) if text.isascii() and text.isdigit() else text


def _add_export_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("design", type=Path, metavar="DESIGN.json", help="written by `cstr-jax run`")
    add("--name", default="loop", help="of the files, and the prefix of C names; default: loop")
    add("--precision", choices=("double", "float"), default="double", help="default: double")
    add("--pi", action="store_true", help="export the tuned PI or PID instead of the MPC")
    add("--out", type=Path, metavar="DIR", help="default: the design's folder")
