"""The closed loop: measure, decide, then integrate to the next sample."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from cstr_jax.compiler.cells import Cells, join, like, split
from cstr_jax.compiler.scalars import scalarized
from cstr_jax.compiler.thrift import thrifty
from cstr_jax.control.fixed import fixed_controller
from cstr_jax.control.protocol import Controller, Move
from cstr_jax.host.arrays import as_jax
from cstr_jax.model import plant as plants
from cstr_jax.model.plant import Plant
from cstr_jax.simulation.inputs import DelayLine, Held, measured_values, scheduled_parameters
from cstr_jax.simulation.integrators import Euler, Exponential, is_exponential
from cstr_jax.simulation.noise import NoiseShape, NoiseSource, covariance_factor
from cstr_jax.simulation.run import Run
from cstr_jax.simulation.scenario import LOAD, Scenario, set_parameters

# A controller's larger arrays are tables and matrices, which are best left whole.
_CONTROLLER_CELLS = 12


class _Loop(NamedTuple):
    """What stays the same from sample to sample."""

    plant: Plant
    controller: Any
    sample_time: Array
    noise_factor: Array
    delay_line: DelayLine | None


class _Carry(NamedTuple):
    x: Any
    lost: Any  # what rounding has taken from x, in float32; None where it is not kept
    history: Any
    state: Any
    poison: Any  # 0 while every signal has been finite, then NaN
    failed_steps: Any


class _Sample(NamedTuple):
    number: Array
    t: Array
    substep_time: Array
    setpoint: Array
    load: Array | None
    scheduled: dict[str, Held]
    told: dict[str, Array]  # further arguments of the controller's step


def closed_loop(
    scenario: Scenario, controller: Controller, noise: NoiseSource, substeps: Any = None
) -> Run:
    """One run. All numbers must be JAX arrays already. `substeps` overrides the scenario's."""
    scenario = _drawn(scenario, noise.key)
    shape = noise_shape(scenario, controller)
    substeps = shape.substeps if substeps is None else substeps
    told_before, told = measured_values(scenario, controller)
    samples = _samples(scenario, shape._replace(substeps=substeps), told)
    factor = covariance_factor(scenario.plant.measurement_cov)
    loop = _Loop(scenario.plant, controller, scenario.sample_time, factor, None)

    def cells(draws: list[Array]) -> Cells | None:
        return Cells.of(draws, (len(draws),)) if draws else None

    history, inputs = None, input_count(scenario, controller)
    taps = plants.tap_shape(scenario.plant, inputs)
    if scenario.plant.dead_time is not None:
        loop = loop._replace(delay_line=DelayLine.of(scenario, scenario.plant.dead_time, taps))
        before = _input_before(scenario, controller)
        history = jnp.broadcast_to(before, (scenario._history - 1, inputs))
    first = jax.tree.map(lambda rows: rows[0], samples)
    v = jnp.stack(noise.measurement(shape, first.number))
    y, _, _ = _observe(loop, scenario.x0, history, first, v)
    state = fixed_controller(controller).init(
        y, first.setpoint, scenario.sample_time, scenario.u0, **told_before
    )
    state = jax.tree.map(jnp.asarray, state)
    integrator: Euler | Exponential = Euler(scenario.plant, substeps)
    if is_exponential(scenario):
        rest = Held(jnp.zeros(taps))
        if loop.delay_line is not None:
            rest = Held(rest.newer, rest.newer, loop.delay_line.switch)
        integrator = Exponential.of(scenario, substeps, rest, first.scheduled)
    integrator = split(integrator)
    loop = split(loop._replace(controller=None))._replace(
        controller=split(controller, _CONTROLLER_CELLS)
    )

    one = jnp.where(scenario.sample_time > 0, jnp.ones((), scenario.x0.dtype), jnp.nan)

    # Recomputing the substeps keeps reverse mode's memory to one state a sample.
    def advance(position: Any, sample: _Sample, u: Held) -> Any:
        index = join(sample.number)

        def substep(j: Array, position: Any) -> Any:
            w = cells(noise.process(shape, index, j))

            def step(old: Any) -> Any:
                return like(old, scalarized(_substep)(integrator, old, sample, u, j, w))

            return thrifty(step, position, one)

        return lax.fori_loop(0, substeps, substep, position)

    def one_sample(carry: _Carry, sample: _Sample) -> tuple[_Carry, Any]:
        v = cells(noise.measurement(shape, sample.number))
        sample = split(sample)
        decided, u, row = scalarized(_decide)(loop, carry, sample, v)
        decided = like(carry, decided)
        x, lost = jax.checkpoint(advance, prevent_cse=False)((carry.x, carry.lost), sample, u)
        return decided._replace(x=x, lost=lost), split(row)

    compensated = scenario._compensated and scenario.x0.dtype == jnp.float32
    lost = jnp.zeros_like(scenario.x0) if compensated else None
    start = split(_Carry(scenario.x0, lost, history, None, jnp.zeros(()), jnp.int32(0)))
    start = start._replace(state=split(state, _CONTROLLER_CELLS))
    end, rows = join(lax.scan(one_sample, start, samples))
    return Run(
        t=samples.t,
        setpoint=samples.setpoint,
        **rows,
        ok=(end.poison == 0) & (end.failed_steps == 0),
        failed_steps=end.failed_steps,
        labels=plants.labels_of(scenario.plant),
    )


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
    return int(eqx.filter_eval_shape(first_input, scenario, controller).size)


