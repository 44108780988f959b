"""The report of one fit."""

from collections.abc import Sequence

from cstr_jax.drawing.text import one_line
from cstr_jax.identification.fit_figure import (
    curved_paths,
    draw_curves,
    draw_recording,
    recording_panels,
)
from cstr_jax.identification.fit_summary import fit_tables, local_gains
from cstr_jax.identification.process_fit import ProcessFit
from cstr_jax.identification.process_model import PARAMETERS
from cstr_jax.report.page import Page, results_json


def fit_files(
    title: str, fit: ProcessFit, sources: Sequence[str], warnings: Sequence[str]
) -> dict[str, bytes]:
    """`sources` names the fitted recordings, and then those of the validation."""
    page, (*model_tables, forms) = Page(one_line(title)), fit_tables(fit)
    first, model = fit.recordings[0], fit._estimation.model
    page.answer([one_line(fit._headline)])
    page.bullets("Warnings", map(one_line, warnings))
    page.heading("Model")
    page.paragraph(
        "Each path is gain (zero s + 1) exp(-delay s) / ((lag s + 1) (second_lag s + 1)), with "
        "lag² s² + 2 damping lag s + 1 below the line if it has a damping, and divided by s if it "
        "is integrating. Noise and drift are standard deviations."
    )
    for table in model_tables:
        page.table(table)
    if curves := len(curved_paths(model)):
        caption = "The curve: where the output settles, with the other inputs at rest."
        with page.figure(caption, rows=curves, sharex=False) as axes:
            draw_curves(fit, axes)
    page.heading("Data against the model")
    for index, source in enumerate(sources):
        role = "fitted" if index < len(fit.recordings) else "not seen by the fit"
        caption = (
            f"{one_line(source)}, {role}: the model's run from the inputs alone, and the rest."
        )
        with page.figure(caption, rows=recording_panels(fit)) as axes:
            draw_recording(fit, axes, index)
    page.heading("Other forms")
    page.table(forms)
    page.bullets("Notes", map(one_line, fit.notes))
    names = [name + ending for name in PARAMETERS for ending in ("", "_interval")]
    names += ["form", "noise", "drift", "drift_time", "rms", "notes"]
    results = {
        "title": title,
        "verdict": fit.verdict,
        "headline": fit._headline,
        "warnings": warnings,
        "recordings": sources[: len(fit.recordings)],
        "u_names": first.u_names,
        "disturbance_names": first.disturbance_names,
        "y_names": first.y_names,
        "time_unit": first.time_unit,
        **{name: getattr(fit, name) for name in names},
        "curve": _curve(fit),
        "u_rest": model.u_rest,
        "y_rest": model.y_rest,
        "validation": [
            {"recording": source, "rms": check.rms}
            for source, check in zip(sources[len(fit.recordings) :], fit.validation, strict=True)
        ],
        "candidates": fit._estimation.candidates,
    }
    return {"report.html": page.html(), "results.json": results_json("fit", results)}


def _curve(fit: ProcessFit) -> dict[str, object] | None:
    if fit.curve is None:
        return None
    found = fit._estimation
    gains, *interval = local_gains(found.model, found.intervals)
    return vars(fit.curve) | {
        "slopes_interval": found.intervals["slope"],
        "local_gain": gains,
        "local_gain_interval": interval,
    }
