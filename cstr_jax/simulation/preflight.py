"""What one look at the plant's initial state reveals before any run."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import checkify

from cstr_jax.backend.checks import require_type
from cstr_jax.backend.precision import as_jax
from cstr_jax.control.protocol import Controller, require_controller
from cstr_jax.model.plant import drift_at, measurement_at, output_at, tap_shape
from cstr_jax.simulation.closed_loop import first_input
from cstr_jax.simulation.scenario import Scenario

# With no mode slower than this a substep, plain float32 sums resolve 3e-5 of a state's size.
_SLOW = 2e-3


def require_loop(scenario: Scenario, controller: Controller) -> None:
    require_type("scenario", scenario, Scenario)
    require_controller(controller, scenario.sample_time)


def inspected(scenario: Scenario, controller: Controller) -> Scenario:
    """Warn of a stiff plant or a bad index. The result skips compensation if no mode is slow."""
    try:
        error, slopes = _at_the_start(*as_jax((scenario, controller)))
    except (TypeError, ValueError, NotImplementedError):
        return scenario  # a callback has no derivative; a real mistake fails again in the run
    if message := error.get():
        warnings.warn(
            f"the plant reads past the end of an array, where JAX gives the last entry: {message}"
            "Check the indices of x and u, and the number of the controller's inputs",
            stacklevel=3,
        )
    jacobians = np.asarray(slopes, dtype=float)
    if not np.isfinite(jacobians).all():
        return scenario
    first, resting = np.linalg.eigvals(jacobians) * float(scenario.sample_time)
    damped = first[first.real < -1e-4 * np.abs(first)]
    least = np.max(np.abs(damped) ** 2 / (-2 * damped.real), initial=0.0)
    if least >= scenario.substeps and scenario.plant.sample_time is None:
        warnings.warn(
            f"the plant is too stiff for substeps={scenario.substeps}: at x0, Euler's method makes "
            f"a decaying mode grow, so the results are wrong. Use substeps={int(4 * least) + 1} "
            "or more",
            stacklevel=3,
        )
    fast = np.abs(resting).min() >= _SLOW * scenario.substeps
    return scenario.replace(_compensated=False) if fast else scenario


@eqx.filter_jit
def _at_the_start(scenario: Scenario, controller: Controller) -> tuple[Any, Array]:
    """Any bad index, and the drift's Jacobians at the first input and at the bias."""
    plant, law = scenario.plant, getattr(controller, "controller", controller)
    first, t = first_input(scenario, law), jnp.zeros(())

    def drift(x: Array, u: Array) -> Array:
        return drift_at(
            plant, t, x, jnp.broadcast_to(u, tap_shape(plant, first.size)), plant.params
        )

    def signals(x: Array) -> Any:
        return drift(x, first), *(
            at(plant, t, x, plant.params) for at in (measurement_at, output_at)
        )

    error, _ = checkify.checkify(signals, checkify.index_checks)(scenario.x0)
    inputs = (first, getattr(law, "u_bias", first))
    return error, jnp.stack([jax.jacfwd(drift)(scenario.x0, u) for u in inputs])
