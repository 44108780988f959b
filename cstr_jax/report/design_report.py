"""The report of one design."""

from collections.abc import Sequence

import numpy as np

from cstr_jax.control.mpc import MPC
from cstr_jax.control.nonlinear.nonlinear_mpc import NonlinearMPC
from cstr_jax.control.pid import kind_of
from cstr_jax.designing.result import Design
from cstr_jax.designing.summary.design_tables import detail_tables, loop_tables
from cstr_jax.designing.summary.views import cautions, choices, opening
from cstr_jax.drawing.table import Table
from cstr_jax.drawing.text import numbers
from cstr_jax.evidence.evidence_figures import plot_sensitivity
from cstr_jax.host.aliases import Leaf
from cstr_jax.report.page import Page, results_json
from cstr_jax.simulation.run_figures import panel_count

Setting = Leaf | int | str | tuple[str, ...] | None


def study_files(title: str, design: Design, warnings: Sequence[str]) -> dict[str, bytes]:
    comparison, page, settings = design.comparison, Page(title), _mpc_settings(design.mpc)
    page.answer(opening(design))
    for heading, lines in cautions(design, warnings).items():
        page.bullets(heading, lines)
    _closed_loops(page, design)
    page.heading("Margins, costs and gains")
    for table in detail_tables(design):
        page.table(table)
    if design.sensitivity is not None:
        caption = "Each input's sensitivity with the other loops closed, at the worst point."
        with page.panel(caption) as ax:
            plot_sensitivity(design.sensitivity, comparison.bands[0][0].labels, ax)
    page.bullets("Chosen", choices(design))
    if design.tuning is not None:
        page.heading("Tuning")
        with page.panel(f"The tuning, by {design.tuning.simulated:,} closed loops.") as ax:
            design.tuning.plot(ax)
    page.heading("The MPC")
    rows = [[name, text] for name, value in settings.items() if (text := _shown(name, value))]
    page.table(Table("Settings, in the plant's units", ["", "Value"], rows))
    results = {
        "title": title,
        "summary": opening(design),
        "warnings": warnings,
        "model_verdict": design.model_verdict,
        "model_warnings": design.model_warnings,
        "choices": design.choices,
        "diagnosis": design.diagnosis,
        "advice": design.advice,
        "baseline": design.baseline,
        "start": design.start,
        "pi": design.pi,
        "mpc": settings,
        "tuning": design.tuning,
        "margins": design.margins,
        "baseline_margins": design.baseline_margins,
        "limits": design.limits,
        "runs": comparison.runs,
        "performance": comparison.performance,
        "departures": comparison.departures,
        "cost": comparison.cost,
        "out_of_range": comparison.out_of_range,
        "worst_excess": comparison.worst_excess,
        "failed": dict(zip(("pi", "mpc"), comparison.failed, strict=True)),
    }
    return {"report.html": page.html(), "results.json": results_json("study", results)}


def _closed_loops(page: Page, design: Design) -> None:
    comparison, kind = design.comparison, kind_of(design.pi)
    page.heading("Closed loops")
    for table in loop_tables(design):
        page.table(table)
    for index, (bands, _) in enumerate(comparison.bands):
        caption = f"Scenario {index + 1}: " if len(comparison.bands) > 1 else ""
        caption += f"{kind} and MPC on the same noise: the median, and the band of 95% of runs."
        if comparison.departures and comparison.departures[index].any():
            caption += " The strip above an input grows with the share of runs in which the MPC"
            caption += f" departs from the {kind}."
        with page.figure(caption, rows=panel_count(bands)) as axes:
            design.plot(axes, index)


def _mpc_settings(mpc: MPC) -> dict[str, Setting]:
    settings: dict[str, Setting] = {
        "horizon": mpc.horizon,
        "sample_time": mpc.model.sample_time,
        "model_states": mpc.model.x.size,
        "z_min": mpc.z_min,
        "z_max": mpc.z_max,
        "Gamma": mpc.Gamma,
    }
    state = "read from the measurement" if mpc.estimator.process_cov is None else "Kalman filter"
    words = {"prediction": "linear", "state": state, "saturation": mpc.saturation}
    if isinstance(mpc, NonlinearMPC):
        settings |= {"reserve": mpc.reserve, "substeps": mpc.model.substeps}
        words |= {"prediction": "nonlinear", "state": "extended Kalman filter"}
    measured = () if mpc.model.measured is None else mpc.model.measured.names
    return {**settings, **words, "measured": measured, "preview": mpc.preview}


def _shown(name: str, value: Setting) -> str:
    if value is None:
        return "none"
    if isinstance(value, str | tuple):
        return value if isinstance(value, str) else ", ".join(value)
    if name in ("z_min", "z_max") and np.ndim(value) == 2:
        return f"a schedule, from {numbers(np.min(value, 0))} to {numbers(np.max(value, 0))}"
    return numbers(value)