def first_input(scenario: Scenario, controller: Controller) -> Array:
    """The first move, without noise."""
    plant = scenario.plant
    y = plants.measurement_at(plant, jnp.zeros(()), scenario.x0, plant.params)
    setpoint = jnp.broadcast_to(scenario.setpoint, (scenario.steps + 1, y.size))[0]
    told = measured_values(scenario, controller)[0]
    state = fixed_controller(controller).init(
        y, setpoint, scenario.sample_time, scenario.u0, **told
    )
    return _step(controller, state, y, setpoint, told).u


def _drawn(scenario: Scenario, key: Array | None) -> Scenario:
    draws = (scenario.draw_x0, scenario.draw_params)
    if draws == (None, None):
        return scenario
    if key is None:
        raise ValueError("this scenario draws x0 or params for each run, so Noise needs a key")
    values = [scenario.x0, scenario.plant.params]
    for i, (draw, name) in enumerate(zip(draws, ("draw_x0", "draw_params"), strict=True)):
        if draw is not None:
            drawn = draw(jax.random.fold_in(key, i), values[i])
            found, wanted = (jax.tree.map(jnp.shape, tree) for tree in (drawn, values[i]))
            if found != wanted:
                raise ValueError(f"{name} must return shapes {wanted}, got {found}")
            values[i] = as_jax(drawn)
    return eqx.tree_at(lambda s: (s.x0, s.plant.params), scenario, values, is_leaf=_is_none)


def _is_none(node: Any) -> bool:
    return node is None


def _samples(scenario: Scenario, shape: NoiseShape, told: dict[str, Array]) -> _Sample:
    index = jnp.arange(shape.steps + 1, dtype=jnp.int32)
    # Nothing follows the last sample, so its substeps take no time.
    substep_time = jnp.where(index < shape.steps, scenario.sample_time / shape.substeps, 0.0)
    setpoint = jnp.broadcast_to(scenario.setpoint, (index.size, shape.measurements))
    load, scheduled = scenario.disturbance.get(LOAD), scheduled_parameters(scenario)
    return _Sample(
        index, index * scenario.sample_time, substep_time, setpoint, load, scheduled, told
    )


def _input_before(scenario: Scenario, controller: Controller) -> Array:
    if scenario.u0 is not None:
        return scenario.u0
    bias = getattr(getattr(controller, "controller", controller), "u_bias", None)
    if bias is None:
        raise ValueError(
            "a plant with dead time needs the input before the start: Scenario(u0=...)"
        )
    return bias


def _observe(
    loop: _Loop, x: Array, history: Any, sample: _Sample, v: Array
) -> tuple[Array, Array, Array]:
    plant, factor = loop.plant, loop.noise_factor
    levels = {name: held.at_start() for name, held in sample.scheduled.items()}
    params = set_parameters(plant.params, levels)
    delayed = None if loop.delay_line is None else loop.delay_line.at_the_sensor(history)
    y_true, z = plants.signals_at(plant, sample.t, x, params, delayed)
    y = y_true + (factor @ v if factor.ndim == 2 else factor * v)
    return y, y_true, z


def _step(controller: Controller, state: Any, y: Array, setpoint: Array, told: Any) -> Move:
    move = controller.step(state, y, setpoint, **told)
    if not isinstance(move, tuple) or len(move) != 3:
        raise TypeError(f"a controller's step must return Move(u, state, ok), got {move!r}")
    u = jnp.atleast_1d(jnp.asarray(move[0], dtype=float))
    if u.ndim != 1:
        raise ValueError(f"a controller's u must be a vector, got shape {u.shape}")
    return Move(u, move[1], jnp.all(jnp.asarray(move[2])))


def _decide(loop: _Loop, carry: _Carry, sample: _Sample, v: Array) -> tuple[_Carry, Held, Any]:
    y, y_true, z = _observe(loop, carry.x, carry.history, sample, v)
    u, state, ok = _step(loop.controller, carry.state, y, sample.setpoint, sample.told)
    if sample.load is not None and sample.load.shape not in ((), u.shape):
        raise ValueError(f"disturbance['u'] must have {u.size} columns, got {sample.load.size}")
    applied = u if sample.load is None else u + sample.load
    held, history = Held(applied), None
    if loop.delay_line is not None:
        history = jnp.concatenate([applied[None], carry.history])
        held, history = loop.delay_line.pick(history), history[:-1]
    total = lax.stop_gradient(jnp.concatenate([carry.x, y, z, u]).sum())
    poison = carry.poison + (total - total)
    failed_steps = carry.failed_steps + (~jnp.asarray(ok)).astype(jnp.int32)
    row = {"x": carry.x, "y": y, "y_true": y_true, "z": z, "u": u}
    return _Carry(carry.x, carry.lost, history, state, poison, failed_steps), held, row


def _substep(
    integrator: Euler | Exponential, position: Any, sample: _Sample, u: Held, j: Array, w: Any
) -> tuple[Array, Array | None]:
    x, lost = position
    change = integrator.change(sample.t, sample.substep_time, j, x, (u, sample.scheduled), w)
    if lost is None:
        return x + change, None
    # Kahan's sum: a slow state at a high level would otherwise round every step away.
    change += lost
    moved = x + change
    return moved, lax.stop_gradient(change - (moved - x))
