"""A scenario: everything about a closed-loop experiment but the controller and the noise."""

import copy
from collections.abc import Callable, Mapping
from typing import Self

import equinox as eqx
import numpy as np
from jax import Array

from cstr_jax.compiler.programs import Program
from cstr_jax.control.by_hand import called_by_hand
from cstr_jax.host import checks, limits
from cstr_jax.host.aliases import Numbers, PyTree
from cstr_jax.host.arrays import as_session
from cstr_jax.host.functions import function_fields
from cstr_jax.host.record import Record
from cstr_jax.model.parameters import named_parameters, set_parameters
from cstr_jax.model.plant import (
    DELAY,
    Plant,
    longest_dead_time,
    measurement_at,
    output_at,
    require_sample_time,
)
from cstr_jax.model.signals import LOAD

Draw = Callable[[Array, PyTree], PyTree]
INTEGRATORS = ("euler", "exponential")


@function_fields("draw_x0", "draw_params")
class Scenario(Record):
    """A plant with its start, setpoint, disturbances and timing. Its numbers are leaves.

    Args:
        plant: the plant to simulate.
        x0: `(nx,)`, the initial state.
        setpoint: for the measurements: a scalar, `(ny,)`, or a row per sample,
            `(steps + 1, ny)`; for one measurement also `(steps + 1,)`.
        sample_time: in the plant's time unit.
        steps: the number of sample intervals.
        substeps: the integrator's steps in each interval. A discrete-time plant takes one.
        u0: `(nu,)`, the input before the start. Given, a PI or its MPC starts bumplessly from
            it. Otherwise that input is taken to be the controller's `u_bias`.
        disturbance: schedules with a row per sample, held between samples. A name picks an
            entry of the plant's `params` to vary; `"u"` is a load added to the input.
        draw_x0, draw_params: `f(key, nominal) -> drawn`, to draw these anew for each run.
        integrator: "euler" for Euler-Maruyama, or "exponential", which is exact for a linear
            plant and stable for a stiff one.

    The start from `u0` moves the integral so that the first input is `u0`. With `ki = 0` that
    cancels the action on the first error permanently, which raises a warning.
    """

    plant: Plant
    x0: np.ndarray
    setpoint: np.ndarray
    sample_time: np.ndarray
    steps: int = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    u0: np.ndarray | None
    disturbance: dict[str, np.ndarray]
    draw_x0: Draw | None
    draw_params: Draw | None
    integrator: str = eqx.field(static=True)
    _history: int = eqx.field(static=True, repr=False)
    _compensated: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        plant: Plant,
        x0: Numbers,
        setpoint: Numbers,
        sample_time: Numbers,
        steps: int,
        substeps: int = 10,
        *,
        u0: Numbers | None = None,
        disturbance: Mapping[str, Numbers] | None = None,
        draw_x0: Draw | None = None,
        draw_params: Draw | None = None,
        integrator: str = "euler",
        _history: int | None = None,
        _compensated: bool = True,
    ) -> None:
        checks.require_type("plant", plant, Plant)
        self.plant, self._compensated = plant, _compensated
        states = None if plant.x_nominal is None else plant.x_nominal.size
        self.x0 = checks.as_vector("x0", x0, states)
        self.sample_time = checks.as_positive("sample_time", sample_time)
        require_sample_time("the plant", plant.sample_time, self.sample_time)
        self.steps = checks.as_count("steps", steps)
        self.substeps = checks.as_count("substeps", substeps) if plant.sample_time is None else 1
        self.integrator = checks.one_of("integrator", integrator, INTEGRATORS)
        _require_sane_sizes(plant, self.sample_time, self.steps, self.substeps)
        measurements = measurement_count(plant, self.x0)
        checks.covariance_matrix("measurement_cov", plant.measurement_cov, measurements)
        self.setpoint = _as_setpoint(setpoint, self.steps + 1, measurements)
        self.u0 = None if u0 is None else checks.as_numbers("u0", u0, 1)
        self.disturbance = _as_schedules(disturbance, plant, self.steps + 1)
        for name, draw in (("draw_x0", draw_x0), ("draw_params", draw_params)):
            if draw is not None and not callable(draw):
                raise TypeError(f"{name} must be a function (key, nominal) -> drawn, got {draw!r}")
        self.draw_x0, self.draw_params = draw_x0, draw_params
        # How many inputs the dead time reaches back over is a size, so it cannot be traced.
        longest = plant.dead_time if draw_params is None else longest_dead_time(plant)
        if longest is None:
            self._history = 0
        elif checks.is_traced(longest, self.sample_time):
            self._history = _history or self.steps + 2
        else:
            self._history = int(longest.max() / self.sample_time + 1e-5) + 2

    def with_params(self, **changes: Numbers) -> Self:
        """This scenario with some of its plant's `params` changed, by name. They may be traced."""
        present = named_parameters(self.plant.params)
        values = {}
        for name, given in changes.items():
            shape = np.shape(present[checks.one_of("plant parameter", name, present)])
            value = checks.as_numbers(name, given, len(shape), infinite=True)
            if value.shape not in ((), shape):
                raise ValueError(f"{name} must have shape {shape}, got {value.shape}")
            values[name] = value + np.zeros(shape)
        params = set_parameters(self.plant.params, values)
        return self.replace(plant=self.plant.replace(params=params))


