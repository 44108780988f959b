"""Exact discretisation, with dead time, of a stack of linearisations of one plant.

Every array has a first axis over the stack.
"""

from typing import NamedTuple

import numpy as np

from cstr_jax.host.limits import MOST_MODEL_STATES, require_at_most
from cstr_jax.model.local import Local
from cstr_jax.model.plant import Plant, feedthrough_age


class Sampled(NamedTuple):
    """Discrete models whose last states hold past inputs. `past` has the input behind each."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    Cz: np.ndarray
    past: np.ndarray


def sampled(plant: Plant, local: Local, dead_time: np.ndarray | None, step: float) -> Sampled:
    """Each delayed input gets a shift register, as long as the longest `dead_time` needs.

    `dead_time` is the plant's own, or one for each model.
    """
    count, states, taps, inputs = local.B_taps.shape
    delays = np.broadcast_to(0.0 if dead_time is None else dead_time, (count, taps, inputs)) / step
    whole, fraction = np.divmod(np.round(delays, 9), 1.0)
    used = local.B_taps.any(axis=1) | local.D_taps.any(axis=1)
    depths = np.where(used, whole + (fraction > 0), 0).max(axis=(0, 1))
    require_at_most(
        "the number of the model's states, with one for each sample of dead time,",
        states + depths.sum(),
        MOST_MODEL_STATES,
        "use a longer sample time, and check the dead time's unit",
    )
    depths, each = depths.astype(int), np.arange(count)
    size = states + depths.sum()
    both = np.zeros((count, size, size + inputs))
    both[:, :states, :states], hold = discretise(plant, local.A, step)
    C, Cz = (np.pad(rows, ((0, 0), (0, 0), (0, size - states))) for rows in (local.C, local.Cz))
    for j, depth in enumerate(depths):
        first = states + depths[:j].sum()
        by_age = np.array([size + j, *range(first, first + depth)])  # the columns of `both`
        both[:, by_age[1:], by_age[:-1]] = 1.0
        for tap in np.flatnonzero(local.B_taps[..., j].any(axis=(0, 1))):
            age, late = whole[:, tap, j].astype(int), fraction[:, tap, j]
            effect = local.B_taps[:, :, tap, j, None]
            since = discretise(plant, local.A, (1 - late) * step)[1] if late.any() else hold
            newer = (since @ effect)[..., 0]
            older = (late > 0)[:, None] * ((hold @ effect)[..., 0] - newer)
            both[each, :states, by_age.take(age, mode="clip")] += newer
            both[each, :states, by_age.take(age + 1, mode="clip")] += older
        for rows, direct in ((C, local.D_taps), (Cz, local.Dz_taps)):
            for tap in np.flatnonzero(direct[..., j].any(axis=(0, 1))):
                age = feedthrough_age(delays[:, tap, j]).astype(int)
                rows[each, :, by_age[age]] += direct[:, :, tap, j]
    return Sampled(both[..., :size], both[..., size:], C, Cz, np.repeat(np.arange(inputs), depths))


def discretise(
    plant: Plant, A: np.ndarray, step: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`exp(A step)` and its integral over the step, which may differ from one A to the next."""
    from scipy.linalg import expm, matrix_balance

    size, steps = A.shape[-1], np.reshape(step, (-1, 1, 1))
    if plant.sample_time is not None:
        return np.eye(size) + steps * A, steps * np.eye(size) + 0 * A
    units = matrix_balance(A[0], permute=False, separate=True)[1][0]
    restore = units[:, None] / units
    block = np.zeros((len(A), 2 * size, 2 * size))
    block[:, :size, :size], block[:, :size, size:] = A / restore, np.eye(size)
    both = expm(steps * block)[:, :size]
    return both[..., :size] * restore, both[..., size:] * restore
