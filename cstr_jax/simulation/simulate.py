"""`simulate`, and the checks that come before any simulation."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.backend.checks import as_key, is_traced, require_type
from cstr_jax.backend.precision import as_jax
from cstr_jax.control.protocol import Controller, require_controller
from cstr_jax.model.plant import drift_at, tap_shape
from cstr_jax.simulation.blocks import require_run_memory, run_bytes
from cstr_jax.simulation.closed_loop import closed_loop, first_input, noise_shape
from cstr_jax.simulation.noise import Noise, NoiseTable, table_of
from cstr_jax.simulation.normals import normal_table
from cstr_jax.simulation.run import Run
from cstr_jax.simulation.scenario import Scenario


def simulate(scenario: Scenario, controller: Controller, key: Any) -> Run:
    """One closed loop. It is pure, so it works under `jit`, `vmap`, `grad` and `scan`.

    `key` is a JAX key, an integer seed, or a `Noise`; `Noise()` gives a run without noise.
    Run i of `monte_carlo(..., key)` is this with `jax.random.fold_in(key, i)`. A run that
    diverges raises nothing: its `ok` is False.
    """
    require_loop(scenario, controller)
    noise = _as_noise(key)
    require_run_memory(run_bytes(scenario, scenario.substeps), scenario)
    scenario, controller = as_jax((scenario, controller))
    run = _simulate(scenario, controller, noise)
    if not is_traced(run):
        warn_if_stiff(scenario, controller)
    return run


def _as_noise(key: Any) -> Noise | Array:
    if not isinstance(key, Noise):
        return as_key(key)
    process, measurement = (None if part is None else jnp.asarray(part, float) for part in key[:2])
    return Noise(process, measurement, None if key.key is None else as_key(key.key))


@eqx.filter_jit
def _simulate(scenario: Scenario, controller: Controller, noise: Noise | Array) -> Run:
    shape = noise_shape(scenario, controller)
    if isinstance(noise, Noise):
        table = NoiseTable(table_of(noise, shape), None, noise.key)
    else:
        values = normal_table(noise[None], shape.steps + 1, shape.columns)
        table = NoiseTable(values[..., 0], None, noise)
    return closed_loop(scenario, controller, table)


def require_loop(scenario: Scenario, controller: Controller) -> None:
    require_type("scenario", scenario, Scenario)
    require_controller(controller, scenario.sample_time)


def warn_if_stiff(scenario: Scenario, controller: Controller) -> None:
    """Warn if, at the start, Euler's method would amplify a mode that the plant damps."""
    if scenario.plant.sample_time is not None:
        return
    jacobian = np.asarray(_initial_jacobian(*as_jax((scenario, controller))), dtype=float)
    if not np.isfinite(jacobian).all():
        return
    poles = np.linalg.eigvals(jacobian) * float(scenario.sample_time)
    damped = poles[poles.real < -1e-4 * np.abs(poles)]
    least = np.max(np.abs(damped) ** 2 / (-2 * damped.real), initial=0.0)
    if least >= scenario.substeps:
        warnings.warn(
            f"the plant is too stiff for substeps={scenario.substeps}: at x0, Euler's method makes "
            f"a decaying mode grow, so the results are wrong. Use substeps={int(4 * least) + 1} "
            "or more",
            stacklevel=3,
        )


@eqx.filter_jit
def _initial_jacobian(scenario: Scenario, controller: Controller) -> Array:
    plant = scenario.plant
    u = first_input(scenario, getattr(controller, "controller", controller))
    taps = jnp.broadcast_to(u, tap_shape(plant, u.size))
    return jax.jacfwd(lambda x: drift_at(plant, jnp.zeros(()), x, taps, plant.params))(scenario.x0)
