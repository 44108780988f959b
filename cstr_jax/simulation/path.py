"""Tell a user whether a closed loop runs in vector kernels, and if not, why."""

from typing import Any

import jax
import jax.numpy as jnp

from cstr_jax.compiler.kernels import left_to_xla, why_no_kernels
from cstr_jax.control.fixed import fixed_controller, law_of
from cstr_jax.control.protocol import Controller
from cstr_jax.host.arrays import as_jax
from cstr_jax.host.checks import require_concrete
from cstr_jax.model.plant import diffusion_at, drift_at, signals_at
from cstr_jax.simulation.monte_carlo import Objective, require_objective
from cstr_jax.simulation.preflight import require_loop
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.simulation.simulate import simulate
from cstr_jax.simulation.start import delay_line_of


def execution_path(
    scenario: Scenario, controller: Controller, objective: Objective | None = None
) -> dict[str, str]:
    """How each part of a closed loop runs: "kernel", or "XLA: " and the reason.

    The parts are "substeps", "measurement", "controller" and, if one is given, "objective".
    Nothing is compiled or simulated.
    """
    require_concrete("execution_path", scenario, controller, objective)
    require_loop(scenario, controller)
    scenario, controller = as_jax((scenario, controller))
    plant, t = scenario.plant, jnp.zeros(())
    u = delay_line_of(scenario, controller)[0].at_rest().newer
    run = jax.eval_shape(lambda: simulate(scenario, controller, 0))
    y = jnp.zeros(run.y.shape[1:])

    def substep(t: Any, x: Any, u: Any) -> Any:
        return [part(plant, t, x, u, plant.params) for part in (drift_at, diffusion_at)]

    def measure(t: Any, x: Any, u: Any) -> Any:
        return signals_at(plant, t, x, plant.params, u)

    def step(y: Any) -> Any:
        return controller.step(fixed_controller(controller).init(y, y, scenario.sample_time), y, y)

    found = {
        "substeps": left_to_xla(substep, t, scenario.x0, u),
        "measurement": left_to_xla(measure, t, scenario.x0, u),
        "controller": left_to_xla(step, y) if law_of(controller) is controller else ["an MPC's QP"],
    }
    if objective is not None:
        require_objective(objective)
        found["objective"] = left_to_xla(objective, run)
    if reason := why_no_kernels():
        return dict.fromkeys(found, f"XLA: {reason}")
    return {
        part: f"XLA: no kernel covers {', '.join(names)}" if names else "kernel"
        for part, names in found.items()
    }
