"""A nonlinear MPC's model as the plant of the exported test, and steps that reach its limits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cstr_jax.compiler.programs import Program, run_briefly
from cstr_jax.control.nonlinear.nonlinear_mpc import NonlinearMPC
from cstr_jax.control.nonlinear.plant_model import PlantModel
from cstr_jax.export.loop import Loop
from cstr_jax.export.tables import output_limits

_PROBED = 100  # samples for which an input is held at a limit
_FEWEST_SAMPLES, _MOST_SAMPLES = 45, 150  # in a closed loop
_SIZES = (0.1, -0.5)  # of setpoint steps, in those that move an input by its range
_PAST = 1.2  # of the way to an output limit
_MOST_LIMITS = 4
_NUDGE = 0.01  # of a measured disturbance, which is pushed by at most ten of these


class Trial(NamedTuple):
    """A `step` of the setpoints, and a `push` of the measured disturbances."""

    step: np.ndarray
    push: np.ndarray
    samples: int


class OwnPlant:
    """From the model's start. Take a `reading` and make a `move`, in turn."""

    def __init__(self, model: PlantModel) -> None:
        self._model, self._sample, self._x = model, 0, np.asarray(model.x, float)
        self._history = np.asarray(run_briefly(_first_history, model))
        self._read, self._move = (Program(each, model, brief=True) for each in (_read, _move))

    def reading(self, measured: np.ndarray) -> np.ndarray:
        history, signals = self._read(None, self._time(), self._x, self._history, measured)
        self._history = np.asarray(history)
        return np.asarray(signals)[: self._model.y.size]

    def move(self, u: np.ndarray) -> None:
        moved = self._move(None, self._time(), self._x, self._history, u)
        self._x, self._history = map(np.asarray, moved)
        self._sample += 1

    def _time(self) -> np.ndarray:
        return np.asarray(self._sample * self._model.sample_time)


def trials(loop: Loop, mpc: NonlinearMPC) -> list[Trial]:
    """Two plain steps, and one past each output limit that inputs at their limits can reach."""
    inputs, nudges = loop.u.size, _NUDGE * np.where(loop.measured == 0, 1, np.abs(loop.measured))
    ways = np.unique(np.vstack([np.eye(inputs), np.ones(inputs)]), axis=0) * loop.spans()
    held = np.clip(loop.u + np.vstack([ways, -ways]), loop.law.u_min, loop.law.u_max)
    nudged = loop.measured + np.eye(nudges.size + 1, nudges.size) * nudges  # the last is at rest
    u = np.vstack([held, np.tile(loop.u, (len(nudged), 1))])
    measured = np.vstack([np.tile(loop.measured, (len(held), 1)), nudged])
    signals = np.asarray(run_briefly(_held, mpc.model, u, measured))

    signs = np.where(np.arange(loop.y.size) % 2, -1.0, 1.0)
    steps = [(size * loop.setpoint_unit() * signs**k, 0) for k, size in enumerate(_SIZES)]
    steps += _steps_past_limits(mpc, signals[: len(held)])[:_MOST_LIMITS]
    y = signals[len(held) :, : mpc.horizon + 1, : loop.y.size]
    effect = np.nan_to_num(np.abs(y[:-1] - y[-1]), nan=np.inf).max(axis=(1, 2))
    most = np.where(loop.measured == 0, np.inf, 10)

    def trial(step: np.ndarray, samples: int) -> Trial:
        count = np.minimum(0.3 * np.abs(step).max() / np.where(effect > 0, effect, np.inf), most)
        return Trial(step, count * nudges, min(_FEWEST_SAMPLES + 2 * samples, _MOST_SAMPLES))

    return [trial(*each) for each in steps]


def _steps_past_limits(mpc: NonlinearMPC, signals: np.ndarray) -> list[tuple[np.ndarray, int]]:
    """By the readings where an output first passes a limit; also after how many samples."""
    (y, z), steps = np.split(signals, [mpc.model.y.size], axis=2), []
    for side, table in zip((-1, 1), output_limits(mpc), strict=True):
        limit = table[np.minimum(np.arange(_PROBED), len(table) - 1)]
        with np.errstate(invalid="ignore"):
            excesses = np.moveaxis(side * (z - limit), (2, 1), (0, 1))
        for excess in excesses:  # (samples, ways)
            passes = (excess[:-1] <= 0) & (excess[1:] > 0) & np.isfinite(excess[1:])
            for k, way in np.argwhere(passes & np.isfinite(excess[:-1]))[:1]:
                share = excess[k, way] / (excess[k, way] - excess[k + 1, way])
                there = y[way, k] + share * (y[way, k + 1] - y[way, k])
                steps.append((_PAST * (there - mpc.model.y), int(k)))
    return [each for each in steps if np.isfinite(each[0]).all()]


def _first_history(model: PlantModel) -> Array:
    measured = None if model.measured is None else jnp.asarray(model.measured.values)
    return model.first_history(jnp.asarray(model.u), measured)


def _read(
    model: PlantModel, t: Array, x: Array, history: Array, measured: Array
) -> tuple[Array, Array]:
    history = model.shifted(history, measured)
    return history, model.signals(t, x, history, jnp.zeros(model.u.size))


def _move(model: PlantModel, t: Array, x: Array, history: Array, u: Array) -> tuple[Array, Array]:
    history = model.moved(history, u)
    return model.advance(t, x, model.drive(history, jnp.zeros(u.size))), history


def _held(model: PlantModel, inputs: Array, disturbances: Array) -> Array:
    """(rows, samples, ny + nz), for each row of inputs and of measured disturbances."""

    def response(u: Array, measured: Array) -> Array:
        def one_sample(carry: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], Array]:
            history, signals = _read(model, t, *carry, measured)
            return _move(model, t, carry[0], history, u), signals

        start = (jnp.asarray(model.x), _first_history(model))
        return lax.scan(one_sample, start, model.sample_time * jnp.arange(_PROBED))[1]

    return jax.vmap(response)(inputs, disturbances)
