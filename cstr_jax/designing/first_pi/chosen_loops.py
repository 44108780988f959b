"""Pair the loops and give them gains, on the linear models of the operating points."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cstr_jax.control.gains import as_pairing
from cstr_jax.control.pid import PI
from cstr_jax.designing.first_pi.input_room import first_guess, most_quiet_gain, resting_input
from cstr_jax.designing.first_pi.linear_optimum import linear_optimum
from cstr_jax.designing.first_pi.pairing import Pairing, is_controllable, ranked_pairings
from cstr_jax.model.local import local_model
from cstr_jax.model.rest import Effort
from cstr_jax.simulation.scenario import Scenario, measurement_count
from cstr_jax.tuning.operating_points import OperatingPoint, survey

_MOST_PAIRINGS = 4  # that are given gains
_MOST_SUBSETS = 50  # of the measurements
_MOST_NAMED = 2  # setpoints in an error
_WINDUP_SPEED = 2.0  # over the integral time


class Loops(NamedTuple):
    """The PI, its peak sensitivity, and the gain to which noise limits each loop."""

    controller: PI
    peak: float
    most_gain: np.ndarray
    chosen: Pairing | None  # None where the user gave the pairing
    points: tuple[OperatingPoint, ...]


def choose_loops(
    scenarios: Sequence[Scenario],
    points: Sequence[OperatingPoint] | None,
    pairing: Any,
    limits: Mapping[str, Any],
    bound: float,
) -> Loops:
    """The first pairing that meets the bound, or else the one that comes nearest."""
    first, pairing = scenarios[0], as_pairing(pairing)
    u, size = first_guess(first, limits, pairing), measurement_count(first.plant, first.x0)
    if size < u.size:
        raise ValueError(
            f"the plant has {u.size} inputs but only {size} measurements, so the loops cannot be "
            "paired one to one; hold the extra inputs fixed in the plant, or give a controller"
        )
    if pairing is not None and len(set(pairing)) != u.size:
        raise ValueError(
            f"pairing must name another measurement for each of the {u.size} inputs, "
            f"got {list(pairing)}"
        )

    def blank(rows: tuple[int, ...]) -> PI:
        plain = rows == tuple(range(size))
        return PI(0 * u, 0 * u, 0 * u, u, pairing=None if plain else rows, **limits)

    subsets = _subsets(scenarios, u) if pairing is None else [(pairing, Effort.FULL)]
    choices = [(rows, blank(rows), effort) for rows, effort in subsets]
    rows, held = _holdable(scenarios, points, choices)
    models = [point.model for point in held]
    options = ranked_pairings(models[0], rows)[:_MOST_PAIRINGS] if pairing is None else [None]
    found = []
    for option in options:
        law = blank(rows if option is None else option.measurements)
        most_gain = most_quiet_gain(models, law)
        if optimum := linear_optimum(held, law, bound, most_gain):
            found.append(Loops(*optimum, most_gain, option, held))
            if optimum.peak <= bound:
                break
    if not found:
        raise ValueError(
            f"no PI was found that is stable at {'; '.join(point.name for point in held)}. The "
            "plant may need derivative action or a shorter sample time, or its gain may change "
            "sign between setpoints; give a controller to start from"
            + ("" if pairing is None else ", or another pairing")
        )
    best = min(found, key=lambda loops: loops.peak)
    pi, step = best.controller, max(float(scenario.sample_time) for scenario in scenarios)
    kaw = np.minimum(_WINDUP_SPEED / pi.integral_time, 1 / step)
    return best._replace(controller=pi.replace(kaw=kaw, u_bias=resting_input(first, models[0], pi)))


def _subsets(
    scenarios: Sequence[Scenario], u: np.ndarray
) -> Iterator[tuple[tuple[int, ...], Effort]]:
    """Measurements to steer: first those whose setpoints move, then in the order of the plant.

    A setpoint that looks like a filler is not worth a long search for its steady state.
    """
    first = scenarios[0]
    y = local_model(first.plant, first.x0.size, u.size)(first.x0, u).y
    moving, filler = np.zeros(y.size, bool), (y != 0) & (y.size > u.size)
    for scenario in scenarios:
        setpoints = np.broadcast_to(scenario.setpoint, (scenario.steps + 1, y.size))
        moving |= np.ptp(setpoints, axis=0) > 0
        # A 0 that a measurement does not start at is more likely a filler than a wish.
        moving |= (setpoints[0] != 0) & ~np.isclose(setpoints[0], y, rtol=1e-4, atol=0)
        filler &= ~setpoints.any(axis=0)
    subsets = itertools.combinations(np.argsort(~moving, kind="stable").tolist(), u.size)
    for rows in itertools.islice(subsets, _MOST_SUBSETS):
        doubtful = filler[list(rows)].any() and (~filler).sum() >= u.size
        yield tuple(sorted(rows)), Effort.NEWTON if doubtful else Effort.FULL


def _holdable(
    scenarios: Sequence[Scenario],
    given: Sequence[OperatingPoint] | None,
    options: list[tuple[tuple[int, ...], PI, Effort]],
) -> tuple[tuple[int, ...], tuple[OperatingPoint, ...]]:
    """The first measurements that the inputs can hold, if possible within their limits."""
    usable, reasons = [], []
    for rows, law, effort in options:
        points = tuple(given or survey(scenarios, law, effort).points)
        if not points:
            gaps = survey(scenarios, law, effort).gaps
            reasons.append(f"the search found no steady state at {'; '.join(gaps[:_MOST_NAMED])}")
        elif stuck := [point.name for point in points if not is_controllable(point.model, rows)]:
            reasons.append(f"at {stuck[0]}, an input has no lasting effect of its own on them")
        else:
            usable.append((rows, points))
            if not any(_beyond_limits(point, law) for point in points):
                return rows, points
    if not usable:
        raise ValueError(
            f"the inputs cannot hold the measurements at their setpoints: {reasons[0]}. Check the "
            "setpoints, the input's limits and any pairing, or give a controller and a model"
        )
    return usable[0]


def _beyond_limits(point: OperatingPoint, law: PI) -> bool:
    return bool(np.any((point.model.u < law.u_min) | (point.model.u > law.u_max)))
