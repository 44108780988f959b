"""Moves recorded from Python, for the exported test and for judging single precision.

They have setpoint steps into the limits, a start outside the output limits, lost readings before
and after `safe_after`, and rows ahead with some bad entries. A nonlinear MPC is recorded on its own
model, without long runs or long outages. Its test repeats each step with Python's move: recorded
readings do not answer to the C's moves, so on an unstable plant a rounding error would grow.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cstr_jax.control.estimator import Estimator
from cstr_jax.control.mpc import MPC
from cstr_jax.control.nonlinear.nonlinear_mpc import NonlinearMPC
from cstr_jax.control.readings import spare_sensors
from cstr_jax.control.state_feedback import StateFeedback
from cstr_jax.export.long_runs import Creep, creeps, outage_start, outages
from cstr_jax.export.loop import Loop, Signals
from cstr_jax.export.own_plant import OwnPlant, Trial, trials
from cstr_jax.export.rows_ahead import with_rows_ahead
from cstr_jax.export.tables import Exportable, output_limits

_SAMPLES = 40  # in a closed loop; the C only replays it, so nothing there corrects its rounding
_STEP_AT, _DISTURBED_AT, _REVERSE_AT, _LOST_AT = 2, 10, 20, 30
_SIZES = (0.1, -0.5, 1.0, -2.0)  # of setpoint steps, in those that move an input by its range
_RUNAWAY = 10.0  # setpoint steps from rest: an unstable plant that its limits cannot hold

# A step with the plant's equations is slow on a small processor, so it gets no long runs.
_LONGEST_NONLINEAR_OUTAGE = 200
_LOAD = 0.01  # of an input's span, unmeasured


class Row(NamedTuple):
    """Signals and Python's last move for them. A creep has a `tolerance` of its own."""

    signals: Signals
    u: np.ndarray
    ok: bool
    tolerance: np.ndarray | float = np.inf


class Episode(NamedTuple):
    """It starts afresh, from the input `u`."""

    u: np.ndarray
    rows: list[Row]


def record(loop: Loop) -> list[Episode]:
    """Setpoint steps that run into the limits, outages, and long runs."""
    rng, unit = np.random.default_rng(0), loop.setpoint_unit()
    if isinstance(mpc := loop.controller, NonlinearMPC):
        episodes = [_on_own_plant(loop, mpc, trial, rng) for trial in trials(loop, mpc)]
        lost = outages(loop, _LONGEST_NONLINEAR_OUTAGE)
        return episodes + [_open_loop(loop, loop.u, signals) for signals in lost]
    signs = np.where(np.arange(loop.y.size) % 2, -1.0, 1.0)
    steps = [size * unit * signs**index for index, size in enumerate(_SIZES)]
    too_far = _steps_past_output_limits(loop.controller)
    episodes = [_closed_loop(loop, step, rng) for step in steps + too_far]
    episodes += [_closed_loop(loop, step, rng, starts_there=True) for step in too_far]
    episodes += [_open_loop(loop, outage_start(loop), signals) for signals in outages(loop)]
    for ways in creeps(loop):
        episodes += next(([episode] for episode in _creeping(loop, ways)), [])
    return episodes


def rows_of(episodes: list[Episode]) -> list[Row]:
    return [row for episode in episodes for row in episode.rows]


def input_range(loop: Loop, episodes: list[Episode]) -> np.ndarray:
    """The span of each input's limits, or without one the span of its recorded moves."""
    used = np.ptp([row.u for row in rows_of(episodes)], axis=0)
    span = np.asarray(loop.law.u_max - loop.law.u_min, float)
    return np.where(np.isfinite(span) & (span > 0), span, np.where(used > 0, used, 1.0))


def tolerances(loop: Loop, episodes: list[Episode], share: float) -> np.ndarray:
    """(rows, nu): by how much a move may differ, which is at most `share` of the input's range."""
    most = share * input_range(loop, episodes)
    return np.array([np.minimum(row.tolerance, most) for row in rows_of(episodes)])


def estimator_of(controller: Exportable) -> Estimator | None:
    """A linear one."""
    if isinstance(controller, NonlinearMPC) or not isinstance(controller, MPC | StateFeedback):
        return None
    return controller.estimator


def _open_loop(loop: Loop, first_u: np.ndarray, signals: list[Signals]) -> Episode:
    state, step, rows = loop.init(signals[0], first_u), loop.stepper(), []
    for each in signals:
        u, state, ok = step(state, each)
        rows.append(Row(each, u, ok))
    return Episode(first_u, rows)


def _creeping(loop: Loop, ways: list[Creep]) -> Iterator[Episode]:
    """Those in which no limit got in the way."""
    for creep in ways:
        first_u, (*rows, last) = _open_loop(loop, creep.u, creep.signals)
        change = (last.u - rows[-1].u)[creep.input]
        if last.ok and abs(change - creep.change) <= 0.1 * creep.tolerance:
            tolerance = np.where(np.arange(first_u.size) == creep.input, creep.tolerance, np.inf)
            yield Episode(first_u, [*rows, last._replace(tolerance=tolerance)])


