"""Write a controller as one header and one source file of C99, with a test of its own."""

import os
from pathlib import Path

import jax
import numpy as np

from cstr_jax.control.fixed import law_of
from cstr_jax.control.mpc import MPC
from cstr_jax.control.nonlinear.nonlinear_mpc import NonlinearMPC
from cstr_jax.control.outage import require_countable
from cstr_jax.control.pid import PI, gains_of
from cstr_jax.control.protocol import inputs_of, require_fit
from cstr_jax.control.state_feedback import StateFeedback
from cstr_jax.designing.result import Design
from cstr_jax.export import c_text, names, single_precision
from cstr_jax.export.equations_text import equations_c
from cstr_jax.export.future_tables import add_future, forecast_columns
from cstr_jax.export.loop import Loop
from cstr_jax.export.nonlinear_tables import add_nonlinear
from cstr_jax.export.replay import Episode, input_range, record, rows_of, tolerances
from cstr_jax.export.rows_ahead import add_rows_ahead
from cstr_jax.export.tables import Exportable, Tables, tables_of
from cstr_jax.host import checks
from cstr_jax.host.aliases import Leaf
from cstr_jax.host.files import writable_folder, write_whole
from cstr_jax.host.warning import warn
from cstr_jax.model.fit_findings import FitFindings, combined
from cstr_jax.model.plant import Plant, labels_of
from cstr_jax.model.signals import Labels, Signal

_TOLERANCES = {"double": 1e-6, "float": 5e-3}  # of a move, as a share of the input's range
_NONLINEAR_SOURCES = [
    "plant.c", "filter.c", "rollout.c", "row_slopes.c", "planning.c", "nonlinear_mpc.c"
]  # fmt: skip


def export_c(
    controller: Exportable | Design,
    folder: str | os.PathLike[str],
    name: str = "loop",
    precision: str = "double",
    *,
    sample_time: float | None = None,
    plant: Plant | None = None,
) -> tuple[Path, ...]:
    """Write `<name>.h`, `<name>.c` and `<name>_test.c` into `folder`, and return their paths.

    The C makes Python's moves, with no heap and no library. No C compiler is needed here.
    The header repeats the verdict and warnings of a fit, from a `Design` or from `plant`.

    Args:
        controller: a `PI`, a `PID`, an `MPC` or its `.controller`, or a `Design` for its MPC.
            A nonlinear MPC takes its plant's equations along, with the parameters as constants.
        name: the prefix of the files and of every public name in them.
        precision: "double" or "float". A warning says if "float" cannot serve this design. For an
            MPC, that check also builds and runs the exported test, if a C compiler is at hand.
        sample_time: for a PI or a PID, in the plant's time unit. The others know theirs.
        plant: gives the signals' names and units for the comments, as a `Design` does itself,
            and the number of measurements where a PI's gains leave it open.

    A name is refused if it would hide a standard header or repeat an identifier of ISO C or POSIX,
    as `math` and `mtx` would, or if it would share macros or a file with another export in the
    folder, as `tank` would with `Tank` or `tank_test`. An operation in a plant's equations that has
    no C form is refused by name.
    """
    names.require_name(name)
    checks.one_of("precision", precision, _TOLERANCES)
    labels, findings = Labels(), FitFindings()
    if isinstance(controller, Design):
        findings, labels = controller._findings, controller.comparison.bands[0][0].labels
        controller = controller.mpc
    if plant is not None:
        checks.require_type("plant", plant, Plant)
        labels, findings = labels_of(plant), combined([findings, plant._findings])
    if not isinstance(law_of(controller), PI | StateFeedback):
        raise TypeError(
            "controller must be a PI, a PID, an MPC or a Design, got "
            f"{type(law_of(controller)).__name__}; for a gain K, export matched_mpc(model, K)"
        )
    checks.require_concrete("export_c", controller, sample_time)
    loop, target = loop_at_rest(controller, sample_time, labels), writable_folder(folder)
    names.require_no_neighbour(name, target)
    files, cautions = c_files(loop, name, precision, labels, findings)
    write_whole({target / file: content for file, content in files.items()})
    for caution in cautions:
        warn(caution)
    return tuple(target / file for file in files)


