"""Write a controller as one header and one source file of C99, with a test of its own."""

import os
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cstr_jax.control.mpc import MPC
from cstr_jax.control.pid import PI
from cstr_jax.control.state_feedback import StateFeedback
from cstr_jax.export import text
from cstr_jax.export.replay import Loop, Replay, input_range, record, single_precision_error
from cstr_jax.export.tables import Tables, law_of, tables_of
from cstr_jax.host import checks
from cstr_jax.host.files import writable_folder, write_whole
from cstr_jax.model.plant import Plant, labels_of
from cstr_jax.model.signals import Labels, Signal
from cstr_jax.study.result import Design

_TOLERANCES = {"double": 1e-6, "float": 5e-3}  # of a move, as a share of the input's range
_MARGIN = 2.0  # for the rounding of the arithmetic, on top of that of the stored numbers


def export_c(
    controller: Any,
    folder: str | os.PathLike[str],
    name: str = "loop",
    precision: str = "double",
    *,
    sample_time: Any = None,
    plant: Plant | None = None,
) -> tuple[Path, ...]:
    """Write `<name>.h`, `<name>.c` and `<name>_test.c` into `folder`, and return their paths.

    The C makes Python's moves, with no heap and no library. No C compiler is needed here.

    Args:
        controller: a `PI`, a `PID`, an `MPC` or its `.controller`, or a `Design` for its MPC.
        name: the prefix of the files and of every public name in them.
        precision: "double" or "float". A warning says if "float" cannot serve this design.
        sample_time: for a PI or a PID, in the plant's time unit. The others know theirs.
        plant: gives the signals' names and units for the comments, as a `Design` does itself,
            and the number of measurements where a PI's gains leave it open.
    """
    text.require_identifier(name)
    checks.one_of("precision", precision, _TOLERANCES)
    labels = Labels()
    if isinstance(controller, Design):
        controller, labels = controller.mpc, controller.comparison.bands[0][0].labels
    if plant is not None:
        checks.require_type("plant", plant, Plant)
        labels = labels_of(plant)
    if not isinstance(law_of(controller), PI | StateFeedback):
        raise TypeError(
            "controller must be a PI, a PID, an MPC or a Design, got "
            f"{type(law_of(controller)).__name__}; for a gain K, export matched_mpc(model, K)"
        )
    checks.require_concrete("export_c", controller, sample_time)

    with jax.enable_x64():
        loop = _at_rest(controller, sample_time, labels)
        target = writable_folder(folder)
        tables = tables_of(controller, loop.y, loop.init(loop.y, loop.y, loop.measured))
        replay = record(loop)
        cautions = _failed_solves(replay)
        tables.features.add(precision.upper())
        if precision == "float":
            cautions += _lost_digits(loop, tables, replay)

    about = _about(name, loop, tables, labels, cautions)
    sources = {
        f"{name}.h": (["loop.h"], {"about": about, "sizes": _sizes(name, loop, tables, precision)}),
        f"{name}.c": (
            _sources(controller),
            {"about": f"/* See {name}.h. */", "data": text.data(tables, precision)},
        ),
        f"{name}_test.c": (
            ["loop_test.c"],
            {"data": text.data(_recorded(loop, replay, precision), precision)},
        ),
    }
    written = {
        target / file: text.fill(pieces, name, tables.features, parts).encode("ascii")
        for file, (pieces, parts) in sources.items()
    }
    write_whole(written)
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)
    return tuple(written)


def _at_rest(controller: Any, sample_time: Any, labels: Labels) -> Loop:
    law, measured = law_of(controller), None
    if isinstance(controller, MPC):
        model = controller.model
        y, u, own_time = model.y, model.u, model.sample_time
        measured = None if model.measured is None else np.asarray(model.measured.values, float)
    elif isinstance(law, StateFeedback):
        y, u, own_time = law.y_rest, law.u_bias, law.sample_time
    else:
        y, u, own_time = np.zeros(len(labels.y) or _measurements(law)), law.u_bias, sample_time
    if own_time is None:
        raise ValueError(f"a {type(law).__name__} has no sample time of its own; give sample_time=")
    if sample_time is not None:
        controller._require_sample_time(checks.as_positive("sample_time", sample_time))
    u = np.clip(u, law.u_min, law.u_max) + np.zeros(law._inputs(y.size))
    return Loop(controller, float(own_time), np.asarray(y, float), u, measured)


