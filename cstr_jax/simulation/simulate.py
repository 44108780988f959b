"""One closed loop, as a pure function."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from cstr_jax.compiler.boundary import own_code
from cstr_jax.compiler.kernels import accelerated
from cstr_jax.compiler.programs import run_briefly
from cstr_jax.control.protocol import Controller
from cstr_jax.host.aliases import Seed
from cstr_jax.host.arrays import as_jax, as_session
from cstr_jax.host.checks import as_key, is_traced
from cstr_jax.host.functions import hidden_arrays
from cstr_jax.simulation.blocks import require_run_memory, run_bytes
from cstr_jax.simulation.closed_loop import closed_loop
from cstr_jax.simulation.noise import Noise, NoiseTable, table_of
from cstr_jax.simulation.normals import words_of
from cstr_jax.simulation.preflight import inspected, require_loop
from cstr_jax.simulation.run import Run
from cstr_jax.simulation.run_draws import drawn
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.simulation.start import noise_shape


def simulate(scenario: Scenario, controller: Controller, key: Seed | Noise) -> Run:
    """One closed loop. It is pure, so it works under `jit`, `vmap`, `grad` and `scan`.

    `key` is a JAX key, an integer seed, or a `Noise`; `Noise()` gives a run without noise.
    Run i of `monte_carlo(..., key)` is this with `jax.random.fold_in(key, i)`. A run that
    diverges raises nothing: its `ok` is False.

    Under `vmap` over dead times or sample times, start from a scenario with the longest delay: its
    whole samples are a size, and a run that outgrows it has `ok` False. A `custom_vjp` in the plant
    gives reverse derivatives only. Under a `Noise`, the exponential integrator's extra draws within
    a substep are zero.
    """
    require_loop(scenario, controller)
    noise = _as_noise(key)
    require_run_memory(run_bytes(scenario, scenario.substeps), scenario)
    # A program that was compiled earlier would have no derivative for what a function now holds.
    if is_traced(list(hidden_arrays(scenario, controller))):
        run = _simulate(as_jax(scenario), as_jax(controller), noise)
    else:
        run = _compiled(as_session(scenario), as_session(controller), noise)
    if not is_traced(run):
        inspected(scenario, controller)
    return run


def simulate_once(scenario: Scenario, controller: Controller, key: Array) -> Run:
    """`simulate` for checked, concrete arguments. It compiles quickly, and gives no warnings."""
    require_run_memory(run_bytes(scenario, scenario.substeps), scenario)
    return run_briefly(_simulate, scenario, controller, key)


def _as_noise(key: Seed | Noise) -> Noise | Array:
    if not isinstance(key, Noise):
        return as_key(key)
    process, measurement = (None if part is None else jnp.asarray(part, float) for part in key[:2])
    return Noise(process, measurement, None if key.key is None else as_key(key.key))


@own_code
def _simulate(scenario: Scenario, controller: Controller, noise: Noise | Array) -> Run:
    shape = noise_shape(scenario, controller)
    key = noise.key if isinstance(noise, Noise) else noise
    scenario = drawn(scenario, None if key is None else as_key(key))

    def run(noise: Noise | Array) -> Run:
        if isinstance(noise, Noise):
            return closed_loop(scenario, controller, NoiseTable(shape, table_of(noise, shape)))
        return closed_loop(scenario, controller, NoiseTable.drawn(shape, words_of(noise)))

    return accelerated(run)(noise)


_compiled = eqx.filter_jit(_simulate)
