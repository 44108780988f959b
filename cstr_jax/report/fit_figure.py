"""A recording against the model that was fitted to it."""

from typing import Any

import numpy as np

from cstr_jax.report.axes import given_or_new, label_axes, legend
from cstr_jax.report.fonts import legible


def fit_panels(fit: Any) -> int:
    """Two for each output, and one for each input."""
    outputs, inputs = fit.gain.shape
    return 2 * outputs + inputs


@legible
def plot_fit(fit: Any, axes: Any = None, recording: int = 0) -> Any:
    found = fit._estimation
    shown: list[Any] = [*zip(fit.recordings, found.predicted, found.false_readings, strict=True)]
    shown += [(*check, np.zeros(check.predicted.shape, bool)) for check in fit.validation]
    if recording not in range(len(shown)):
        raise ValueError(f"recording must be from 0 to {len(shown) - 1}, got {recording!r}")
    data, predicted, false = shown[recording]
    axes, t = given_or_new(axes, fit_panels(fit)), data.t
    dots = {"linestyle": "none", "marker": ".", "markersize": 3, "color": "0.45"}
    for i, name in enumerate(data.y_names):
        top, below = axes[2 * i : 2 * i + 2]
        kept = np.where(false[:, i], np.nan, data.y[:, i])
        top.plot(t, kept, **dots, label="Recorded")
        top.plot(t, predicted[:, i], color="tab:blue", label="Model")
        if false[:, i].any():
            # A false reading may be far off the scale, so it is marked at the edge.
            limits = top.set_ylim(top.get_ylim())
            wrong = np.clip(data.y[false[:, i], i], *limits)
            style = {"color": "tab:red", "markersize": 4, "clip_on": False}
            top.plot(t[false[:, i]], wrong, "x", **style, label="Left out")
        label_axes(top, y=name)
        legend(top, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
        below.plot(t, kept - predicted[:, i], **dots)
        below.axhline(0, color="tab:blue", linewidth=1)
        label_axes(below, y="Residual")
    for ax, name, u in zip(axes[2 * len(data.y_names) :], data.u_names, data.u.T, strict=True):
        ax.step(t, u, where="post", color="tab:orange")
        label_axes(ax, y=name)
    label_axes(axes[-1], x=f"Time [{data.time_unit}]" if data.time_unit else "Time")
    return axes
