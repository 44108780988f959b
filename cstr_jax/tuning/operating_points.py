"""The steady states at which scenarios hold the plant, and a linear model at each."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from cstr_jax.control.law import LinearController
from cstr_jax.control.mpc import MPC
from cstr_jax.host.arrays import as_jax
from cstr_jax.host.checks import require_type
from cstr_jax.model.linearization import LinearModel, linearize
from cstr_jax.model.local import local_model
from cstr_jax.model.parameters import LOAD, set_parameters
from cstr_jax.model.plant import Plant
from cstr_jax.model.steady import newton, steady_state, without_dust
from cstr_jax.simulation.scenario import Scenario, measurement_count

DRAWS = 200
_MOST_POINTS = 24  # of one scenario; more are the stairs of a ramp
_MOST_KEPT = 4
_KEPT: dict[Any, tuple[tuple["OperatingPoint", ...], list[str]]] = {}


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """The `model` at a held setpoint, and one for each draw if the scenario has `draw_params`."""

    name: str
    model: LinearModel = field(repr=False)
    drawn: tuple[LinearModel, ...] = field(default=(), repr=False)


def operating_points(
    scenarios: Scenario | Sequence[Scenario], controller: Any
) -> tuple[OperatingPoint, ...]:
    """A point for each held setpoint, with the scheduled parameters as they are then.

    Points with the same dynamics count once. A setpoint with no steady state gets a warning
    and no point, so the result can be empty.
    """
    scenarios = (scenarios,) if isinstance(scenarios, Scenario) else tuple(scenarios)
    law = linear_law(controller)
    leaves, structure = jax.tree.flatten((scenarios, law.u_bias))
    inputs = law._inputs(measurement_count(scenarios[0].plant, scenarios[0].x0))
    identity = (structure, _fingerprint(leaves), inputs, getattr(law, "pairing", None))
    if identity not in _KEPT:
        if len(_KEPT) >= _MOST_KEPT:
            del _KEPT[next(iter(_KEPT))]
        _KEPT[identity] = _find(scenarios, law)
    points, gaps = _KEPT[identity]
    if gaps:
        warnings.warn(
            f"the plant has no steady state at {'; '.join(gaps)}, so the stability margins are not "
            "checked there. If it should rest there, give it a closer x_nominal",
            stacklevel=2,
        )
    return points


def linear_law(controller: Any) -> LinearController:
    """The controller itself, or the law that an MPC follows."""
    law = controller.controller if isinstance(controller, MPC) else controller
    require_type("controller", law, LinearController, " such as a PI, or an MPC, to have margins")
    return law


def model_at(
    plant: Plant, scenario: Scenario, setpoint: Any, controller: Any, **linearize_options: Any
) -> LinearModel:
    """`plant`, linearised at rest at `setpoint`, or failing that at the controller's `u_bias`."""
    law = linear_law(controller)
    x = scenario.x0 if plant.x_nominal is None else plant.x_nominal
    own, wanted = measurement_count(plant, x), measurement_count(scenario.plant, scenario.x0)
    if own != wanted:
        raise ValueError(f"the model has {own} measurements, but the plant has {wanted}")
    u = law.u_bias + np.zeros(law._inputs(own))
    rest = _at_setpoint(plant, setpoint + np.zeros(own), law, x, u) or _at_input(plant, x, u)
    if rest is None:
        raise ValueError(
            f"the plant has no steady state near x = {x} at the setpoint or at u_bias, so "
            "there is no point to linearise at; give the MPC a model"
        )
    return linearize(plant, rest[0], rest[1], scenario.sample_time, **linearize_options)


def _find(
    scenarios: tuple[Scenario, ...], law: LinearController
) -> tuple[tuple[OperatingPoint, ...], list[str]]:
    points: dict[Any, OperatingPoint] = {}
    gaps = []
    for number, scenario in enumerate(scenarios):
        plant, size = scenario.plant, measurement_count(scenario.plant, scenario.x0)
        setpoints = np.broadcast_to(scenario.setpoint, (scenario.steps + 1, size))
        steered = setpoints[:, list(getattr(law, "pairing", None) or range(size))]
        # A load on the input is cancelled at rest, so the plant does not see it.
        schedules = {name: rows for name, rows in scenario.disturbance.items() if name != LOAD}
        draws, u = _draws(scenario), law.u_bias + np.zeros(law._inputs(size))
        guesses = [(x, u) for x in (plant.x_nominal, scenario.x0) if x is not None]
        for k in _held_samples(steered, list(schedules.values())):
            scheduled = {name: rows[k] for name, rows in schedules.items()}
            parts = [f"scenario {number + 1}"] * (len(scenarios) > 1)
            parts += [f"setpoint {_text(steered[k])}"]
            name = ", ".join(parts + [f"{n} = {_text(value)}" for n, value in scheduled.items()])
            then = _plant_with(plant, plant.params, scheduled)
            rest = _rest(then, setpoints[k], law, guesses)
            if rest is None:
                gaps.append(name)
                continue
            guesses = [*guesses[:2], rest]
            model, drawn = linearize(then, rest[0], rest[1], scenario.sample_time), []
            for params in draws:
                other = _plant_with(plant, params, scheduled)
                if near := _rest(other, setpoints[k], law, [rest, guesses[0]]):
                    drawn.append(linearize(other, near[0], near[1], scenario.sample_time))
            if len(drawn) < len(draws):
                gaps.append(f"{name} for {len(draws) - len(drawn)} of {len(draws)} draws")
            dynamics = [m for each in (model, *drawn) for m in (each.A, each.B, each.C)]
            same = _fingerprint([*dynamics, scenario.sample_time])
            points.setdefault(same, OperatingPoint(name, model, tuple(drawn)))
    return tuple(points.values()), gaps


