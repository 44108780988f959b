"""The table by which a comparison of tuners shows itself."""

from typing import TYPE_CHECKING

from cstr_jax.drawing.table import Table
from cstr_jax.simulation.estimate_text import interval, with_error

if TYPE_CHECKING:
    from cstr_jax.tuning.side_by_side import TunerComparison

TUNERS = {"in_turn": "One gain at a time", "joint": "Joint grid", "gradient": "Gradient"}


def tuner_table(comparison: "TunerComparison") -> Table:
    header = ["", "Closed loops", "Cold, s", "Warm, s", "Cost", "Less the gradient's (95%)"]
    rows = []
    for field, name in TUNERS.items():
        outcome = getattr(comparison, field)
        seconds = (f"{value:.2f}" for value in (outcome.cold_seconds, outcome.warm_seconds))
        excess = "" if field == "gradient" else interval(outcome.excess)
        rows.append([name, f"{outcome.simulated:,}", *seconds, with_error(outcome.cost), excess])
    return Table("Tuners, judged on the same fresh noise", header, rows)
