"""A tracking cost that is the same in any units."""

from collections.abc import Sequence

import numpy as np

from cstr_jax.control.pid import PI, as_matrix
from cstr_jax.host.checks import as_key
from cstr_jax.host.warning import warn
from cstr_jax.simulation.run import Run
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.simulation.simulate import simulate_once
from cstr_jax.tuning.objectives import TrackingCost

# A move costs as much as half the error that would cause it.
_MOVE_SHARE = 0.5


def unit_free_cost(scenarios: Sequence[Scenario], reference: PI) -> TrackingCost:
    """Each followed measurement's error over its usual size under `reference`, and the moves."""
    runs = [simulate_once(scenario, reference, as_key(0)) for scenario in scenarios]
    errors = [np.asarray(run.y_true, float) - np.asarray(run.setpoint, float) for run in runs]
    # A run that diverged still tells the size of its first error.
    squares = [e**2 if run.ok else e[:1] ** 2 for e, run in zip(errors, runs, strict=True)]
    total = np.mean([each.sum(axis=0) for each in squares], axis=0)
    size = len(total)
    gain = np.abs(as_matrix(reference, reference.kp, size))
    gain += float(scenarios[0].sample_time) * np.abs(as_matrix(reference, reference.ki, size))
    total = np.where(total > 0, total, _stand_in(reference, gain))
    followed = gain.any(axis=0) if gain.any() else np.ones(size, bool)
    moves = gain**2 @ total
    move_weight = np.divide(_MOVE_SHARE**2, moves, out=np.zeros(len(moves)), where=moves > 0)
    _warn_if_stuck(runs, followed)
    loops = followed.sum()
    return TrackingCost(followed / total / loops, move_weight / loops, signal="y")


def _warn_if_stuck(runs: Sequence[Run], followed: np.ndarray) -> None:
    """A steady state can exist, and yet the loop never leaves a degenerate start."""
    for run in runs:
        y, setpoint = np.asarray(run.y_true, float), np.asarray(run.setpoint, float)
        error = np.abs(setpoint - y)[len(y) // 2 :].min(axis=0)
        far = error > 1e-3 * np.abs(setpoint).max(axis=0)
        if run.ok and (stuck := followed & far & (np.ptp(y, axis=0) < 1e-3 * error)).any():
            warn(
                f"the first PI does not move measurements {np.flatnonzero(stuck).tolist()} from "
                f"their start, and ends at u = {np.asarray(run.u[-1])}. At x0 the input may have "
                "no effect, or one of the other sign than at the setpoint. Start from a state in "
                "which the plant responds, or lengthen the scenario"
            )
            return


def _stand_in(law: PI, gain: np.ndarray) -> np.ndarray:
    """For a measurement that nothing disturbs: the squared error that would span an input."""
    span = np.broadcast_to(law.u_max - law.u_min, len(gain))
    share = (gain / np.where(np.isfinite(span) & (span > 0), span, 1.0)[:, None]).max(axis=0)
    return 1 / np.where(share > 0, share, 1.0) ** 2
