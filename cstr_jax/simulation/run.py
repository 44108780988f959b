"""The record of one closed loop."""

import equinox as eqx
import numpy as np
from jax import Array

from cstr_jax.drawing.axes import Panels
from cstr_jax.model.signals import Labels


class Run(eqx.Module):
    """One closed loop, with a row for each of `steps + 1` sample times, in the plant's units.

    Attributes:
        t: (steps + 1,).
        x, y, z, u, setpoint: (steps + 1, size). The last `u` is computed but not applied.
        y_true: `y` without its noise.
        ok: False if the run diverged or a controller step failed.
        failed_steps: how many controller steps reported a failure.
    """

    t: Array
    x: Array
    y: Array
    z: Array
    u: Array
    setpoint: Array
    y_true: Array
    ok: Array
    failed_steps: Array
    labels: Labels = eqx.field(static=True, repr=False)

    def plot(self, axes: Panels = None, label: str | None = None) -> np.ndarray:
        """Draw the outputs and inputs against time, and return the matplotlib axes."""
        from cstr_jax.simulation.run_figures import plot_run

        return plot_run(self, axes, label)
