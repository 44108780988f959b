"""The steady states at which scenarios hold the plant, and a linear model at each."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from cstr_jax.control.law import LinearController
from cstr_jax.control.mpc import MPC
from cstr_jax.control.protocol import followed_by, inputs_of
from cstr_jax.host.arrays import as_jax
from cstr_jax.host.checks import require_type
from cstr_jax.model.linearization import LinearModel, linearize
from cstr_jax.model.parameters import set_parameters
from cstr_jax.model.plant import Plant
from cstr_jax.model.rest import Effort, Finding, Point, RestSearch, as_text, rest_at_input
from cstr_jax.model.signals import LOAD
from cstr_jax.simulation.scenario import Scenario, measurement_count

DRAWS = 200
_MOST_POINTS = 24  # of one scenario; more are the stairs of a ramp
_MOST_KEPT = 4
_MOST_FAILURES = 3  # of the search, after which it spends less on each setpoint or draw
_KEPT: dict[Any, "Survey"] = {}


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """The `model` at a held setpoint, and one for each draw if the scenario has `draw_params`."""

    name: str
    model: LinearModel = field(repr=False)
    drawn: tuple[LinearModel, ...] = field(default=(), repr=False)


class Survey(NamedTuple):
    """The points, and a phrase with the reason for each setpoint that has none or is not held."""

    points: tuple[OperatingPoint, ...]
    gaps: tuple[str, ...]
    beyond_limits: tuple[str, ...]
    holds_any: bool  # within the input's limits


def operating_points(
    scenarios: Scenario | Sequence[Scenario], controller: Any
) -> tuple[OperatingPoint, ...]:
    """A point for each held setpoint, with the scheduled parameters as they are then.

    Points with the same dynamics count once. A setpoint with no regular steady state gets a
    warning and no point, so the result can be empty.
    """
    points, gaps, beyond, holds_any = survey(scenarios, controller)
    if beyond and not holds_any:
        warnings.warn(
            f"the input's limits cannot hold {'; '.join(beyond)}. The stability margins are those "
            "of a loop without limits. Change the setpoint or the limits",
            stacklevel=2,
        )
    if gaps:
        warnings.warn(
            f"the search found no steady state at {'; '.join(gaps)}. The stability margins are not "
            "checked there. If the plant should rest there, give it a closer x_nominal",
            stacklevel=2,
        )
    return points


def survey(
    scenarios: Scenario | Sequence[Scenario], controller: Any, effort: Effort = Effort.FULL
) -> Survey:
    """As `operating_points`, with the reasons in place of a warning."""
    scenarios = (scenarios,) if isinstance(scenarios, Scenario) else tuple(scenarios)
    law = linear_law(controller)
    leaves, structure = jax.tree.flatten((scenarios, law.u_bias, law.u_min, law.u_max))
    size = measurement_count(scenarios[0].plant, scenarios[0].x0)
    inputs, followed = inputs_of(law, size), tuple(followed_by(law, size))
    identity = (structure, _fingerprint(leaves), inputs, followed, effort)
    if identity not in _KEPT:
        if len(_KEPT) >= _MOST_KEPT:
            del _KEPT[next(iter(_KEPT))]
        _KEPT[identity] = _find(scenarios, law, effort)
    return _KEPT[identity]


def linear_law(controller: Any) -> LinearController:
    """The controller itself, or the law that an MPC follows."""
    law = controller.controller if isinstance(controller, MPC) else controller
    require_type("controller", law, LinearController, " such as a PI, or an MPC, to have margins")
    return law


def model_at(
    plant: Plant, scenario: Scenario, setpoint: Any, controller: Any, **linearize_options: Any
) -> LinearModel:
    """`plant`, linearised at rest at `setpoint`.

    Failing that, it is at rest at the controller's `u_bias`, or else at an earlier setpoint.
    """
    law = linear_law(controller)
    x = scenario.x0 if plant.x_nominal is None else plant.x_nominal
    own, wanted = measurement_count(plant, x), measurement_count(scenario.plant, scenario.x0)
    if own != wanted:
        raise ValueError(f"the model has {own} measurements, but the plant has {wanted}")
    guesses = _guesses(plant, scenario, law, own)
    search = _search(plant, setpoint + np.zeros(own), law, guesses)
    found = _rest(plant, search, Effort.FULL)
    rest = found.rest or _at_bias(plant, search)
    if rest is None:
        setpoints = np.broadcast_to(scenario.setpoint, (scenario.steps + 1, own))
        others = [row for row in setpoints[_held_samples(setpoints, [])] if (row != setpoint).any()]
        searches = (_search(plant, row, law, guesses) for row in others[::-1][:_MOST_FAILURES])
        rest = next(filter(None, (each.find().rest for each in searches)), None)
    if rest is None:
        raise ValueError(
            f"the search found no steady state at setpoint {as_text(search.setpoint)} "
            f"({found.reason}), so there is no point to linearise at. Change the setpoint or the "
            "input's limits, or give the MPC a model"
        )
    return linearize(plant, *rest, scenario.sample_time, **linearize_options)


def _find(scenarios: tuple[Scenario, ...], law: LinearController, effort: Effort) -> Survey:
    points: dict[Any, OperatingPoint] = {}
    gaps: list[str] = []
    beyond, holds_any = [], False
    for number, scenario in enumerate(scenarios):
        plant, size = scenario.plant, measurement_count(scenario.plant, scenario.x0)
        setpoints = np.broadcast_to(scenario.setpoint, (scenario.steps + 1, size))
        steered = setpoints[:, followed_by(law, size)]
        schedules = {name: rows for name, rows in scenario.disturbance.items() if name != LOAD}
        loads = np.asarray(scenario.disturbance.get(LOAD, np.zeros(len(setpoints))))
        draws, guesses = _draws(scenario), _guesses(plant, scenario, law, size)
        latest: list[Point] = []
        for k in _held_samples(steered, list(schedules.values())):
            scheduled = {name: rows[k] for name, rows in schedules.items()}
            parts = [f"scenario {number + 1}"] * (len(scenarios) > 1)
            parts += [f"setpoint {as_text(steered[k])}"]
            name = ", ".join(parts + [f"{n} = {as_text(value)}" for n, value in scheduled.items()])
            then = _plant_with(plant, plant.params, scheduled)
            search = _search(then, setpoints[k], law, guesses + latest, loads[k])
            patient = len(gaps) < _MOST_FAILURES or not latest
            rest, reason, _ = _rest(then, search, effort if patient else min(effort, Effort.BRIEF))
            if rest is None:
                gaps.append(f"{name} ({reason})")
                continue
            if reason:
                beyond.append(f"{name} ({reason})")
            latest, holds_any = [rest], holds_any or not reason
            model = linearize(then, *rest, scenario.sample_time)
            others = [_plant_with(plant, params, scheduled) for params in draws]
            drawn = _drawn_models(others, scenario, setpoints[k], law, [rest, guesses[0]])
            if len(drawn) < len(draws):
                gaps.append(f"{name} for {len(draws) - len(drawn)} of {len(draws)} draws")
            dynamics = [m for each in (model, *drawn) for m in (each.A, each.B, each.C)]
            same = _fingerprint([*dynamics, scenario.sample_time])
            points.setdefault(same, OperatingPoint(name, model, drawn))
    return Survey(tuple(points.values()), tuple(gaps), tuple(beyond), holds_any)


def _drawn_models(
    plants: list[Plant],
    scenario: Scenario,
    setpoint: np.ndarray,
    law: LinearController,
    guesses: list[Point],
) -> tuple[LinearModel, ...]:
    """For those of the drawn `plants` that can rest at the setpoint."""
    models: list[LinearModel] = []
    for tried, plant in enumerate(plants):
        # The longer search goes on while it pays.
        effort = Effort.BRIEF if tried - len(models) < _MOST_FAILURES else Effort.NEWTON
        if rest := _rest(plant, _search(plant, setpoint, law, guesses), effort, any_root=True).rest:
            models.append(linearize(plant, *rest, scenario.sample_time))
    return tuple(models)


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


def _guesses(plant: Plant, scenario: Scenario, law: LinearController, size: int) -> list[Point]:
    """`plant` has `size` measurements, and may be a model with other states than the scenario's."""
    own = plant.x_nominal is None or plant is scenario.plant
    states = [x for x in (plant.x_nominal, scenario.x0 if own else None) if x is not None]
    bias = law.u_bias + np.zeros(inputs_of(law, size))
    guesses = [Point(np.asarray(x, float), bias) for x in states]
    nominal = plant.u_nominal
    if nominal is not None and nominal.shape == bias.shape and (nominal != bias).any():
        guesses.append(Point(guesses[0].x, np.asarray(nominal, float)))
    return guesses


