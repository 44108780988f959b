"""Figures of signals, in their display units. Each takes and returns matplotlib axes."""

from typing import Any

import numpy as np

from cstr_jax.model.signals import Labels
from cstr_jax.report.axes import LIMIT_STYLE, given_or_new, label_axes, legend
from cstr_jax.report.fonts import legible
from cstr_jax.report.widths import wrapped


@legible
def plot_run(run: Any, axes: Any = None, label: str | None = None, **style: Any) -> Any:
    if np.ndim(run.z) != 2:
        raise ValueError("plot draws one run; pick one with jax.tree.map(lambda a: a[0], runs)")
    axes, panels = _panels(run, axes)
    for ax, (kind, index, signal) in zip(axes, panels, strict=True):
        values = signal.show(getattr(run, kind)[:, index])
        ax.plot(run.t, values, label=label, drawstyle=_DRAWSTYLE[kind], **style)
    return _finish(run, axes)


@legible
def plot_bands(
    bands: Any, axes: Any = None, label: str | None = None, lines: Any = None, **style: Any
) -> Any:
    """The 95% bands, with the medians or else with `lines`, one for each panel."""
    axes, panels = _panels(bands, axes)
    for panel, (ax, (kind, index, signal)) in enumerate(zip(axes, panels, strict=True)):
        low, middle, high = signal.show(getattr(bands, kind)[:, :, index])
        middle = middle if lines is None else signal.show(lines[panel])
        options = {"drawstyle": _DRAWSTYLE[kind], "linewidth": 1.1} | style
        (line,) = ax.plot(bands.t, middle, label=label, **options)
        step = "post" if kind == "u" else None
        ax.fill_between(
            bands.t, low, high, color=line.get_color(), alpha=0.2, step=step, linewidth=0
        )
    return _finish(bands, axes)


@legible
def plot_pi_and_mpc(
    bands: Any, limits: Any, axes: Any = None, lines: Any = (None, None), start: Any = None
) -> Any:
    # The PI's line is the wider, so that it shows where the MPC's lies on top of it.
    for each, name, line, width in zip(bands, ("PI", "MPC"), lines, (2.8, 1.1), strict=True):
        axes = plot_bands(each, axes, name, line, linewidth=width if line is None else width / 1.4)
    if start is not None:
        _plot_start(start, axes)
    for limit in () if limits is None else (limits.z_min, limits.z_max):
        for index, value in enumerate(np.broadcast_to(limit, bands[0].z.shape[-1])):
            if np.isfinite(value):
                shown = bands[0].labels.signal("z", index).show(value)
                axes[index].axhline(shown, **LIMIT_STYLE)
    if limits is not None:
        axes[0].plot([], [], label="Limit", **LIMIT_STYLE)
    return _finish(bands[0], axes)


def _plot_start(bands: Any, axes: Any) -> None:
    for ax, (kind, index, signal) in zip(*_panels(bands, axes), strict=True):
        low, high = ax.get_ylim()
        median = signal.show(getattr(bands, kind)[1, :, index])
        style = {"color": "0.45", "linewidth": 0.9, "drawstyle": _DRAWSTYLE[kind], "zorder": 1.5}
        ax.plot(bands.t, median, label="Start", **style)
        # A poor start must not squeeze the results flat.
        ax.set_ylim(np.clip(ax.get_ylim(), 1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low))


@legible
def plot_sensitivity(curves: Any, labels: Any, ax: Any = None) -> Any:
    (ax,) = given_or_new(ax)
    labels = labels or Labels()
    for index, tuned in enumerate(curves.tuned.T):
        name = labels.signal("u", index).name
        (line,) = ax.semilogx(curves.frequency, tuned, label=f"{name}, tuned")
        if curves.start is not None:
            style = {"color": line.get_color(), "linewidth": 0.9, "linestyle": ":"}
            ax.semilogx(curves.frequency, curves.start[:, index], label=f"{name}, start", **style)
    if curves.bound is not None:
        ax.axhline(curves.bound, label="Bound", **LIMIT_STYLE)
    ax.set_ylim(0, min(ax.get_ylim()[1], 3 * curves.tuned.max()))
    label_axes(ax, f"Frequency [rad/{labels.time_unit or 'time unit'}]", "Sensitivity")
    legend(ax)
    return ax


@legible
def plot_steady_states(curve: Any, ax: Any = None) -> Any:
    (ax,) = given_or_new(ax)
    across, up = curve.labels.signal("u", 0), curve.labels.signal("z", 0)
    u, z = across.show(curve.u[:, 0]), up.show(curve.z[:, 0])
    # The dashed part reaches one point further at each end, so that the curve has no gap.
    unstable = np.convolve(~curve.stable, np.ones(3), "same") > 0
    for shown, style, name in ((curve.stable, "-", "Stable"), (unstable, "--", "Unstable")):
        if shown.any():
            ax.plot(u, np.where(shown, z, np.nan), style, color="tab:blue", label=name)
    if curve.folds:
        folds = np.array([(across.show(fold.u[0]), up.show(fold.z[0])) for fold in curve.folds])
        ax.plot(*folds.T, "o", color="tab:blue", markerfacecolor="white", label="Fold")
    label_axes(ax, across.label, up.label)
    legend(ax)
    return ax


def panel_count(result: Any) -> int:
    return int(result.z.shape[-1] + result.u.shape[-1])


_DRAWSTYLE = {"z": "default", "u": "steps-post"}


def _panels(result: Any, axes: Any) -> tuple[Any, list[Any]]:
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


def _finish(result: Any, axes: Any) -> Any:
    unit = result.labels.time_unit
    label_axes(axes[-1], x=f"Time [{unit}]" if unit else "Time")
    legend(axes[0], loc="lower right", bbox_to_anchor=(1, 1), ncols=5, frameon=False)
    return axes
