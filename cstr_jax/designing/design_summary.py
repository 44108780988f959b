"""The tables and text by which a design shows itself."""

from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from cstr_jax.drawing.table import Table
from cstr_jax.drawing.text import numbers, one_line
from cstr_jax.evidence.comparison import Paired
from cstr_jax.simulation.statistics import interval, with_error

if TYPE_CHECKING:
    from cstr_jax.designing.result import Design

PAIRED_HEADER = ("", "PI", "MPC", "MPC less PI (95% interval)")


def paired_row(name: str, pair: Paired, scale: float = 1.0) -> list[str]:
    pi, mpc = with_error(pair.pi, scale), with_error(pair.mpc, scale)
    return [name, pi, mpc, interval(pair.difference, scale)]


def design_text(design: "Design") -> str:
    parts = [table.text() for table in design_tables(design)]
    if opening := design._findings.sentence:
        parts.insert(0, "\n- ".join([opening, *map(one_line, design.model_warnings)]))
    for heading, lines in design_remarks(design).items():
        parts.append("\n- ".join([heading, *lines]))
    return "\n\n".join(parts)


def design_html(design: "Design") -> str:
    parts = [table.html() for table in design_tables(design)]
    if opening := design._findings.sentence:
        parts.insert(0, _html_list(opening, design.model_warnings))
    return "".join([*parts, *(_html_list(*each) for each in design_remarks(design).items())])


def _html_list(heading: str, lines: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return f"<p><b>{heading}</b></p><ul>{items}</ul>"


def design_tables(design: "Design") -> list[Table]:
    return [_gain_table(design), _figure_table(design), _margin_table(design)]


def design_remarks(design: "Design") -> dict[str, tuple[str, ...]]:
    """Lists of sentences, by heading."""
    remarks = {"Chosen": design.choices, "Where the MPC falls short": design.diagnosis}
    return {heading: lines for heading, lines in remarks.items() if lines}


def _gain_table(design: "Design") -> Table:
    unit = design.comparison.bands[0][0].labels.time_unit
    names = {name: name for name in ("kp", "ki", "kd", "filter_time", "kaw")}
    if design.pi.u_safe is not None:
        names |= {name: name for name in ("u_safe", "safe_after")}
    if design.pi.kp.ndim < 2 and design.pi.ki.ndim < 2:  # a matrix has no such times
        for name in ("integral_time", "derivative_time"):
            names[name] = f"{name.replace('_', ' ').capitalize()}, {unit}".rstrip(", ")
        names["kp"] = "kp, the gain"
    rows = [
        [label, numbers(getattr(design.start, name)), numbers(getattr(design.pi, name))]
        for name, label in names.items()
        if hasattr(design.pi, "kd" if name == "derivative_time" else name)
    ]
    if design.pi.pairing is not None:
        rows.append(["pairing", *[numbers(design.pi.pairing)] * 2])
    settled = "" if getattr(design.tuning, "converged", True) else "; the tuning did not converge"
    return Table(f"Gains, in the plant's units{settled}", ["", "Start", "Tuned"], rows)


def _figure_table(design: "Design") -> Table:
    comparison = design.comparison
    pairs = [("Cost", comparison.cost, 1)]
    if comparison.out_of_range is not None:
        pairs.append(("Time out of range, %", comparison.out_of_range, 100))
    header, rows = list(PAIRED_HEADER), [paired_row(*each) for each in pairs]
    starts = [with_error(pair.start, scale) for _, pair, scale in pairs if pair.start is not None]
    if starts:
        for row, cell in zip([header, *rows], ["Start", *starts], strict=True):
            row.insert(1, cell)
    rows += _excess_rows(design)
    rows.append(["Failed runs", *[""] * bool(starts), *map(str, comparison.failed), ""])
    return Table(f"On the same {comparison.runs:,} runs, with standard errors", header, rows)


def _excess_rows(design: "Design") -> list[list[str]]:
    """One for each limited output. Designs saved in formats 1 and 2 do not have the figure."""
    worst, labels = design.comparison.worst_excess, design.comparison.bands[0][0].labels
    if worst is None or design.limits is None:
        return []
    limited = np.isfinite(design.limits.z_min) | np.isfinite(design.limits.z_max)
    limited = np.atleast_2d(limited).any(axis=0)
    columns = [each for each in (worst.start, worst.pi, worst.mpc) if each is not None]
    rows = []
    for output in np.flatnonzero(np.broadcast_to(limited, worst.pi.shape)):
        signal = labels.signal("z", int(output))
        cells = (f"{signal.scale * each[output]:.3g}" for each in columns)
        rows.append([f"Worst excess, {signal.label}", *cells, ""])
    return rows


def _margin_table(design: "Design") -> Table:
    margins, labels = design.margins, design.comparison.bands[0][0].labels
    columns = {
        "Gain margin": margins.gain,
        "Phase margin, °": margins.phase,
        f"Delay margin, {labels.time_unit}".rstrip(", "): margins.delay,
        "Peak sensitivity": margins.peak_sensitivity,
    }
    if (margins.gain_reduction > 0.01).any():
        columns["Least gain factor"] = margins.gain_reduction
    rows = [
        [labels.signal("u", i).name, *(f"{value:.3g}" for value in values)]
        for i, values in enumerate(zip(*columns.values(), strict=True))
    ]
    if len(rows) > 1 and margins.together_gain is not None:
        together = (f"{value:.3g}" for value in (margins.together_gain, margins.together_phase))
        rows.append(["All at once", *together, *[""] * (len(columns) - 2)])
    where = f", at the worst point ({margins.at})" if margins.at else ""
    return Table(f"Stability margins{where}{': THIN' * margins.thin}", ["Input", *columns], rows)
