"""The steady states at which scenarios hold the plant, and linear models at each."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import jax
import numpy as np

from cstr_jax.control.fixed import law_of
from cstr_jax.control.law import LinearController
from cstr_jax.control.protocol import Controller, followed_by, inputs_of
from cstr_jax.host.checks import require_type
from cstr_jax.host.warning import warn
from cstr_jax.model.drawn import DrawnModels, DrawnPlants, drawn_models
from cstr_jax.model.linearization import LinearModel, linearize
from cstr_jax.model.parameters import set_parameters
from cstr_jax.model.plant import Plant
from cstr_jax.model.rest import Effort, Finding, Point, RestSearch, as_text, rest_at_input
from cstr_jax.model.signals import LOAD
from cstr_jax.simulation.run_draws import drawn_params
from cstr_jax.simulation.scenario import Scenario, measurement_count

DRAWS = 200
_MOST_POINTS = 24  # of one scenario; more are the stairs of a ramp
_MOST_FAILURES = 3  # of the search, after which it spends less on each setpoint or draw


class Hold(NamedTuple):
    """How a `scenario` holds its plant at some time: the schedules then, and the steady state."""

    scenario: Scenario
    scheduled: dict[str, np.ndarray]
    setpoint: np.ndarray
    rest: Point


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """The `model` at a held setpoint, and those of the draws if the scenario has `draw_params`."""

    name: str
    model: LinearModel = field(repr=False)
    hold: Hold | None = field(default=None, repr=False)
    drawn: DrawnModels | None = field(default=None, repr=False)

    def member(self, index: int) -> LinearModel:
        """0 is the point's own model, and the draws follow."""
        if not index or self.drawn is None:
            return self.model
        A, B, C, u = (stack[index - 1] for stack in self.drawn)
        return LinearModel(A, B, C, self.model.sample_time, u=u, y=self.model.y)


class Survey(NamedTuple):
    """The points, and a phrase with the reason for each setpoint that has none or is not held."""

    points: tuple[OperatingPoint, ...]
    gaps: tuple[str, ...]
    beyond_limits: tuple[str, ...]
    holds_any: bool  # within the input's limits

    def warn_of_gaps(self) -> None:
        if self.beyond_limits and not self.holds_any:
            warn(
                f"the input's limits cannot hold {'; '.join(self.beyond_limits)}. The stability "
                "margins are those of a loop without limits. Change the setpoint or the limits"
            )
        if self.gaps:
            warn(
                f"the search found no steady state at {'; '.join(self.gaps)}. The stability "
                "margins are not checked there. If the plant should rest there, give it a closer "
                "x_nominal"
            )


def operating_points(
    scenarios: Sequence[Scenario], controller: Controller
) -> tuple[OperatingPoint, ...]:
    """A point for each held setpoint, with its draws. Points with the same dynamics count once.

    A setpoint with no regular steady state gets a warning and no point, so the result can be empty.
    """
    law = linear_law(controller)
    found = with_draws(survey(scenarios, law), law)
    found.warn_of_gaps()
    return found.points


def survey(
    scenarios: Sequence[Scenario], law: LinearController, effort: Effort = Effort.FULL
) -> Survey:
    """Each held setpoint, with the scheduled parameters as they are then, and without draws."""
    points: list[OperatingPoint] = []
    gaps: list[str] = []
    beyond, holds_any = [], False
    for number, scenario in enumerate(scenarios):
        plant, size = scenario.plant, measurement_count(scenario.plant, scenario.x0)
        setpoints = np.broadcast_to(scenario.setpoint, (scenario.steps + 1, size))
        steered = setpoints[:, followed_by(law, size)]
        schedules = {name: rows for name, rows in scenario.disturbance.items() if name != LOAD}
        loads = np.asarray(scenario.disturbance.get(LOAD, np.zeros(len(setpoints))))
        guesses = _guesses(plant, scenario, law, size)
        latest: list[Point] = []
        for k in _held_samples(steered, list(schedules.values())):
            scheduled = {name: np.asarray(rows[k]) for name, rows in schedules.items()}
            parts = [f"scenario {number + 1}"] * (len(scenarios) > 1)
            parts += [f"setpoint {as_text(steered[k])}"]
            name = ", ".join(parts + [f"{n} = {as_text(value)}" for n, value in scheduled.items()])
            then = plant.replace(params=set_parameters(plant.params, scheduled))
            search = _search(then, setpoints[k], law, guesses + latest, loads[k])
            patient = len(gaps) < _MOST_FAILURES or not latest
            rest, reason, _ = _rest(then, search, effort if patient else min(effort, Effort.BRIEF))
            if rest is None:
                gaps.append(f"{name} ({reason})")
                continue
            if reason:
                beyond.append(f"{name} ({reason})")
            latest, holds_any = [rest], holds_any or not reason
            hold = Hold(scenario, scheduled, setpoints[k], rest)
            points.append(OperatingPoint(name, linearize(then, *rest, scenario.sample_time), hold))
    return Survey(tuple(points), tuple(gaps), tuple(beyond), holds_any)