def _held_samples(setpoints: np.ndarray, schedules: list[Any]) -> list[int]:
    """A sample from each stretch in which nothing changes, and the last one.

    Where parameters keep moving under a held setpoint, their extremes stand for them.
    """
    table = np.hstack([setpoints, *(rows.reshape(len(rows), -1) for rows in schedules)])
    found = {len(table) - 1, *(start for start, _ in _stretches(table))}
    for start, end in _stretches(setpoints):
        for extreme in (np.argmin, np.argmax):
            found |= set((start + extreme(table[start:end], axis=0)).tolist())
    samples = np.array(sorted(found))
    samples = samples[np.unique(table[samples], axis=0, return_index=True)[1]]
    if len(samples) > _MOST_POINTS:
        places = table[samples] / np.where(np.ptp(table, axis=0) > 0, np.ptp(table, axis=0), 1)
        chosen, distance = [0], np.full(len(samples), np.inf)
        while len(chosen) < _MOST_POINTS:
            distance = np.minimum(distance, np.linalg.norm(places - places[chosen[-1]], axis=1))
            chosen.append(int(distance.argmax()))
        samples = samples[chosen]
    return sorted(samples.tolist())


def _stretches(table: np.ndarray) -> list[tuple[int, int]]:
    """Where each run of two or more equal rows starts and ends."""
    changes = (1 + np.flatnonzero((table[1:] != table[:-1]).any(axis=1))).tolist()
    runs = zip([0, *changes], [*changes, len(table)], strict=True)
    return [(start, end) for start, end in runs if end - start > 1]


def _draws(scenario: Scenario) -> list[Any]:
    """The same draws every time, so that margins do not depend on a tuner's key."""
    if scenario.draw_params is None:
        return []
    keys = jax.random.split(jax.random.key(0), DRAWS)
    drawn = jax.vmap(scenario.draw_params, (0, None))(keys, as_jax(scenario.plant.params))
    drawn = jax.tree.map(_unrounded, drawn, scenario.plant.params)
    return [jax.tree.map(lambda rows, i=i: rows[i], drawn) for i in range(DRAWS)]


def _unrounded(draws: Any, nominal: Any) -> np.ndarray:
    """What no draw changes keeps its float64 value, so that a rest point stays one."""
    draws = np.asarray(draws)
    unchanged = draws.shape[1:] == np.shape(nominal) and np.all(
        draws == np.asarray(nominal, draws.dtype)
    )
    return np.broadcast_to(nominal, draws.shape) if unchanged else draws


def _plant_with(plant: Plant, params: Any, scheduled: dict[str, Any]) -> Plant:
    """The plant of one run at one time. As in a simulation, a schedule overrides a draw."""
    return plant.replace(params=set_parameters(params, scheduled))


def _rest(plant: Plant, setpoint: np.ndarray, law: LinearController, guesses: list[Any]) -> Any:
    for x, u in guesses:
        if rest := _at_setpoint(plant, setpoint, law, x, u):
            return rest
    # With more steered measurements than inputs, the setpoint is seldom a steady state.
    x, u = guesses[0]
    overdetermined = getattr(law, "pairing", None) is None and setpoint.size > u.size
    return _at_input(plant, x, u) if overdetermined else None


def _at_setpoint(plant: Plant, setpoint: np.ndarray, law: LinearController, x: Any, u: Any) -> Any:
    """`(x, u)` at rest with the steered measurements at their setpoints, or None."""
    rows = list(getattr(law, "pairing", None) or range(setpoint.size))
    local = local_model(plant, x.size, u.size)
    last = np.concatenate([x, u])

    def equations(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal last
        here = local(*np.split(point, [x.size]))
        jacobian = np.block([[here.A, here.B], [here.C[rows], here.D_taps.sum(axis=1)[rows]]])
        if np.isfinite(jacobian).all() and np.isfinite(here.rate).all():
            last = point
        return np.concatenate([here.rate, (here.y - setpoint)[rows]]), jacobian

    start = last
    point = newton(equations, start)
    if point is None and (stalled := last) is not start:
        # A state that rests at 0 is all rounding error, which no relative test accepts.
        clean = without_dust(equations, stalled)
        point = newton(equations, clean) if (clean != stalled).any() else None
    return None if point is None else np.split(without_dust(equations, point), [x.size])


def _at_input(plant: Plant, x: Any, u: Any) -> Any:
    try:
        rest = steady_state(plant, u=u, x_guess=x)
    except ValueError:
        return None
    return rest.x, rest.u


def _fingerprint(leaves: list[Any]) -> tuple[Any, ...]:
    return tuple(
        (leaf.shape, np.asarray(leaf).tobytes()) if hasattr(leaf, "shape") else leaf
        for leaf in leaves
    )


def _text(value: Any) -> str:
    numbers = ", ".join(f"{number:.6g}" for number in np.ravel(value))
    return numbers if np.size(value) == 1 else f"({numbers})"
