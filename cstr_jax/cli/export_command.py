"""`cstr-jax export`: from a saved design to C files."""

import tempfile
from argparse import Namespace
from pathlib import Path

from cstr_jax.cli.output import Messages, Output
from cstr_jax.cli.session import in_session
from cstr_jax.designing.result import Design
from cstr_jax.designing.storage import load_design
from cstr_jax.export.export_c import export_c
from cstr_jax.export.names import require_no_neighbour
from cstr_jax.model.plant import Plant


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
    require_no_neighbour(name, folder)
    sample_time = float(design.mpc.model.sample_time)
    with tempfile.TemporaryDirectory() as draft:
        if arguments.pi:
            plant = _signals_of(design)
            export_c(design.pi, draft, name, precision, sample_time=sample_time, plant=plant)
        else:
            export_c(design, draft, name, precision)
        files = {path.name: path.read_bytes() for path in sorted(Path(draft).iterdir())}
    kind = type(design.pi if arguments.pi else design.mpc).__name__
    summary = (
        f"The {kind} as C99, with {name}_real as {precision}. "
        f"Call {name}_step once a sample; the sample time is {sample_time:g}.\n"
        "To check it against Python's moves, in the folder below:\n"
        f"  cc -std=c99 -O2 {name}.c {name}_test.c -lm -o {name}_test && ./{name}_test"
    )
    return Output(summary, files)


def _signals_of(design: Design) -> Plant:
    """A design keeps no plant, and a PI alone knows neither its signals' names nor their number."""
    labels = design.comparison.bands[0][0].labels
    y = [labels.signal("y", index) for index in range(len(design.mpc.model.y))]
    return Plant(
        lambda t, x, u, p: x,
        u_signals=labels.u,
        y_signals=y,
        time_unit=labels.time_unit,
        _findings=design._findings,
    )
