"""The unit of compiled work: a fixed number of runs, side by side, on one table of noise.

The size is fixed so that a new number of runs or candidates compiles nothing. The noise is
drawn once and shared by every candidate, which removes most of its cost from a sweep.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cstr_jax.compiler.programs import Program
from cstr_jax.compiler.xla_loops import with_loops_as_kernels
from cstr_jax.control.protocol import Controller
from cstr_jax.host.machine import require_memory, worker_devices
from cstr_jax.simulation.closed_loop import closed_loop, noise_shape
from cstr_jax.simulation.noise import NoiseShape, NoiseTable
from cstr_jax.simulation.normals import normal_table
from cstr_jax.simulation.run import Run
from cstr_jax.simulation.scenario import Scenario

Measure = Callable[[Run], Array]  # a vector of figures from one run

_CANDIDATES_A_CALL = 64
_RUNS = 256  # a block's state then stays in the first-level cache
_MOST_BYTES = 64e6
_MOST_KEPT_BYTES = 128e6


class KeptNoise:
    """Blocks drawn from one key, for a caller that comes back to the same runs many times."""

    def __init__(self) -> None:
        self._blocks: dict[Hashable, tuple[Array, Array]] = {}
        self._room = _MOST_KEPT_BYTES

    def get(self, name: Hashable, draw: Callable[[], tuple[Array, Array]]) -> tuple[Array, Array]:
        if name in self._blocks:
            return self._blocks[name]
        block = draw()
        if block[0].nbytes <= self._room:
            self._blocks[name] = block
            self._room -= block[0].nbytes
        return block


class Blocks:
    """Draws the noise of a scenario's runs, a block at a time."""

    def __init__(
        self, scenario: Scenario, controller: Controller, key: Array, kept: KeptNoise | None = None
    ) -> None:
        self._kept = kept
        sizes = Program(_noise_sizes, scenario, controller).shapes()
        self.shape = NoiseShape(scenario.steps, scenario.substeps, *sizes.shape)
        self.size = getattr(controller, "_runs_a_block", None) or _RUNS
        one_run = run_bytes(scenario, self.shape.columns)
        while self.size > 1 and self.size * one_run > _MOST_BYTES:
            self.size //= 2
        require_run_memory(self.size * one_run * len(worker_devices()), scenario)
        self._draw = Program(_draw, _Fixed(self.shape), key)

    def noise(self, device: Any, runs: np.ndarray) -> tuple[Array, Array]:
        """The table and keys of up to `size` runs, given by number. The last fills the block."""
        numbers = np.pad(runs, (0, self.size - len(runs)), "edge").astype(np.uint32)
        draw = partial(self._draw, device, numbers)
        if self._kept is None:
            return draw()
        return self._kept.get((self.shape, device, numbers.tobytes()), draw)

    def noise_shapes(self) -> Any:
        return self._draw.shapes(np.zeros(self.size, np.uint32))


def run_bytes(scenario: Scenario, noise_columns: int) -> float:
    return 8.0 * (scenario.steps + 1) * (noise_columns + scenario.x0.size + 4)


def require_run_memory(size: float, scenario: Scenario) -> None:
    what = f"simulating {scenario.steps:,} steps of {scenario.substeps:,} substeps"
    require_memory(size, what, "use fewer steps or substeps")


def measure_block(
    scenario: Scenario, controller: Controller, measure: Measure, noise: tuple[Array, Array]
) -> Array:
    """(runs, figures). Every figure of a failed run is infinite."""
    table, keys = noise

    def one_run(lane: Array, key: Array) -> Array:
        run = closed_loop(scenario, controller, NoiseTable(table, lane, key))
        figures = measure(run)
        return jnp.where(run.ok & jnp.isfinite(figures).all(), figures, jnp.inf)

    return jax.vmap(one_run)(jnp.arange(len(keys)), keys)


class Candidates:
    """Controllers of one structure, with their numbers stacked."""

    def __init__(self, controllers: Sequence[Controller]) -> None:
        self.template = controllers[0]
        rows = (filter(_is_number, jax.tree.leaves(controller)) for controller in controllers)
        self.stacked = [np.stack(column) for column in zip(*rows, strict=True)]
        self.count = len(controllers)

    def program(self, scenario: Scenario, measure: Measure) -> Program:
        """Takes `batch(...)` and a block's noise; gives (most candidates, runs, figures)."""
        return Program(_measure_candidates, scenario, self.template, measure)

    def batch(self, first: int, count: int) -> tuple[list[np.ndarray], np.ndarray]:
        rows = first + np.minimum(np.arange(_CANDIDATES_A_CALL), count - 1)
        return [column[rows] for column in self.stacked], np.array(count, np.int32)


def _is_number(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, int | float)


def _measure_candidates(
    scenario: Scenario,
    template: Controller,
    measure: Measure,
    batch: tuple[list[Array], Array],
    noise: tuple[Array, Array],
) -> Array:
    numbers, rest = eqx.partition(template, eqx.is_array)
    stacked, count = batch

    def block(leaves: list[Array]) -> Array:
        controller = eqx.combine(jax.tree.unflatten(jax.tree.structure(numbers), leaves), rest)
        return measure_block(scenario, controller, measure, noise)

    # Traced once here, for its shape, and reused by the loop.
    candidate = jax.jit(with_loops_as_kernels(block))
    shape = candidate.eval_shape([column[0] for column in stacked])

    def store(index: Array, results: Array) -> Array:
        figures = candidate([column[index] for column in stacked])
        return lax.dynamic_update_index_in_dim(results, figures, index, 0)

    most = _CANDIDATES_A_CALL if shape.shape[1] < 16 else 1  # whole trajectories need the room
    return lax.fori_loop(0, count, store, jnp.zeros((most, *shape.shape), shape.dtype))


class _Fixed(eqx.Module):
    shape: NoiseShape = eqx.field(static=True)


def _noise_sizes(scenario: Scenario, controller: Controller) -> Array:
    return jnp.zeros(noise_shape(scenario, controller)[2:])


def _draw(fixed: _Fixed, key: Array, runs: Array) -> tuple[Array, Array]:
    keys = jax.vmap(partial(jax.random.fold_in, key))(runs)
    return normal_table(keys, fixed.shape.steps + 1, fixed.shape.columns, one_kernel=True), keys
