"""Operating points for a plant that never rests: moments of a run, with the state frozen.

While the loops hold their measurements, the other states move on: a volume grows, a culture
multiplies. In a frozen model these are poles and zeros at or just beyond 0, which no PI could make
stable, and which turn the sign of the gain at rest. So the states that no loop holds are given a
leak. That moves every zero left by the leak's rate, and changes little where the loops work.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.control.feedback_form import is_stable_loop
from cstr_jax.control.pid import PI
from cstr_jax.control.protocol import followed_by, inputs_of
from cstr_jax.designing.first_pi.pairing import is_controllable
from cstr_jax.designing.pilot_run import pilot_run
from cstr_jax.host.aliases import Numbers, PyTree
from cstr_jax.model.drawn import DrawnModels
from cstr_jax.model.linearization import LinearModel, linearize
from cstr_jax.model.local import Local, local_model, local_models
from cstr_jax.model.parameters import named_parameters, set_parameters
from cstr_jax.model.plant import DELAY, Plant, split_dead_times
from cstr_jax.model.rest import as_text, held_equations
from cstr_jax.model.roots import is_finite
from cstr_jax.model.sampling import sampled
from cstr_jax.model.signals import LOAD
from cstr_jax.simulation.scenario import Scenario, measurement_count
from cstr_jax.tuning.operating_points import OperatingPoint, Survey, draws_of, is_drawn, stretches

_PLACES = np.linspace(0.1, 0.9, 5)  # the middle of each fifth of the time in control
_LEAST_SHARE = 0.1  # of a run, in control; less is only passing through the setpoint
# Rates, over the run's duration. A zero is slow up to the first, or as the states grow, the second.
_SLOW, _FASTEST_SLOW = 2.0, 12.0
_SPARE = 1.5  # times a slow zero, so that the leak serves drawn parameters too


class Moment(NamedTuple):
    """Sample `k` of a run. `sizes` are the states' largest in that run."""

    scenario: Scenario
    k: int
    x: np.ndarray
    u: np.ndarray
    sizes: np.ndarray

    @property
    def time(self) -> float:
        return self.k * float(self.scenario.sample_time)

    @property
    def scheduled(self) -> dict[str, np.ndarray]:
        schedules = self.scenario.disturbance
        return {name: np.asarray(rows[self.k]) for name, rows in schedules.items() if name != LOAD}


class Trajectory(NamedTuple):
    """A point of the `survey` for each of the `moments`."""

    survey: Survey
    moments: tuple[Moment, ...]

    def typical(self, law: PI) -> Moment:
        """The nearest to the middle of the first run, if possible one at which `law` is stable."""
        middle = sum(each.scenario is self.moments[0].scenario for each in self.moments) // 2
        order = sorted(range(len(self.moments)), key=lambda i: abs(i - middle))
        has_gains = law.kp.any() or law.ki.any()
        stable = (
            i for i in order if has_gains and is_stable_loop(self.survey.points[i].model, law)
        )
        return self.moments[next(stable, middle)]

    @property
    def note(self) -> str:
        times = [moment.time for moment in self.moments]
        first, last = (_when(self.moments[0].scenario.plant, t) for t in (min(times), max(times)))
        return (
            f"The plant has no steady state to work at, so the PI is judged at {len(times)} points "
            f"of a run that follows the setpoints, from {first} to {last}. The margins are those "
            "of the plant frozen at each, without what drifts as slowly as the run: a guide, not "
            "proof of stability. The simulated runs are the evidence."
        )


