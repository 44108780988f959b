"""The controller, objective and bounds from which `design` tunes, where the user gave none."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cstr_jax.control.pid import PI
from cstr_jax.control.protocol import followed_by
from cstr_jax.designing.first_pi.chosen_loops import Loops, choose_loops
from cstr_jax.designing.first_pi.objective import unit_free_cost
from cstr_jax.host.checks import as_numbers, require_concrete, require_type
from cstr_jax.model.parameters import named_parameters
from cstr_jax.model.signals import LOAD
from cstr_jax.simulation.scenario import Scenario, measurement_count
from cstr_jax.tuning.operating_points import OperatingPoint, survey

USUAL_BOUND = 1.6
_LIMITS = ("u_min", "u_max", "rate_min", "rate_max")
# The least ki that tuning may leave, as a share of the best for a load step.
_WITHOUT_LOAD, _WITH_LOAD, _WITH_OBJECTIVE = 0.9, 0.5, 0.1
_POLISH = 1.1  # the factor by which tuning may raise the gains of several loops
_NOISY = 0.9  # of the gain that noise allows


class Start(NamedTuple):
    """Arguments for `tune_gradient`, and a sentence for each choice. `tuning` holds its bounds."""

    controller: PI
    objective: Any
    scenarios: tuple[Scenario, ...]
    weights: Any
    tuning: dict[str, Any]
    notes: tuple[str, ...]


def choose_start(
    scenario: Scenario | Sequence[Scenario],
    points: Sequence[OperatingPoint] | None = None,
    *,
    objective: Any = None,
    controller: PI | None = None,
    pairing: Any = None,
    limits: Mapping[str, Any] | None = None,
    max_sensitivity: float | None = USUAL_BOUND,
    weights: Any = None,
) -> Start:
    """Choose whichever of `controller` and `objective` is None.

    `pairing` and `limits` shape a chosen controller; a given one has its own. The scenarios and
    `weights` come back as they are: a bound on ki stands in for a load that they lack.
    """
    scenarios: Any = tuple(scenario) if isinstance(scenario, list | tuple) else (scenario,)
    for each in scenarios or (None,):
        require_type("scenario", each, Scenario)
    require_concrete("design", scenarios, controller, limits)
    given = USUAL_BOUND if max_sensitivity is None else max_sensitivity
    bound = float(as_numbers("max_sensitivity", given, 0))
    if not bound > 1:
        raise ValueError(f"max_sensitivity must be above 1, such as {USUAL_BOUND}, got {bound}")
    tuning: dict[str, Any] = {}
    notes: list[str] = []
    reference = controller
    if controller is None:
        loops = choose_loops(scenarios, points, pairing, limits or {}, bound)
        # The points were sought from a guess of the input, but the loop starts from its u_bias.
        reached = survey(scenarios, loops.controller)
        if points is None and _on_another_branch(reached.points, loops.points):
            loops = choose_loops(scenarios, reached.points, pairing, limits or {}, bound)
        floor = _WITH_LOAD if any(map(_has_load, scenarios)) else _WITHOUT_LOAD
        floor = floor if objective is None else _WITH_OBJECTIVE
        controller = reference = loops.controller
        step = max(float(scenario.sample_time) for scenario in scenarios)
        tuning, notes = {"bounds": _bounds(loops, floor, step)}, _notes(loops, bound, floor, step)
        if reached.beyond_limits:
            notes.append(f"The input's limits cannot hold {'; '.join(reached.beyond_limits)}.")
    elif objective is None:
        require_type("controller", controller, PI)
        # The cost should not depend on how good the user's first gains are.
        with contextlib.suppress(ValueError):
            if controller.kp.ndim < 2 and controller.ki.ndim < 2:
                own = {name: getattr(controller, name) for name in _LIMITS}
                rows = controller.pairing or _every_measurement(scenarios[0])
                reference = choose_loops(scenarios, points, rows, own, bound).controller
    if objective is None:
        objective = unit_free_cost(scenarios, reference or controller)
        notes.append(
            "The cost is each loop's squared error over its usual size, plus the input's moves: "
            f"TrackingCost({_text(objective.output_weight)}, {_text(objective.move_weight)}, "
            'signal="y").'
        )
    return Start(controller, objective, scenarios, weights, tuning, tuple(notes))


def _on_another_branch(points: Sequence[OperatingPoint], others: Sequence[OperatingPoint]) -> bool:
    inputs = {point.name: point.model.u for point in others}
    size = np.abs(list(inputs.values())).max(axis=0)
    shared = (point for point in points if point.name in inputs)
    return any((np.abs(each.model.u - inputs[each.name]) > 1e-3 * size).any() for each in shared)


def _every_measurement(scenario: Scenario) -> tuple[int, ...]:
    return tuple(range(measurement_count(scenario.plant, scenario.x0)))


def _has_load(scenario: Scenario) -> bool:
    nominal = named_parameters(scenario.plant.params) | {LOAD: 0.0}
    return any(np.any(rows[-1] != nominal[name]) for name, rows in scenario.disturbance.items())


def _noise_limited(loops: Loops, step: float) -> np.ndarray:
    return np.abs(loops.controller.kp + step * loops.controller.ki) > _NOISY * loops.most_gain


def _bounds(loops: Loops, floor: float, step: float) -> dict[str, Any]:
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
    return {name: tuple(np.sort(np.sign(pi.ki) * ends, axis=0)) for name, ends in ranges.items()}


def _notes(loops: Loops, bound: float, floor: float, step: float) -> list[str]:
    pi, size = loops.controller, loops.points[0].model.y.size
    rows, notes = followed_by(pi, size).tolist(), []
    if loops.chosen is not None and len(rows) > 1:
        where = "at rest" if loops.chosen.at_rest else "at the loops' working frequency"
        gains = _text(loops.chosen.relative_gains)
        notes.append(f"The inputs follow measurements {rows}, with relative gains {gains} {where}.")
    if loops.chosen is not None and len(rows) < size:
        notes.append(
            f"No loop acts on measurements {sorted(set(range(size)) - set(rows))}, whose setpoints "
            "are ignored. Give pairing= to steer others."
        )
    notes.append(
        f"Tuning starts at gain {_text(pi.kp)} and integral time {_text(pi.integral_time)}, which "
        f"leave the least error after a load step at a peak sensitivity of {loops.peak:.2f}."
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
    notes.append(f"u_bias is {_text(pi.u_bias)}, and the anti-windup gain kaw is {_text(pi.kaw)}.")
    return notes


def _text(values: Any) -> str:
    numbers = ", ".join(f"{number:.3g}" for number in np.ravel(values))
    return numbers if np.size(values) == 1 else f"[{numbers}]"
