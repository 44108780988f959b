"""What derivative action would gain over the best PI."""

import numpy as np

from cstr_jax.control.pid import PI, PID, has_separate_loops
from cstr_jax.control.protocol import followed_by
from cstr_jax.designing.first_pi.input_room import most_quiet_gain
from cstr_jax.designing.first_pi.linear_optimum import Optimum, Task, best_from, with_derivative
from cstr_jax.designing.first_pi.loop_gains import Gains
from cstr_jax.tuning.robustness import PeakSensitivity

_MUCH_LESS = 2 / 3  # of the PI's error
_QUICK_ROUNDS = 2  # every design waits for this, and a PID that is found early is proof enough
_NOISIER = 1.1  # than the cap, which the search treats as a price


def pid_advice(peaks: PeakSensitivity, pi: PI, bound: float, best: Optimum | None) -> str | None:
    """A sentence if a PID would be much better than the `best` PI, which is sought if unknown."""
    models = [point.model for point in peaks.points]
    if isinstance(pi, PID) or not has_separate_loops(pi):
        return None
    rows, step = followed_by(pi, models[0].y.size), float(models[0].sample_time)
    task = Task(peaks, pi, bound, most_quiet_gain(models, pi))
    gains = Gains.of(pi, len(rows))
    if best is None and (gains.kp * gains.ki > 0).all() and np.isfinite(peaks(pi)):
        best = best_from(task, [gains])
    if best is None or (pid := with_derivative(task._replace(rounds=_QUICK_ROUNDS), best)) is None:
        return None
    quiet = (Gains.of(pid.controller).noise_gain(step) <= _NOISIER * task.most_gain).all()
    if not quiet or pid.peak > 1.01 * bound:
        return None
    opening, remedy = "A PID would be much better:", "Try derivative=True."
    if best.peak > 1.05 * bound:
        return f"{opening} it keeps a peak sensitivity of {bound:g}, which no PI did. {remedy}"
    if pid.error > _MUCH_LESS * best.error:
        return None
    return (
        f"{opening} it leaves {1 - pid.error / best.error:.0%} less error after a load step than "
        f"the best PI, at the same peak sensitivity of {bound:g}. {remedy}"
    )
