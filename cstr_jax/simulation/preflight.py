"""What one look at the plant's initial state reveals before any run."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import checkify

from cstr_jax.compiler.programs import run_briefly
from cstr_jax.control.by_hand import called_by_hand
from cstr_jax.control.fixed import law_of
from cstr_jax.control.pid import PI
from cstr_jax.control.protocol import Controller, bias_of, require_controller
from cstr_jax.host.aliases import Leaf
from cstr_jax.host.changed_code import retrace_if_changed
from cstr_jax.host.checks import require_type
from cstr_jax.host.warning import warn
from cstr_jax.model.local import (
    NoDerivativeError,
    jacobians,
    local_model,
    warn_of_flat_measurements,
)
from cstr_jax.model.plant import drift_at, measurement_at, output_at, tap_shape
from cstr_jax.simulation.inputs import Held, scheduled_parameters
from cstr_jax.simulation.integrators import is_exact, is_exponential
from cstr_jax.simulation.scenario import Scenario, with_compensation
from cstr_jax.simulation.start import first_input

# With no mode slower than this a substep, plain float32 sums resolve 3e-5 of a state's size.
_SLOW = 2e-3
_FAST = 1e3  # a mode a substep; far inside what the exponential method resolves


def require_loop(scenario: Scenario, controller: Controller) -> None:
    require_type("scenario", scenario, Scenario)
    require_controller(controller, scenario.sample_time)
    if called_by_hand():
        retrace_if_changed(scenario)


def inspected(scenario: Scenario, controller: Controller) -> Scenario:
    """Warn of what the start reveals. The result skips compensation if no mode is slow."""
    start = _inspect(scenario, controller)
    if start is None:
        return scenario
    if start.bad_index:
        warn(
            "the plant reads past the end of an array, where JAX gives the last entry: "
            f"{start.bad_index}Check the indices of x and u, and the number of the controller's "
            "inputs"
        )
    law = law_of(controller)
    if scenario.u0 is not None and isinstance(law, PI):
        _warn_if_action_is_cancelled(law, start.y, scenario)
    if start.least_substeps >= scenario.substeps:
        # Euler's variance of that mode is then 2% too high.
        warn(
            f"the plant is too stiff for substeps={scenario.substeps}: at x0, Euler's method makes "
            'a decaying mode grow, so the results are wrong. Use integrator="exponential", or '
            f"substeps={np.ceil(50 * start.least_substeps):.0f}"
        )
    fast = start.slowest >= _SLOW * scenario.substeps
    return with_compensation(scenario, False) if fast else scenario


def is_integrated_exactly(scenario: Scenario, controller: Controller) -> bool:
    start = _inspect(scenario, controller) if is_exponential(scenario) else None
    return start is not None and start.exact


def is_too_stiff(scenario: Scenario, controller: Controller) -> bool:
    start = _inspect(scenario, controller)
    return start is not None and start.least_substeps >= scenario.substeps


def warn_if_gradient_is_blind(scenario: Scenario, controller: Controller) -> None:
    """A second point tells a measurement with no slope from one that is level only at x0."""
    start = _inspect(scenario, controller)
    if start is not None:
        local, x = local_model(scenario.plant, scenario.x0.size, start.u.size), scenario.x0
        points = [local(point, start.u) for point in (x, 1.013 * x + 0.013)]
        warn_of_flat_measurements(points, "the gradient misses its feedback; tune_grid does not")


class _Start(NamedTuple):
    bad_index: str | None
    y: np.ndarray
    u: np.ndarray
    least_substeps: float  # for Euler's method to be stable
    slowest: float  # how far the slowest mode moves in a sample
    exact: bool


def _inspect(scenario: Scenario, controller: Controller) -> _Start | None:
    scenario = with_compensation(scenario, True)  # either way would do, and one compiles less
    try:
        error, y, u, jacobian, linear = run_briefly(_at_the_start, scenario, law_of(controller))
    except (TypeError, ValueError, NotImplementedError):
        return None  # a real mistake fails again in the run
    least, slowest, exact = 0.0, 0.0, False
    if np.isfinite(slopes := np.asarray(jacobian, dtype=float)).all():
        *moving, resting = np.linalg.eigvals(slopes) * float(scenario.sample_time)
        slowest = np.abs(resting).min()
        exact = bool(linear) and np.abs(resting).max() < _FAST * scenario.substeps
        if scenario.integrator == "euler" and scenario.plant.sample_time is None:
            # A nearly empty tank is stiff only until its first substep.
            damped = [poles[poles.real < -1e-4 * np.abs(poles)] for poles in moving]
            least = min(np.max(np.abs(p) ** 2 / (-2 * p.real), initial=0.0) for p in damped)
    return _Start(error.get(), np.asarray(y, float), np.asarray(u, float), least, slowest, exact)


def _warn_if_action_is_cancelled(pi: PI, y: np.ndarray, scenario: Scenario) -> None:
    setpoint = scenario.setpoint[0] if scenario.setpoint.ndim == 2 else scenario.setpoint
    error = np.where(np.isclose(y, setpoint, rtol=1e-5, atol=0), 0.0, setpoint - y)
    if pi.pairing is not None:
        error = error[list(pi.pairing)]
    action = pi.kp @ error if pi.kp.ndim == 2 else pi.kp * error
    integrates = pi.ki.any(axis=1) if pi.ki.ndim == 2 else pi.ki != 0
    if np.any((action != 0) & ~integrates):
        warn(
            "the bumpless start from u0 cancels the proportional action on the first error, and "
            "with ki = 0 nothing restores it, so that error stays. Leave out u0 and set u_bias, "
            "change the setpoint after the start, or give ki a value"
        )


def _at_the_start(
    scenario: Scenario, law: Controller
) -> tuple[checkify.Error, Array, Array, Array, bool]:
    """Any bad index, the first y and u, and the Jacobians now, a substep on and at the bias, and
    whether the integrator is exact."""
    plant = scenario.plant
    first, t = first_input(scenario, law), jnp.zeros(())

    def drift(x: Leaf, u: Array) -> Array:
        return drift_at(
            plant, t, x, jnp.broadcast_to(u, tap_shape(plant, first.size)), plant.params
        )

    def signals(x: Array) -> tuple[Array, ...]:
        return drift(x, first), *(
            at(plant, t, x, plant.params) for at in (measurement_at, output_at)
        )

    error, (_, y, _) = checkify.checkify(signals, checkify.index_checks)(scenario.x0)
    x0 = scenario.x0
    later = x0 + scenario.sample_time / scenario.substeps * drift(x0, first)
    later = jnp.where(jnp.all(later * x0 >= 0), later, x0)  # an overshoot proves nothing
    bias = bias_of(law)
    points = ((x0, first), (later, first), (x0, first if bias is None else bias))
    slope = jax.jit(lambda x, u: jacobians(partial(drift, u=u), x)[0])
    try:
        slopes = jnp.stack([slope(x, jnp.broadcast_to(u, first.shape)) for x, u in points])
    except NoDerivativeError:
        slopes = jnp.full((), jnp.nan)
    held = jax.tree.map(lambda rows: rows[0], scheduled_parameters(scenario))
    exact = is_exact(scenario, (Held(jnp.zeros(tap_shape(plant, first.size))), held))
    return error, y, first, slopes, exact