def along_trajectory(scenarios: Sequence[Scenario], law: PI) -> Trajectory | None:
    """None if the plants are linear, or if no run holds its setpoints for a while."""
    if all(_is_linear(scenario, law) for scenario in scenarios):
        return None
    points, moments, missed = [], [], []
    for number, scenario in enumerate(scenarios):
        which = f"scenario {number + 1}, " * (len(scenarios) > 1)
        pilot = pilot_run(scenario, law)
        held = np.flatnonzero(pilot.in_control)
        held = held[: len(held) * (pilot.in_control.mean() >= _LEAST_SHARE)]
        missed += [which + name for name in _missed(scenario, law, held)]
        sizes = np.abs(np.nan_to_num(pilot.x, posinf=0, neginf=0)).max(axis=0)
        for k in np.unique(held[(_PLACES * len(held)).astype(int)]) if len(held) else ():
            moment = Moment(scenario, int(k), pilot.x[k], pilot.u[k], np.where(sizes, sizes, 1.0))
            name = f"{which}{_when(scenario.plant, moment.time)} on the trajectory"
            if point := _point(name, moment, law):
                points.append(point)
                moments.append(moment)
    if not points:
        return None
    return Trajectory(Survey(tuple(points), (), tuple(missed), True), tuple(moments))


def frozen_model(
    plant: Plant, trajectory: Trajectory, law: PI, measured: Sequence[str]
) -> LinearModel | None:
    """`plant` at a typical moment. One with other states makes its own run, which may fail."""
    moment = trajectory.typical(law)
    scenario = moment.scenario
    x0 = scenario.x0
    x0 = x0 if plant.x_nominal is None or plant.x_nominal.shape == x0.shape else plant.x_nominal
    if measurement_count(plant, x0) != measurement_count(scenario.plant, scenario.x0):
        return None
    if x0 is not scenario.x0:
        known = {LOAD, *named_parameters(plant.params)}
        shared = {name: rows for name, rows in scenario.disturbance.items() if name in known}
        own = scenario.replace(plant=plant, x0=x0, disturbance=shared, draw_params=None)
        if (found := along_trajectory([own], law)) is None:
            return None
        moment = found.typical(law)
    frozen = _frozen(plant, moment, law)
    return None if frozen is None else _linear(frozen, moment, measured)


class _Later(eqx.Module):
    """One of a plant's functions, with its clock put forward."""

    function: Callable[..., Numbers]
    time: np.ndarray

    def __call__(self, t: Array, *others: PyTree) -> Numbers:
        return self.function(t + self.time, *others)


class _Leaking(eqx.Module):
    """A drift that rests at `x`, where it had the `rate`."""

    drift: Callable[..., Numbers]
    x: np.ndarray
    rate: np.ndarray
    leak: np.ndarray

    def __call__(self, t: Array, x: Array, u: Array, p: PyTree) -> Array:
        return jnp.asarray(self.drift(t, x, u, p)) - self.rate - self.leak @ (x - self.x)


def _point(name: str, moment: Moment, law: PI) -> OperatingPoint | None:
    plant = moment.scenario.plant
    then = plant.replace(params=set_parameters(plant.params, moment.scheduled))
    if (frozen := _frozen(then, moment, law)) is None:
        return None
    model = _linear(frozen, moment)
    rows = tuple(followed_by(law, model.y.size))
    if len(rows) == model.u.size and not is_controllable(model, rows):
        return None
    drawn = _drawn(frozen, moment) if is_drawn(moment.scenario) else None
    return OperatingPoint(name, model, drawn=drawn)


def _linear(frozen: Plant, moment: Moment, measured: Sequence[str] = ()) -> LinearModel:
    model = linearize(frozen, moment.x, moment.u, moment.scenario.sample_time, measured=measured)
    return model.replace(offset=0.0)


def _frozen(plant: Plant, moment: Moment, law: PI) -> Plant | None:
    """A plant that rests at the moment's state, or None if its slopes are not finite there."""
    functions = {name: getattr(plant, name) for name in ("diffusion", "measurement", "output")}
    time, (x, u) = np.array(moment.time), (moment.x, moment.u)
    later = {name: _Later(each, time) for name, each in functions.items() if each is not None}

    def leaking(rate: np.ndarray, leak: np.ndarray) -> Plant:
        return plant.replace(drift=_Leaking(_Later(plant.drift, time), x, rate, leak), **later)

    here = local_model(leaking(0 * x, np.zeros((x.size, x.size))), x.size, u.size)(x, u)
    if not is_finite(*here):
        return None
    return leaking(here.rate, _leak(here, moment, followed_by(law, here.y.size).tolist()))


