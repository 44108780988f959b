"""The unit of compiled work: a fixed number of runs, side by side, on one table of noise.

The size is fixed so that a new number of runs or candidates compiles nothing. The noise is
drawn once and shared by every candidate, which removes most of its cost from a sweep.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cstr_jax.compiler.kernels import accelerated
from cstr_jax.compiler.programs import Program
from cstr_jax.control.fixed import simplest
from cstr_jax.control.mpc import MPC
from cstr_jax.control.mpc_step import Problem, built_ahead
from cstr_jax.control.nonlinear.nonlinear_mpc import NonlinearMPC
from cstr_jax.control.protocol import Controller
from cstr_jax.host.aliases import Leaf
from cstr_jax.host.functions import is_ours
from cstr_jax.host.machine import worker_devices
from cstr_jax.host.memory import require_memory
from cstr_jax.simulation.closed_loop import closed_loop
from cstr_jax.simulation.noise import NoiseTable
from cstr_jax.simulation.normals import run_key
from cstr_jax.simulation.randomness import is_random
from cstr_jax.simulation.run import Run
from cstr_jax.simulation.run_draws import Drawer, Drawn, Draws
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.simulation.start import noise_shape, sizes_of

Measure = Callable[[Run], Array]  # a vector of figures from one run

_CANDIDATES_A_CALL = 128
_QUICK_RUN = 20_000  # substeps times states
_MOST_BYTES = 64e6


class Block(NamedTuple):
    key: Leaf  # the two words of the study's key
    runs: Leaf  # their numbers
    drawn: Drawn | None


class Blocks:
    """How a scenario's runs are divided. Unless they are `random`, one stands for all."""

    def __init__(self, scenario: Scenario, controller: Controller, key: Array) -> None:
        self.shape = sizes_of(scenario, controller).noise
        self.random = is_random(scenario, controller)
        self.size = _runs_a_block(scenario, controller) if self.random else 1
        one_run = run_bytes(scenario, self.shape.columns)
        while self.size > 1 and self.size * one_run > _MOST_BYTES:
            self.size //= 2
        require_run_memory(self.size * one_run * len(worker_devices()), scenario)
        self._key = np.asarray(jax.random.key_data(key))
        draws = Draws.of(scenario)
        self._drawer = None if draws is None else Drawer(draws)

    def of(self, runs: np.ndarray) -> Block:
        """The `Block` of up to `size` runs, given by number. The last fills it."""
        runs = runs[np.minimum(np.arange(self.size), len(runs) - 1)].astype("u4")
        drawn = None if self._drawer is None else self._drawer.for_runs(self._key, runs)
        return Block(self._key, runs, drawn)


def _runs_a_block(scenario: Scenario, controller: Controller) -> int:
    """Enough that the call itself costs little; few, since a block is always filled."""
    work = scenario.steps * scenario.substeps * scenario.x0.size
    usual = 512 if work <= _QUICK_RUN else 256
    if isinstance(controller, NonlinearMPC):  # a run is long, so that few must fill every core
        return 8 if controller.solver == "qpax" else 64
    if isinstance(controller, MPC):  # the runs of a block share what its solver has learnt
        return 8 if controller.solver == "qpax" else usual
    return 64 if work > 20 * _QUICK_RUN else usual


def run_bytes(scenario: Scenario, noise_columns: int) -> float:
    return 8.0 * (scenario.steps + 1) * (noise_columns + scenario.x0.size + 4)


def require_run_memory(size: float, scenario: Scenario) -> None:
    what = f"simulating {scenario.steps:,} steps of {scenario.substeps:,} substeps"
    require_memory(size, what, "use fewer steps or substeps")


