"""A plant's equations from sample to sample, as the nonlinear MPC predicts with them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cstr_jax.host import checks, limits
from cstr_jax.host.aliases import Numbers, PyTree
from cstr_jax.host.record import Record
from cstr_jax.model import plant as plants
from cstr_jax.model.local import Local, jacobians, local_model
from cstr_jax.model.measured import MeasuredNames, measured_names
from cstr_jax.model.parameters import named_parameters, set_parameters
from cstr_jax.model.plant import Plant
from cstr_jax.model.signals import LOAD

USUAL_SUBSTEPS = 10
_STABLE_STEP = 2.0  # of a mode in a substep; the Runge-Kutta method is stable up to 2.78


class Equations(Protocol):
    """Functions of the time, the state and the `levels` of a model's taps."""

    def rate(self, t: Array, x: Array, levels: Array) -> Array:
        """The drift, (nx,)."""

    def intensity(self, t: Array, x: Array, levels: Array) -> Array:
        """The diffusion times its transpose, (nx, nx)."""

    def signals(self, t: Array, x: Array, levels: Array) -> Array:
        """The measurement and then the output, (ny + nz,)."""


class PlantEquations(Record):
    """`levels` has the input in `input_shape`, and then each measured parameter in its shape."""

    plant: Plant
    input_shape: tuple[int, ...] = eqx.field(static=True)
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)

    def rate(self, t: Array, x: Array, levels: Array) -> Array:
        return plants.drift_at(self.plant, t, x, *self._arguments(levels))

    def intensity(self, t: Array, x: Array, levels: Array) -> Array:
        spread = plants.diffusion_at(self.plant, t, x, *self._arguments(levels))
        return spread @ spread.T if spread.size else jnp.zeros((x.size, x.size))

    def signals(self, t: Array, x: Array, levels: Array) -> Array:
        u, params = self._arguments(levels)
        return jnp.concatenate(plants.signals_at(self.plant, t, x, params, u))

    def _arguments(self, levels: Array) -> tuple[Array, PyTree]:
        shapes = [self.input_shape, *(shape for _, shape in self.shapes)]
        parts = lax.split(levels, [math.prod(shape) for shape in shapes])
        u, *values = map(jnp.reshape, parts, shapes)
        named = {name: value for (name, _), value in zip(self.shapes, values, strict=True)}
        return u, set_parameters(self.plant.params, named)


class Tap(NamedTuple):
    """One delayed copy of a signal: a column of the history, and its dead time in samples."""

    source: int
    delay: float

    @property
    def age(self) -> int:
        return math.floor(self.delay)

    @property
    def switch(self) -> float:
        """The share of a sample for which the value one sample older still acts."""
        return self.delay - self.age


class Drive(NamedTuple):
    """The taps over one sample. `older` is None where every dead time is whole samples."""

    newer: Array
    older: Array | None


class PlantModel(Record):
    """`x` is the start, and `y` and `z` are the signals there under the input `u`.

    A history is `(ages, nu + nd)`: the inputs and the measured disturbances, absolute and with the
    present sample first. The `taps` pick from it, those of the inputs first.
    """

    equations: Equations
    sample_time: np.ndarray
    x: np.ndarray
    u: np.ndarray
    y: np.ndarray
    z: np.ndarray
    measured: MeasuredNames | None
    taps: tuple[Tap, ...] = eqx.field(static=True)
    substeps: int | None = eqx.field(static=True)  # None for a discrete-time plant

    @property
    def input_taps(self) -> int:
        return sum(tap.source < self.u.size for tap in self.taps)

    @property
    def ages(self) -> int:
        return 1 + max(self.sensor_ages)

    @property
    def sensor_ages(self) -> list[int]:
        """A reading comes before the present move, so it can show only an earlier one."""
        return [max(math.ceil(tap.delay), int(tap.source < self.u.size)) for tap in self.taps]

    def first_history(self, u: Array, measured: Array | None) -> Array:
        """As if the values had always held."""
        row = u if measured is None else jnp.concatenate([u + self._load(measured), measured])
        return jnp.broadcast_to(row, (self.ages, row.size))

    def shifted(self, history: Array, measured: Array | None) -> Array:
        """One sample on, before its move. With None, the measured values hold."""
        row = history[0]
        row = row if measured is None else jnp.concatenate([row[: self.u.size], measured])
        return jnp.concatenate([row[None], history[:-1]])

    def moved(self, history: Array, u: Array) -> Array:
        measured = history[0, u.size :]
        row = jnp.concatenate([u + self._load(measured), measured])
        return jnp.concatenate([row[None], history[1:]])

    def drive(self, history: Array, loads: Array) -> Drive:
        newer = self._picked(history, [tap.age for tap in self.taps], loads)
        if not any(tap.switch for tap in self.taps):
            return Drive(newer, None)
        return Drive(newer, self._picked(history, [math.ceil(t.delay) for t in self.taps], loads))

    def signals(self, t: Array, x: Array, history: Array, loads: Array) -> Array:
        return self.equations.signals(t, x, self._picked(history, self.sensor_ages, loads))

    def advance(self, t: Array, x: Array, drive: Drive) -> Array:
        """The state one sample on, by the classical Runge-Kutta method."""
        rate, substeps = self.equations.rate, self.substeps or 1
        h, switches = self.sample_time / substeps, np.array([tap.switch for tap in self.taps])

        def substep(change: Array, j: Array) -> tuple[Array, None]:
            levels, now, start = drive.newer, t + j * h, x + change
            if drive.older is not None:  # the mean over this substep
                share = jnp.clip(j + 1 - jnp.array(list(switches * substeps)), 0.0, 1.0)
                levels = drive.older + share * (drive.newer - drive.older)
            a = rate(now, start, levels)
            if self.substeps is None:
                return h * a, None
            b = rate(now + h / 2, start + h / 2 * a, levels)
            c = rate(now + h / 2, start + h / 2 * b, levels)
            return change + h / 6 * (a + 2 * (b + c) + rate(now + h, start + h * c, levels)), None

        # The changes are summed apart from the state, which would round them.
        if substeps == 1:
            return x + substep(jnp.zeros_like(x), jnp.zeros(()))[0]
        return x + lax.scan(substep, jnp.zeros_like(x), jnp.arange(substeps, dtype=float))[0]

    def _load(self, measured: Array) -> Array | float:
        return 0.0 if self.measured is None else self.measured.by_name(measured).get(LOAD, 0.0)

    def _picked(self, history: Array, ages: Sequence[int], loads: Array) -> Array:
        pairs = zip(ages, (tap.source for tap in self.taps), strict=True)
        return jnp.stack(
            [history[age, i] + loads[i] if i < loads.size else history[age, i] for age, i in pairs]
        )


