"""Figures of runs, in display units. Each takes and returns matplotlib axes."""

import numpy as np

from cstr_jax.drawing.axes import Axes, Panels, given_or_new, label_axes, legend, one_panel
from cstr_jax.drawing.fonts import legible
from cstr_jax.drawing.text import wrapped
from cstr_jax.model.signals import Signal
from cstr_jax.simulation.monte_carlo import Bands
from cstr_jax.simulation.run import Run

DRAWSTYLE = {"z": "default", "u": "steps-post"}


@legible
def plot_run(run: Run, axes: Panels = None, label: str | None = None) -> np.ndarray:
    if np.ndim(run.z) != 2:
        raise ValueError("plot draws one run; pick one with jax.tree.map(lambda a: a[0], runs)")
    axes, panels = signal_panels(run, axes)
    for ax, (kind, index, signal) in zip(axes, panels, strict=True):
        values = signal.show(getattr(run, kind)[:, index])
        ax.plot(run.t, values, label=label, drawstyle=DRAWSTYLE[kind])
    return finished(run, axes)


@legible
def plot_bands(
    bands: Bands,
    axes: Panels = None,
    label: str | None = None,
    lines: np.ndarray | None = None,
    width: float = 1.1,
) -> np.ndarray:
    """The 95% bands, with the medians or else with `lines`, one for each panel."""
    axes, panels = signal_panels(bands, axes)
    for panel, (ax, (kind, index, signal)) in enumerate(zip(axes, panels, strict=True)):
        low, middle, high = signal.show(getattr(bands, kind)[:, :, index])
        middle = middle if lines is None else signal.show(lines[panel])
        (line,) = ax.plot(bands.t, middle, label=label, drawstyle=DRAWSTYLE[kind], linewidth=width)
        step = "post" if kind == "u" else None
        ax.fill_between(
            bands.t, low, high, color=line.get_color(), alpha=0.2, step=step, linewidth=0
        )
    return finished(bands, axes)


@legible
def plot_density(values: np.ndarray, ax: Axes | None = None, label: str | None = None) -> Axes:
    ax = one_panel(ax)
    finite = values[np.isfinite(values)]
    if len(finite) < len(values):
        label = f"{label or 'Cost'} ({len(values) - len(finite)} failed runs not shown)"
    if len(finite):
        bins = int(np.clip(np.sqrt(len(finite)) / 2, 1, 80))
        ax.hist(finite, bins, density=True, histtype="stepfilled", alpha=0.5, label=label)
    label_axes(ax, "Cost of a run", "Probability density")
    legend(ax)
    return ax


def panel_count(result: Run | Bands) -> int:
    return int(result.z.shape[-1] + result.u.shape[-1])


def signal_panels(
    result: Run | Bands, axes: Panels
) -> tuple[np.ndarray, list[tuple[str, int, Signal]]]:
    panels = [
        (kind, index, result.labels.signal(kind, index))
        for kind in "zu"
        for index in range(getattr(result, kind).shape[-1])
    ]
    axes = given_or_new(axes, rows=len(panels))
    for ax, (kind, index, signal) in zip(axes, panels, strict=True):
        label_axes(ax, y=wrapped(signal.label, 20))
        ax.ticklabel_format(axis="y", useOffset=False)
        if kind == "z" and result.labels.z_is_y and not ax.lines:
            setpoint = signal.show(result.setpoint[:, index])
            ax.step(result.t, setpoint, "k:", where="post", linewidth=1, label="Setpoint", zorder=3)
    return axes, panels


def finished(result: Run | Bands, axes: np.ndarray) -> np.ndarray:
    unit = result.labels.time_unit
    label_axes(axes[-1], x=f"Time [{unit}]" if unit else "Time")
    in_a_row = {"ncols": 6, "columnspacing": 1.2, "handlelength": 1.6, "frameon": False}
    legend(axes[0], loc="lower right", bbox_to_anchor=(1, 1), **in_a_row)
    return axes
