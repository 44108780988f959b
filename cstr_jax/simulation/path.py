"""Tell a user whether a closed loop runs in vector kernels, and if not, why."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cstr_jax.compiler.boundary import own_code
from cstr_jax.compiler.cost import WIDE_PRODUCTS, work_of
from cstr_jax.compiler.kernels import left_to_xla, why_no_kernels
from cstr_jax.control.fixed import fixed_controller, law_of
from cstr_jax.control.protocol import Controller, Move
from cstr_jax.host.aliases import Leaf
from cstr_jax.host.arrays import as_jax
from cstr_jax.host.checks import require_concrete
from cstr_jax.model.plant import diffusion_at, drift_at, signals_at
from cstr_jax.simulation.closed_loop import closed_loop
from cstr_jax.simulation.monte_carlo import Objective, require_objective
from cstr_jax.simulation.noise import Noise, NoiseTable, table_of
from cstr_jax.simulation.preflight import require_loop
from cstr_jax.simulation.run import Run
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.simulation.simulate import simulate
from cstr_jax.simulation.start import delay_line_of, noise_shape


def execution_path(
    scenario: Scenario, controller: Controller, objective: Objective | None = None
) -> dict[str, str]:
    """How each part of a closed loop runs: "kernel", or "XLA: " and the reason.

    The parts are "substeps", "measurement", "controller" and, if one is given, "objective".
    Nothing is compiled or simulated.
    """
    require_concrete("execution_path", scenario, controller, objective)
    require_loop(scenario, controller)
    if objective is not None:
        require_objective(objective)
    if reason := why_no_kernels():
        names = ["substeps", "measurement", "controller"] + ["objective"] * (objective is not None)
        return dict.fromkeys(names, f"XLA: {reason}")
    return _paths(as_jax(scenario), as_jax(controller), objective)


@own_code
def _paths(
    scenario: Scenario, controller: Controller, objective: Objective | None
) -> dict[str, str]:
    plant, t = scenario.plant, jnp.zeros(())
    u = delay_line_of(scenario, controller)[0].at_rest().newer
    run = jax.eval_shape(lambda: simulate(scenario, controller, 0))
    y = jnp.zeros(run.y.shape[1:])

    def substep(t: Array, x: Array, u: Array) -> list[Array]:
        return [part(plant, t, x, u, plant.params) for part in (drift_at, diffusion_at)]

    def measure(t: Leaf, x: Array, u: Array) -> tuple[Array, Array]:
        return signals_at(plant, t, x, plant.params, u)

    def step(y: Array) -> Move:
        return controller.step(fixed_controller(controller).init(y, y, scenario.sample_time), y, y)

    parts: dict[str, tuple[Any, ...]] = {
        "substeps": (substep, t, scenario.x0, u),
        "measurement": (measure, t, scenario.x0, u),
    }
    if law_of(controller) is controller:
        parts["controller"] = (step, y)
    found = {part: left_to_xla(*call) for part, call in parts.items()}
    found.setdefault("controller", ["an MPC's QP"])
    if objective is not None:
        found["objective"] = left_to_xla(objective, run)
    paths = {
        part: f"XLA: no kernel covers {', '.join(names)}" if names else "kernel"
        for part, names in found.items()
    }
    # That choice is made for a whole loop, and is put down to the part with the most products.
    if WIDE_PRODUCTS in left_to_xla(lambda: _one_run(scenario, law_of(controller))):
        products = {
            part: work_of(jax.make_jaxpr(function)(*args)).multiplications
            for part, (function, *args) in parts.items()
        }
        widest = max(products, key=products.__getitem__)
        paths[widest] = f"XLA: it is faster than a kernel at {WIDE_PRODUCTS}"
    return paths


def _one_run(scenario: Scenario, controller: Controller) -> Run:
    shape = noise_shape(scenario, controller)
    return closed_loop(scenario, controller, NoiseTable(shape, table_of(Noise(), shape)))
