"""What the scenario and the limits say about the inputs: their number, rest and room for noise."""

from collections.abc import Sequence

import numpy as np

from cstr_jax.control.input_limits import move_limits
from cstr_jax.control.pid import PI
from cstr_jax.control.protocol import followed_by
from cstr_jax.host.aliases import Keywords
from cstr_jax.model.linearization import LinearModel
from cstr_jax.model.local import local_model
from cstr_jax.simulation.scenario import Scenario, measurement_count

NOISE_SHARE = 0.02  # of an input's span, as a standard deviation
_RATE_SHARE = 0.5  # of the largest move, likewise


def first_guess(
    scenario: Scenario, limits: Keywords, pairing: tuple[int, ...] | None
) -> np.ndarray:
    """An input near which to look for steady states."""
    known = [u for u in (scenario.plant.u_nominal, scenario.u0) if u is not None]
    given = [value for value in (*known, pairing, *limits.values()) if value is not None]
    sizes = [np.size(value) for value in given if np.ndim(value)]
    if not sizes and measurement_count(scenario.plant, scenario.x0) > 1:
        raise ValueError(
            "the number of inputs is not known: give the plant a u_nominal, or give u0, pairing, "
            "u_min or u_max with an entry for each input"
        )
    ends = PI(np.zeros(sizes[0] if sizes else 1), **limits)
    low, high = np.broadcast_arrays(ends.u_min, ends.u_max, ends.kp)[:2]
    if known:
        return known[0] + np.zeros(low.size)
    bounded = np.isfinite(high - low)
    middle = (np.where(bounded, low, 0.0) + np.where(bounded, high, 0.0)) / 2
    return np.clip(middle, low, high)


def resting_input(scenario: Scenario, model: LinearModel, blank: PI) -> np.ndarray:
    """The input before the start: `u0`, or the one that holds `x0`, or else the model's."""
    u = np.array(model.u, float)
    if scenario.u0 is not None:
        return np.clip(scenario.u0 + 0 * u, blank.u_min, blank.u_max)
    x, u = np.asarray(scenario.x0, float), blank.u_bias + 0 * u
    local = local_model(scenario.plant, x.size, u.size)
    for _ in range(8):
        here = local(x, u)
        if not (np.isfinite(here.B).all() and np.isfinite(here.rate).all()):
            break
        terms = np.abs(here.A) @ np.abs(x) + np.abs(here.B) @ (np.abs(u) + np.abs(model.u))
        if (np.abs(here.rate) <= 1e-5 * terms).all():
            return np.clip(u, blank.u_min, blank.u_max)
        u = u - np.linalg.lstsq(here.B, here.rate)[0]
    return np.clip(model.u, blank.u_min, blank.u_max)


def most_quiet_gain(models: Sequence[LinearModel], blank: PI) -> np.ndarray:
    """For each loop, the gain at which measurement noise uses its share of the input's limits."""
    noise = np.sqrt(np.max([np.diag(model.measurement_cov) for model in models], axis=0))
    noise = noise[followed_by(blank, noise.size)]
    room = NOISE_SHARE * (blank.u_max - blank.u_min) + np.zeros(noise.size)
    if moves := move_limits(blank, min(model.sample_time for model in models)):
        # A move is the difference of two readings.
        room = np.minimum(room, _RATE_SHARE * np.minimum(-moves[0], moves[1]) / np.sqrt(2))
    return np.divide(room, noise, out=np.full(noise.size, np.inf), where=noise * (room > 0) > 0)
