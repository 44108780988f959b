"""The derivative of weighted figures of many runs, through the closed loop."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.compiler.programs import Program
from cstr_jax.compiler.xla_loops import with_loops_as_kernels
from cstr_jax.control.protocol import Controller
from cstr_jax.host import machine
from cstr_jax.simulation.blocks import Blocks, KeptNoise, Measure, measure_block
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.tuning.parameters import with_entries


class Wanted(eqx.Module):
    """Which numbers of the controller to differentiate for, and how."""

    places: tuple[tuple[int, int], ...] = eqx.field(static=True)
    forward: bool = eqx.field(static=True)


def weighted_gradients(
    scenario: Scenario,
    controller: Controller,
    measure: Measure,
    key: Array,
    kept: KeptNoise,
    wanted: Wanted,
    runs: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """For each of several sets of `weights` (sets, runs, figures), the gradient of their sum
    with the figures of the numbered `runs`. None of those runs may fail."""
    blocks = Blocks(scenario, controller, key, kept)
    program = Program(_block_gradients, scenario, controller, measure, wanted)
    starts = range(0, len(runs), blocks.size)
    parts = np.zeros((len(starts), len(weights), len(wanted.places)))

    def work(block: int, device: Any) -> Iterator[tuple[int, np.ndarray]]:
        mine = slice(starts[block], starts[block] + blocks.size)
        padding = ((0, 0), (0, blocks.size - len(runs[mine])), (0, 0))
        noise = blocks.noise(device, runs[mine])
        yield block, np.asarray(program(device, np.pad(weights[:, mine], padding), noise))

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
    noise: tuple[Array, Array],
) -> Array:
    leaves, structure = jax.tree.flatten(controller)
    tuned = sorted({leaf for leaf, _ in wanted.places})
    first = dict(zip(tuned, np.cumsum([0, *(leaves[leaf].size for leaf in tuned)]), strict=False))
    every = jnp.concatenate([leaves[leaf].astype(float).ravel() for leaf in tuned])
    present = every[np.array([first[leaf] + i for leaf, i in wanted.places])]

    def figures(vector: Array) -> Array:
        changed = jax.tree.unflatten(structure, with_entries(leaves, wanted.places, vector))
        return measure_block(scenario, changed, measure, noise)

    def gradients(vector: Array) -> Array:
        if wanted.forward:
            return jnp.tensordot(weights, jax.jacfwd(figures)(vector), 2)
        return jax.vmap(jax.vjp(figures, vector)[1])(weights)[0]

    return with_loops_as_kernels(gradients)(present)
