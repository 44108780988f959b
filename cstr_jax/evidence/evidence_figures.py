"""Figures of a PI against its MPC, and of the sensitivity."""

from collections.abc import Sequence

import numpy as np

from cstr_jax.drawing.axes import (
    LIMIT_STYLE,
    Axes,
    Panels,
    given_or_new,
    label_axes,
    legend,
    one_panel,
)
from cstr_jax.drawing.fonts import legible
from cstr_jax.evidence.comparison import Comparison
from cstr_jax.evidence.sensitivity import Sensitivity
from cstr_jax.model.signals import Labels
from cstr_jax.simulation.monte_carlo import Bands
from cstr_jax.simulation.run_figures import (
    DRAWSTYLE,
    finished,
    panel_count,
    plot_bands,
    signal_panels,
)
from cstr_jax.tuning.objectives import TimeOutOfRange

_STRIP = 0.12  # of a panel's height, for a departure in every run


@legible
def plot_comparison(
    comparison: Comparison, scenario: int, limits: TimeOutOfRange | None, kind: str, axes: Panels
) -> np.ndarray:
    bands = comparison.bands[scenario]
    axes = plot_pi_and_mpc(bands, limits, axes, kind=kind)
    if others := comparison.baseline_bands or comparison.start_bands:
        _plot_other(others[scenario], axes, "Baseline" if comparison.baseline_bands else "Start")
    if comparison.departures and (shares := comparison.departures[scenario]).any():
        style = {"color": "tab:purple", "alpha": 0.45, "linewidth": 0, "step": "post"}
        for ax in axes[bands[0].z.shape[2] :]:
            low, high = ax.get_ylim()
            where = ax.get_xaxis_transform()
            ax.fill_between(bands[0].t, 1 - _STRIP * shares, 1, transform=where, **style)
            ax.set_ylim(low, low + (high - low) / (1 - _STRIP))
        axes[0].fill_between([], [], label="MPC departs", **style)
    return finished(bands[0], axes)


@legible
def plot_pi_and_mpc(
    bands: Sequence[Bands],
    limits: TimeOutOfRange | None,
    axes: Panels = None,
    lines: np.ndarray | tuple[None, None] = (None, None),
    kind: str = "PI",
) -> np.ndarray:
    axes = given_or_new(axes, rows=panel_count(bands[0]))
    # The PI's line is the wider, so that it shows where the MPC's lies on top of it.
    for each, name, line, width in zip(bands, (kind, "MPC"), lines, (2.8, 1.1), strict=True):
        plot_bands(each, axes, name, line, width if line is None else width / 1.4)
    for limit in () if limits is None else (limits.z_min, limits.z_max):
        for index, values in enumerate(np.broadcast_to(limit, bands[0].z.shape[1:]).T):
            shown = bands[0].labels.signal("z", index).show(values)
            if limit.ndim == 2:
                axes[index].step(bands[0].t, shown, where="post", **LIMIT_STYLE)
            elif np.isfinite(shown[0]):
                axes[index].axhline(shown[0], **LIMIT_STYLE)
    if limits is not None:
        axes[0].plot([], [], label="Limit", **LIMIT_STYLE)
    return finished(bands[0], axes)


def _plot_other(bands: Bands, axes: np.ndarray, label: str) -> None:
    for ax, (kind, index, signal) in zip(*signal_panels(bands, axes), strict=True):
        low, high = ax.get_ylim()
        median = signal.show(getattr(bands, kind)[1, :, index])
        style = {"color": "0.45", "linewidth": 0.9, "drawstyle": DRAWSTYLE[kind], "zorder": 1.5}
        ax.plot(bands.t, median, label=label, **style)
        # Poor gains must not squeeze the results flat.
        ax.set_ylim(np.clip(ax.get_ylim(), 1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low))


@legible
def plot_sensitivity(curves: Sensitivity, labels: Labels | None, ax: Axes | None = None) -> Axes:
    ax = one_panel(ax)
    labels = labels or Labels()
    for index, tuned in enumerate(curves.tuned.T):
        name = labels.signal("u", index).name
        (line,) = ax.semilogx(curves.frequency, tuned, label=f"{name}, tuned")
        if curves.start is not None:
            before, color = curves.start[:, index], line.get_color()
            ax.semilogx(curves.frequency, before, ":", label=f"{name}, start", c=color, lw=0.9)
    if curves.bound is not None:
        ax.axhline(curves.bound, label="Bound", **LIMIT_STYLE)
    ax.set_ylim(0, min(ax.get_ylim()[1], 3 * curves.tuned.max()))
    label_axes(ax, f"Frequency [rad/{labels.time_unit or 'time unit'}]", "Sensitivity")
    legend(ax)
    return ax
