"""Whether the inputs' limits come into play, and which way of meeting them does better."""

import dataclasses

import numpy as np

from cstr_jax.control.input_limits import move_limits
from cstr_jax.control.law import LinearController
from cstr_jax.control.mpc import MPC
from cstr_jax.designing.mpc_choice.trials import CLEARLY_LESS, Outcome, Trials
from cstr_jax.evidence.performance import Paths

_SAME_COST = 1e-3  # relative


def following(mpc: MPC) -> MPC:
    return dataclasses.replace(mpc, saturation="follow")


def can_clip(law: LinearController) -> bool:
    limits = (law.u_min, law.u_max, law.rate_min, law.rate_max)
    return any(limit is not None and np.isfinite(limit).any() for limit in limits)


def clips(trials: Trials, law: LinearController, runs: int) -> bool:
    paths = trials.paths(law, runs)
    return any(share.any() for share in time_at_limits(law, paths, trials).values())


def time_at_limits(
    law: LinearController, paths: list[Paths], trials: Trials
) -> dict[str, np.ndarray]:
    """Each input's share of samples at its "limit" and, if it has one, its "rate limit"."""
    inputs = trials.model.u.size
    u = np.concatenate([each.u.reshape(-1, inputs) for each in paths])
    shares = {"limit": _touching(u, law.u_min, law.u_max)}
    if (moves := move_limits(law, trials.model.sample_time)) is not None:
        du = np.concatenate([np.diff(each.u, axis=1).reshape(-1, inputs) for each in paths])
        shares["rate limit"] = _touching(du, *moves)
    return shares


def does_better(challenger: Outcome, holder: Outcome, pi: Outcome, enough: float) -> bool:
    """Limits come first. Where both keep to a share of `enough`, or miss it alike, cost decides."""
    if challenger.keeps_limits_like(pi) != holder.keeps_limits_like(pi):
        return challenger.keeps_limits_like(pi)
    shares = challenger.share.mean, holder.share.mean
    if max(shares) > enough and (min(shares) <= enough or min(shares) < CLEARLY_LESS * max(shares)):
        return shares[0] < shares[1]
    return challenger.cost + _SAME_COST * abs(challenger.cost) < holder.cost


def _touching(values: np.ndarray, low: object, high: object) -> np.ndarray:
    if not len(values):  # every run failed
        return np.zeros(values.shape[1])
    near = 1e-3 * np.ptp(values, axis=0)
    return ((values <= np.asarray(low) + near) | (values >= np.asarray(high) - near)).mean(axis=0)
