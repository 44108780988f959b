"""`cstr-jax export`: from a saved design to C files."""

import argparse
import tempfile
from pathlib import Path

from cstr_jax.designing.result import Design
from cstr_jax.designing.storage import load_design
from cstr_jax.export.export_c import export_c
from cstr_jax.export.names import require_no_neighbour
from cstr_jax.model.plant import Plant


def add_export_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("design", type=Path, metavar="DESIGN.json", help="written by `cstr-jax run`")
    add("--name", default="loop", help="of the files, and the prefix of C names; default: loop")
    add("--precision", choices=("double", "float"), default="double", help="default: double")
    add("--pi", action="store_true", help="export the tuned PI or PID instead of the MPC")
    add("--out", type=Path, metavar="DIR", help="default: the design's folder")


def export_folder(design: Path) -> Path:
    """The design's own, which a mistyped path must not create."""
    if not design.exists():
        raise ValueError(f"there is no file {design}; `cstr-jax run` writes a design.json")
    return design.parent


def export_command(arguments: argparse.Namespace) -> tuple[str, dict[str, bytes]]:
    """The text to print, and the files to write."""
    design, name, precision = load_design(arguments.design), arguments.name, arguments.precision
    require_no_neighbour(name, arguments.out or export_folder(arguments.design))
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
    return summary, files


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
