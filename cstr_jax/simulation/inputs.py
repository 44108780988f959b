"""What reaches the plant between two samples: inputs and disturbances, after their dead time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cstr_jax.control.mpc import MPC
from cstr_jax.model.plant import feedthrough_age
from cstr_jax.simulation.scenario import LOAD, Scenario, named_parameters


class Held(NamedTuple):
    """A signal over one sample: `older` until `switch` of the sample has passed, then `newer`."""

    newer: Array
    older: Array | None = None
    switch: Array | None = None

    def mean_over(self, substep: Array, substeps: Any) -> Array:
        if self.older is None or self.switch is None:
            return self.newer
        share = jnp.clip(substep + 1 - self.switch * substeps, 0.0, 1.0)
        return self.older + share * (self.newer - self.older)

    def at_start(self) -> Array:
        if self.older is None or self.switch is None:
            return self.newer
        return jnp.where(self.switch > 0, self.older, self.newer)


class DelayLine(NamedTuple):
    """Picks each delayed input from the history of inputs, newest first."""

    newer: Array  # (history, *taps): 1 at the age that is picked
    older: Array
    switch: Array
    seen: Array | None  # likewise for feedthrough, in the history before the present move

    @classmethod
    def of(cls, scenario: Scenario, dead_time: Array, taps: tuple[int, ...]) -> "DelayLine":
        whole, switch = _in_samples(jnp.broadcast_to(dead_time, taps), scenario)
        age = jnp.arange(scenario._history).reshape(-1, *(1 for _ in taps))
        # A dead time that outgrew the history fails the run; it must not read as no input.
        switch = jnp.where((whole >= 0) & (whole + 1 < scenario._history), switch, jnp.nan)
        seen = None
        if scenario.plant._feedthrough is not None:
            seen = 1.0 * (age[1:] == jnp.maximum(feedthrough_age(whole + switch), 1))
        return cls(1.0 * (age == whole), 1.0 * (age == whole + 1), switch, seen)

    def at_the_sensor(self, history: Array) -> Array | None:
        past = history if self.newer.ndim == 2 else history[:, None]
        return None if self.seen is None else (self.seen * past).sum(0)

    def pick(self, history: Array) -> Held:
        past = history if self.newer.ndim == 2 else history[:, None]
        return Held((self.newer * past).sum(0), (self.older * past).sum(0), self.switch)


def scheduled_parameters(scenario: Scenario) -> dict[str, Held]:
    """Each scheduled parameter with a row per sample. Before the start it is the plant's own."""
    plant, result = scenario.plant, {}
    for name, schedule in scenario.disturbance.items():
        if name == LOAD:
            continue
        if name not in plant.disturbance_dead_time:
            result[name] = Held(schedule)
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


def measured_values(scenario: Scenario, controller: Any) -> tuple[dict[str, Array], ...]:
    """Keywords for an MPC with measured disturbances: before the start, and a row per sample."""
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
    return {"measured": measured.flat(before)}, {"measured": jax.vmap(measured.flat)(rows)}


def _in_samples(delay: Array, scenario: Scenario) -> tuple[Array, Array]:
    samples = delay / scenario.sample_time
    whole = jnp.floor(samples)
    return whole, samples - whole
