"""Checks that an MPC's horizon is neither too long to build nor too short to matter."""

from typing import TYPE_CHECKING

import numpy as np

from cstr_jax.control.prediction import qp_shape
from cstr_jax.host.checks import is_traced
from cstr_jax.host.limits import MOST_HORIZON, require_at_most
from cstr_jax.host.memory import require_memory
from cstr_jax.host.warning import warn
from cstr_jax.model.linearization import LinearModel

if TYPE_CHECKING:
    from cstr_jax.control.mpc import MPC
_SHORTER = "use a shorter horizon, with a longer sample time if it must cover the same time"
_ROUNDING = 1e-9  # of a response's peak


def require_room(mpc: "MPC") -> None:
    require_at_most("horizon", mpc.horizon, MOST_HORIZON, _SHORTER)
    rows, variables = qp_shape(mpc)
    # The solver's rows and basis, and the slopes of the prediction, each with its working copies.
    numbers = 4 * rows * (rows + variables) + 6 * rows * (variables + mpc.model.x.size)
    require_memory(8 * numbers, f"the QP for horizon={mpc.horizon}", _SHORTER)


def warn_of_limits_out_of_reach(mpc: "MPC", before: "MPC | None" = None) -> None:
    """Warn of limits that no move can affect, unless the MPC that this replaces had them too."""
    if is_traced(mpc, before):
        return
    limited = _limited(mpc)
    if before is not None and before.horizon == mpc.horizon:
        limited &= ~_limited(before)
    if not limited.any():
        return
    needed = mpc._samples_to_reach()
    for output in np.flatnonzero(limited & (needed > mpc.horizon)):
        cause = "no input reaches that output in the model, at any horizon"
        if np.isfinite(needed[output]):
            cause = (
                f"horizon={mpc.horizon} ends before any input reaches that output. It needs a "
                f"horizon of at least {needed[output]:.0f}, and more to see the response"
            )
        warn(f"the limit on z[{output}] can have no effect: {cause}")


def samples_to_reach(model: LinearModel) -> np.ndarray:
    """For each output, the first sample that a move changes; infinite if there is none."""
    A, reached, Cz = (np.asarray(matrix, float) for matrix in (model.A, model.B, model.Cz))
    # Unstable growth is discounted, or the first response would look like rounding.
    A = A / max(1.0, np.abs(np.linalg.eigvals(A)).max())
    responses = []
    for _ in range(len(A)):  # by Cayley and Hamilton, nothing can first arrive later
        responses.append(np.abs(Cz @ reached))
        reached = A @ reached
    felt = (np.array(responses) > _ROUNDING * np.max(responses, axis=0)).any(axis=2)
    return np.where(felt.any(axis=0), felt.argmax(axis=0) + 1, np.inf)


def _limited(mpc: "MPC") -> np.ndarray:
    limited = np.zeros(mpc.model.z.size, bool)
    for limit in (mpc.z_min, mpc.z_max):
        if limit is not None:
            limited |= np.atleast_2d(np.isfinite(limit)).any(axis=0)
    return limited
