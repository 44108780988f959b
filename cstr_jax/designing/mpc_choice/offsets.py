"""Setpoints that the MPC's output limits do not let it reach."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cstr_jax.control.mpc import MPC
from cstr_jax.control.preview import has_schedule
from cstr_jax.control.protocol import followed_by
from cstr_jax.designing.mpc_choice.settings import bounds
from cstr_jax.evidence.comparison import Comparison
from cstr_jax.model.linearization import LinearModel
from cstr_jax.model.scaling import pseudo_inverse, rank
from cstr_jax.simulation.monte_carlo import Bands
from cstr_jax.tuning.objectives import TimeOutOfRange

_HELD = 0.1  # of a scenario, for a setpoint on the way to count as one to reach
_ROUNDING = 1e-6


class Offset(NamedTuple):
    sentence: str
    by_back_off: bool  # rather than by the limit itself


def lasting_offsets(
    model: LinearModel, mpc: MPC, limits: TimeOutOfRange | None, comparison: Comparison
) -> Iterator[Offset]:
    """For each side of each output, the setpoint that lies farthest beyond the MPC's limit."""
    of_pi = [bands for bands, _ in comparison.bands if bands.z.shape[2] == model.z.size]
    if limits is None or not of_pi or has_schedule(mpc):
        return
    asked = np.concatenate([_outputs_at_rest(model, mpc, bands) for bands in of_pi])
    sides = zip(("z_min", "z_max"), (-1, 1), bounds(limits, asked.shape[1]), strict=True)
    for name, sign, given in sides:
        if getattr(mpc, name) is None:
            continue
        soft, farthest = getattr(mpc, name) + np.zeros(given.size), sign * (sign * asked).max(0)
        for output in np.flatnonzero(sign * (farthest - soft) > _ROUNDING * np.abs(farthest)):
            signal = of_pi[0].labels.signal("z", int(output))
            wanted, kept = (signal.show(each[output]) for each in (farthest, soft))
            inside = sign * (farthest[output] - given[output]) <= 0
            sentence = (
                f"{'The back-off' if inside else name} puts the setpoint out of reach: it asks for "
                f"{signal.label} = {wanted:.5g}, and the MPC's limit is {kept:.5g}, which leaves "
                f"a lasting offset of at least {abs(wanted - kept):.3g}."
            )
            remedy = " Move the setpoint away from the limit, or allow more time out of range."
            yield Offset(sentence + remedy * bool(inside), bool(inside))


def _outputs_at_rest(model: LinearModel, mpc: MPC, pi: Bands) -> np.ndarray:
    """(held setpoints, nz). An output that the setpoints do not fix is where the PI takes it."""
    samples = len(pi.t)
    followed = followed_by(mpc.controller, model.y.size)
    setpoints, C = pi.setpoint[:, followed], np.asarray(model.C)[followed]
    ends = np.append(np.flatnonzero(np.diff(setpoints, axis=0).any(axis=1)), samples - 1)
    ends = ends[(np.diff(ends, prepend=-1) >= _HELD * samples) | (ends == samples - 1)]
    fixed = [rank(np.vstack([C, row])) == rank(C) for row in model.Cz]
    exact = model.z + (setpoints[ends] - model.y[followed]) @ (model.Cz @ pseudo_inverse(C)).T
    return np.where(fixed, exact, pi.z[1, ends])
