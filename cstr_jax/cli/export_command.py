"""`cstr-jax export`: from a saved design to C files."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from cstr_jax.cli.output import Messages, Output
from cstr_jax.cli.session import in_session
from cstr_jax.designing.result import load_design
from cstr_jax.export.export_c import c_files, loop_at_rest
from cstr_jax.export.names import require_name, require_no_neighbour
from cstr_jax.host.warning import warn


def carry_out(arguments: Namespace, messages: Messages) -> None:
    if not arguments.out and not arguments.design.exists():  # a mistyped path makes no folder
        raise ValueError(
            f"there is no file {arguments.design}; `cstr-jax run` writes a design.json"
        )
    folder = arguments.out or arguments.design.parent
    names = [arguments.name + ending for ending in (".h", ".c", "_test.c")]
    in_session(lambda: _exported(arguments, folder), folder, names, arguments, messages)


def _exported(arguments: Namespace, folder: Path) -> Output:
    design, name, precision = load_design(arguments.design), arguments.name, arguments.precision
    require_name(name)
    require_no_neighbour(name, folder)
    controller = design.pi if arguments.pi else design.mpc
    labels, sample_time = design.comparison.bands[0][0].labels, float(design.mpc.model.sample_time)
    if arguments.pi:  # which does not know how many measurements there are
        y = tuple(labels.signal("y", index) for index in range(len(design.mpc.model.y)))
        labels = replace(labels, y=y)
    loop = loop_at_rest(controller, sample_time, labels)
    files, cautions = c_files(loop, name, precision, labels, design._findings)
    for caution in cautions:
        warn(caution)
    summary = (
        f"The {type(controller).__name__} as C99, with {name}_real as {precision}. "
        f"Call {name}_step once a sample; the sample time is {sample_time:g}.\n"
        "To check it against Python's moves, in the folder below:\n"
        f"  cc -std=c99 -O2 {name}.c {name}_test.c -lm -o {name}_test && ./{name}_test"
    )
    return Output(summary, dict(sorted(files.items())))
