"""The figures by which engineers compare loops, with their spread over the runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cstr_jax.control.protocol import Controller
from cstr_jax.evidence.events import ARRIVED, Events
from cstr_jax.model.plant import labels_of
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.simulation.start import sizes_of
from cstr_jax.tuning.objectives import TimeOutOfRange

SETTLED = 0.05  # of the step, on either side of the setpoint
_STAYING = 0.1  # of a step's window, since a loop that swings passes through that band too


@dataclass(frozen=True, eq=False)
class Spread:
    """The `median` over runs, and the 2.5% and 97.5% quantiles `low` and `high`.

    Each has an entry for each signal, which is NaN where the figure does not apply.
    """

    low: np.ndarray
    median: np.ndarray
    high: np.ndarray


@dataclass(frozen=True, eq=False)
class Performance:
    """One controller's figures, each a `Spread` in the plant's units.

    A run counts with its worst value over all steps and scenarios. The first four are for each
    measurement that a loop follows, without its noise.

    Attributes:
        overshoot: after a setpoint step, as a share of the step.
        settling_time: until it stays within 5% of the step; infinite if it has not settled before
            the next change of a setpoint or a load.
        load_deviation: the largest error after a load changes.
        mean_error: the mean absolute error.
        excess: for each output, how far it passes its limits.
        travel: for each input, the sum of the sizes of its moves.
        failed: how many runs failed. They have no figures.
    """

    overshoot: Spread
    settling_time: Spread
    load_deviation: Spread
    mean_error: Spread
    excess: Spread
    travel: Spread
    failed: int


class Paths(NamedTuple):
    """The runs of one scenario that did not fail, each (runs, samples, signals)."""

    z: np.ndarray
    u: np.ndarray
    y: np.ndarray
    y_true: np.ndarray

    @classmethod
    def of(cls, scenario: Scenario, controller: Controller, results: np.ndarray) -> "Paths":
        """From the (runs, figures) that `Figures` gives with trajectories and readings."""
        noise, outputs, inputs = sizes_of(scenario, controller)
        samples, finite = scenario.steps + 1, np.isfinite(results[:, 0])
        rest, parts = results if finite.all() else results[finite], []
        readings = [noise.measurements] * (1 if labels_of(scenario.plant).z_is_y else 2)
        for size in (inputs, outputs, *readings):  # from the end
            rest, part = np.split(rest, [-samples * size], axis=1)
            parts.append(part.reshape(-1, samples, size))
        u, z, y, *y_true = parts
        return cls(z, u, y, *(y_true or [z]))


class RunFigures(NamedTuple):
    """The figures of `Performance` in one scenario, each (runs, signals)."""

    overshoot: np.ndarray
    settling_time: np.ndarray
    load_deviation: np.ndarray
    mean_error: np.ndarray
    excess: np.ndarray
    travel: np.ndarray


def figures_of_runs(
    paths: Paths,
    events: Events,
    limits: TimeOutOfRange | None,
    sample_time: float,
    u_before: np.ndarray,
) -> RunFigures:
    shape = (4, len(paths.u), events.setpoint.shape[1])
    overshoot, settling, deviation, mean_error = np.full(shape, np.nan)
    for loop in events.loops.tolist():
        y = paths.y_true[:, :, loop]
        error = np.abs(y - events.setpoint[:, loop].astype(y.dtype))
        mean_error[:, loop] = error.mean(axis=1, dtype=float)
        if events.loaded.any():
            deviation[:, loop] = error[:, events.loaded].max(axis=1)
    for loop, target, size, window in events.steps:
        beyond = (paths.y_true[:, window, loop] - np.float64(target)) / size
        overshoot[:, loop] = np.fmax(overshoot[:, loop], beyond.max(axis=1, initial=0.0))
        settling[:, loop] = np.fmax(settling[:, loop], sample_time * _samples_to_settle(beyond))
        is_behind = len(beyond) and abs(np.median(beyond[:, -1])) > ARRIVED
        if is_behind and events.loaded[window.stop :][:1].any():
            deviation[:, loop] = np.nan  # it would be what is left of the step
    applied = paths.u[:, :-1]
    travel = np.abs(np.diff(applied, axis=1)).sum(axis=1, dtype=float)
    travel += np.abs(applied[:, 0] - u_before.astype(applied.dtype))
    return RunFigures(overshoot, settling, deviation, mean_error, _excess(paths.z, limits), travel)


def _samples_to_settle(beyond: np.ndarray) -> np.ndarray:
    length = beyond.shape[1]
    needed = ((np.abs(beyond) > SETTLED) * np.arange(1, length + 1)).max(axis=1)
    return np.where(needed > (1 - _STAYING) * length, np.inf, needed)


def _excess(z: np.ndarray, limits: TimeOutOfRange | None) -> np.ndarray:
    if limits is None:
        return np.full((len(z), z.shape[2]), np.nan)
    # The limits are rounded as the count of samples out of range rounds them.
    low, high = (np.asarray(limit, z.dtype) for limit in (limits.z_min, limits.z_max))
    limited = np.atleast_2d(np.isfinite(low) | np.isfinite(high)).any(axis=0)
    excess = np.moveaxis(np.maximum(low - z, z - high), 1, 2).copy().max(axis=2, initial=0.0)
    return np.where(limited, excess.astype(float), np.nan)


def performance_of(figures: Sequence[RunFigures], ok: np.ndarray) -> Performance:
    """From each scenario's figures, and `ok` (scenarios, runs) for the runs in them."""
    sound, spreads = np.logical_and.reduce(ok), {}
    for name, *rows in zip(RunFigures._fields, *figures, strict=True):
        worst = np.full((sound.sum(), max(each.shape[1] for each in rows)), np.nan)
        for each, kept in zip(rows, ok, strict=True):
            own = worst[:, : each.shape[1]]  # another scenario's plant may have more outputs
            np.fmax(own, each[sound[kept]], out=own)
        spreads[name] = _spread(worst)
    return Performance(**spreads, failed=int((~sound).sum()))


def _spread(values: np.ndarray) -> Spread:
    """Each quantile is one run's value, since some may be infinite."""
    if not len(values):
        return Spread(*np.full((3, values.shape[1]), np.nan))
    places = np.ceil(np.array([0.025, 0.5, 0.975]) * len(values)).astype(int) - 1
    return Spread(*np.sort(values, axis=0)[places])
