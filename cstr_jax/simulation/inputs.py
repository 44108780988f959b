"""What reaches the plant between two samples: inputs and disturbances, after their dead time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cstr_jax.control.mpc import MPC
from cstr_jax.control.preview import SETPOINT, windows
from cstr_jax.control.protocol import Controller
from cstr_jax.host.aliases import Keywords, Leaf
from cstr_jax.model.parameters import named_parameters
from cstr_jax.model.plant import feedthrough_age
from cstr_jax.model.signals import LOAD
from cstr_jax.simulation.scenario import Scenario, measurement_count

Substeps = int | Array


class Held(NamedTuple):
    """A signal over one sample: `older` until `switch` of the sample has passed, then `newer`."""

    newer: Array
    older: Array | None = None
    switch: Array | None = None

    def mean_over(self, substep: Array | int, substeps: Substeps) -> Array:
        if self.older is None or self.switch is None:
            return self.newer
        share = jnp.clip(substep + 1 - self.switch * substeps, 0.0, 1.0)
        return self.older + share * (self.newer - self.older)

    def at_start(self) -> Array:
        if self.older is None or self.switch is None:
            return self.newer
        return jnp.where(self.switch > 0, self.older, self.newer)


class Sample(NamedTuple):
    """What one sample brings, or with a leading axis all of them."""

    t: Array
    dt: Array  # of a substep
    setpoint: Array
    load: Leaf | None
    scheduled: dict[str, Held]
    told: Keywords  # further arguments of the controller's step
    noise: Array

    def loaded(self, u: Array) -> Array:
        if self.load is not None and self.load.shape not in ((), u.shape):
            raise ValueError(f"disturbance['u'] must have {u.size} columns, got {self.load.size}")
        return u if self.load is None else u + self.load


def samples_of(scenario: Scenario, substeps: Substeps, noise: Array, told: Keywords) -> Sample:
    index = jnp.arange(scenario.steps + 1, dtype=jnp.int32)
    # Nothing follows the last sample, so its substeps take no time.
    dt = jnp.where(index < scenario.steps, scenario.sample_time / substeps, 0.0)
    measurements = measurement_count(scenario.plant, scenario.x0)
    setpoint = jnp.broadcast_to(scenario.setpoint, (index.size, measurements))
    load, scheduled = scenario.disturbance.get(LOAD), scheduled_parameters(scenario)
    return Sample(index * scenario.sample_time, dt, setpoint, load, scheduled, told, noise)


class DelayLine(NamedTuple):
    """Picks each delayed input from the past ones, which are (ages, nu) with the newest first."""

    taps: tuple[int, ...]
    age: Array | None = None  # in whole samples; None without dead time
    switch: Array | None = None
    seen: Array | None = None  # the age that feedthrough shows, before the present move

    @classmethod
    def of(cls, scenario: Scenario, dead_time: Array, taps: tuple[int, ...]) -> "DelayLine":
        whole, switch = _in_samples(jnp.broadcast_to(dead_time, taps), scenario)
        # A dead time that outgrew the history fails the run; it must not read as no input.
        switch = jnp.where((whole >= 0) & (whole + 1 < scenario._history), switch, jnp.nan)
        seen = None
        if scenario.plant._feedthrough is not None:
            seen = jnp.maximum(feedthrough_age(whole + switch), 1).astype(jnp.int32) - 1
        return cls(taps, whole.astype(jnp.int32), switch, seen)

    def at_rest(self) -> Held:
        zeros = jnp.zeros(self.taps)
        return Held(zeros) if self.age is None else Held(zeros, zeros, self.switch)

    def at_the_sensor(self, past: Array | None) -> Array | None:
        return None if self.seen is None or past is None else _picked(past, self.seen)

    def advance(self, past: Array | None, u: Array) -> tuple[Held, Array | None]:
        """What reaches the plant in this sample, and the past inputs of the next."""
        if self.age is None or past is None:
            return Held(u), None
        past = jnp.concatenate([u[None], past])
        return Held(_picked(past, self.age), _picked(past, self.age + 1), self.switch), past[:-1]


def _picked(past: Array, age: Array) -> Array:
    picked = jnp.take_along_axis(past, age.reshape(-1, age.shape[-1]), axis=0, mode="clip")
    return picked.reshape(age.shape)


def scheduled_parameters(scenario: Scenario) -> dict[str, Held]:
    """Each scheduled parameter with a row per sample. Before the start it is the plant's own."""
    plant, result = scenario.plant, {}
    for name, schedule in scenario.disturbance.items():
        if name == LOAD:
            continue
        if name not in plant.disturbance_dead_time:
            result[name] = Held(jnp.asarray(schedule))
            continue
        delay = plant.disturbance_dead_time[name]
        shape = jnp.broadcast_shapes(delay.shape, schedule.shape[1:])
        whole, switch = _in_samples(jnp.broadcast_to(delay, shape), scenario)
        values = jnp.concatenate([named_parameters(plant.params)[name][None], schedule])
        values = jnp.expand_dims(values, range(1, len(shape) + 2 - values.ndim))
        row = jnp.arange(len(schedule)).reshape(-1, *(1 for _ in shape)) - whole.astype(int)
        newer, older = (jnp.take_along_axis(values, jnp.maximum(row + i, 0), 0) for i in (1, 0))
        result[name] = Held(newer, older, jnp.broadcast_to(switch, newer.shape))
    return result


def told_values(scenario: Scenario, controller: Controller) -> tuple[Keywords, Keywords]:
    """Keywords for an MPC's `init`, and for its `step` with a row per sample."""
    before, rows = _measured_values(scenario, controller)
    if not isinstance(controller, MPC):
        return before, rows
    schedules = scenario.disturbance | {SETPOINT: scenario.setpoint}
    if scenario.setpoint.ndim < 2:  # it holds anyway
        del schedules[SETPOINT]
    known = (name for name in controller.preview if name in schedules)
    ahead = {name: windows(schedules[name], controller.horizon) for name in known}
    return before, {**rows, "ahead": ahead} if ahead else rows


def _measured_values(scenario: Scenario, controller: Controller) -> tuple[Keywords, Keywords]:
    measured = controller.model.measured if isinstance(controller, MPC) else None
    if measured is None:
        return {}, {}
    own = named_parameters(scenario.plant.params) | {LOAD: jnp.zeros(())}
    if missing := [name for name in measured.names if name not in own]:
        raise ValueError(
            f"the MPC measures {missing[0]!r}, but the scenario's plant has no such parameter; "
            "add it to the plant's params, or leave it out of measured"
        )
    before = {name: own[name] for name in measured.names}
    rows = {
        name: scenario.disturbance.get(name, jnp.full((scenario.steps + 1, *value.shape), value))
        for name, value in before.items()
    }
    first, later = measured.flat(before), jax.vmap(measured.flat)(rows)
    return {"measured": jnp.asarray(first)}, {"measured": jnp.asarray(later)}


def _in_samples(delay: Array, scenario: Scenario) -> tuple[Array, Array]:
    samples = delay / scenario.sample_time
    whole = jnp.floor(samples)
    return whole, samples - whole
