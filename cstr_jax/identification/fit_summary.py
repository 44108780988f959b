"""A fitted model as tables and text."""

from collections.abc import Mapping

import numpy as np

from cstr_jax.drawing.table import Table, list_text
from cstr_jax.drawing.text import numbers, one_line
from cstr_jax.identification.process_fit import ProcessFit
from cstr_jax.identification.process_model import PARAMETERS, Curve, ProcessModel

_MOST_FORMS = 8  # shown for each output
_TURN = np.linspace(0, 2 * np.pi, 721)


def fit_text(fit: ProcessFit) -> str:
    parts = [one_line(fit._headline), *(table.text() for table in fit_tables(fit))]
    for heading, lines in (("Notes", fit.notes), ("Warnings", fit.warnings)):
        if lines:
            parts.append(list_text(heading, map(one_line, lines)))
    return "\n\n".join(parts)


def fit_tables(fit: ProcessFit) -> list[Table]:
    first = fit.recordings[0]
    inputs, outputs = (list(map(one_line, names)) for names in (first._input_names, first.y_names))
    unit = one_line(first.time_unit) or "the recording's unit"
    curve = [] if fit.curve is None else [_curve(fit, fit.curve, inputs, outputs)]
    return [
        _paths(fit, inputs, outputs, unit),
        *curve,
        _outputs(fit, inputs, outputs),
        _forms(fit, outputs),
    ]


def _paths(fit: ProcessFit, inputs: list[str], outputs: list[str], unit: str) -> Table:
    rows = []
    for (i, j), form in np.ndenumerate(fit.form):
        role = " (disturbance)" * (j >= fit._estimation.model.inputs)
        head = [f"{inputs[j]}{role} to {outputs[i]}", str(form)]
        if not fit.gain[i, j]:
            rows.append([*head, "gain", "0", ""])
            continue
        for name in PARAMETERS:
            if (value := getattr(fit, name)[i, j]) or name == "delay":
                low, high = (numbers(end[i, j]) for end in getattr(fit, f"{name}_interval"))
                label = "gain per unit of time" if (name, form) == ("gain", "integrating") else name
                rows.append([*head, label, numbers(value), f"{low} to {high}"])
                head = ["", ""]
    return Table(f"Model, with time in {unit}", ["Path", "Form", "", "Value", "95% interval"], rows)


def _curve(fit: ProcessFit, curve: Curve, inputs: list[str], outputs: list[str]) -> Table:
    rows, (gains, lows, highs) = [], local_gains(fit._estimation.model, fit._estimation.intervals)
    for i, j in np.argwhere(gains.any(axis=-1)).tolist():
        name, knots = (
            (inputs[j], curve.knots[j]) if curve.at == "input" else (outputs[i], curve.knots[i])
        )
        for k, knot in enumerate(knots):
            gain, low, high = (numbers(each[i, j, k]) for each in (gains, lows, highs))
            path = "" if k else f"{inputs[j]} to {outputs[i]}"
            rows.append([path, f"{name} = {numbers(knot)}", gain, f"{low} to {high}"])
    return Table(f"Curve at the {curve.at}", ["Path", "At", "Local gain", "95% interval"], rows)


def _outputs(fit: ProcessFit, inputs: list[str], outputs: list[str]) -> Table:
    model = fit._estimation.model
    figures = {
        "At rest": model.y_rest,
        "Noise": fit.noise,
        "Drift": fit.drift,
        "Drift time": fit.drift_time,
        "RMS error": fit.rms,
    } | {f"In validation {n}": check.rms for n, check in enumerate(fit.validation, 1)}
    rows = [[name, *(numbers(v[i]) for v in figures.values())] for i, name in enumerate(outputs)]
    rest = ", ".join(f"{name} = {numbers(u)}" for name, u in zip(inputs, model.u_rest, strict=True))
    return Table(f"Outputs, at rest with {rest}", ["Output", *figures], rows)


def _forms(fit: ProcessFit, outputs: list[str]) -> Table:
    rows = [
        [
            "" if rank else name,
            ", ".join(each.form),
            "fitted" if each.free_start else "at rest",
            numbers(each.rms),
            f"{each.score:.1f}",
        ]
        for name, candidates in zip(outputs, fit._estimation.candidates, strict=True)
        for rank, each in enumerate(candidates[:_MOST_FORMS])
    ]
    title = "Forms tried: a lower score is better, and under 6 is no clear difference"
    return Table(title, ["Output", "Form", "Start", "Least RMS error", "Score"], rows)


def local_gains(
    model: ProcessModel, intervals: Mapping[str, tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """(3, ny, columns, knots): gain times slope, and the ends of its 95% interval.

    The columns are those that the curve acts on. The ends are the extremes on the ellipse that
    the intervals of the gain and of the slope's logarithm span, with their correlation.
    """
    assert model.curve is not None
    at_input, slopes = model.curve.at == "input", model.curve.slopes
    columns = model.inputs if at_input else model.gain.shape[1]
    found = np.zeros((3, len(model.gain), columns, slopes.shape[-1]))
    for i, j, k in np.ndindex(found.shape[1:]):
        gain, own = model.gain[i, j], (i, j, k) if at_input else (i, k)
        if not gain:
            continue
        apart = np.arccos(_correlation(model, ("gain", i, j), (f"slope{k}", i, j * at_input)))
        gains = np.interp(np.cos(_TURN), [-1, 0, 1], _ends(model.gain, intervals["gain"], (i, j)))
        logs = np.log(np.maximum(_ends(slopes, intervals["slope"], own), np.finfo(float).tiny))
        around = gains * np.exp(np.interp(np.cos(_TURN - apart), [-1, 0, 1], logs))
        found[:, i, j, k] = gain * slopes[own], around.min(), around.max()
    return found


def _ends(
    values: np.ndarray, interval: tuple[np.ndarray, np.ndarray], index: tuple[int, ...]
) -> list[float]:
    return [interval[0][index], values[index], interval[1][index]]


def _correlation(model: ProcessModel, *pair: tuple[str, int, int]) -> float:
    if not set(pair) <= set(model.uncertain):
        return 0.0
    a, b = map(model.uncertain.index, pair)
    scale = np.sqrt(model.covariance[a, a] * model.covariance[b, b])
    return float(np.clip(model.covariance[a, b] / scale, -1, 1)) if 0 < scale < np.inf else 0.0
