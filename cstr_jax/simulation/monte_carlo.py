"""Monte Carlo evaluation of one controller."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.control.protocol import Controller
from cstr_jax.drawing.axes import Axes, Panels
from cstr_jax.host.aliases import Seed
from cstr_jax.host.checks import as_count, as_key, require_concrete, traceable
from cstr_jax.host.warning import warn
from cstr_jax.model.plant import labels_of
from cstr_jax.model.signals import Labels
from cstr_jax.simulation.accuracy import warn_if_inaccurate
from cstr_jax.simulation.checkpoint import Checkpoint
from cstr_jax.simulation.preflight import inspected, require_loop
from cstr_jax.simulation.run import Run
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.simulation.start import sizes_of
from cstr_jax.simulation.statistics import estimate, quantiles_of
from cstr_jax.simulation.workload import measure_runs

Objective = Callable[[Run], Array | float]


@dataclass(frozen=True, eq=False)
class Bands:
    """The 2.5%, 50% and 97.5% quantiles over runs at each time `t`, in the plant's units.

    `z` and `u` are (3, steps + 1, size), and `setpoint` is (steps + 1, ny). Runs that failed
    have no trajectory to contribute; `MonteCarlo.failed` counts them.
    """

    t: np.ndarray
    z: np.ndarray
    u: np.ndarray
    setpoint: np.ndarray
    labels: Labels

    def plot(self, axes: Panels = None, label: str | None = None) -> np.ndarray:
        """Draw each output's and input's median and band, and return the matplotlib axes."""
        from cstr_jax.simulation.run_figures import plot_bands

        return plot_bands(self, axes, label)


@dataclass(frozen=True, eq=False)
class MonteCarlo:
    """Each run's cost in `values` (runs,), their `mean` and its `stderr`.

    A failed run is counted in `failed` and costs infinity, so the mean is infinite too.
    """

    values: np.ndarray = field(repr=False)
    mean: float
    stderr: float
    failed: int
    bands: Bands | None = field(default=None, repr=False)

    def plot(self, ax: Axes | None = None, label: str | None = None) -> Axes:
        """Draw the density of the cost, and return the matplotlib axes."""
        from cstr_jax.simulation.run_figures import plot_density

        return plot_density(self.values, ax, label)


def monte_carlo(
    scenario: Scenario,
    controller: Controller,
    objective: Objective,
    key: Seed,
    runs: int = 10_000,
    *,
    bands: bool = False,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
) -> MonteCarlo:
    """The expected cost, from `runs` closed loops on all cores, devices and processes.

    Run i has the same noise whatever the controller, the number of runs or the machine.

    Args:
        objective: any JAX function from a `Run` to a scalar.
        key: a JAX key or an integer seed.
        bands: also keep every trajectory, to give their quantiles in `.bands`.
        progress: show a bar if the work takes more than a few seconds.
        checkpoint: a folder from which the same call resumes if it was killed.
    """
    require_concrete("monte_carlo", scenario, controller, objective, key)
    require_loop(scenario, controller)
    require_objective(objective)
    key, runs = as_key(key), as_count("runs", runs)
    scenario = inspected(scenario, controller)
    results = measure_runs(
        scenario,
        [controller],
        Figures((objective,), bands),
        key,
        range(runs),
        progress="Monte Carlo" if progress else None,
        checkpoint=None if checkpoint is None else Checkpoint(checkpoint),
    )[0]
    summary = summarise(results[:, 0], bands_of(scenario, controller, results) if bands else None)
    warn_of_failures(summary.failed, runs)
    warn_if_inaccurate(scenario, controller)
    return summary


class Figures(eqx.Module):
    """The objectives' values, then perhaps the trajectories of z and u, as one vector.

    With `readings`, y comes before those, and before that `y_true` unless z is the same.
    """

    objectives: tuple[Objective, ...]
    trajectories: bool = eqx.field(static=True, default=False)
    readings: bool = eqx.field(static=True, default=False)

    def __call__(self, run: Run) -> Array:
        values = jnp.stack([scalar_value(objective, run) for objective in self.objectives])
        if not self.trajectories:
            return values
        readings = [run.y] if run.labels.z_is_y else [run.y_true, run.y]
        signals = [*readings * self.readings, run.z, run.u]
        return jnp.concatenate([values, *(each.ravel() for each in signals)])


def scalar_value(objective: Objective, run: Run) -> Array:
    with traceable("objective"):
        value = objective(run)
    if value is None or np.size(value) != 1:
        found = "None" if value is None else f"shape {np.shape(value)}"
        raise ValueError(f"objective must return a scalar, got {found}")
    return jnp.asarray(value, dtype=float).reshape(())


def require_objective(objective: object) -> None:
    if isinstance(objective, type) or not callable(objective):
        raise TypeError(
            f"objective must be a function from a run to a scalar, such as TrackingCost(); got "
            f"{objective!r}. CVaR and ChanceConstraint go to the tuners and to evaluate"
        )


def summarise(values: np.ndarray, bands: Bands | None = None) -> MonteCarlo:
    cost, failed = estimate(values), int(np.isinf(values).sum())
    return MonteCarlo(np.ascontiguousarray(values), cost.mean, cost.stderr, failed, bands)


def warn_of_failures(failed: int, runs: int) -> None:
    if failed:
        warn(
            f"{failed} of {runs} runs diverged, had a failed solve or gave a cost that is not "
            "finite, so the cost is infinite. Check the gains' signs, and try more substeps"
        )


def bands_of(scenario: Scenario, controller: Controller, results: np.ndarray) -> Bands:
    """From the (runs, figures) that `Figures` gives with trajectories."""
    noise, nz, nu = sizes_of(scenario, controller)
    samples = scenario.steps + 1
    paths = results[np.isfinite(results[:, 0]), -samples * (nz + nu) :]
    quantiles = np.full((3, paths.shape[1]), np.nan)
    if len(paths):
        quantiles = quantiles_of(paths, np.array([0.025, 0.5, 0.975]))
    outputs, inputs = (
        part.reshape(3, samples, -1) for part in np.split(quantiles, [samples * nz], axis=1)
    )
    setpoint = np.broadcast_to(scenario.setpoint, (samples, noise.measurements))
    t = np.arange(samples) * float(scenario.sample_time)
    return Bands(t, outputs, inputs, setpoint, labels_of(scenario.plant))