def _leak(here: Local, moment: Moment, rows: list[int]) -> np.ndarray:
    """`(nx, nx)`: a rate, times the projection on the states that the measurements `rows` miss."""
    step, sizes = float(moment.scenario.sample_time), moment.sizes
    duration = moment.scenario.steps * step
    growth = np.divide(here.rate, moment.x, out=0 * sizes, where=moment.x != 0).max(initial=0.0)
    slow = min(_SLOW / duration + 2 * growth, _FASTEST_SLOW / duration)
    zeros = _zeros(here, rows)
    rate = 1 / duration + _SPARE * zeros.real[np.abs(zeros) < slow].max(initial=0.0)
    seen = here.C[rows] * sizes
    seen /= np.maximum(np.abs(seen).max(axis=1, keepdims=True), np.finfo(float).tiny)
    unseen = np.eye(sizes.size) - np.linalg.pinv(seen) @ seen
    return min(rate, 1 / step) * sizes[:, None] * unseen / sizes


def _zeros(here: Local, rows: list[int]) -> np.ndarray:
    """The modes that are left while the measurements `rows` are held."""
    from scipy.linalg import eigvals, matrix_balance

    system, (states, inputs) = held_equations(here, rows, here.y[rows])[1], here.B.shape
    if len(rows) != inputs:
        return np.zeros(0)
    balanced = matrix_balance(system, permute=False)[0]
    zeros = eigvals(balanced, np.diag(np.repeat([1.0, 0.0], [states, inputs])))
    return zeros[np.isfinite(zeros)]


def _drawn(frozen: Plant, moment: Moment) -> DrawnModels | None:
    """Each draw at the nominal run's state."""
    draws = draws_of(moment.scenario).with_fixed(moment.scheduled)
    x, u = (np.tile(each, (draws.size, 1)) for each in (moment.x, moment.u))
    local = local_models(frozen, draws.params, moment.x.size, moment.u.size)(x, u)
    finite = np.array([is_finite(*parts) for parts in zip(*local, strict=True)])
    for index in np.flatnonzero(~finite):
        draws.one(int(index))  # raises if the draw itself is at fault
    if not finite.any():
        return None
    dead_time, step = frozen.dead_time, float(moment.scenario.sample_time)
    if frozen._delay_room is not None:
        dead_time = split_dead_times(draws.params[DELAY][finite], frozen._disturbances)[0]
    models = sampled(frozen, Local(*(part[finite] for part in local)), dead_time, step)
    return DrawnModels(models.A, models.B, models.C, u[finite])


def _missed(scenario: Scenario, law: PI, held: np.ndarray) -> list[str]:
    """The lasting setpoints at which none of the samples `held` lies."""
    size = measurement_count(scenario.plant, scenario.x0)
    setpoints = np.broadcast_to(scenario.setpoint, (scenario.steps + 1, size))
    steered = setpoints[:, followed_by(law, size)]
    step = float(scenario.sample_time)
    missed = [
        f"setpoint {as_text(steered[start])} from {_when(scenario.plant, start * step)}"
        for start, end in stretches(steered)
        if end - start >= _LEAST_SHARE * len(steered) and not ((start <= held) & (held < end)).any()
    ]
    return missed if missed or len(held) else ["the setpoints"]


def _is_linear(scenario: Scenario, law: PI) -> bool:
    """By its slopes at the start, and at points in general position near and far."""
    x, size = np.asarray(scenario.x0, float), measurement_count(scenario.plant, scenario.x0)
    u = law.u_bias + np.zeros(inputs_of(law, size))
    local, rng = local_model(scenario.plant, x.size, u.size), np.random.default_rng(0)

    def slopes(reach: float) -> np.ndarray:
        here = local(*(v + reach * (1 + np.abs(v)) * rng.uniform(0.5, 1, v.size) for v in (x, u)))
        return np.concatenate([here.A, here.B, here.C], axis=None)

    return all(np.array_equal(slopes(0), slopes(reach)) for reach in (0.1, -0.1, 10))


def _when(plant: Plant, time: float) -> str:
    return f"t = {time:.4g} {plant.time_unit}".rstrip()
