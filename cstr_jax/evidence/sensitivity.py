"""A design's margins and sensitivity, at the worst of its operating points."""

from dataclasses import dataclass

import numpy as np

from cstr_jax.control.feedback_form import is_stable_loop, law_matrices
from cstr_jax.control.frequency import input_sensitivity, model_response
from cstr_jax.control.margins import Margins
from cstr_jax.control.pid import PI
from cstr_jax.drawing.axes import Axes
from cstr_jax.host.warning import warn
from cstr_jax.model.linearization import LinearModel
from cstr_jax.tuning.robustness import PeakSensitivity

_ANGLES = np.geomspace(1e-6, np.pi, 1200)


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Each input's sensitivity against `frequency` (n,), in radians per time unit.

    `tuned` and `start` are (n, nu); `start` is None if those gains are the same, or unstable.
    `bound` is the `max_sensitivity` that the tuning was held to, or None.
    """

    frequency: np.ndarray
    tuned: np.ndarray
    start: np.ndarray | None
    bound: float | None

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the curves, and return the matplotlib axes."""
        from cstr_jax.evidence.evidence_figures import plot_sensitivity

        return plot_sensitivity(self, None, ax)


def judge_robustness(
    peaks: PeakSensitivity, start: PI, pi: PI, bound: float | None
) -> tuple[Margins, Sensitivity | None]:
    """Warns of margins that are thin, unless `bound` allows them."""
    margins, model = peaks.worst(pi)
    peak = margins.peak_sensitivity.max()
    if margins.thin and (bound is None or peak > bound):
        found = (
            f"peak sensitivity {peak:.2f}, gain margin {margins.gain.min():.2f}, phase margin "
            f"{margins.phase.min():.0f} degrees"
        )
        advice = "Tune with max_sensitivity=1.6" if bound is None else "max_sensitivity is not met"
        warn(
            f"the tuned loop has thin stability margins at {margins.at}: "
            f"{found if np.isfinite(peak) else 'it is unstable there'}. {advice}"
        )
    if not is_stable_loop(model, pi):
        return margins, None
    tuned = _sizes(model, pi)
    # Far below the loops' speed there is nothing to see.
    change = np.abs(tuned - tuned[0]).max(axis=1)
    shown = slice(int(np.argmax(change >= 0.01 * change.max())), None)
    before = (
        _sizes(model, start)[shown] if start is not pi and is_stable_loop(model, start) else None
    )
    return margins, Sensitivity(_ANGLES[shown] / model.sample_time, tuned[shown], before, bound)


def _sizes(model: LinearModel, pi: PI) -> np.ndarray:
    law = law_matrices(model, pi).response(_ANGLES)
    return input_sensitivity(model_response(model)(_ANGLES), law).T
