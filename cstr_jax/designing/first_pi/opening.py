"""The controller, objective and bounds from which `design` tunes, where the user gave none."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cstr_jax.control.pid import PI, PID, has_separate_loops, kind_of
from cstr_jax.control.protocol import followed_by
from cstr_jax.designing.first_pi.input_room import most_quiet_gain, resting_input
from cstr_jax.designing.first_pi.linear_optimum import Optimum, Task, best_pi, best_pid
from cstr_jax.designing.first_pi.loop_gains import Gains
from cstr_jax.designing.first_pi.objective import unit_free_cost
from cstr_jax.designing.first_pi.pairing import Pairing, ranked_pairings
from cstr_jax.designing.first_pi.steering import why_not_held, with_pairing
from cstr_jax.designing.operation import Operation
from cstr_jax.designing.request import USUAL_BOUND, Request
from cstr_jax.drawing.text import in_words, listed
from cstr_jax.model.parameters import named_parameters
from cstr_jax.model.signals import LOAD
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.tuning.gradient import Bounds
from cstr_jax.tuning.point_loops import QUANTILE
from cstr_jax.tuning.problem import Problem
from cstr_jax.tuning.robustness import PeakSensitivity

_LIMITS = ("u_min", "u_max", "rate_min", "rate_max")
# The least ki that tuning may leave, as a share of the best for a load step.
_WITHOUT_LOAD, _WITH_LOAD, _WITH_OBJECTIVE = 0.9, 0.5, 0.1
_POLISH = 1.1  # the factor by which tuning may raise the gains of several loops
_NOISY = 0.9  # of the gain that noise allows
_MOST_PAIRINGS = 4  # that are given gains
_WINDUP_SPEED = 2.0  # over the integral time


class Start(NamedTuple):
    """What the tuning starts from, its `bounds` on a chosen PI, and a sentence for each choice."""

    controller: PI
    problem: Problem
    bounds: Bounds
    notes: tuple[str, ...]
    optimum: Optimum | None = None  # for a load step, if the controller was chosen


class Loops(NamedTuple):
    """An `Optimum`, and the noise gain to which each loop is limited."""

    controller: PI
    peak: float
    error: float
    most_gain: np.ndarray
    chosen: Pairing | None  # None where the user gave the pairing


def choose_start(request: Request, operation: Operation) -> Start:
    """A bound on ki stands in for a load that the scenarios lack."""
    controller, objective, scenarios = request.controller, request.objective, request.scenarios
    bound = request.max_sensitivity or USUAL_BOUND
    bounds: Bounds = {}
    optimum = None
    notes = [] if operation.trajectory is None else [operation.trajectory.note]
    if controller is None:
        freedom = (request.pairing is None, request.derivative)
        loops = _choose_loops(operation.sensitivity, operation.law, bound, *freedom)
        floor = _WITH_LOAD if any(map(_has_load, scenarios)) else _WITHOUT_LOAD
        floor = floor if objective is None else _WITH_OBJECTIVE
        controller, step = loops.controller, float(operation.model.sample_time)
        bounds, optimum = _bounds(loops, floor, step), Optimum(*loops[:3])
        notes += _notes(loops, operation.survey.points[0].model.y.size, bound, floor, step)
        notes += filter(None, [beyond_limits(operation)])
    if objective is None:
        reference = controller if request.controller is None else _reference(operation, bound)
        objective = unit_free_cost(scenarios, reference)
        notes.append(
            "The cost is each loop's squared error over its usual size, plus the input's moves: "
            f"TrackingCost({listed(objective.output_weight)}, {listed(objective.move_weight)}, "
            'signal="y").'
        )
    problem = Problem.of(scenarios, controller, objective, request.weights)
    return Start(controller, problem, bounds, tuple(notes), optimum)


def beyond_limits(operation: Operation) -> str:
    """A sentence on the setpoints that the input cannot hold, if there are any."""
    beyond = operation.survey.beyond_limits
    return f"The input's limits cannot hold {'; '.join(beyond)}." if beyond else ""


def _choose_loops(
    peaks: PeakSensitivity, blank: PI, bound: float, may_pair: bool, derivative: bool = False
) -> Loops:
    """`blank` with gains: the first pairing that meets the bound, or else the nearest."""
    models, found = [point.model for point in peaks.points], []
    size, kind = models[0].y.size, "PID" if derivative else "PI"
    rows = tuple(followed_by(blank, size).tolist())
    for option in ranked_pairings(models[0], rows)[:_MOST_PAIRINGS] if may_pair else [None]:
        law = blank if option is None else with_pairing(blank, option.measurements, size)
        task = Task(peaks, law, bound, most_quiet_gain(models, law))
        if optimum := best_pid(task, best_pi(task)) if derivative else best_pi(task):
            found.append(Loops(*optimum, task.most_gain, option))
            if optimum.peak <= bound:
                break
    if not found and any(point.drawn for point in peaks.points):
        nominal = PeakSensitivity([replace(point, drawn=None) for point in peaks.points])
        # This raises, unless the draws are the cause.
        _choose_loops(nominal, blank, bound, may_pair, derivative)
        raise ValueError(
            f"a {kind} is stable on the nominal plant, but none was found for {QUANTILE:.0%} of "
            "those from draw_params. Their gain may change sign; narrow the draws, or give a "
            "controller"
        )
    if not found:
        where = "; ".join(point.name for point in peaks.points)
        action = "" if derivative else "derivative action (derivative=True) or "
        raise ValueError(
            f"no {kind} was found that is stable at {where}. "
            f"The plant may need {action}a shorter sample time, or its gain may "
            "change sign between setpoints; give a controller to start from"
            + ("" if may_pair else ", or another pairing")
        )
    best = min(found, key=lambda loops: loops.peak)
    pi, step = best.controller, max(float(model.sample_time) for model in models)
    return best._replace(controller=pi.replace(kaw=usual_anti_windup(pi, step)))


def usual_anti_windup(law: PI, sample_time: float) -> np.ndarray:
    """For each input, by its shortest integral time."""
    time = np.abs(law.integral_time)
    time = time.min(axis=1) if time.ndim == 2 else time
    return _WINDUP_SPEED / np.maximum(time, _WINDUP_SPEED * sample_time)


def _reference(operation: Operation, bound: float) -> PI:
    """The cost should not depend on how good the user's first gains are."""
    given, held = operation.law, operation.survey
    if not has_separate_loops(given) or why_not_held(held, given):
        return given
    first = held.points[0]
    rows = followed_by(given, first.model.y.size)
    origin = first.hold or (operation.trajectory and operation.trajectory.moments[0])
    if len(set(rows)) == len(rows) and origin:
        with contextlib.suppress(ValueError):
            own = {name: getattr(given, name) for name in (*_LIMITS, "pairing")}
            blank = PI(0 * first.model.u, 0 * first.model.u, u_bias=given.u_bias, **own)
            blank = blank.replace(u_bias=resting_input(origin.scenario, first.model, blank))
            return _choose_loops(operation.sensitivity, blank, bound, may_pair=False).controller
    return given


