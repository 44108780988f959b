"""A recording against the model that was fitted to it, and the model's curve."""

from typing import NamedTuple

import numpy as np

from cstr_jax.drawing.axes import Axes, Panels, given_or_new, label_axes, legend
from cstr_jax.drawing.fonts import legible
from cstr_jax.identification.estimation import false_readings
from cstr_jax.identification.estimation.input_faults import long_gaps
from cstr_jax.identification.process_fit import ProcessFit
from cstr_jax.identification.process_model import ProcessModel
from cstr_jax.identification.recording import Recording
from cstr_jax.identification.statics import characteristic

_GAP_SHARE = 0.01  # of the record; a shorter gap is drawn over


class Shown(NamedTuple):
    data: Recording
    predicted: np.ndarray
    false_readings: np.ndarray
    false_inputs: np.ndarray


def recording_panels(fit: ProcessFit) -> int:
    """Two for each output, and one for each input and disturbance."""
    outputs, columns = fit.gain.shape
    return 2 * outputs + columns


def curved_paths(model: ProcessModel) -> list[tuple[int, int]]:
    """Those with a panel: each one behind an input's curve, or one for each output's."""
    if model.curve is None:
        return []
    if model.curve.at == "input":
        return [(i, j) for i, j in np.argwhere(model.gain[:, : model.inputs]).tolist()]
    return [(i, int(np.flatnonzero(row)[0])) for i, row in enumerate(model.gain) if row.any()]


@legible
def plot_fit(fit: ProcessFit, axes: Panels = None, recording: int = 0) -> np.ndarray:
    shown, count = _shown(fit, recording), recording_panels(fit)
    curves = len(curved_paths(fit._estimation.model))
    panels = given_or_new(axes, count + curves, sharex=not curves)
    if axes is None and curves:
        for ax in panels[: count - 1]:
            ax.sharex(panels[count - 1])
            ax.tick_params(labelbottom=False)
    _draw_shown(shown, panels[:count])
    draw_curves(fit, panels[count:])
    return panels


@legible
def plot_free_run(data: Recording, predicted: np.ndarray, axes: Panels) -> np.ndarray:
    """For a plant whose own equations were fitted, where no reading is judged false."""
    panels = given_or_new(axes, 2 * len(data.y_names) + len(data._input_names))
    none_false = (np.zeros(signals.shape, bool) for signals in (data.y, data._inputs))
    _draw_shown(Shown(data, predicted, *none_false), panels)
    return panels


def draw_recording(fit: ProcessFit, axes: np.ndarray, recording: int) -> None:
    _draw_shown(_shown(fit, recording), axes)


def draw_curves(fit: ProcessFit, axes: np.ndarray) -> None:
    """Where each output settles against one input, over the curve's knots."""
    model, first = fit._estimation.model, fit.recordings[0]
    for ax, (i, j) in zip(axes, curved_paths(model), strict=True):
        knots = characteristic(model, i, j)
        u, y = characteristic(model, i, j, np.linspace(knots[0][0], knots[0][-1], 200))
        ax.plot(u, y, color="tab:blue", label="Curve, at steady state")
        ax.plot(*knots, "o", color="tab:blue", markersize=4, label="Knots")
        ax.plot(u[[0, -1]], y[[0, -1]], ":", color="0.45", label="Straight line")
        rate = f" per {first.time_unit or 'unit of time'}" if model.integrating[i, j] else ""
        label_axes(ax, x=first._input_names[j], y=first.y_names[i] + rate)
        _legend_above(ax)


def _shown(fit: ProcessFit, recording: int) -> Shown:
    found = fit._estimation
    fitted = (fit.recordings, found.predicted, found.false_readings, found.false_inputs)
    shown = [Shown(*each) for each in zip(*fitted, strict=True)]
    for check in fit.validation:
        data = check.recording
        false = false_readings(data)
        shown.append(Shown(data, check.predicted, false, np.zeros(data._inputs.shape, bool)))
    if recording not in range(len(shown)):
        raise ValueError(f"recording must be from 0 to {len(shown) - 1}, got {recording!r}")
    return shown[recording]


def _draw_shown(shown: Shown, axes: np.ndarray) -> None:
    data, predicted, false, false_inputs = shown
    t, outputs = data.t, len(data.y_names)
    for i, name in enumerate(data.y_names):
        top, below = axes[2 * i : 2 * i + 2]
        kept = np.where(false[:, i], np.nan, data.y[:, i])
        top.plot(t, kept, ".", markersize=3, color="0.45", label="Recorded")
        top.plot(*_broken_at_gaps(t, predicted[:, i]), color="tab:blue", label="Model")
        _mark_false(top, t, data.y[:, i], false[:, i])
        label_axes(top, y=name)
        _legend_above(top)
        below.plot(t, kept - predicted[:, i], ".", markersize=3, color="0.45")
        below.axhline(0, color="tab:blue", linewidth=1)
        label_axes(below, y="Residual")
    for j, (ax, u) in enumerate(zip(axes[2 * outputs :], data._inputs.T, strict=True)):
        line = _broken_at_gaps(t, np.where(false_inputs[:, j], np.nan, u))
        if j < len(data.u_names):
            ax.step(*line, where="post", color="tab:orange")
        else:
            ax.step(*line, where="post", color="tab:green", label="Measured disturbance")
        _mark_false(ax, t, u, false_inputs[:, j])
        label_axes(ax, y=data._input_names[j])
        _legend_above(ax)
    label_axes(axes[-1], x=f"Time [{data.time_unit}]" if data.time_unit else "Time")


def _mark_false(ax: Axes, t: np.ndarray, values: np.ndarray, false: np.ndarray) -> None:
    """A false reading may be far off the scale, so it is marked at the edge."""
    if false.any():
        wrong = np.clip(values[false], *ax.set_ylim(ax.get_ylim()))
        ax.plot(
            t[false], wrong, "x", color="tab:red", markersize=4, clip_on=False, label="Left out"
        )


def _broken_at_gaps(t: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With a NaN in each long gap, where nothing is known."""
    intervals, is_long = np.diff(t), long_gaps(t)
    # One gap of a day must not hide another of an hour.
    after = 1 + np.flatnonzero(is_long & (intervals > _GAP_SHARE * intervals[~is_long].sum()))
    return np.insert(t, after, t[after - 1]), np.insert(values, after, np.nan)


def _legend_above(ax: Axes) -> None:
    legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
