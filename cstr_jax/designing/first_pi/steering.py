"""Which measurements the inputs are to hold, and the input from which the loop starts."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from cstr_jax.control.pid import PI
from cstr_jax.control.protocol import followed_by
from cstr_jax.designing.first_pi.input_room import first_guess, resting_input
from cstr_jax.designing.first_pi.pairing import is_controllable
from cstr_jax.host.aliases import Keywords
from cstr_jax.model.local import local_model
from cstr_jax.model.rest import Effort
from cstr_jax.simulation.scenario import Scenario, measurement_count
from cstr_jax.tuning.operating_points import Survey, survey

_MOST_SUBSETS = 50  # of the measurements
_MOST_NAMED = 2  # setpoints in an error


class NotHeldError(ValueError):
    """No choice of measurements has a steady state at the setpoints."""


def blank_laws(
    scenarios: Sequence[Scenario], pairing: tuple[int, ...] | None, limits: Keywords
) -> Iterator[tuple[PI, Effort]]:
    """A PI without gains for each choice of measurements, and the search that it is worth."""
    first = scenarios[0]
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
    blank = PI(0 * u, 0 * u, 0 * u, u, **limits)
    subsets = _subsets(scenarios, u) if pairing is None else [(pairing, Effort.FULL)]
    return ((with_pairing(blank, rows, size), effort) for rows, effort in subsets)


def steering(
    scenarios: Sequence[Scenario], pairing: tuple[int, ...] | None, limits: Keywords
) -> tuple[PI, Survey]:
    """A PI without gains, and the points at which it would hold the plant."""
    law, held, effort = _holdable(scenarios, blank_laws(scenarios, pairing, limits))
    first, u = scenarios[0], law.u_bias
    law = law.replace(u_bias=resting_input(first, held.points[0].model, law))
    if (law.u_bias == u).all() and effort is Effort.FULL:
        return law, held
    # The points were sought from a guess, and the loop may come to others from its u_bias.
    reached = survey(scenarios, law)
    return law, held if not reached.points or why_not_held(reached, law) else reached


def with_pairing(law: PI, rows: tuple[int, ...], measurements: int) -> PI:
    return law.replace(pairing=None if rows == tuple(range(measurements)) else rows)


def why_not_held(held: Survey, law: PI) -> str | None:
    if not held.points:
        return f"the search found no steady state at {'; '.join(held.gaps[:_MOST_NAMED])}"
    for point in held.points:
        if not is_controllable(point.model, tuple(followed_by(law, point.model.y.size))):
            return f"at {point.name}, an input has no lasting effect of its own on them"
    return None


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
    scenarios: Sequence[Scenario], options: Iterator[tuple[PI, Effort]]
) -> tuple[PI, Survey, Effort]:
    """The first measurements that the inputs can hold, if possible within their limits."""
    usable, reasons = [], []
    for law, effort in options:
        held = survey(scenarios, law, effort)
        if reason := why_not_held(held, law):
            reasons.append(reason)
            continue
        usable.append((law, held, effort))
        inputs = np.array([point.model.u for point in held.points])
        if ((law.u_min <= inputs) & (inputs <= law.u_max)).all():
            return usable[-1]
    if not usable:
        raise NotHeldError(
            f"the inputs cannot hold the measurements at their setpoints: {reasons[0]}. Check the "
            "setpoints, the input's limits and any pairing, or give a controller and a model"
        )
    return usable[0]
