"""A design's margins and sensitivity, at the worst of its operating points."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cstr_jax.control.feedback_form import law_matrices, require_stable_loop
from cstr_jax.control.frequency import input_sensitivity, law_response, model_response
from cstr_jax.control.margins import Margins
from cstr_jax.control.pid import PI
from cstr_jax.drawing.axes import Axes
from cstr_jax.model.linearization import LinearModel
from cstr_jax.tuning.operating_points import OperatingPoint
from cstr_jax.tuning.robustness import worst_margins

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
    points: Sequence[OperatingPoint], start: PI, pi: PI, bound: float | None
) -> tuple[Margins, Sensitivity | None]:
    """Warns of margins that are thin, unless `bound` allows them."""
    margins = worst_margins(points, pi)
    peak = margins.peak_sensitivity.max()
    if margins.thin and (bound is None or peak > bound):
        found = (
            f"peak sensitivity {peak:.2f}, gain margin {margins.gain.min():.2f}, phase margin "
            f"{margins.phase.min():.0f} degrees"
        )
        advice = "Tune with max_sensitivity=1.6" if bound is None else "max_sensitivity is not met"
        warnings.warn(
            f"the tuned loop has thin stability margins at {margins.at}: "
            f"{found if np.isfinite(peak) else 'it is unstable there'}. {advice}",
            stacklevel=3,
        )
    named = [point for point in points if f"{margins.at},".startswith(f"{point.name},")]
    model = named[0].model
    if margins.at != named[0].name:
        model = min(named[0].drawn, key=lambda each: abs(_sizes(each, pi).max() - peak))
    if not _is_stable(model, pi):
        return margins, None
    tuned = _sizes(model, pi)
    # Far below the loops' speed there is nothing to see.
    change = np.abs(tuned - tuned[0]).max(axis=1)
    shown = slice(int(np.argmax(change >= 0.01 * change.max())), None)
    before = _sizes(model, start)[shown] if start is not pi and _is_stable(model, start) else None
    return margins, Sensitivity(_ANGLES[shown] / model.sample_time, tuned[shown], before, bound)


def _sizes(model: LinearModel, pi: PI) -> np.ndarray:
    law = law_response(law_matrices(model, pi))
    return np.abs(input_sensitivity(model_response(model)(_ANGLES), law(_ANGLES)))


def _is_stable(model: LinearModel, pi: PI) -> bool:
    try:
        require_stable_loop(model, pi)
    except ValueError:
        return False
    return True
