"""Moves recorded from Python, for the exported test and for judging single precision."""

from typing import Any, NamedTuple

import numpy as np

from cstr_jax.control.mpc import MPC
from cstr_jax.control.mpc_step import MPCState
from cstr_jax.control.pid import PI
from cstr_jax.export.tables import law_of, output_limits, rate_limits

_SAMPLES = 40  # in an episode; each starts afresh, so rounding has no time to add up
_STEP_AT, _REVERSE_AT, _LOST_AT = 2, 20, 30
_SIZES = (0.1, -0.5, 1.0, -2.0)  # of setpoint steps, in those that move an input by its range
_NO_EFFECT = 1e-9  # of the strongest setpoint's effect on the law
_RUNAWAY = 10.0  # setpoint steps from rest: an unstable plant that its limits cannot hold


class Loop(NamedTuple):
    """A controller, and the point where it rests."""

    controller: Any
    sample_time: float
    y: np.ndarray
    u: np.ndarray
    measured: np.ndarray | None

    def init(self, y: Any, setpoint: Any, measured: Any) -> Any:
        return self.controller.init(y, setpoint, self.sample_time, self.u, **self._told(measured))

    def step(self, state: Any, y: Any, setpoint: Any, measured: Any) -> Any:
        return self.controller.step(state, y, setpoint, **self._told(measured))

    def _told(self, measured: Any) -> dict[str, Any]:
        return {} if self.measured is None else {"measured": measured}


class Replay(NamedTuple):
    """A row for each sample. `starts` marks those before which `init` is called."""

    starts: np.ndarray
    y: np.ndarray
    setpoint: np.ndarray
    measured: np.ndarray
    u: np.ndarray
    ok: np.ndarray


def record(loop: Loop) -> Replay:
    """Setpoint steps that run into the limits, and a lost reading, in closed loop on the model.

    A PI has no model, so its readings simply lag behind the setpoint.
    """
    rng, unit = np.random.default_rng(0), _setpoint_unit(loop)
    signs = np.where(np.arange(loop.y.size) % 2, -1.0, 1.0)
    steps = [size * unit * signs**index for index, size in enumerate(_SIZES)]
    steps += _steps_past_output_limits(loop.controller)
    samples = [sample for step in steps for sample in _episode(loop, step, rng)]
    return Replay(*map(np.array, zip(*samples, strict=True)))


def input_range(loop: Loop, replay: Replay) -> np.ndarray:
    """The span of each input's limits, or without one the span of its recorded moves."""
    law, used = law_of(loop.controller), np.ptp(replay.u, axis=0)
    span = np.asarray(law.u_max - law.u_min, float)
    return np.where(np.isfinite(span) & (span > 0), span, np.where(used > 0, used, 1.0))


def single_precision_error(loop: Loop, replay: Replay) -> float:
    """The worst change of a move, in input ranges, when signals, state and QP are float32."""
    moves, state = [], None
    for starts, *signals in zip(*map(_rounded, replay[:4]), strict=True):
        if starts:
            if not np.isfinite(np.concatenate(signals)).all():
                return np.inf
            state = _with_rounded_problem(loop.init(*signals))
        u, state, _ = loop.step(_with_rounded_memory(state), *signals)
        moves.append(_rounded(u))
    return float(np.max(np.abs(np.array(moves) - replay.u) / input_range(loop, replay)))


def _rounded(numbers: Any) -> Any:
    with np.errstate(over="ignore"):
        return np.asarray(numbers).astype(np.float32).astype(float)


def _with_rounded_memory(state: Any) -> Any:
    if isinstance(state, MPCState):
        return state._replace(law=_with_rounded_memory(state.law), prior=_rounded(state.prior))
    return state._replace(memory=_rounded(state.memory), u=_rounded(state.u))


def _with_rounded_problem(state: Any) -> Any:
    if not isinstance(state, MPCState):
        return state
    wide = state.problem.qp
    # Rounding would untie hard rows that depend on each other, which the C solver sees through.
    soft = np.isfinite(wide.value.linear)[:, None]
    G = np.where(soft, _rounded(wide.value.G), wide.value.G)
    qp = wide.value._replace(G=G, F=_rounded(wide.value.F))
    return state._replace(problem=state.problem._replace(qp=wide._replace(value=qp)))