def c_files(
    loop: Loop, name: str, precision: str, labels: Labels, findings: FitFindings
) -> tuple[dict[str, bytes], list[str]]:
    """The three files, and what to warn of."""
    controller, equations = loop.controller, ""
    with jax.enable_x64():
        if isinstance(controller, NonlinearMPC):  # first, since it may refuse
            equations = equations_c(controller.model, precision)
        tables = tables_of(controller, loop.y, loop.sample_time, loop.init(loop.at_rest(), loop.u))
        tables.features.add(precision.upper())
        if isinstance(controller, NonlinearMPC):
            add_nonlinear(tables, controller, precision)
        if isinstance(controller, MPC):
            add_future(tables, controller)
        episodes = record(loop)

    def files(cautions: list[str]) -> dict[str, bytes]:
        about = _about(name, loop, tables, labels, findings, cautions)
        sizes = _sizes(name, loop, tables, precision)
        data = c_text.data(tables, precision)
        recorded = c_text.data(_recorded(loop, episodes, precision), precision, " IN_FLASH")
        code = {"about": f"/* See {name}.h. */", "data": data, "equations": equations}
        sources = {
            f"{name}.h": (["loop.h"], {"about": about, "sizes": sizes}),
            f"{name}.c": (_sources(controller, tables.features), code),
            f"{name}_test.c": (["loop_test.c"], {"data": recorded}),
        }
        return {
            file: c_text.fill(pieces, name, tables.features, parts).encode("ascii")
            for file, (pieces, parts) in sources.items()
        }

    cautions = _failed_solves(episodes)
    if precision == "float":
        cautions += single_precision.doubts(loop, tables, episodes, _TOLERANCES["float"])
        if isinstance(controller, MPC) and not cautions:
            cautions = single_precision.doubts_from_the_c(files([]))
    return files(cautions), [*findings.cautions, *cautions]


def loop_at_rest(controller: Exportable, sample_time: float | None, labels: Labels) -> Loop:
    law, measured = law_of(controller), np.zeros(0)
    y: Leaf
    u: Leaf
    own_time: Leaf | float | None
    if isinstance(controller, MPC):
        model = controller.model
        y, u, own_time = model.y, model.u, model.sample_time
        measured = measured if model.measured is None else np.asarray(model.measured.values, float)
    elif isinstance(law, StateFeedback):
        y, u, own_time = law.y_rest, law.u_bias, law.sample_time
    elif isinstance(law, PI):
        y, u, own_time = np.zeros(len(labels.y) or _measurements(law)), law.u_bias, sample_time
    if own_time is None:
        raise ValueError(f"a {type(law).__name__} has no sample time of its own; give sample_time=")
    if sample_time is not None:
        require_fit(controller, checks.as_positive("sample_time", sample_time))
    # The recording runs traced, where these two could only mark its steps as failed.
    require_fit(law, np.asarray(own_time))
    require_countable(law.safe_after, np.asarray(own_time))
    u = np.clip(u, law.u_min, law.u_max) + np.zeros(inputs_of(law, y.size))
    return Loop(controller, float(own_time), np.asarray(y, float), u, measured)


def _measurements(law: PI) -> int:
    """The fewest measurements that a PI's numbers allow."""
    if law.pairing is not None:
        return max(law.pairing) + 1
    widths = [gain.shape[-1] for gain in gains_of(law).values() if gain.ndim]
    return widths[0] if widths else max(np.size(leaf) for leaf in jax.tree.leaves(law))


def _sources(controller: Exportable, features: set[str]) -> list[str]:
    law = "pid.c" if isinstance(law_of(controller), PI) else "state_feedback.c"
    step = ["law_alone.c"]
    if isinstance(controller, MPC):
        step = ["readings.c", *["ahead.c"] * bool(features & {"PREVIEW", "MOVING_LIMITS"})]
        step += [
            "basis.c",
            "solver.c",
            *["departures.c"] * bool(features & {"FOLLOW", "NONLINEAR"}),
        ]
        step += _NONLINEAR_SOURCES if "NONLINEAR" in features else ["mpc.c"]
    return ["vectors.c", "guards.c", law, "outage.c", *step, "interface.c"]


