"""A plain state-feedback gain as a controller."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.control.estimator import Estimator
from cstr_jax.control.input_limits import input_limits, require_input_sizes
from cstr_jax.control.law import LinearController
from cstr_jax.control.outage import safe_settings
from cstr_jax.control.overload import unless_run_away
from cstr_jax.host.aliases import Leaf, Numbers
from cstr_jax.host.checks import as_matrix, as_numbers, require_concrete
from cstr_jax.model.linearization import LinearModel
from cstr_jax.model.plant import require_sample_time
from cstr_jax.model.scaling import pseudo_inverse


class StateFeedback(LinearController):
    """`u = u_target - gain (x - x_target)`, with `x` read from `y` or estimated.

    The target is the model's steady state that comes closest to the setpoint, given the
    estimated disturbance. `matched_mpc` builds this from a gain matrix.
    """

    gain: Leaf
    estimator: Estimator
    to_target: Leaf  # from (what drives the state, the setpoint's deviation) to (dx, du)
    y_rest: Leaf
    sample_time: Leaf

    def __init__(
        self,
        gain: Numbers,
        estimator: Estimator,
        to_target: Leaf,
        y_rest: Leaf,
        sample_time: Leaf,
        u_bias: Numbers,
        u_min: Numbers | None = None,
        u_max: Numbers | None = None,
        rate_min: Numbers | None = None,
        rate_max: Numbers | None = None,
        u_safe: Numbers | None = None,
        safe_after: Numbers | None = None,
    ) -> None:
        inputs = estimator.B.shape[1]
        self.gain = as_matrix("the state-feedback gain", gain, inputs, len(to_target) - inputs)
        self.estimator, self.to_target = estimator, to_target
        self.y_rest, self.sample_time = y_rest, sample_time
        self.u_bias = as_numbers("u_bias", u_bias, 1)
        limits = input_limits(u_min, u_max, rate_min, rate_max)
        self.u_min, self.u_max, self.rate_min, self.rate_max = limits
        self.u_safe, self.safe_after = safe_settings(u_safe, safe_after, self.u_min, self.u_max)
        require_input_sizes(self, inputs)

    @classmethod
    def for_model(cls, gain: Numbers, model: LinearModel, estimator: Estimator) -> "StateFeedback":
        from scipy.linalg import null_space

        require_concrete("the design of a state feedback's target", model)
        states = len(model.A)
        # Rest exactly, and use what freedom is left to approach the setpoint.
        rest = np.hstack([np.eye(states) - model.A, -model.B])
        measure = np.pad(model.C, ((0, 0), (0, model.B.shape[1])))
        particular, free = pseudo_inverse(rest), null_space(rest)
        from_setpoint = free @ np.linalg.pinv(measure @ free)
        to_target = np.hstack([particular - from_setpoint @ measure @ particular, from_setpoint])
        return cls(gain, estimator, to_target, model.y, model.sample_time, model.u)

    def _inputs(self, measurements: int) -> int:
        if measurements != self.y_rest.size:
            raise ValueError(f"the model has {self.y_rest.size} measurements, got {measurements}")
        return len(self.gain)

    def _start(self, y: Array, setpoint: Array, sample_time: Array, u: Array | None) -> Array:
        if self.estimator.process_cov is None:
            return jnp.zeros(0)
        du = jnp.zeros_like(self.u_bias) if u is None else u - self.u_bias
        return self.estimator.start(y - self.y_rest, du)

    def _propose(
        self, memory: Array, y: Array, setpoint: Array, sample_time: Array
    ) -> tuple[Array, Array]:
        estimator, states = self.estimator, self.gain.shape[1]
        prior = memory if memory.size else jnp.zeros(states)
        estimate = estimator.correct(prior, y - self.y_rest)
        disturbance = jnp.concatenate([jnp.zeros(states), estimate[states:]])
        drive = (estimator.A @ disturbance + estimator.offset)[:states]
        wanted = setpoint - self.y_rest - estimator.C @ disturbance
        target = self.to_target @ jnp.concatenate([drive, wanted])
        u = self.u_bias + target[states:] - self.gain @ (estimate[:states] - target[:states])
        return u, estimate[: memory.size]

    def _track(self, memory: Array, proposed: Array, applied: Array, sample_time: Array) -> Array:
        return self._coast(memory, applied)

    def _coast(self, memory: Array, applied: Array) -> Array:
        return self.estimator.predict(memory, applied - self.u_bias) if memory.size else memory

    def _resume(
        self, memory: Array, y: Array, setpoint: Array, sample_time: Array, missed: Array | None
    ) -> Array:
        if not memory.size:
            return memory
        return unless_run_away(memory, self.estimator.C @ memory, y, setpoint)

    def _tuning(self, measurements: int) -> dict[str, Array]:
        return {"gain": jnp.asarray(self.gain)}

    def _fits(self, sample_time: Array) -> Array:
        return jnp.abs(sample_time - self.sample_time) <= 1e-6 * self.sample_time

    def _require_sample_time(self, sample_time: Leaf) -> None:
        require_sample_time("this state feedback", self.sample_time, sample_time)