def over_runs(
    work: Callable[..., Array],
    scenario: Scenario,
    controller: Controller,
    block: Block,
    *each: Array,
) -> Array:
    """`work(scenario, noise, *each)` for every run of the block, one run a lane."""
    shape = noise_shape(scenario, controller)

    own, shared = block.drawn or ([], [])

    def one_run(number: Array, own: list[Leaf | None], *mine: Array) -> Array:
        words = run_key((block.key[0], block.key[1]), number)
        here = Drawn(own, shared).put_in(scenario) if own else scenario
        return work(here, NoiseTable.drawn(shape, words), *mine)

    return jax.vmap(accelerated(one_run))(block.runs, own, *each)


def figures_of(
    scenario: Scenario,
    controller: Controller,
    measure: Measure,
    noise: NoiseTable,
    built: Problem | None = None,
) -> Array:
    """Every figure of a failed run is infinite."""
    run = closed_loop(scenario, controller, noise, built=built)
    figures = measure(run)
    return jnp.where(run.ok & jnp.isfinite(figures).all(), figures, jnp.inf)


class Several(NamedTuple):
    """The candidates of one call: the first `used` rows of their `numbers`."""

    numbers: Sequence[Leaf]
    used: Leaf
    built: Problem | None  # the QP of an MPC, which has a call to itself


class Candidates:
    """Controllers of one structure, with their numbers stacked."""

    def __init__(self, controllers: Sequence[Controller], measure: Measure) -> None:
        controllers = [simplest(controller) for controller in controllers]
        self.template, self._measure = controllers[0], measure
        rows = (filter(_is_number, jax.tree.leaves(controller)) for controller in controllers)
        self.stacked = [np.stack(column) for column in zip(*rows, strict=True)]
        self.count, self._controllers = len(controllers), controllers
        self._built: dict[int, Problem] = {}

    def program(self, scenario: Scenario) -> Program[Array]:
        """Takes `batch(...)` and a `Block`; gives (most candidates, runs, figures)."""
        return Program(_measure_candidates, scenario, self.template, self._measure)

    def batch(self, first: int, count: int) -> Several:
        built = self._problem(first) if type(self.template) is MPC else None
        most = 1 if built or _keeps_trajectories(self._measure) else _CANDIDATES_A_CALL
        rows = first + np.minimum(np.arange(most), count - 1)
        return Several([column[rows] for column in self.stacked], np.array(count, np.int32), built)

    def _problem(self, index: int) -> Problem:
        built = self._built.get(index) or built_ahead(cast(MPC, self._controllers[index]))
        if len(self._built) * sum(leaf.nbytes for leaf in jax.tree.leaves(built)) < _MOST_BYTES:
            self._built[index] = built
        return built


def _keeps_trajectories(measure: Measure) -> bool:
    return is_ours(measure) and getattr(measure, "trajectories", False)


def _is_number(leaf: object) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, int | float)


def _measure_candidates(
    scenario: Scenario,
    template: Controller,
    measure: Measure,
    batch: Several,
    block: Block,
) -> Array:
    numbers, rest = eqx.partition(template, eqx.is_array)
    stacked, count, built = batch

    def one_run(scenario: Scenario, noise: NoiseTable) -> Array:
        @jax.jit  # so that it is traced once, for its shape and for the loop
        def candidate(index: Array) -> Array:
            leaves = [lax.dynamic_index_in_dim(column, index, keepdims=False) for column in stacked]
            controller = eqx.combine(jax.tree.unflatten(jax.tree.structure(numbers), leaves), rest)
            return figures_of(scenario, controller, measure, noise, built)

        def store(index: Array, results: Array) -> Array:
            return lax.dynamic_update_index_in_dim(results, candidate(index), index, 0)

        first = jnp.zeros_like(count)
        figures = candidate.eval_shape(first)
        if built or figures.size >= 16 or _keeps_trajectories(measure):  # they need the room
            return candidate(first)[None]
        return lax.fori_loop(first, count, store, jnp.zeros((_CANDIDATES_A_CALL, figures.size)))

    return over_runs(one_run, scenario, template, block).swapaxes(0, 1)