def _search(
    plant: Plant,
    setpoint: np.ndarray,
    law: LinearController,
    guesses: list[Point],
    load: np.ndarray | float = 0.0,
) -> RestSearch:
    """A `load` on the input is cancelled at rest, so the plant sees only that its limits move."""
    rows = followed_by(law, setpoint.size).tolist()
    limits = (np.asarray(law.u_min + load), np.asarray(law.u_max + load))
    return RestSearch(plant, rows, setpoint[rows], guesses, limits)


def _rest(plant: Plant, search: RestSearch, effort: Effort, any_root: bool = False) -> Finding:
    # With more steered measurements than inputs, the setpoint is seldom a steady state.
    if len(search.rows) > search.low.size:
        rest = search.find(Effort.NEWTON).rest or _at_bias(plant, search)
        if rest is not None:
            return Finding(rest)
    return search.find(effort, any_root)


def _at_bias(plant: Plant, search: RestSearch) -> Point | None:
    rest = rest_at_input(plant, search.guesses[0]).rest
    return rest if rest is not None and search.is_regular(rest) else None


def _fingerprint(leaves: list[Any]) -> tuple[Any, ...]:
    return tuple(
        (leaf.shape, np.asarray(leaf).tobytes()) if hasattr(leaf, "shape") else leaf
        for leaf in leaves
    )
