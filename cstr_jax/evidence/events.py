"""Where a scenario changes a setpoint or a load, and for how long each change acts alone."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cstr_jax.model.parameters import named_parameters
from cstr_jax.model.signals import LOAD
from cstr_jax.simulation.scenario import Scenario

# A step is judged only if it is larger than these.
_OF_NOISE = 3.0  # standard deviations between runs
_OF_LEVEL = 1e-5  # which float32 barely resolves
_OF_MOVEMENT = 0.05  # for a start away from the setpoint: of the range that the typical run covers
# In a schedule that changes at most samples, as a recorded one does, a change must exceed these.
_OF_USUAL_CHANGE = 8.0
_OF_SPAN = 1e-3
ARRIVED = 0.1  # of a step: the typical error after which another event is judged on its own


class Step(NamedTuple):
    """The setpoint of measurement `loop` moves by `size` to `target`."""

    loop: int
    target: float
    size: float
    window: slice


class Events(NamedTuple):
    """`loaded` marks the samples from each change of a load to the next change of a setpoint."""

    loops: np.ndarray  # the measurements that count
    setpoint: np.ndarray  # (samples, ny)
    steps: tuple[Step, ...]
    loaded: np.ndarray


def events_of(scenario: Scenario, loops: np.ndarray, y_true: np.ndarray) -> Events:
    """One controller's `y_true` (runs, samples, ny) shows which changes can be told apart."""
    setpoint = np.broadcast_to(np.asarray(scenario.setpoint, float), y_true.shape[1:])
    if not len(y_true):
        return Events(loops, setpoint, (), np.zeros(len(setpoint), bool))
    some = y_true[:128].astype(float)
    typical = np.median(some, axis=0)
    least = np.maximum(_OF_NOISE * np.median(some.std(0), 0), _OF_LEVEL * np.abs(setpoint).max(0))
    movement = _OF_MOVEMENT * np.ptp(np.vstack([typical, setpoint]), axis=0)
    is_away = np.abs(typical[0] - setpoint[0]) > np.maximum(least, movement)
    before = np.vstack([np.where(is_away, typical[0], setpoint[0]), setpoint])
    moves = _changes(before)
    moving = np.count_nonzero(moves[:, loops], axis=1) > 0
    loads = _load_starts(scenario, moving)
    begins = np.flatnonzero(_begins(moves[:, loops]).any(axis=1) | loads)
    steps: list[Step] = []
    for loop in loops.tolist():
        found = _steps(loop, before[:, loop], moves[:, loop], begins, typical[:, loop])
        steps += [step for step in found if abs(step.size) > least[loop]]
    for step in steps:  # a load that comes during a step counts as part of it
        loads[step.window] = False
    return Events(loops, setpoint, tuple(steps), _latest(loads) > _latest(moving))


def _steps(
    loop: int, setpoint: np.ndarray, moves: np.ndarray, begins: np.ndarray, typical: np.ndarray
) -> list[Step]:
    """Each lasts until the first event that finds it arrived. `setpoint` starts a sample early."""
    spans, found, needed = list(stretches(moves)), [], 1
    nexts = [*(first for first, _ in spans[1:]), len(moves)]
    for (first, last), stop in zip(spans, nexts, strict=False):
        ramp = np.sign(np.diff(setpoint[first : last + 2]))
        if stop == last + 1 or (ramp != ramp[0]).any():  # it never rests, or it swings
            continue
        target = float(np.median(setpoint[last + 1 : stop + 1]))
        size = target - setpoint[first]
        far = np.abs(typical - target) > ARRIVED * abs(size)
        ends = [*begins[(last < begins) & (begins < stop)].tolist(), stop]
        end = next((end for end in ends if not far[(first + 3 * end) // 4 : end].any()), None)
        if end is not None:
            needed = max(needed, int(np.flatnonzero(far[first:end]).max(initial=0)) + 1)
        found.append((Step(loop, target, size, slice(first, end or stop)), end is not None))
    # One that has less time than another needs says nothing of the loop.
    return [s for s, arrives in found if arrives or s.window.stop - s.window.start > 2 * needed]


def _changes(rows: np.ndarray) -> np.ndarray:
    """Whether each entry differs from that in the row before, by more than a recording's noise."""
    sizes = np.abs(np.diff(rows, axis=0))
    usual = np.median(sizes, axis=0)
    noise = np.maximum(_OF_USUAL_CHANGE * usual, _OF_SPAN * np.ptp(rows, axis=0))
    return sizes > np.where(usual > 0, noise, 1e-7 * np.abs(rows[1:]))


def _load_starts(scenario: Scenario, moving: np.ndarray) -> np.ndarray:
    """A load with no distinct change starts at once, and counts only if no setpoint follows."""
    nominal = named_parameters(scenario.plant.params) | {LOAD: 0.0}
    starts = np.zeros(scenario.steps + 1, bool)
    for name, given in scenario.disturbance.items():
        rows = np.concatenate([np.broadcast_to(nominal[name], given[:1].shape), given])
        rows = rows.reshape(len(rows), -1).astype(float)
        if (changes := _changes(rows)).any():
            starts |= _begins(changes).any(axis=1)
        elif len(moved := np.flatnonzero(np.diff(rows, axis=0).any(axis=1))):
            starts[moved[0]] |= not moving[moved[0] :].any()
    return starts


def _begins(marked: np.ndarray) -> np.ndarray:
    return np.diff(marked.astype(int), axis=0, prepend=0) > 0


def stretches(marked: np.ndarray) -> Iterator[tuple[int, int]]:
    """The first and the last sample of each unbroken stretch that is `marked`."""
    edges = np.flatnonzero(np.diff(marked.astype(int), prepend=0, append=0)).reshape(-1, 2)
    return ((int(first), int(after) - 1) for first, after in edges)


def _latest(marked: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), -1))
