"""The tables of a design: each loop's figures, and then its margins, costs and gains."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from cstr_jax.control.margins import Margins
from cstr_jax.control.pid import PI, has_separate_loops, kind_of
from cstr_jax.control.protocol import followed_by
from cstr_jax.drawing.table import Table
from cstr_jax.drawing.text import numbers, rounded
from cstr_jax.evidence.comparison import Paired
from cstr_jax.evidence.performance import SETTLED, Spread
from cstr_jax.model.signals import Labels
from cstr_jax.simulation.statistics import interval, with_error

if TYPE_CHECKING:
    from cstr_jax.designing.result import Design


def paired_header(kind: str = "PI") -> list[str]:
    return ["", kind, "MPC", f"MPC minus {kind} (95% interval)"]


def paired_row(name: str, pair: Paired, scale: float = 1.0) -> list[str]:
    pi, mpc = with_error(pair.pi, scale), with_error(pair.mpc, scale)
    return [name, pi, mpc, interval(pair.difference, scale)]


def loop_tables(design: "Design") -> list[Table]:
    """One for each loop, and one for the limits. A design saved before format 5 has none."""
    if (performance := design.comparison.performance) is None:
        return []
    labels, names = (
        _labels(design),
        {"baseline": "Baseline", "pi": kind_of(design.pi), "mpc": "MPC"},
    )
    shown = [performance[name] for name in names if name in performance]
    header = ["", *(label for name, label in names.items() if name in performance)]

    def rows(title: str, figure: str, index: int, unit: str, scale: float) -> list[list[str]]:
        cells = [_spread(getattr(each, figure), index, scale) for each in shown]
        return [[_with_unit(title, unit), *cells]] * any(cells)

    def of_measurement(index: int) -> Iterator[list[str]]:
        y = labels.signal("y", index)
        yield from rows("Overshoot", "overshoot", index, "%", 100)
        yield from rows(
            f"Settling time to {SETTLED:.0%}", "settling_time", index, labels.time_unit, 1
        )
        yield from rows("Largest deviation after a load", "load_deviation", index, y.unit, y.scale)
        yield from rows("Mean absolute error", "mean_error", index, y.unit, y.scale)

    def of_input(index: int) -> list[list[str]]:
        u = labels.signal("u", index)
        return rows(f"Travel of {u.name}", "travel", index, u.unit, u.scale)

    size, inputs = shown[0].mean_error.median.size, range(shown[0].travel.median.size)
    if has_separate_loops(design.pi):
        followed = followed_by(design.pi, size).tolist()
        owned = {row: [i for i in inputs if followed[i] == row] for row in followed}
    else:
        owned = {row: [] for row in range(size)}
    parts = [
        (labels.signal("y", row).name, [*of_measurement(row), *sum(map(of_input, own), [])])
        for row, own in owned.items()
    ]
    if not has_separate_loops(design.pi):
        parts.append(("Inputs", sum(map(of_input, inputs), [])))
    excesses = []
    for index in range(shown[0].excess.median.size):
        z = labels.signal("z", index)
        excesses += rows(f"Worst excess of {z.name}", "excess", index, z.unit, z.scale)
    parts.append(("Limits", excesses))
    ending = "median of the runs (and the range of 95% of them)"
    return [Table(f"{title}: {ending}", header, lines) for title, lines in parts if lines]


def _spread(spread: Spread, index: int, scale: float) -> str:
    if np.isnan(spread.median[index]):
        return ""
    low, median, high = (
        rounded(scale * each[index]) if np.isfinite(each[index]) else "unsettled"
        for each in (spread.low, spread.median, spread.high)
    )
    return median if low == high else f"{median} ({low} to {high})"


def detail_tables(design: "Design") -> list[Table]:
    margins = [_margin_table("Stability margins", design.margins, _labels(design))]
    if design.baseline_margins is not None:
        title = "The baseline's margins"
        margins.append(_margin_table(title, design.baseline_margins, _labels(design)))
    return [*margins, _cost_table(design), _gain_table(design)]


def _labels(design: "Design") -> Labels:
    return design.comparison.bands[0][0].labels


def _with_unit(title: str, unit: str | None) -> str:
    return f"{title}, {unit}" if unit else title


def _gain_table(design: "Design") -> Table:
    laws = {"Baseline": design.baseline, "Start": design.start, "Tuned": design.pi}
    shown = {title: law for title, law in laws.items() if law is not None}
    names = {name: name for name in ("kp", "ki", "kd", "filter_time", "kaw", "u_bias")}
    names |= {name: name for name in ("u_safe", "safe_after", "pairing")}
    if has_separate_loops(design.pi):  # a matrix has no such times
        for name in ("integral_time", "derivative_time"):
            names[name] = _with_unit(name.replace("_", " ").capitalize(), _labels(design).time_unit)
        names["kp"] = "kp, the gain"

    def cell(law: PI, name: str) -> str:
        return "" if (value := getattr(law, name, None)) is None else numbers(value)

    rows = [[label, *(cell(law, name) for law in shown.values())] for name, label in names.items()]
    settled = "" if getattr(design.tuning, "converged", True) else "; the tuning did not converge"
    title = f"Gains, in the plant's units{settled}"
    return Table(title, ["", *shown], [row for row in rows if any(row[1:])])


def _cost_table(design: "Design") -> Table:
    comparison, header = design.comparison, paired_header(kind_of(design.pi))
    others = [name for name in ("baseline", "start") if getattr(comparison.cost, name)]

    def with_others(row: list[str], cell: Callable[[str], str]) -> list[str]:
        return [row[0], *map(cell, others), *row[1:]]

    def estimates(title: str, pair: Paired, scale: float) -> list[str]:
        row = paired_row(title, pair, scale)
        return with_others(row, lambda name: with_error(getattr(pair, name), scale))

    rows = [estimates("Cost", comparison.cost, 1)]
    if comparison.out_of_range is not None:
        rows.append(estimates("Time out of range, %", comparison.out_of_range, 100))
    rows += _excess_rows(design, [*others, "pi", "mpc"])
    figures = comparison.performance
    failed = ["Failed runs", *map(str, comparison.failed), ""]
    rows.append(with_others(failed, lambda name: str(figures[name].failed) if figures else ""))
    title = f"On the same {comparison.runs:,} runs, with standard errors"
    return Table(title, with_others(header, str.capitalize), rows)


def _excess_rows(design: "Design", names: list[str]) -> Iterator[list[str]]:
    """One for each limited output. Designs saved in formats 1 and 2 do not have the figure."""
    if (worst := design.comparison.worst_excess) is None or design.limits is None:
        return
    limited = np.isfinite(design.limits.z_min) | np.isfinite(design.limits.z_max)
    limited = np.atleast_2d(limited).any(axis=0)
    columns = [getattr(worst, name) for name in names]
    for output in np.flatnonzero(np.broadcast_to(limited, worst.pi.shape)).tolist():
        signal = _labels(design).signal("z", output)
        cells = ("" if each is None else rounded(signal.scale * each[output]) for each in columns)
        yield [_with_unit(f"Worst run's excess of {signal.name}", signal.unit), *cells, ""]


def _margin_table(title: str, margins: Margins, labels: Labels) -> Table:
    columns = {
        "Gain margin": margins.gain,
        "Phase margin, °": margins.phase,
        _with_unit("Delay margin", labels.time_unit): margins.delay,
        "Peak sensitivity": margins.peak_sensitivity,
    }
    if (margins.gain_reduction > 0.01).any():
        columns["Least gain factor"] = margins.gain_reduction
    rows = [
        [labels.signal("u", i).name, *map(rounded, values)]
        for i, values in enumerate(zip(*columns.values(), strict=True))
    ]
    if len(rows) > 1 and margins.together_gain is not None and margins.together_phase is not None:
        together = map(rounded, (margins.together_gain, margins.together_phase))
        rows.append(["All at once", *together, *[""] * (len(columns) - 2)])
    where = f", at the worst point ({margins.at})" if margins.at else ""
    return Table(f"{title}{where}{': THIN' * margins.thin}", ["Input", *columns], rows)