def with_compensation(scenario: Scenario, on: bool) -> Scenario:
    """As `replace` would give it, without checking the whole scenario again."""
    changed = copy.copy(scenario)
    object.__setattr__(changed, "_compensated", on)
    return changed


def _require_sane_sizes(plant: Plant, sample_time: np.ndarray, steps: int, substeps: int) -> None:
    limits.require_at_most("steps", steps, limits.MOST_STEPS, "use a longer sample time")
    limits.require_at_most(
        "substeps", substeps, limits.MOST_SUBSTEPS, 'use integrator="exponential" for a stiff plant'
    )
    for delay in (longest_dead_time(plant), *plant.disturbance_dead_time.values()):
        if delay is not None and not checks.is_traced(delay, sample_time):
            limits.require_at_most(
                "the dead time, in samples,",
                float(delay.max()) / float(sample_time),
                limits.MOST_DELAY_SAMPLES,
                "check its unit, or use a longer sample time",
            )


def measurement_count(plant: Plant, x0: np.ndarray) -> int:
    if called_by_hand():  # then it is traced once for all plants of one form
        return int(Program(_first_measurement, plant, x0).shapes().size)
    return int(eqx.filter_eval_shape(_first_measurement, *as_session((plant, x0))).size)


def output_count(plant: Plant, x0: np.ndarray) -> int:
    return int(Program(_first_output, plant, x0).shapes().size)


def _first_output(plant: Plant, x: Array) -> Array:
    return output_at(plant, x[0], x, plant.params)


def _first_measurement(plant: Plant, x: Array) -> Array:
    return measurement_at(plant, x[0], x, plant.params)


def _as_setpoint(value: object, samples: int, measurements: int) -> np.ndarray:
    setpoint = checks.as_numbers("setpoint", value)
    if setpoint.shape in ((), (measurements,), (samples, measurements)):
        return setpoint
    if setpoint.shape == (samples,) and measurements == 1:
        return setpoint[:, None]
    raise ValueError(
        f"setpoint must be a scalar, or have shape ({measurements},) or, with a row for each of "
        f"steps + 1 samples, ({samples}, {measurements}); got {setpoint.shape}"
    )


def _as_schedules(given: object, plant: Plant, samples: int) -> dict[str, np.ndarray]:
    if not isinstance(given, Mapping | None):
        raise TypeError(
            'disturbance must map names to schedules, such as {"u": load}, '
            f"got {type(given).__name__}"
        )
    parameters, schedules = named_parameters(plant.params), {}
    for name, value in (given or {}).items():
        checks.one_of("disturbance", name, [LOAD, *parameters])
        if name == DELAY and plant._delay_room is not None:
            raise ValueError(
                "the dead time cannot change during a run; use a scenario for each value, "
                "from with_params(delay=...)"
            )
        schedule = checks.as_numbers(f"disturbance[{name!r}]", value, 3)
        row = schedule.shape[1:2] if name == LOAD else np.shape(parameters[name])
        if schedule.shape != (samples, *row):
            raise ValueError(
                f"disturbance[{name!r}] must have a row for each of steps + 1 samples, shape "
                f"{(samples, *row)}, got {schedule.shape}"
            )
        schedules[name] = schedule
    return schedules