def _episode(loop: Loop, step: np.ndarray, rng: np.random.Generator) -> list[tuple[Any, ...]]:
    model = None if isinstance(loop.controller, PI) else loop.controller.estimator
    x, dy = np.zeros(0 if model is None else len(model.A)), np.zeros(loop.y.size)
    samples, state, push = [], None, _measured_step(loop, step)
    for k in range(_SAMPLES):
        wanted = step * (0.0 if k < _STEP_AT else 1.0 if k < _REVERSE_AT else -0.5)
        y, setpoint = loop.y + dy + 0.01 * step * rng.normal(size=dy.size), loop.y + wanted
        if k == _LOST_AT:
            y = np.full_like(y, np.nan)
        measured = np.zeros(0) if loop.measured is None else loop.measured + push * (k > 10)
        state = loop.init(y, setpoint, measured) if k == 0 else state
        u, state, ok = loop.step(state, y, setpoint, measured)
        samples.append((k == 0, y, setpoint, measured, np.asarray(u), bool(ok)))
        if model is None:
            dy = dy + 0.1 * (wanted - dy)
        else:
            x = model.A @ x + model.B @ (np.asarray(u) - _model_input(loop)) + model.offset
            dy = model.C @ x
        if k > _STEP_AT and np.abs(dy).max() > _RUNAWAY * np.abs(step).max():
            break
    return samples


def _model_input(loop: Loop) -> Any:
    controller = loop.controller
    return controller.model.u if isinstance(controller, MPC) else controller.u_bias


def _setpoint_unit(loop: Loop) -> np.ndarray:
    """For each setpoint, the step that makes the law move some input by its whole range."""
    law = law_of(loop.controller)
    reaches = [law.u_max - law.u_min, 2 * (law.u_max - loop.u), 2 * (loop.u - law.u_min)]
    reaches += [10 * loop.sample_time * np.abs(rate) for rate in rate_limits(law)]
    span = np.ones(loop.u.size)
    for reach in (np.abs(loop.u), *reversed(reaches)):
        span = np.where(np.isfinite(reach) & (reach > 0), reach, span)

    time = np.float64(loop.sample_time)
    memory = law._start(loop.y, loop.y, time, None)

    def proposal(setpoint: np.ndarray) -> np.ndarray:
        return np.asarray(law._propose(memory, loop.y, setpoint, time)[0])

    slopes = np.array([proposal(loop.y + one) - proposal(loop.y) for one in np.eye(loop.y.size)])
    strength = np.abs(slopes / span).max(axis=1)
    return 1 / np.where(strength > _NO_EFFECT * strength.max(), strength, strength.max() or 1.0)


def _steps_past_output_limits(controller: Any) -> list[np.ndarray]:
    """For the lower and for the upper limits, a setpoint step that asks for too much."""
    if not isinstance(controller, MPC):
        return []
    model, steps = controller.model, []
    # The pseudo-inverse also gives a direction for a plant that integrates.
    rest = np.linalg.pinv(np.eye(len(model.A)) * (1 + 1e-6) - model.A) @ model.B
    for limit in output_limits(controller):
        if (limited := np.isfinite(limit)).any():
            du = np.linalg.pinv(model.Cz[limited] @ rest) @ (limit - model.z)[limited]
            steps.append(2 * np.asarray(model.C @ rest @ du))
    return [step for step in steps if step.any()]


def _measured_step(loop: Loop, step: np.ndarray) -> Any:
    """A change of the measured disturbances that the model feels, but less than `step`."""
    if loop.measured is None:
        return 0.0
    model = loop.controller.model
    state, effect = np.zeros((len(model.A), loop.measured.size)), np.zeros(loop.measured.size)
    for _ in range(loop.controller.horizon):
        state = model.A @ state + model.measured.B.sum(axis=1)
        effect = np.maximum(effect, np.abs(model.C @ state + model.measured.C.sum(axis=1)).max(0))
    return 0.3 * np.abs(step).max() / np.where(effect > 0, effect, np.inf)