def _measurements(law: PI) -> int:
    """The fewest measurements that a PI's numbers allow."""
    if law.pairing is not None:
        return max(law.pairing) + 1
    widths = [gain.shape[-1] for gain in law._gains().values() if gain.ndim]
    return widths[0] if widths else max(np.size(leaf) for leaf in jax.tree.leaves(law))


def _sources(controller: Any) -> list[str]:
    law = "pid.c" if isinstance(law_of(controller), PI) else "state_feedback.c"
    step = ["basis.c", "solver.c", "mpc.c"] if isinstance(controller, MPC) else ["law_alone.c"]
    return ["vectors.c", "guards.c", law, "outage.c", *step, "interface.c"]


def _failed_solves(replay: Replay) -> list[str]:
    failed = np.sum(~replay.ok & np.isfinite(replay.y).all(axis=1))
    if not failed:
        return []
    return [
        f"{failed} of the {len(replay.ok)} steps recorded for the C test failed in Python. The C "
        "may solve those, and its test then fails; if you set max_iterations, raise it"
    ]


def _lost_digits(loop: Loop, tables: Tables, replay: Replay) -> list[str]:
    cause, single = "", np.finfo(np.float32)
    arrays = {name: array for group in tables.groups.values() for name, array in group.items()}
    # The solver squares the rows' lengths. A huge limit merely becomes no limit.
    lengths = arrays.get("row_length", np.ones(1))
    sizes = [
        np.abs(v[np.isfinite(v)]).max(initial=0) for k, v in arrays.items() if "designed" not in k
    ]
    if max(sizes) > float(single.max) or not 1e-12 < lengths.max() < 1e12:
        cause = "its numbers are outside the range of a float"
    elif not (error := single_precision_error(loop, replay)) <= _TOLERANCES["float"] / _MARGIN:
        cause = f"rounding its numbers alone changes a move by {error:.2g} of the input's range"
    if not cause:
        return []
    return [
        f"single precision cannot serve this design: {cause}. Use precision='double', or state "
        "the signals as deviations from their operating point, and use milder slack weights"
    ]


def _about(name: str, loop: Loop, tables: Tables, labels: Labels, cautions: list[str]) -> str:
    law = law_of(loop.controller)
    kind = "state feedback"
    if isinstance(law, PI):
        kind = "PID" if "DERIVATIVE" in tables.features else "PI"
    if isinstance(loop.controller, MPC):
        kind = f"MPC that acts like its {kind} until a limit is in reach"
    unit = text.harmless(labels.time_unit) or "in the model's time unit"
    lines = [
        f"{name}: {kind}. Written by cstr_jax.",
        "",
        f"Sample time: {loop.sample_time:.10g} {unit}",
        "",
    ]
    lines += ["All signals are absolute, and setpoint[i] has the unit of y[i].", ""]
    for letter in "yuz":
        for index in range(tables.sizes.get(f"N{letter.upper()}", (0,))[0]):
            given, role = getattr(labels, letter), {"y": "measurement", "u": "input", "z": "output"}
            signal = given[index] if index < len(given) else Signal(f"{role[letter]} {index}")
            lines.append(text.describe(f"{letter}[{index}]", signal))
    if loop.measured is not None:
        measured = loop.controller.model.measured
        names = np.repeat(np.array(measured.names, object), measured.sizes)
        lines += [text.describe(f"measured[{i}]", Signal(each)) for i, each in enumerate(names)]
    for caution in cautions:
        lines += ["", *text.wrapped(f"WARNING: {caution}.")]
    return text.comment(lines)


def _sizes(name: str, loop: Loop, tables: Tables, precision: str) -> str:
    prefix = f"#define {name.upper()}_"
    lines = [f"typedef {precision} {name}_real;", ""]
    lines.append(f"{prefix}SAMPLE_TIME {text.literal(loop.sample_time, precision)}")
    lines += [f"{prefix}{key} {size} /* {what} */" for key, (size, what) in tables.sizes.items()]
    return "\n".join(lines)


def _recorded(loop: Loop, replay: Replay, precision: str) -> Tables:
    arrays = {
        f"recorded_{name}": array
        for name, array in replay._asdict().items()
        if name != "starts" and array.size
    }
    return Tables(
        constants={"SAMPLES": len(replay.u), "TOLERANCE": _TOLERANCES[precision]},
        groups={
            "Errors are shares of this range": {"input_range": input_range(loop, replay)},
            "Where an episode starts, and from which input": {
                "starts": replay.starts,
                "first_u": loop.u,
            },
            "Setpoint steps that run into the limits, and lost readings: a row a sample": arrays,
        },
    )
