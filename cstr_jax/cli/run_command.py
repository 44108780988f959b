"""`cstr-jax run`: from a study file to a design and its report."""

from argparse import Namespace
from functools import partial
from pathlib import Path

from cstr_jax.cli.output import REPORT, Messages, Output
from cstr_jax.cli.second_core import drawing_aside
from cstr_jax.cli.session import in_session
from cstr_jax.design_file.storage import design_bytes
from cstr_jax.design_file.stored_equations import UnstorableError
from cstr_jax.host.machine import usable_cores, writes_files
from cstr_jax.host.warning import warn
from cstr_jax.report.design_report import study_files
from cstr_jax.study_file.sections import run_study

_DESIGN = "design.json"


def carry_out(arguments: Namespace, messages: Messages) -> None:
    def work() -> Output:
        title, design = run_study(arguments.study)
        try:
            saved = {_DESIGN: design_bytes(design)}
        except UnstorableError as error:
            saved = {}
            warn(f"there is no {_DESIGN}: {error}")
        files = draw(partial(study_files, title, design, messages.warnings))
        if not saved and writes_files():  # an earlier one would pass for this report's
            (folder / _DESIGN).unlink(missing_ok=True)
        return Output(f"{title}\n\n{design!r}", files | saved)

    folder = arguments.out or Path("results", arguments.study.stem)
    may_fork = arguments.owns_process and not arguments.distributed and usable_cores() > 1
    with drawing_aside(may_fork) as draw:
        in_session(work, folder, (*REPORT, _DESIGN), arguments, messages)
