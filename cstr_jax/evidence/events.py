"""Where a scenario changes a setpoint or a load, and for how long each change acts alone."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cstr_jax.model.parameters import named_parameters
from cstr_jax.model.signals import LOAD
from cstr_jax.simulation.scenario import Scenario

# A start away from the setpoint counts as a step if it is larger than all of these.
_OF_NOISE = 3.0  # standard deviations between runs
_OF_MOVEMENT = 0.05  # of the range that the typical run covers
_OF_LEVEL = 1e-5  # which float32 barely resolves


class Step(NamedTuple):
    """The setpoint of measurement `loop` moves by `size`, and has arrived by the `window`'s end."""

    loop: int
    size: float
    window: slice


class Events(NamedTuple):
    """`loaded` marks the samples from each change of a load to the next change of a setpoint."""

    loops: np.ndarray  # the measurements that count
    setpoint: np.ndarray  # (samples, ny)
    steps: tuple[Step, ...]
    loaded: np.ndarray


def events_of(scenario: Scenario, loops: np.ndarray, y_true: np.ndarray) -> Events:
    """`y_true` (runs, samples, ny) of any controller shows if the start is a step to speak of."""
    samples = scenario.steps + 1
    setpoint = np.broadcast_to(np.asarray(scenario.setpoint, float), y_true.shape[1:])
    changes = np.diff(setpoint, axis=0, prepend=_start(setpoint, y_true)[None])
    moving, loading = np.count_nonzero(changes[:, loops], axis=1) > 0, _load_changes(scenario)
    begins = np.flatnonzero(_begins(changes[:, loops] != 0).any(axis=1) | _begins(loading))
    steps = []
    for loop in loops.tolist():
        for first, last in stretches(changes[:, loop] != 0):
            end = int(begins[begins > last].min(initial=samples))
            ramp = changes[first : last + 1, loop]
            # A setpoint that swings, or never comes to rest, has no step response.
            if end > last + 1 and (np.sign(ramp) == np.sign(ramp[0])).all():
                steps.append(Step(loop, float(ramp.sum()), slice(first, end)))
    last_load, last_move = (_latest(each) for each in (_begins(loading), moving))
    return Events(loops, setpoint, tuple(steps), last_load > last_move)


def _start(setpoint: np.ndarray, y_true: np.ndarray) -> np.ndarray:
    """Where each measurement starts, or its first setpoint if it is as good as there."""
    if not len(y_true):
        return setpoint[0]
    start, some = np.median(y_true[:, 0], axis=0).astype(float), y_true[:128].astype(float)
    least = [
        _OF_NOISE * np.median(some.std(axis=0), axis=0),
        _OF_MOVEMENT * np.ptp(np.vstack([some.mean(axis=0), setpoint]), axis=0),
        _OF_LEVEL * np.abs(setpoint[0]),
    ]
    return np.where(np.abs(start - setpoint[0]) > np.max(least, axis=0), start, setpoint[0])


def _load_changes(scenario: Scenario) -> np.ndarray:
    nominal = named_parameters(scenario.plant.params) | {LOAD: 0.0}
    changed = np.zeros(scenario.steps + 1, bool)
    for name, rows in scenario.disturbance.items():
        before = np.concatenate([np.broadcast_to(nominal[name], rows[:1].shape), rows[:-1]])
        changed |= ~np.isclose(rows, before, rtol=1e-7, atol=0).reshape(len(rows), -1).all(axis=1)
    return changed


def _begins(marked: np.ndarray) -> np.ndarray:
    return np.diff(marked.astype(int), axis=0, prepend=0) > 0


def stretches(marked: np.ndarray) -> Iterator[tuple[int, int]]:
    """The first and the last sample of each unbroken stretch that is `marked`."""
    edges = np.flatnonzero(np.diff(marked.astype(int), prepend=0, append=0)).reshape(-1, 2)
    return ((int(first), int(after) - 1) for first, after in edges)


def _latest(marked: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), -1))
