"""The report of one design."""

from collections.abc import Sequence

import numpy as np

from cstr_jax.control.nonlinear.nonlinear_mpc import NonlinearMPC
from cstr_jax.designing.design_summary import design_remarks, design_tables
from cstr_jax.designing.result import Design
from cstr_jax.drawing.table import Table
from cstr_jax.drawing.text import numbers
from cstr_jax.evidence.evidence_figures import plot_sensitivity
from cstr_jax.host.aliases import Numbers
from cstr_jax.report.page import Page, results_json
from cstr_jax.simulation.run_figures import panel_count


def study_files(title: str, design: Design, warnings: Sequence[str]) -> dict[str, bytes]:
    comparison, page = design.comparison, Page(title)
    if (findings := design._findings).verdict is not None:
        page.paragraph(findings.sentence)
        page.bullets("Warnings of the fit", findings.warnings)
    page.bullets("Warnings", (each for each in warnings if each not in findings.cautions))
    page.heading("Result")
    for table in design_tables(design):
        page.table(table)
    for heading, lines in design_remarks(design).items():
        page.bullets(heading, lines)
    page.heading("Closed loops")
    for index, (bands, _) in enumerate(comparison.bands):
        which = f"Scenario {index + 1}: " if len(comparison.bands) > 1 else ""
        caption = f"{which}PI and MPC on the same noise: the median, and the band of 95% of runs."
        with page.figure(caption, rows=panel_count(bands)) as axes:
            design.plot(axes, index)
    if design.sensitivity is not None:
        page.heading("Robustness")
        caption = "Each input's sensitivity with the other loops closed, at the worst point."
        with page.panel(caption) as ax:
            plot_sensitivity(design.sensitivity, comparison.bands[0][0].labels, ax)
    if design.tuning is not None:
        page.heading("Tuning")
        with page.panel(f"The PI's tuning, by {design.tuning.simulated:,} closed loops.") as ax:
            design.tuning.plot(ax)
    page.heading("The MPC")
    mpc = design.mpc
    settings: dict[str, Numbers | None] = {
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
    rows = [[name, _shown(name, value)] for name, value in settings.items()]
    rows += map(list, words.items())
    measured = () if mpc.model.measured is None else mpc.model.measured.names
    lists = {"measured": measured, "preview": mpc.preview}
    rows += [[name, ", ".join(names)] for name, names in lists.items() if names]
    page.table(Table("Settings, in the plant's units", ["", "Value"], rows))
    results = {
        "title": title,
        "warnings": warnings,
        "model_verdict": design.model_verdict,
        "model_warnings": design.model_warnings,
        "choices": design.choices,
        "diagnosis": design.diagnosis,
        "start": design.start,
        "pi": design.pi,
        "mpc": settings | words | lists,
        "tuning": design.tuning,
        "margins": design.margins,
        "limits": design.limits,
        "runs": comparison.runs,
        "cost": comparison.cost,
        "out_of_range": comparison.out_of_range,
        "worst_excess": comparison.worst_excess,
        "failed": dict(zip(("pi", "mpc"), comparison.failed, strict=True)),
    }
    return {"report.html": page.html(), "results.json": results_json("study", results)}


def _shown(name: str, value: Numbers | None) -> str:
    if value is None:
        return "none"
    if name in ("z_min", "z_max") and np.ndim(value) == 2:
        return f"a schedule, from {numbers(np.min(value, 0))} to {numbers(np.max(value, 0))}"
    return numbers(value)
