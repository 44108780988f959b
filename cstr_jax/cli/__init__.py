"""The `cstr-jax` command."""

import argparse
import gc
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import jax

from cstr_jax import __version__
from cstr_jax.cli.export import add_export_arguments, export_command, export_folder
from cstr_jax.cli.fit import add_fit_arguments, fit_command
from cstr_jax.cli.fit_flags import as_flags
from cstr_jax.design_file.writing import design_bytes
from cstr_jax.host.cache import cache_folder, programs_kept_in
from cstr_jax.host.cluster import join_job
from cstr_jax.host.files import writable_folder, write_whole
from cstr_jax.host.machine import on_first_process, writes_files
from cstr_jax.host.quoting import shortened
from cstr_jax.paper.experiments import FULL, QUICK, run_paper
from cstr_jax.paper.report import paper_files, paper_summary
from cstr_jax.report.design_report import study_files
from cstr_jax.study_file.sections import run_study

_INTERRUPTED = 130
Output = tuple[str, dict[str, bytes]]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, 2 for a mistake in the input, 130 for Ctrl-C."""
    arguments = _parser().parse_args(argv)
    fitting = arguments.command == "fit"
    # A fit's first line is its verdict, so its warnings wait.
    messages = _Messages(as_flags if fitting else str, wait=fitting)
    try:
        if arguments.distributed:
            join_job()
        folder = arguments.out or _usual_folder(arguments)
        outputs = [folder / name for name in _output_names(arguments)]
        on_first_process(lambda: _require_writable(folder, outputs))
        cache = None if arguments.no_cache else cache_folder()
        with programs_kept_in(cache), messages.catching_warnings():
            summary, files = _carry_out(arguments, folder, messages.warnings)
        if writes_files():
            try:  # first, so that a closed pipe loses nothing
                write_whole({folder / name: content for name, content in files.items()})
            finally:
                print(summary, flush=True)
                messages.show_warnings()
            print(f"\nWrote {', '.join(files)} to {folder}")
    except (ValueError, OSError, MemoryError) as error:
        messages.show_error(str(error) or "there is not enough memory")
        return 2
    except KeyboardInterrupt:
        print("\ncstr-jax: interrupted; earlier results are untouched", file=sys.stderr)
        return _INTERRUPTED
    return 0


def run() -> None:
    """The entry point."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a legacy console lacks Φ
            stream.reconfigure(errors="backslashreplace")
    # Tracing makes millions of small objects. At Python's usual pace, looking through them and
    # through the imported modules for garbage takes a sixth of a study's time.
    gc.freeze()
    gc.set_threshold(100_000)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # only a profiler would read them
    status = main()
    gc.freeze()
    if status == _INTERRUPTED:
        os._exit(status)  # a normal exit would wait for whatever XLA is compiling
    sys.exit(status)


def _usual_folder(arguments: argparse.Namespace) -> Path:
    if arguments.command == "export":
        return export_folder(arguments.design)
    if arguments.command == "paper":
        return Path("results", "paper")
    source = arguments.files[0] if arguments.command == "fit" else arguments.study
    return Path("results", source.stem)


def _output_names(arguments: argparse.Namespace) -> list[str]:
    if arguments.command == "export":
        return [arguments.name + ending for ending in (".h", ".c", "_test.c")]
    return ["report.html", "results.json", *["design.json"] * (arguments.command == "run")]


def _carry_out(arguments: argparse.Namespace, folder: Path, raised: list[str]) -> Output:
    if arguments.command == "fit":
        return fit_command(arguments, folder, raised)
    if arguments.command == "export":
        return export_command(arguments)
    if arguments.command == "paper":
        results = run_paper(QUICK if arguments.quick else FULL)
        return paper_summary(results), paper_files(results, raised)
    title, design = run_study(arguments.study)
    files = study_files(title, design, raised) | {"design.json": design_bytes(design)}
    return f"{title}\n\n{design!r}", files


class _Messages:
    """Shows errors and warnings as one line each, and keeps the warnings for the report."""

    def __init__(self, reword: Callable[[str], str], wait: bool) -> None:
        self.warnings: list[str] = []
        self._reword, self._wait, self._shown = reword, wait, 0

    @contextmanager
    def catching_warnings(self) -> Iterator[None]:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = self._add
            yield

    def _add(self, message: Warning | str, *_: object, **__: object) -> None:
        if (text := self._reword(str(message))) not in self.warnings:
            self.warnings.append(text)
        if not self._wait:
            self.show_warnings()

    def show_warnings(self) -> None:
        for text in self.warnings[self._shown :]:
            print(f"cstr-jax: warning: {shortened(text)}", file=sys.stderr)
        self._shown = len(self.warnings)

    def show_error(self, reason: str) -> None:
        self.show_warnings()
        print(f"cstr-jax: error: {shortened(self._reword(reason))}", file=sys.stderr)


def _require_writable(folder: Path, outputs: list[Path]) -> None:
    writable_folder(folder)
    for path in outputs:
        if path.is_dir():
            raise ValueError(f"cannot write {path}: it is a folder")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("cstr-jax", description="From a PI loop to a verified MPC.")
    parser.add_argument("--version", action="version", version=f"cstr-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    paper = commands.add_parser("paper", help="reproduce the reactor study of Wahlgreen et al.")
    paper.add_argument("--quick", action="store_true", help="use smaller sweeps and fewer runs")
    fit = commands.add_parser("fit", help="fit a model to a recorded test, and write a study file")
    add_fit_arguments(fit)
    fit.set_defaults(no_cache=True, distributed=False)  # it compiles nothing
    study = commands.add_parser("run", help="tune, match and verify as a study file describes")
    study.add_argument("study", type=Path, metavar="STUDY.toml")
    export = commands.add_parser("export", help="write a design's controller as C, with a test")
    add_export_arguments(export)
    export.set_defaults(no_cache=True, distributed=False)
    for command in (paper, study):
        command.add_argument("--out", type=Path, metavar="DIR", help="default: results/<name>")
        command.add_argument(
            "--no-cache", action="store_true", help="neither read nor keep compiled programs"
        )
        command.add_argument(
            "--distributed",
            action="store_true",
            help="join the processes of srun or mpirun; Open MPI 5 needs JAX_COORDINATOR_ADDRESS",
        )
    return parser
