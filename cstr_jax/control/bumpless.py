"""Bumpless transfer: other gains take over a running state without a jump of the input.

The jump is what the old gains proposed at the last sample, less what the new ones would have.
An integrator takes it up. Without one it fades, since it would otherwise be a lasting bias.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from cstr_jax.control.protocol import LinearLaw

FADE = 0.8  # the share that is left after each sample


class Transfer(NamedTuple):
    """The last good sample. Its shapes do not depend on how the gains were spelt."""

    tuning: dict[str, Array]
    memory: Array  # the law's, before that sample
    setpoint: Array
    running: Array  # False until there is an input to continue from

    def after(self, memory: Array, setpoint: Array) -> "Transfer":
        return Transfer(self.tuning, memory, setpoint, jnp.bool_(True))


def tuning_of(law: LinearLaw, measurements: int) -> dict[str, Array]:
    """The law's gains by name, and an empty entry whose name is the loop structure, if any."""
    marker = {law._structure(): jnp.zeros(0)} if law._structure() else {}
    return law._tuning(measurements) | marker


def jump_of(law: LinearLaw, past: Transfer, y: Array, sample_time: Array) -> tuple[Transfer, Array]:
    """The record that any tuning left at the reading `y`, with the law's own; and the jump."""
    tuning = tuning_of(law, y.size)
    shapes = [{name: each[name].shape for name in each} for each in (past.tuning, tuning)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            "this state comes from another kind, size or pairing of controller than this "
            f"{type(law).__name__}; start again with init(y, setpoint, sample_time, u=last_move)"
        )

    def proposal(numbers: dict[str, Array]) -> Array:
        numbers = {name: gain for name, gain in numbers.items() if name != law._structure()}
        tuned = eqx.tree_at(
            lambda law: [getattr(law, name) for name in numbers], law, list(numbers.values())
        )
        return tuned._propose(past.memory, y, past.setpoint, sample_time)[0]

    jump = jnp.where(past.running, proposal(past.tuning) - proposal(tuning), 0.0)
    same = jnp.stack([(past.tuning[name] == tuning[name]).all() for name in tuning]).all()
    # Equal gains leave no rounding error behind, but the jump keeps its derivative.
    jump -= lax.stop_gradient(jnp.where(same, jump, 0.0))
    return past._replace(tuning=tuning), jump