def plant_model(
    plant: Plant,
    sample_time: Numbers | None,
    x0: Numbers | None,
    u: np.ndarray,
    measured: Sequence[str],
    substeps: int | None,
) -> tuple[PlantModel, Local]:
    """Also the plant's slopes at the start."""
    step = checks.as_positive("sample_time", sample_time)
    plants.require_sample_time("the plant", plant.sample_time, step)
    x = checks.as_vector("x0", x0, None if plant.x_nominal is None else plant.x_nominal.size)
    limits.require_at_most("the number of states", x.size, limits.MOST_MODEL_STATES, "use fewer")
    start = local_model(plant, x.size, u.size)(x, u)
    if not all(np.isfinite(part).all() for part in (start.rate, start.y, start.z)):
        raise ValueError(f"the plant is not finite at x0 = {x} and u = {u}")
    if substeps is None:
        substeps = max(USUAL_SUBSTEPS, stable_substeps(start.A, float(step)))
    substeps = checks.as_count("substeps", substeps)
    limits.require_at_most("substeps", substeps, limits.MOST_SUBSTEPS, "leave out the fastest mode")

    names, shape = measured_names(plant, measured), plants.tap_shape(plant, u.size)
    values = named_parameters(plant.params) | {LOAD: np.zeros(u.size)}
    taps = _taps(np.arange(u.size), 0.0 if plant.dead_time is None else plant.dead_time / step)
    shapes, first = [], u.size
    for name in names:
        sources = first + np.arange(values[name].size).reshape(values[name].shape)
        first += sources.size
        if name != LOAD:
            delay = plant.disturbance_dead_time.get(name, 0.0) / step
            shapes.append((name, np.broadcast(sources, delay).shape))
            taps += _taps(sources, delay)
    longest = max(tap.delay for tap in taps)
    remedy = "use a longer sample time, and check the dead time's unit"
    limits.require_at_most("the dead time, in samples,", longest, limits.MOST_MODEL_STATES, remedy)
    told = None
    if names:
        at_start = np.concatenate([np.ravel(values[name]) for name in names], dtype=float)
        told = MeasuredNames(names, tuple(values[name].size for name in names), at_start)
    equations = PlantEquations(plant, shape, tuple(shapes))
    count = substeps if plant.sample_time is None else None
    return PlantModel(equations, step, x, u, start.y, start.z, told, taps, count), start


def stable_substeps(jacobians: np.ndarray, sample_time: float) -> int:
    """The fewest that follow the fastest mode of a Jacobian, or of a stack of them."""
    fastest = np.abs(np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0))).max()
    return max(math.ceil(fastest * sample_time / _STABLE_STEP), 1)


def _taps(sources: np.ndarray, delays: np.ndarray | float) -> tuple[Tap, ...]:
    # Rounding must not add a sample.
    pairs = np.broadcast(sources, delays)
    return tuple(Tap(int(source), round(float(delay), 6)) for source, delay in pairs)


def value_and_slopes(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """A slope that is not finite, as at an empty tank, counts as 0."""
    value, slopes = function(point), jacobians(function, point)[0]
    return value, jnp.where(jnp.isfinite(slopes), slopes, 0.0)
