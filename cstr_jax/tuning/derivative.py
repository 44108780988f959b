"""The derivative of weighted figures of many runs, through the closed loop."""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cstr_jax.compiler.programs import Program
from cstr_jax.compiler.tensors import SMALL
from cstr_jax.control.protocol import Controller
from cstr_jax.host import machine
from cstr_jax.simulation.blocks import Block, Blocks, Measure, figures_of, over_runs
from cstr_jax.simulation.noise import NoiseTable
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.tuning.tunables import with_entries


class Wanted(eqx.Module):
    """Which numbers of the controller to differentiate for, and how."""

    places: tuple[tuple[int, int], ...] = eqx.field(static=True)
    forward: bool = eqx.field(static=True)


def weighted_gradients(
    scenario: Scenario,
    controller: Controller,
    measure: Measure,
    key: Array,
    wanted: Wanted,
    runs: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """For each of several sets of `weights` (sets, runs, figures), the gradient of their sum
    with the figures of the numbered `runs`. None of those runs may fail."""
    blocks = Blocks(scenario, controller, key)
    if not blocks.random:
        runs, weights = runs[:1], weights.sum(axis=1, keepdims=True)
    program = Program(_block_gradients, scenario, controller, measure, wanted)
    starts = range(0, len(runs), blocks.size)
    parts = np.zeros((len(starts), len(weights), len(wanted.places)))

    def work(block: int, device: jax.Device) -> Iterator[tuple[int, np.ndarray]]:
        mine = slice(starts[block], starts[block] + blocks.size)
        padding = ((0, 0), (0, blocks.size - len(runs[mine])), (0, 0))
        numbers = blocks.of(runs[mine])
        yield block, np.asarray(program(device, np.pad(weights[:, mine], padding), numbers))

    share = range(jax.process_index(), len(starts), jax.process_count())
    for block, gradients in machine.on_workers(work, share):
        parts[block] = gradients
    return machine.from_every_process(parts).sum(axis=0).sum(axis=0)


def _block_gradients(
    scenario: Scenario,
    controller: Controller,
    measure: Measure,
    wanted: Wanted,
    weights: Array,
    block: Block,
) -> Array:
    leaves, structure = jax.tree.flatten(controller)
    tuned = sorted({leaf for leaf, _ in wanted.places})
    first = dict(zip(tuned, np.cumsum([0, *(leaves[leaf].size for leaf in tuned)]), strict=False))
    every = jnp.concatenate([leaves[leaf].astype(float).ravel() for leaf in tuned])
    present = every[np.array([first[leaf] + i for leaf, i in wanted.places])]

    def one_run(scenario: Scenario, noise: NoiseTable, weights: Array) -> Array:
        def figures(vector: Array) -> Array:
            changed = jax.tree.unflatten(structure, with_entries(leaves, wanted.places, vector))
            return figures_of(scenario, changed, measure, noise)

        def along(direction: Array) -> Array:
            return jax.jvp(figures, (present,), (direction,))[1]

        if not wanted.forward:
            pull_back = jax.vjp(figures, present)[1]
            return weights @ lax.map(pull_back, jnp.eye(weights.shape[1]))[0]
        # Together, the directions share the run itself, but a kernel is slow on large arrays.
        if present.size * scenario.x0.size <= SMALL or scenario.x0.size > SMALL:
            return weights @ jax.jacfwd(figures)(present)
        return weights @ lax.map(along, jnp.eye(present.size)).T

    return over_runs(one_run, scenario, controller, block, weights.swapaxes(0, 1)).sum(axis=0)
