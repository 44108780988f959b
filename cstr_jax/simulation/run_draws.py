"""The initial state and the parameters that a scenario draws anew for each run."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from cstr_jax.compiler.boundary import call_users
from cstr_jax.compiler.programs import Program
from cstr_jax.host.aliases import Leaf, PyTree
from cstr_jax.host.arrays import as_jax
from cstr_jax.host.functions import arrays_and_skeleton, function_fields, is_ours
from cstr_jax.host.record import Record
from cstr_jax.model.plant import DELAY, split_dead_times
from cstr_jax.simulation.normals import run_key
from cstr_jax.simulation.scenario import Draw, Scenario

_CHEAP_RUNS = 512
_MOST_RECENT = 128
_RECENT: dict[Hashable, "Drawn"] = {}


@function_fields("draw_x0", "draw_params")
class Draws(Record):
    """All that the draws depend on, so that one program serves every controller and objective."""

    nominal: tuple[Leaf, PyTree]
    draw_x0: Draw | None
    draw_params: Draw | None

    @classmethod
    def of(cls, scenario: Scenario) -> "Draws | None":
        if scenario.draw_x0 is None and scenario.draw_params is None:
            return None
        return cls((scenario.x0, scenario.plant.params), scenario.draw_x0, scenario.draw_params)

    def __call__(self, keys: Sequence[Array]) -> list[PyTree]:
        """`x0` and `params`, from a key for each."""
        values = list(self.nominal)
        for i, name in enumerate(("draw_x0", "draw_params")):
            if (draw := getattr(self, name)) is not None:
                value = call_users(draw, keys[i], values[i])
                found, wanted = (jax.tree.map(jnp.shape, tree) for tree in (value, values[i]))
                if found != wanted:
                    raise ValueError(f"{name} must return shapes {wanted}, got {found}")
                values[i] = as_jax(value)
        return values


def drawn(scenario: Scenario, key: Array | None) -> Scenario:
    if (draws := Draws.of(scenario)) is None:
        return scenario
    if key is None:
        raise ValueError("this scenario draws x0 or params for each run, so Noise needs a key")
    return _with(scenario, draws([jax.random.fold_in(key, i) for i in range(2)]))


class Drawn(NamedTuple):
    """Each array of `x0` and `params` is in one of these, and is None in the other."""

    own: list[Leaf | None]  # with a row for each run
    shared: list[Leaf | None]  # as a kernel is faster with them

    def put_in(self, scenario: Scenario) -> Scenario:
        """For one run's row."""
        arrays = [b if a is None else a for a, b in zip(self.own, self.shared, strict=True)]
        skeleton = arrays_and_skeleton([scenario.x0, scenario.plant.params])[1]
        return _with(scenario, skeleton.filled(arrays))


class Drawer:
    """Draws for many runs at once, outside the programs that simulate them."""

    def __init__(self, draws: Draws) -> None:
        # A fit's draws are little work. Optimising them, or compiling for each size, takes longer.
        self._cheap = draws.draw_x0 is None and is_ours(draws.draw_params)
        self._program = Program(_drawn_with, draws, brief=self._cheap)

    def for_runs(self, key: np.ndarray, runs: np.ndarray) -> Drawn:
        """As `drawn` would give them for the numbered `runs` of the study with this `key`."""
        if not self._cheap:
            return self.with_keys(_keys_of(key, runs))
        # A design asks for the same few blocks again and again.
        arrays = [np.asarray(each) for each in (key, runs, *self._program.numbers)]
        numbers = tuple((each.shape, each.dtype, each.tobytes()) for each in arrays)
        identity = (self._program.form, numbers, jax.threefry_partitionable.value)
        if (found := _RECENT.get(identity)) is None:
            if len(_RECENT) >= _MOST_RECENT:
                _RECENT.clear()
            found = _RECENT[identity] = self.with_keys(_keys_of(key, runs))
        return found

    def with_keys(self, keys: np.ndarray) -> Drawn:
        """`keys` is (runs, 2, 2): the words of the key for `x0`, and of that for `params`."""
        if not self._cheap:
            return self._program(None, keys)
        runs = len(keys)
        keys = np.resize(keys, (runs + -runs % _CHEAP_RUNS, 2, 2))
        own, shared = jax.tree.map(np.asarray, self._program(None, keys))
        return Drawn([None if rows is None else rows[:runs] for rows in own], shared)


def _keys_of(key: np.ndarray, runs: np.ndarray) -> np.ndarray:
    words = run_key((key[:1], key[1:]), runs[:, None])
    return np.stack(run_key(words, np.arange(2, dtype="u4")), axis=-1)


def drawn_params(scenario: Scenario, count: int) -> PyTree:
    """Its `params`, with a row for each of `count` draws. They are the same every time."""
    draws, zero = (
        Draws((scenario.x0, scenario.plant.params), None, scenario.draw_params),
        np.zeros(1, "u4"),
    )
    keys = np.stack(run_key((zero, zero), np.arange(count, dtype="u4")), axis=-1)
    rows = [
        np.repeat(np.asarray(shared)[None], count, 0) if own is None else own
        for own, shared in zip(*Drawer(draws).with_keys(np.stack([keys, keys], 1)), strict=True)
    ]
    return arrays_and_skeleton(draws.nominal)[1].filled(rows)[1]


def _drawn_with(draws: Draws, keys: Array) -> Drawn:
    differing: list[bool] = []

    @custom_vmap
    def watched(*arrays: Array) -> tuple[Array, ...]:
        return arrays

    @watched.def_vmap
    def note(_: int, batched: list[bool], *arrays: Array) -> tuple[object, object]:
        differing[:] = batched
        return arrays, tuple(batched)

    def one_run(words: Array) -> tuple[list[Leaf | None], ...]:
        keys = [jax.random.wrap_key_data(each, impl="threefry2x32") for each in words]
        arrays, skeleton = arrays_and_skeleton(draws(keys))
        if skeleton != arrays_and_skeleton(list(draws.nominal))[1]:
            raise ValueError("draw_params may change only the numbers in params")
        _, *arrays = watched(words, *arrays)
        pairs = list(zip(arrays, differing[1:], strict=True))
        return [x if own else None for x, own in pairs], [None if own else x for x, own in pairs]

    return Drawn(*jax.vmap(one_run, out_axes=(0, None))(keys))


def _with(scenario: Scenario, values: list[PyTree]) -> Scenario:
    if scenario.plant._delay_room is not None:
        delay, own = split_dead_times(values[1][DELAY], scenario.plant._disturbances)
        scenario = eqx.tree_at(
            lambda s: (s.plant.dead_time, *(s.plant.disturbance_dead_time[name] for name in own)),
            scenario,
            (delay, *own.values()),
        )
    return eqx.tree_at(
        lambda s: (s.x0, s.plant.params), scenario, values, is_leaf=lambda node: node is None
    )
