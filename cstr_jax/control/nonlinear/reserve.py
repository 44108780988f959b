"""The share of the inputs' range that plans keep in hand: where it helps, and where it harms."""

import numpy as np

from cstr_jax.control.law import LinearController
from cstr_jax.host import checks
from cstr_jax.host.aliases import Leaf, Numbers
from cstr_jax.host.warning import warn
from cstr_jax.model.held_inputs import settle
from cstr_jax.model.local import LocalModel
from cstr_jax.model.plant import Plant

USUAL_RESERVE = 0.1
_MOST_STATES_SEEN = 60  # of one motion


def as_reserve(given: Numbers) -> Leaf:
    reserve = checks.as_positive("reserve", given, 1, or_zero=True)
    if not checks.is_traced(reserve) and np.any(reserve >= 0.5):
        raise ValueError(
            "reserve is the share of an input's span that is kept at each end, so it must be "
            f"below 0.5; got {reserve}"
        )
    return reserve


def usual_reserve(
    plant: Plant, local: LocalModel, x: np.ndarray, u: np.ndarray, law: LinearController
) -> float:
    """Only a plant with a mode that grows has a point of no return.

    Such a mode is looked for on the way from `x`, under inputs that are held across their range.
    """
    ends = (u, u) if checks.is_traced(law.u_min, law.u_max) else _ends(law, u)
    for share in (1.0, 0.0, 0.5, 0.75, 0.25):
        held = ends[0] + share * (ends[1] - ends[0])
        states = settle(local, x, held).x
        slopes = [local(each, held).A for each in states[:: 1 + len(states) // _MOST_STATES_SEEN]]
        poles = np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))
        growth = poles.real
        if plant.sample_time is not None:
            growth = (np.abs(1 + plant.sample_time * poles) - 1) / plant.sample_time
        if (growth.max(axis=1) > 1e-6 * np.abs(poles).max(axis=1)).any():
            return USUAL_RESERVE
    return 0.0


def warn_if_reserve_blocks(
    local: LocalModel,
    x: np.ndarray,
    u: np.ndarray,
    law: LinearController,
    reserve: Leaf,
    limits: tuple[Leaf | None, Leaf | None],
) -> None:
    """If the plant rests within its limits only on inputs in the reserve, no plan can stay."""
    if checks.is_traced(law.u_min, law.u_max, reserve, limits) or not np.any(reserve):
        return
    low, high = _ends(law, u)
    kept = reserve * np.where(np.isfinite(law.u_max - law.u_min), high - low, 0.0)
    z_min = -np.inf if limits[0] is None else limits[0]
    z_max = np.inf if limits[1] is None else limits[1]

    def rests(held: np.ndarray, inside: bool) -> bool:
        motion = settle(local, x, held)
        z = local(motion.x[-1], held).z
        return motion.rests and bool(np.all((z_min <= z) & (z <= z_max))) == inside

    for end, held in ((low, low + kept), (high, high - kept)):
        if rests(held, inside=False) and rests(end, inside=True):
            warn(
                f"with reserve = {reserve}, a plan cannot take the input past {held}, but the "
                "plant then comes to rest outside its output limits. The MPC will hold the input "
                "at its limit, and miss the setpoint. Give a smaller reserve"
            )


def _ends(law: LinearController, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = (np.where(np.isfinite(end), end, u) for end in (law.u_min, law.u_max))
    return low, high
