"""Figures of tuning. Each takes and returns matplotlib axes."""

import numpy as np

from cstr_jax.drawing.axes import Axes, Panels, given_or_new, label_axes, legend, one_panel
from cstr_jax.drawing.fonts import legible
from cstr_jax.tuning.gradient import GradientResult
from cstr_jax.tuning.grid import GridResult
from cstr_jax.tuning.in_turn import SweepSequence
from cstr_jax.tuning.side_by_side import TUNERS, TunerComparison


@legible
def plot_sweep(sweep: GridResult, ax: Axes | None = None) -> Axes:
    """Over the first one or two parameters that vary, with any others at their best values."""
    ax = one_panel(ax)
    names = _varying(sweep) or list(sweep.grid)[:1]
    best = {name: _index_of(sweep.parameters[name], sweep.grid[name]) for name in sweep.grid}
    part = tuple(slice(None) if name in names else best[name] for name in sweep.grid)
    costs = np.ma.masked_invalid(sweep.costs[part])
    # Vectors have no place on an axis, so they are numbered.
    axes = [v if (v := sweep.grid[name]).ndim == 1 else np.arange(len(v)) for name in names]
    winner = [values[best[name]] for name, values in zip(names, axes, strict=True)]
    orders = [np.argsort(values) for values in axes]
    if len(names) == 1:
        x, y, error = (array[orders[0]] for array in (axes[0], costs, 2 * sweep.stderrs[part]))
        ax.plot(x, y)
        ax.fill_between(x, y - error, y + error, alpha=0.25, linewidth=0)
        ax.plot(*winner, sweep.cost, "ko", label=f"Best: {winner[0]:.4g}")
        if y.max() > 10 * y.min() > 0:
            ax.set_yscale("log")
        ax.locator_params(axis="x", nbins=5)
        label_axes(ax, names[0], "Mean cost")
    else:
        _surface(ax, axes[0][orders[0]], axes[1][orders[1]], costs[np.ix_(*orders)].T)
        ax.plot(*winner, "ws", markeredgecolor="black", label="Best of the grid")
        ax.ticklabel_format(axis="y", scilimits=(-2, 4))
        label_axes(ax, names[0], names[1])
    ax.ticklabel_format(axis="x", scilimits=(-2, 4))
    legend(ax)
    return ax


@legible
def plot_sweeps(sequence: SweepSequence, axes: Panels = None) -> np.ndarray:
    axes = given_or_new(axes, columns=len(sequence.sweeps))
    for ax, sweep in zip(axes, sequence.sweeps.values(), strict=True):
        plot_sweep(sweep, ax)
    return axes


@legible
def plot_history(tuned: GradientResult, ax: Axes | None = None) -> Axes:
    ax = one_panel(ax)
    costs = np.ma.masked_invalid([step.cost for step in tuned.history])
    ax.plot(costs, "o-", markersize=4, label="On the tuning noise")
    if np.isfinite(tuned.cost):
        ax.axhline(tuned.cost, color="black", linestyle=":", label="Result, on fresh noise")
    if costs.max() > 10 * costs.min() > 0:
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True)
    label_axes(ax, "Step", "Mean cost")
    legend(ax)
    return ax


@legible
def plot_path(surface: GridResult, tuned: GradientResult, ax: Axes | None = None) -> Axes:
    """The gradient tuner's steps over a sweep of the same parameters."""
    ax = plot_sweep(surface, ax)
    names = _varying(surface)
    if names and all(surface.grid[name].ndim == 1 for name in names):
        path = [[float(step.parameters[name]) for step in tuned.history] for name in names]
        if len(names) == 1:
            path.append([step.cost for step in tuned.history])
        ax.plot(*path, "o-", color="tab:red", markersize=3, label="Gradient's path")
        ax.plot(*(way[-1] for way in path), "*", color="tab:red", markersize=13)
        legend(ax)
    return ax


@legible
def plot_tuners(comparison: TunerComparison, axes: Panels = None) -> np.ndarray:
    timing, surface = axes = given_or_new(axes, columns=2)
    for field, name in TUNERS.items():
        seconds, costs = getattr(comparison, field).progress.T
        timing.plot(seconds, costs, "o-", drawstyle="steps-post", markersize=4, label=name)
    timing.set_xscale("log")
    # A poor start would squeeze the results, which are what matters, into one line.
    finals = [getattr(comparison, field).cost.mean for field in TUNERS]
    if min(finals) > 0 and timing.get_ylim()[1] > 1.5 * max(finals):
        timing.set_ylim(0.95 * min(finals), 1.3 * max(finals))
    label_axes(timing, "Time without compilation [s]", "Mean cost on fresh noise")
    legend(timing)
    joint, gradient = comparison.joint.result, comparison.gradient.result
    assert isinstance(joint, GridResult) and isinstance(gradient, GradientResult)
    plot_path(joint, gradient, surface)
    return axes


def _varying(sweep: GridResult) -> list[str]:
    return [name for name, values in sweep.grid.items() if len(values) > 1][:2]


def _surface(ax: Axes, x: np.ndarray, y: np.ndarray, costs: np.ma.MaskedArray) -> None:
    # Levels at quantiles, so that the valley shows however high the walls are.
    levels = np.unique(np.quantile(costs.compressed(), np.linspace(0, 1, 11) ** 1.7))
    if len(levels) > 1:
        from matplotlib.colors import BoundaryNorm

        filled = ax.contourf(x, y, costs, levels, norm=BoundaryNorm(levels, 256), cmap="Blues_r")
        ax.figure.colorbar(filled, ax=ax, label="Mean cost", format="%.4g")


def _index_of(value: float | np.ndarray, values: np.ndarray) -> int:
    return int((values == value).reshape(len(values), -1).all(axis=1).argmax())
