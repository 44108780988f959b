"""`cstr-jax fit`: from recorded files to a report and a study file."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from cstr_jax.cli.fit_flags import READING, as_flags, with_flags
from cstr_jax.cli.output import REPORT, Messages, Output, deliver, require_writable
from cstr_jax.drawing.text import one_line
from cstr_jax.host.memory import explained_memory_error
from cstr_jax.host.warning import warn
from cstr_jax.identification.estimation.estimate_outputs import Forms
from cstr_jax.identification.identify import identify
from cstr_jax.identification.process_fit import ProcessFit
from cstr_jax.identification.reading import read_recording
from cstr_jax.identification.recording import Recording
from cstr_jax.report.fit_report import fit_files
from cstr_jax.study_file.from_fit import free_study_name, omissions, study_bytes
from cstr_jax.study_file.wishes import Wishes


def carry_out(arguments: Namespace, messages: Messages) -> None:
    messages.reword, messages.wait = as_flags, True  # the verdict comes before the warnings
    folder = arguments.out or Path("results", arguments.files[0].stem)
    require_writable(folder, REPORT)
    with messages.catching_warnings():
        output = _read_and_fitted(arguments, folder, messages.warnings)
    deliver(output, folder, messages)


def _read_and_fitted(arguments: Namespace, folder: Path, raised: list[str]) -> Output:
    options = {name: getattr(arguments, name) for name in READING}
    options["valid"] = _ranges(arguments.valid or [])
    fitted, unseen = (
        [read_recording(path, **options) for path in paths]
        for paths in (arguments.files, arguments.validate or [])
    )
    given = {name: getattr(arguments, name) for name in Wishes._fields if name != "at_most"}
    wishes = Wishes.checked(given, arguments.at_most, fitted[0])
    rows = sum(len(each.t) for each in (*fitted, *unseen))
    with explained_memory_error(f"to fit {rows:,} rows", "export fewer tags or a shorter time"):
        return _written(arguments, _fitted(arguments, fitted, unseen), wishes, folder, raised)


def _fitted(arguments: Namespace, fitted: list[Recording], unseen: list[Recording]) -> ProcessFit:
    first, before = fitted[0], arguments.u_before
    options = {
        "form": _forms(arguments.form or ["auto"], len(first.y_names), len(first._input_names)),
        "u_before": before[0] if before and len(before) == 1 else before,
        "validate": unseen or None,
        "curve": arguments.curve,
    }
    return with_flags(identify(fitted, **options))


def _written(
    arguments: Namespace, fit: ProcessFit, wishes: Wishes, folder: Path, raised: list[str]
) -> Output:
    title, study = one_line(", ".join(path.name for path in arguments.files)), {}
    try:
        name = free_study_name(folder)
        study[name] = study_bytes(title, fit, wishes)
    except ValueError as error:
        older = f", and the one in {folder} is older" * (folder / "study.toml").exists()
        warn(f"no study file is written{older}: {error}")
    for omission in omissions(fit) if study else ():
        warn(omission)
    if study and name != "study.toml":
        warn(f"{folder / 'study.toml'} has your edits, so it is kept; the new model is in {name}")
    sources = [path.name for path in (*arguments.files, *(arguments.validate or []))]
    summary = repr(fit)
    if study:
        summary += "\n".join(["\n", *_assumptions(wishes), f"Next: cstr-jax run {folder / name}"])
    return Output(summary, fit_files(title, fit, sources, raised) | study)


def _assumptions(wishes: Wishes) -> Iterator[str]:
    if wishes.u_min is None or wishes.u_max is None:
        yield "The study limits the input to its recorded range; see --u-min and --u-max."
    if wishes.z_min is None and wishes.z_max is None:
        yield "With no output limit the MPC will have nothing to do; see --z-min and --z-max."


def _forms(names: list[str], outputs: int, inputs: int) -> Forms:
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
