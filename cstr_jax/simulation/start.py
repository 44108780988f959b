"""What is known before a run: its sizes, its drawn parameters and the first move."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from cstr_jax.compiler.boundary import call_users
from cstr_jax.compiler.programs import Program
from cstr_jax.control.fixed import fixed_controller, law_of
from cstr_jax.control.mpc_step import Problem
from cstr_jax.control.protocol import Controller, LinearLaw, Move, bias_of, inputs_of
from cstr_jax.host.aliases import Keywords, PyTree
from cstr_jax.host.functions import is_ours
from cstr_jax.model import plant as plants
from cstr_jax.model.plant import Plant
from cstr_jax.simulation.inputs import DelayLine, told_values
from cstr_jax.simulation.integrators import is_exponential
from cstr_jax.simulation.noise import NoiseShape
from cstr_jax.simulation.scenario import Scenario, measurement_count


class Sizes(NamedTuple):
    noise: NoiseShape
    outputs: int
    inputs: int


def sizes_of(scenario: Scenario, controller: Controller) -> Sizes:
    """Outside a trace. They are worked out once for all loops of one form."""
    *noise, outputs, inputs = Program(_as_axes, scenario, law_of(controller)).shapes().shape
    return Sizes(NoiseShape(scenario.steps, scenario.substeps, *noise), outputs, inputs)


def _as_axes(scenario: Scenario, law: Controller) -> Array:
    z = plants.output_at(scenario.plant, jnp.zeros(()), scenario.x0, scenario.plant.params)
    return jnp.zeros((*noise_shape(scenario, law)[2:], z.size, input_count(scenario, law)))


def noise_shape(scenario: Scenario, controller: Controller) -> NoiseShape:
    def sizes(plant: Plant, x: Array) -> tuple[Array, Array]:
        u = jnp.zeros(plants.tap_shape(plant, inputs))
        spread = plants.diffusion_at(plant, x[0], x, u, plant.params)
        return spread, plants.measurement_at(plant, x[0], x, plant.params)

    inputs = input_count(scenario, controller)
    spread, y = eqx.filter_eval_shape(sizes, scenario.plant, scenario.x0)
    extra = scenario.x0.size if is_exponential(scenario) and spread.size else 0
    return NoiseShape(scenario.steps, scenario.substeps, spread.shape[1], y.size, extra)


def input_count(scenario: Scenario, controller: Controller) -> int:
    law = law_of(controller)
    if isinstance(law, LinearLaw) and is_ours(law):  # which need not be traced to tell
        return inputs_of(law, measurement_count(scenario.plant, scenario.x0))
    return int(eqx.filter_eval_shape(first_input, scenario, law).size)


def first_input(scenario: Scenario, controller: Controller) -> Array:
    """The first move, without noise."""
    plant = scenario.plant
    y = plants.measurement_at(plant, jnp.zeros(()), scenario.x0, plant.params)
    setpoint = jnp.broadcast_to(scenario.setpoint, (scenario.steps + 1, y.size))[0]
    told = told_values(scenario, controller)[0]
    state = first_memory(scenario, controller, y, setpoint, told)
    return checked_step(controller, state, y, setpoint, told).u


def first_memory(
    scenario: Scenario,
    controller: Controller,
    y: Array,
    setpoint: Array,
    told: Keywords,
    built: Problem | None = None,
) -> PyTree:
    init = fixed_controller(controller, built).init
    return call_users(init, y, setpoint, scenario.sample_time, scenario.u0, **told)


def delay_line_of(scenario: Scenario, controller: Controller) -> tuple[DelayLine, Array | None]:
    """The plant's dead time, and the inputs that are on their way at the start."""
    inputs = input_count(scenario, controller)
    taps = plants.tap_shape(scenario.plant, inputs)
    if scenario.plant.dead_time is None:
        return DelayLine(taps), None
    past = jnp.broadcast_to(_input_before(scenario, controller), (scenario._history - 1, inputs))
    return DelayLine.of(scenario, jnp.asarray(scenario.plant.dead_time), taps), past


def _input_before(scenario: Scenario, controller: Controller) -> Array:
    if scenario.u0 is not None:
        return jnp.asarray(scenario.u0)
    bias = bias_of(law_of(controller))
    if bias is None:
        raise ValueError(
            "a plant with dead time needs the input before the start: Scenario(u0=...)"
        )
    return bias


def checked_step(
    controller: Controller, state: PyTree, y: Array, setpoint: Array, told: Keywords
) -> Move:
    move = call_users(controller.step, state, y, setpoint, **told)
    if not isinstance(move, tuple) or len(move) != 3:
        raise TypeError(f"a controller's step must return Move(u, state, ok), got {move!r}")
    u = jnp.atleast_1d(jnp.asarray(move[0], dtype=float))
    if u.ndim != 1:
        raise ValueError(f"a controller's u must be a vector, got shape {u.shape}")
    return Move(u, move[1], jnp.all(jnp.asarray(move[2])))