def _closed_loop(
    loop: Loop, step: np.ndarray, rng: np.random.Generator, starts_there: bool = False
) -> Episode:
    """On the model. A PI has none, so its readings simply lag behind the setpoint."""
    model = estimator_of(loop.controller)
    x, dy = np.zeros(0 if model is None else len(model.A)), np.zeros(loop.y.size)
    if starts_there and isinstance(loop.controller, MPC):
        own = loop.controller.model
        rest = _resting(own.A, own.B)
        x[: len(own.A)] = rest @ np.linalg.pinv(own.C @ rest) @ step
        dy = np.dot(loop.controller.estimator.C, x)
    rows, state, push, advance = [], None, _measured_step(loop, step), loop.stepper()
    course = _course(loop, step, push, _SAMPLES, _REVERSE_AT)
    for k, planned in enumerate(course):
        y = loop.y + dy + 0.01 * step * rng.normal(size=dy.size)
        y = np.full_like(y, np.nan) if k == _LOST_AT else y
        signals = planned._replace(y=y)
        u, state, ok = advance(loop.init(signals, loop.u) if state is None else state, signals)
        rows.append(Row(signals, u, ok))
        if model is None:
            dy = dy + 0.1 * (planned.setpoint - loop.y - dy)
        else:
            x = model.A @ x + model.B @ (u - _model_input(loop)) + model.offset
            dy = model.C @ x
        if k > _STEP_AT and np.abs(dy).max() > _RUNAWAY * np.abs(step).max():
            break
    return Episode(loop.u, rows)


def _on_own_plant(loop: Loop, mpc: NonlinearMPC, trial: Trial, rng: np.random.Generator) -> Episode:
    """It ends where the plant has run away, which says nothing about the C."""
    plant, advance, state = OwnPlant(mpc.model), loop.stepper(), None
    noise, load = np.sqrt(mpc.estimator.measurement_cov), _LOAD * loop.spans()
    spares = spare_sensors(loop.law, loop.y.size)
    rows: list[Row] = []
    course = _course(loop, trial.step, trial.push, trial.samples, trial.samples - 12)
    for k, planned in enumerate(course):
        y = plant.reading(planned.measured) + noise * rng.normal(size=noise.size)
        if not np.isfinite(y).all():
            break
        signals = planned._replace(y=np.where(k == _LOST_AT, np.nan, y))
        if k == _LOST_AT + 3:
            signals = signals._replace(
                y=np.where(spares, np.nan, y), measured=np.nan * loop.measured
            )
        u, state, ok = advance(loop.init(signals, loop.u) if state is None else state, signals)
        if rows and not ok and not signals.has_nan() and mpc.max_iterations is None:
            break
        rows.append(Row(signals, u, ok))
        plant.move(u + load * (k > _DISTURBED_AT))
    return Episode(loop.u, rows)


def _course(
    loop: Loop, step: np.ndarray, push: np.ndarray | float, samples: int, reverse_at: int
) -> list[Signals]:
    """The setpoints and measured disturbances of a closed loop, and what is told of them ahead."""
    shares = (0.0 if k < _STEP_AT else 1.0 if k < reverse_at else -0.5 for k in range(samples))
    course = [
        Signals(loop.y, loop.y + share * step, loop.measured + push * (k > _DISTURBED_AT))
        for k, share in enumerate(shares)
    ]
    return with_rows_ahead(loop.controller, course)


def _model_input(loop: Loop) -> np.ndarray:
    controller = loop.controller
    return np.asarray(controller.model.u if isinstance(controller, MPC) else controller.u_bias)


def _resting(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """From inputs to the state at rest. A plant that integrates gets a direction all the same."""
    return np.linalg.pinv(np.eye(len(A)) * (1 + 1e-6) - A) @ B


def _steps_past_output_limits(controller: Exportable) -> list[np.ndarray]:
    """For the lower and for the upper limits, a setpoint step that asks for too much."""
    if not isinstance(controller, MPC):
        return []
    model, steps = controller.model, []
    rest = _resting(model.A, model.B)
    low, high = output_limits(controller)
    for limit in (low[:_SAMPLES].max(axis=0), high[:_SAMPLES].min(axis=0)):
        if (limited := np.isfinite(limit)).any():
            du = np.linalg.pinv(model.Cz[limited] @ rest) @ (limit - model.z)[limited]
            steps.append(2 * np.asarray(model.C @ rest @ du))
    return [step for step in steps if step.any()]


def _measured_step(loop: Loop, step: np.ndarray) -> np.ndarray | float:
    """A change of the measured disturbances that the model feels, but less than `step`."""
    if not isinstance(loop.controller, MPC) or loop.controller.model.measured is None:
        return 0.0
    model, measured = loop.controller.model, loop.controller.model.measured
    state, effect = np.zeros((len(model.A), loop.measured.size)), np.zeros(loop.measured.size)
    for _ in range(loop.controller.horizon):
        state = model.A @ state + measured.B.sum(axis=1)
        effect = np.maximum(effect, np.abs(model.C @ state + measured.C.sum(axis=1)).max(0))
    return 0.3 * np.abs(step).max() / np.where(effect > 0, effect, np.inf)