def _has_load(scenario: Scenario) -> bool:
    nominal = named_parameters(scenario.plant.params) | {LOAD: 0.0}
    return any(np.any(rows[-1] != nominal[name]) for name, rows in scenario.disturbance.items())


def _noise_limited(loops: Loops, step: float) -> np.ndarray:
    return Gains.of(loops.controller).noise_gain(step) > _NOISY * loops.most_gain


def _bounds(loops: Loops, floor: float, step: float) -> Bounds:
    """Each gain keeps its sign, ki stays near its best for a load, and noise caps kp."""
    pi = loops.controller
    kp, ki = np.abs(pi.kp), np.abs(pi.ki)
    ranges = {
        "kp": (floor**2 * kp, np.maximum(kp, loops.most_gain - step * ki)),
        "ki": (floor * ki, np.where(_noise_limited(loops, step), ki / floor, np.inf)),
    }
    if kp.size > 1:  # the tuner's bound does not see a loop that is left alone
        ranges["kp"] = (
            kp * (floor**2 if floor == _WITH_OBJECTIVE else _POLISH**-2),
            np.minimum(ranges["kp"][1], _POLISH * kp),
        )
        ranges["ki"] = (floor * ki, _POLISH * ki)
    if isinstance(pi, PID):  # the filter stays, so the noise grows at most as the gains do
        kd, room = np.abs(pi.kd), loops.most_gain / Gains.of(pi).noise_gain(step)
        rise = np.clip(room, 1.0, _POLISH)
        ranges["kp"] = (ranges["kp"][0], np.minimum(ranges["kp"][1], np.maximum(room, 1.0) * kp))
        ranges["kd"] = (floor**2 * kd, rise * kd)
    signed = {name: np.sort(np.sign(pi.ki) * ends, axis=0) for name, ends in ranges.items()}
    return {name: (low, high) for name, (low, high) in signed.items()}


def _notes(loops: Loops, size: int, bound: float, floor: float, step: float) -> list[str]:
    pi = loops.controller
    rows, notes = followed_by(pi, size).tolist(), []
    if loops.chosen is not None and len(rows) > 1:
        where = "at rest" if loops.chosen.at_rest else "at the loops' working frequency"
        gains = listed(loops.chosen.relative_gains)
        notes.append(f"The inputs follow measurements {rows}, with relative gains {gains} {where}.")
    if loops.chosen is not None and len(rows) < size:
        notes.append(
            f"No loop acts on measurements {sorted(set(range(size)) - set(rows))}, whose setpoints "
            "are ignored. Give pairing= to steer others."
        )
    times = f" and integral time {listed(pi.integral_time)}"
    if isinstance(pi, PID):
        times = (
            f", integral time {listed(pi.integral_time)}, derivative time "
            f"{listed(pi.derivative_time)} and filter time {listed(pi.filter_time)}"
        )
    notes.append(
        f"Tuning starts at gain {listed(pi.kp)}{times}, which leave the least error after a load "
        f"step at a peak sensitivity of {loops.peak:.2f}."
    )
    if isinstance(pi, PID) and not pi.kd.any():
        notes.append("Derivative action would not lower that error, so the derivative time is 0.")
    if loops.peak > bound:
        notes.append(
            f"No {kind_of(pi)} with integral action was found within the bound of {bound:g}."
        )
    if (noisy := _noise_limited(loops, step)).any():
        where = f" at {in_words(f'u[{i}]' for i in np.flatnonzero(noisy))}" * (len(rows) > 1)
        notes.append(
            f"The gain{where} is held down, so that "
            "measurement noise uses little of the input's range and rate."
        )
    cause = "No scenario has a load, so tuning" if floor == _WITHOUT_LOAD else "Tuning"
    notes.append(f"{cause} keeps at least {floor:.0%} of that integral action.")
    if len(rows) > 1:
        notes.append(
            f"Tuning raises no gain by more than {_POLISH - 1:.0%}, so that a loop stays robust "
            "while another's input is at a limit."
        )
    notes.append(
        f"u_bias is {listed(pi.u_bias)}, and the anti-windup gain kaw is {listed(pi.kaw)}."
    )
    return notes