def with_draws(found: Survey, law: LinearController) -> Survey:
    """Each point with its draws, which are found in one batch, and without repeated dynamics."""
    points: dict[tuple[bytes, ...], OperatingPoint] = {}
    gaps, draws = list(found.gaps), {}
    for point in found.points:
        if (hold := point.hold) is not None and is_drawn(hold.scenario):
            if id(hold.scenario) not in draws:
                draws[id(hold.scenario)] = draws_of(hold.scenario)
            point = replace(point, drawn=_drawn_models(draws[id(hold.scenario)], hold, law))
            if lost := DRAWS - (len(point.drawn.A) if point.drawn else 0):
                gaps.append(f"{point.name} for {lost} of {DRAWS} draws")
        own, drawn = point.model, point.drawn or ()
        dynamics = (own.sample_time, own.A, own.B, own.C, *drawn[:3])
        points.setdefault(tuple(np.asarray(each).tobytes() for each in dynamics), point)
    return found._replace(points=tuple(points.values()), gaps=tuple(gaps))


def linear_law(controller: Controller) -> LinearController:
    """The controller itself, or the law that an MPC follows."""
    law = law_of(controller)
    require_type("controller", law, LinearController, " such as a PI, or an MPC, to have margins")
    return cast(LinearController, law)


def model_at(
    plant: Plant,
    scenario: Scenario,
    setpoint: np.ndarray,
    law: LinearController,
    measured: Sequence[str] = (),
) -> LinearModel:
    """`plant`, linearised at rest at `setpoint`.

    Failing that, it is at rest at the controller's `u_bias`, or else at an earlier setpoint.
    """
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
    return linearize(plant, *rest, scenario.sample_time, measured=measured)


def _drawn_models(draws: DrawnPlants, hold: Hold, law: LinearController) -> DrawnModels | None:
    scenario, size, failures = hold.scenario, hold.setpoint.size, 0
    guesses = [hold.rest, _guesses(scenario.plant, scenario, law, size)[0]]

    def search(plant: Plant) -> Point | None:
        nonlocal failures
        # The longer search goes on while it pays.
        effort = Effort.BRIEF if failures < _MOST_FAILURES else Effort.NEWTON
        rest = _rest(plant, _search(plant, hold.setpoint, law, guesses), effort, any_root=True).rest
        failures += rest is None
        return rest

    rows, step = followed_by(law, size).tolist(), float(scenario.sample_time)
    then = draws.with_fixed(hold.scheduled)
    return drawn_models(then, hold.rest, rows, hold.setpoint[rows], step, search)


def _held_samples(setpoints: np.ndarray, schedules: list[np.ndarray]) -> list[int]:
    """A sample from each stretch in which nothing changes, and the last one.

    Where parameters keep moving under a held setpoint, their extremes stand for them.
    """
    table = np.hstack([setpoints, *(rows.reshape(len(rows), -1) for rows in schedules)])
    found = {len(table) - 1, *(start for start, _ in stretches(table))}
    for start, end in stretches(setpoints):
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


def stretches(table: np.ndarray) -> list[tuple[int, int]]:
    """Where each run of two or more equal rows starts and ends."""
    changes = (1 + np.flatnonzero((table[1:] != table[:-1]).any(axis=1))).tolist()
    runs = zip([0, *changes], [*changes, len(table)], strict=True)
    return [(start, end) for start, end in runs if end - start > 1]


def is_drawn(scenario: Scenario) -> bool:
    return scenario.draw_params is not None and bool(jax.tree.leaves(scenario.plant.params))


def draws_of(scenario: Scenario) -> DrawnPlants:
    plant = scenario.plant
    return DrawnPlants(plant, jax.tree.map(_unrounded, drawn_params(scenario, DRAWS), plant.params))


def _unrounded(draws: np.ndarray, nominal: np.ndarray) -> np.ndarray:
    """What no draw changes keeps its float64 value, so that a rest point stays one."""
    rows = np.asarray(draws)
    if rows.shape[1:] == np.shape(nominal) and np.all(rows == np.asarray(nominal, rows.dtype)):
        return np.broadcast_to(nominal, rows.shape)
    return rows.astype(float) if rows.dtype.kind == "f" else rows


def _guesses(plant: Plant, scenario: Scenario, law: LinearController, size: int) -> list[Point]:
    """`plant` has `size` measurements, and may be a model with other states than the scenario's."""
    own = plant.x_nominal is None or plant is scenario.plant
    states = [x for x in (plant.x_nominal, scenario.x0 if own else None) if x is not None]
    bias = np.full(inputs_of(law, size), law.u_bias, float)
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
