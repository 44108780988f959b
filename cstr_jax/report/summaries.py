"""The tables by which results show themselves."""

from typing import Any

import numpy as np

from cstr_jax.report.table import Table


def numbers(value: Any) -> str:
    """A scalar, vector or matrix on one line."""
    if np.ndim(value) == 0:
        return f"{float(value):.4g}"
    return "[" + ", ".join(map(numbers, value)) + "]"


def with_error(estimate: Any, scale: float = 1.0) -> str:
    return f"{scale * estimate.mean:.4g} ± {scale * estimate.stderr:.2g}"


def interval(estimate: Any, scale: float = 1.0) -> str:
    low, high = estimate.interval
    return f"{scale * estimate.mean:+.4g} ({scale * low:+.4g} to {scale * high:+.4g})"


def paired_row(name: str, pair: Any, scale: float = 1.0) -> list[str]:
    pi, mpc = with_error(pair.pi, scale), with_error(pair.mpc, scale)
    return [name, pi, mpc, interval(pair.difference, scale)]


PAIRED_HEADER = ("", "PI", "MPC", "MPC less PI (95% interval)")


def design_tables(design: Any) -> list[Table]:
    comparison, margins = design.comparison, design.margins
    labels = comparison.bands[0][0].labels
    gains = [
        [name, numbers(getattr(design.start, name)), numbers(getattr(design.pi, name))]
        for name in ("kp", "ki", "kd", "filter_time", "kaw")
        if hasattr(design.pi, name)
    ]
    settled = "" if getattr(design.tuning, "converged", True) else "; the tuning did not converge"
    figures = [paired_row("Cost", comparison.cost)]
    if comparison.out_of_range is not None:
        figures.append(paired_row("Time out of range, %", comparison.out_of_range, 100))
    figures.append(["Failed runs", *map(str, comparison.failed), ""])
    columns = {
        "Gain margin": margins.gain,
        "Phase margin, °": margins.phase,
        f"Delay margin, {labels.time_unit}".rstrip(", "): margins.delay,
        "Peak sensitivity": margins.peak_sensitivity,
    }
    if (margins.gain_reduction > 0.01).any():
        columns["Least gain factor"] = margins.gain_reduction
    loops = [
        [labels.signal("u", i).name, *(f"{value:.3g}" for value in values)]
        for i, values in enumerate(zip(*columns.values(), strict=True))
    ]
    return [
        Table(f"Gains, in the plant's units{settled}", ["", "Start", "Tuned"], gains),
        Table(
            f"On the same {comparison.runs:,} runs, with standard errors", PAIRED_HEADER, figures
        ),
        Table("Stability margins" + (": THIN" if margins.thin else ""), ["Input", *columns], loops),
    ]


TUNERS = {"in_turn": "One gain at a time", "joint": "Joint grid", "gradient": "Gradient"}


def tuner_table(comparison: Any) -> Table:
    header = ["", "Closed loops", "Cold, s", "Warm, s", "Cost", "Less the gradient's (95%)"]
    rows = []
    for field, name in TUNERS.items():
        outcome = getattr(comparison, field)
        seconds = (f"{value:.2f}" for value in (outcome.cold_seconds, outcome.warm_seconds))
        excess = "" if field == "gradient" else interval(outcome.excess)
        rows.append([name, f"{outcome.simulated:,}", *seconds, with_error(outcome.cost), excess])
    return Table("Tuners, judged on the same fresh noise", header, rows)
