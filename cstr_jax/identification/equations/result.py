"""What a fit of a plant's own equations gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cstr_jax.host.checks import as_count, as_positive, as_vector
from cstr_jax.model.local import local_model
from cstr_jax.model.plant import Plant
from cstr_jax.simulation.scenario import Scenario


@dataclass(frozen=True, eq=False, repr=False)
class EquationFit:
    """A plant whose parameters are fitted to recordings.

    Attributes:
        plant: with the fitted numbers, and `x_nominal` and `u_nominal` at rest.
        parameters: the fitted numbers, by name.
        intervals: `(low, high)` at 95%, by name; unbounded where the data cannot determine one.
        predicted: `(n, ny)`, the free run on the recorded input; a tuple for several recordings.
        draw_params: for `Scenario`: parameters as likely as the data make them.
        notes: what was assumed, and every reason to doubt the fit.
    """

    plant: Plant
    parameters: dict[str, Any]
    intervals: dict[str, tuple[Any, Any]]
    predicted: np.ndarray | tuple[np.ndarray, ...]
    draw_params: Callable[..., Any]
    notes: tuple[str, ...]
    _interval: float
    _duration: float
    _u_range: np.ndarray

    def scenario(
        self,
        setpoint: Any = None,
        *,
        load: Any = None,
        sample_time: float | None = None,
        steps: int | None = None,
    ) -> Scenario:
        """From rest, a step to `setpoint` and then, halfway, a load; each run draws its parameters.

        Args:
            setpoint: a scalar or `(ny,)`. Left out, it stays at rest.
            load: added to the input, a scalar or `(nu,)`. By default a tenth of its recorded range.
            sample_time: by default the recording's, or that of a discrete-time plant.
            steps: by default enough for the plant to settle twice, and from 100 to 2,000.
        """
        plant = self.plant
        x, u = np.asarray(plant.x_nominal), np.asarray(plant.u_nominal)
        rest = local_model(plant, x.size, u.size)(x, u)
        if sample_time is None:
            sample_time = self._interval if plant.sample_time is None else float(plant.sample_time)
        sample_time = float(as_positive("sample_time", sample_time))
        poles = np.linalg.eigvals(rest.A)
        if steps is None:
            delay = 0.0 if plant.dead_time is None else float(plant.dead_time.max())
            settling = 5 / max(np.abs(poles.real).min(), 5 / self._duration) + 5 * delay
            steps = int(np.clip(np.ceil(2 * settling / sample_time), 100, 2000))
        steps = as_count("steps", steps)
        load = as_vector("load", self._u_range / 10 if load is None else load, u.size)
        substeps = max(10, int(np.ceil(20 * np.abs(poles).max() * sample_time)))
        stiff = substeps > 100
        return Scenario(
            plant,
            x,
            rest.y if setpoint is None else setpoint,
            sample_time,
            steps,
            10 if stiff else substeps,
            u0=u,
            disturbance={"u": np.outer(np.arange(steps + 1) >= steps // 2, load)},
            draw_params=self.draw_params,
            integrator="exponential" if stiff else "euler",
        )

    def __repr__(self) -> str:
        rows = [("Parameter", "Estimate", "95% interval")]
        for name, value in self.parameters.items():
            for at in np.ndindex(np.shape(value)):
                best, low, high = (np.asarray(each)[at] for each in (value, *self.intervals[name]))
                interval = f"{low:.5g} to {high:.5g}" if np.isfinite(high) else "not determined"
                rows.append((f"{name}{list(at) or ''}", f"{best:.5g}", interval))
        width = max(len(row[0]) for row in rows)
        lines = [f"{name:<{width}}  {best:>11}  {interval}" for name, best, interval in rows]
        return "\n".join([*lines, *self.notes])
