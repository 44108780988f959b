"""The closed loop: measure, decide, then integrate to the next sample."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cstr_jax.compiler.programs import jit_is_disabled
from cstr_jax.control.fixed import with_plain_sums
from cstr_jax.control.mpc_step import Problem
from cstr_jax.control.protocol import Controller
from cstr_jax.host.aliases import PyTree
from cstr_jax.model.parameters import set_parameters
from cstr_jax.model.plant import labels_of, signals_at
from cstr_jax.simulation.inputs import Held, Sample, Substeps, samples_of, told_values
from cstr_jax.simulation.integrators import State, integrator_for
from cstr_jax.simulation.noise import NoiseSource, covariance_factor
from cstr_jax.simulation.run import Run
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.simulation.start import checked_step, delay_line_of, first_memory

_SHORT_RUN = 1024  # samples, in which plain float32 sums lose at most 6e-5 of their value


class _Carry(NamedTuple):
    plant: State
    past_inputs: Array | None
    controller: PyTree
    poison: Array  # 0 while every signal has been finite, then NaN
    failed_steps: Array


def closed_loop(
    scenario: Scenario,
    controller: Controller,
    noise: NoiseSource,
    substeps: Substeps | None = None,
    built: Problem | None = None,
) -> Run:
    """One run. All numbers must be JAX arrays already. `substeps` overrides the scenario's.

    An MPC's QP may be `built` already.
    """
    plant, substeps = scenario.plant, scenario.substeps if substeps is None else substeps
    told_before, told = told_values(scenario, controller)
    samples = samples_of(scenario, substeps, noise.rows, told)
    first = jax.tree.map(lambda rows: rows[0], samples)
    delay_line, past_inputs = delay_line_of(scenario, controller)
    integrator = integrator_for(scenario, substeps, (delay_line.at_rest(), first.scheduled))
    root_cov = covariance_factor(plant.measurement_cov)

    def measure(x: Array, past_inputs: Array | None, sample: Sample) -> tuple[Array, Array, Array]:
        """y = g(t, x, p) + v, and z = h(t, x, p)."""
        levels = {name: held.at_start() for name, held in sample.scheduled.items()}
        params = set_parameters(plant.params, levels)
        y_true, z = signals_at(plant, sample.t, x, params, delay_line.at_the_sensor(past_inputs))
        v = noise.measurement(sample.noise)
        return y_true + (root_cov @ v if root_cov.ndim == 2 else root_cov * v), y_true, z

    @_repeated_in_reverse
    def integrate(state: State, u: Held, sample: Sample) -> State:
        """dx = f dt + σ dw, from this sample to the next."""

        def substep(j: Array, state: State) -> State:
            w, forcing = noise.process(sample.noise, j), (u, sample.scheduled)
            return state.plus(integrator.change(sample.t, sample.dt, j, state.x, forcing, w))

        return lax.fori_loop(0, substeps, substep, state)

    def one_sample(now: _Carry, sample: Sample) -> tuple[_Carry, dict[str, Array]]:
        x = now.plant.x
        y, y_true, z = measure(x, now.past_inputs, sample)
        u, memory, ok = checked_step(controller, now.controller, y, sample.setpoint, sample.told)
        delayed, past_inputs = delay_line.advance(now.past_inputs, sample.loaded(u))
        state = integrate(now.plant, delayed, sample)
        poison = now.poison + 0 * lax.stop_gradient(jnp.concatenate([x, y, z, u]).sum())
        following = _Carry(state, past_inputs, memory, poison, now.failed_steps + ~ok)
        return following, {"x": x, "y": y, "y_true": y_true, "z": z, "u": u}

    y, _, _ = measure(jnp.asarray(scenario.x0), past_inputs, first)
    memory = first_memory(scenario, controller, y, first.setpoint, told_before, built)
    if not scenario._compensated and scenario.steps <= _SHORT_RUN:
        memory = with_plain_sums(memory)
    memory = jax.tree.map(jnp.asarray, memory)
    start = _Carry(State.of(scenario), past_inputs, memory, jnp.zeros(()), jnp.int32(0))
    end, rows = lax.scan(one_sample, start, samples)
    ok, labels = (end.poison == 0) & (end.failed_steps == 0), labels_of(plant)
    return Run(
        samples.t,
        **rows,
        setpoint=samples.setpoint,
        ok=ok,
        failed_steps=end.failed_steps,
        labels=labels,
    )


def _repeated_in_reverse(substeps: Callable[..., State]) -> Callable[..., State]:
    """This keeps reverse mode's memory to one state a sample, but hides values from a debugger."""
    return substeps if jit_is_disabled() else jax.checkpoint(substeps, prevent_cse=False)
