"""A curve of steady states, in display units."""

import numpy as np

from cstr_jax.drawing.axes import Axes, label_axes, legend, one_panel
from cstr_jax.drawing.fonts import legible
from cstr_jax.model.steady import SteadyStateCurve


@legible
def plot_steady_states(curve: SteadyStateCurve, ax: Axes | None = None) -> Axes:
    ax = one_panel(ax)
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
