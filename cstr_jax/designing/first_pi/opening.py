"""The controller, objective and bounds from which `design` tunes, where the user gave none."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cstr_jax.control.pid import PI
from cstr_jax.control.protocol import followed_by
from cstr_jax.designing.first_pi.input_room import most_quiet_gain, resting_input
from cstr_jax.designing.first_pi.linear_optimum import linear_optimum
from cstr_jax.designing.first_pi.objective import unit_free_cost
from cstr_jax.designing.first_pi.pairing import Pairing, ranked_pairings
from cstr_jax.designing.first_pi.steering import why_not_held, with_pairing
from cstr_jax.designing.operation import Operation
from cstr_jax.designing.request import USUAL_BOUND, Request
from cstr_jax.drawing.text import listed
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


class Loops(NamedTuple):
    """The PI, its peak sensitivity, and the gain to which noise limits each loop."""

    controller: PI
    peak: float
    most_gain: np.ndarray
    chosen: Pairing | None  # None where the user gave the pairing


def choose_start(request: Request, operation: Operation) -> Start:
    """A bound on ki stands in for a load that the scenarios lack."""
    controller, objective, scenarios = request.controller, request.objective, request.scenarios
    bound = request.max_sensitivity or USUAL_BOUND
    bounds: Bounds = {}
    notes = [] if operation.trajectory is None else [operation.trajectory.note]
    if controller is None:
        loops = _choose_loops(operation.sensitivity, operation.law, bound, request.pairing is None)
        floor = _WITH_LOAD if any(map(_has_load, scenarios)) else _WITHOUT_LOAD
        floor = floor if objective is None else _WITH_OBJECTIVE
        controller, step = loops.controller, float(operation.model.sample_time)
        bounds = _bounds(loops, floor, step)
        notes += _notes(loops, operation.survey.points[0].model.y.size, bound, floor, step)
        if beyond := operation.survey.beyond_limits:
            notes.append(f"The input's limits cannot hold {'; '.join(beyond)}.")
    if objective is None:
        reference = controller if request.controller is None else _reference(operation, bound)
        objective = unit_free_cost(scenarios, reference)
        notes.append(
            "The cost is each loop's squared error over its usual size, plus the input's moves: "
            f"TrackingCost({listed(objective.output_weight)}, {listed(objective.move_weight)}, "
            'signal="y").'
        )
    problem = Problem.of(scenarios, controller, objective, request.weights)
    return Start(controller, problem, bounds, tuple(notes))


def _choose_loops(peaks: PeakSensitivity, blank: PI, bound: float, may_pair: bool) -> Loops:
    """`blank` with gains: the first pairing that meets the bound, or else the nearest."""
    models, found = [point.model for point in peaks.points], []
    size = models[0].y.size
    rows = tuple(followed_by(blank, size).tolist())
    for option in ranked_pairings(models[0], rows)[:_MOST_PAIRINGS] if may_pair else [None]:
        law = blank if option is None else with_pairing(blank, option.measurements, size)
        most_gain = most_quiet_gain(models, law)
        if optimum := linear_optimum(peaks, law, bound, most_gain):
            found.append(Loops(*optimum, most_gain, option))
            if optimum.peak <= bound:
                break
    if not found and any(point.drawn for point in peaks.points):
        nominal = PeakSensitivity([replace(point, drawn=None) for point in peaks.points])
        _choose_loops(nominal, blank, bound, may_pair)  # raises, unless the draws are the cause
        raise ValueError(
            f"a PI is stable on the nominal plant, but none was found for {QUANTILE:.0%} of those "
            "from draw_params. Their gain may change sign; narrow the draws, or give a controller"
        )
    if not found:
        raise ValueError(
            f"no PI was found that is stable at {'; '.join(point.name for point in peaks.points)}. "
            "The plant may need derivative action or a shorter sample time, or its gain may "
            "change sign between setpoints; give a controller to start from"
            + ("" if may_pair else ", or another pairing")
        )
    best = min(found, key=lambda loops: loops.peak)
    pi, step = best.controller, max(float(model.sample_time) for model in models)
    kaw = np.minimum(_WINDUP_SPEED / pi.integral_time, 1 / step)
    return best._replace(controller=pi.replace(kaw=kaw))


def _reference(operation: Operation, bound: float) -> PI:
    """The cost should not depend on how good the user's first gains are."""
    given, held = operation.law, operation.survey
    if given.kp.ndim == 2 or given.ki.ndim == 2 or why_not_held(held, given):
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
    return np.abs(loops.controller.kp + step * loops.controller.ki) > _NOISY * loops.most_gain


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
    notes.append(
        f"Tuning starts at gain {listed(pi.kp)} and integral time {listed(pi.integral_time)}, "
        f"which leave the least error after a load step at a peak sensitivity of {loops.peak:.2f}."
    )
    if loops.peak > bound:
        notes.append(f"No PI with integral action was found within the bound of {bound:g}.")
    if (noisy := _noise_limited(loops, step)).any():
        notes.append(
            f"The gain at inputs {np.flatnonzero(noisy).tolist()} is held down, so that "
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
