"""Tell a user whether a closed loop runs in vector kernels, and if not, why."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cstr_jax.compiler.boundary import own_code
from cstr_jax.compiler.cost import WIDE_PRODUCTS, work_of
from cstr_jax.compiler.kernels import left_to_xla, why_no_kernels
from cstr_jax.control.mpc import MPC
from cstr_jax.control.protocol import Controller, Move
from cstr_jax.host.aliases import Leaf, PyTree
from cstr_jax.host.arrays import as_jax
from cstr_jax.host.checks import require_concrete
from cstr_jax.model.plant import diffusion_at, drift_at, signals_at
from cstr_jax.simulation.closed_loop import closed_loop
from cstr_jax.simulation.inputs import told_values
from cstr_jax.simulation.monte_carlo import Objective, require_objective
from cstr_jax.simulation.noise import Noise, NoiseTable, table_of
from cstr_jax.simulation.preflight import require_loop
from cstr_jax.simulation.run import Run
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.simulation.simulate import simulate
from cstr_jax.simulation.start import checked_step, delay_line_of, first_memory, noise_shape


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

    told = told_values(scenario, controller)[0]
    state = jax.eval_shape(lambda: first_memory(scenario, controller, y, y, told))

    def step(state: PyTree, y: Array) -> Move:
        return checked_step(controller, state, y, y, told)

    parts: dict[str, tuple[Any, ...]] = {
        "substeps": (substep, t, scenario.x0, u),
        "measurement": (measure, t, scenario.x0, u),
        "controller": (step, state, y),
    }
    found = {part: left_to_xla(*call) for part, call in parts.items()}
    if isinstance(controller, MPC) and controller.solver == "qpax":
        found["controller"], controller = ['solver="qpax"'], controller.controller
        del parts["controller"]
    if objective is not None:
        found["objective"] = left_to_xla(objective, run)
    paths = {
        part: f"XLA: no kernel covers {', '.join(names)}" if names else "kernel"
        for part, names in found.items()
    }
    # That choice is made for a whole loop, and is put down to the part with the most products.
    if WIDE_PRODUCTS in left_to_xla(lambda: _one_run(scenario, controller)):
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