def _failed_solves(episodes: list[Episode]) -> list[str]:
    rows = rows_of(episodes)
    failed = sum(not row.ok and not row.signals.has_nan() for row in rows)
    if not failed:
        return []
    return [
        f"{failed} of the {len(rows)} steps recorded for the C test failed in Python. The C "
        "may solve those, and its test then fails; if you set max_iterations, raise it"
    ]


def _about(
    name: str,
    loop: Loop,
    tables: Tables,
    labels: Labels,
    findings: FitFindings,
    cautions: list[str],
) -> str:
    law = law_of(loop.controller)
    kind = "state feedback"
    if isinstance(law, PI):
        kind = "PID" if "DERIVATIVE" in tables.features else "PI"
    if isinstance(loop.controller, MPC):
        kind = f"MPC that acts like its {kind} until a limit is in reach"
    if isinstance(loop.controller, NonlinearMPC):
        kind = f"nonlinear {kind}"
    unit = c_text.harmless(labels.time_unit) or "in the model's time unit"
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
            lines.append(c_text.describe(f"{letter}[{index}]", signal))
    if isinstance(loop.controller, MPC) and (measured := loop.controller.model.measured):
        told = np.repeat(np.array(measured.names, object), measured.sizes)
        for i, ahead in enumerate(forecast_columns(loop.controller)):
            lines.append(
                c_text.describe(f"measured[{i}]", Signal(told[i])) + ", ahead" * int(ahead)
            )
    if law.u_safe is not None:
        safe = ", ".join(f"{value:.10g}" for value in np.ravel(law.u_safe))
        lines += [
            "",
            f"After a time of {law.safe_after:.10g} without a good reading, u goes to {safe}.",
        ]
    if findings.verdict is not None:
        lines += ["", findings.sentence]
    for warning in findings.warnings:
        lines += ["", *c_text.wrapped(f"WARNING: {c_text.harmless(warning, None)}")]
    for caution in cautions:
        lines += ["", *c_text.wrapped(f"WARNING: {caution}.")]
    return c_text.comment(lines)


def _sizes(name: str, loop: Loop, tables: Tables, precision: str) -> str:
    prefix = f"#define {name.upper()}_"
    lines = [f"typedef {precision} {name}_real;", ""]
    lines.append(f"{prefix}SAMPLE_TIME {c_text.literal(loop.sample_time, precision)}")
    lines += [f"{prefix}{key} {size} /* {what} */" for key, (size, what) in tables.sizes.items()]
    return "\n".join(lines)


def _recorded(loop: Loop, episodes: list[Episode], precision: str) -> Tables:
    rows = rows_of(episodes)
    present = (row.signals[:4] for row in rows)
    y, setpoint, measured, repeats = map(np.array, zip(*present, strict=True))
    columns = {
        "starts": np.concatenate([np.arange(len(each.rows)) == 0 for each in episodes]),
        "repeats": repeats.astype(np.uint32),
        "y": y,
        "setpoint": setpoint,
        "measured": measured,
        "u": np.array([row.u for row in rows]),
        "tolerance": tolerances(loop, episodes, _TOLERANCES[precision]),
        "ok": np.array([row.ok for row in rows]),
    }
    tables = Tables(
        constants={"RECORDS": len(rows)},
        groups={
            "Errors are told as shares of this range": {"input_range": input_range(loop, episodes)},
            "The input from which each episode starts": {
                "first_u": np.array([episode.u for episode in episodes])
            },
            "Setpoint steps into the limits, lost readings, and long runs of equal samples": {
                f"recorded_{name}": array for name, array in columns.items() if array.size
            },
        },
    )
    if isinstance(loop.controller, MPC) and loop.controller.preview:
        add_rows_ahead(tables, [row.signals.ahead for row in rows])
    return tables
