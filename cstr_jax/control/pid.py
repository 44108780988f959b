"""PI and PID control with back-calculation anti-windup."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.backend.checks import Numbers, as_numbers, as_positive, is_traced
from cstr_jax.control.linear import LinearController, input_limits, require_input_sizes


class PI(LinearController):
    """The discrete PI controller. With `e = setpoint - y` and sample time `Ts`:

        I += Ts ki e;  v = u_bias + kp e + I;  u = limited(v);  I += Ts kaw (u - v)

    A gain has the sign of the plant's gain. The anti-windup term is left out for an input
    with no integral action, where it would leave a lasting bias. Every number is a
    differentiable leaf.

    Args:
        kp, ki: a scalar, a vector with one entry for each loop, or an `(nu, ny)` matrix, in
            input units per measurement unit (and per time unit for `ki`).
        kaw: scalar or `(nu,)`, per time unit. `Ts kaw` must be below 2.
        u_bias: scalar or `(nu,)`: the input at zero error.
        u_min, u_max: hard limits on the input. None for no limit.
        rate_min, rate_max: hard limits on its change per time unit. `rate_min` defaults to
            `-rate_max`.
    """

    kp: Numbers
    ki: Numbers
    kaw: Numbers

    def __init__(
        self,
        kp: Any,
        ki: Any = 0.0,
        kaw: Any = 0.0,
        u_bias: Any = 0.0,
        u_min: Any = None,
        u_max: Any = None,
        *,
        rate_min: Any = None,
        rate_max: Any = None,
    ) -> None:
        self.kp, self.ki = _alike(kp=kp, ki=ki)
        self.kaw = as_positive("kaw", kaw, 1, or_zero=True)
        self.u_bias = as_numbers("u_bias", u_bias, 1)
        limits = input_limits(u_min, u_max, rate_min, rate_max)
        self.u_min, self.u_max, self.rate_min, self.rate_max = limits
        if self.kp.ndim:
            require_input_sizes(self, len(self.kp), kaw=self.kaw)

    def _gains(self) -> dict[str, Numbers]:
        return {"kp": self.kp, "ki": self.ki}

    def _inputs(self, measurements: int) -> int:
        inputs = next((len(gain) for gain in self._gains().values() if gain.ndim), measurements)
        for name, gain in self._gains().items():
            shape = gain.shape if gain.ndim == 2 else (gain.size if gain.ndim else inputs,) * 2
            if shape != (inputs, measurements):
                raise ValueError(
                    f"{name} has shape {gain.shape}, but there are {measurements} measurements; "
                    f"give a scalar, ({measurements},) or (nu, {measurements})"
                )
        require_input_sizes(self, inputs, kaw=self.kaw)
        return inputs

    def _start(self, y: Array, setpoint: Array, sample_time: Array, u: Array | None) -> Array:
        empty = jnp.zeros(self._inputs(y.size))
        if u is None:
            return empty
        return u - PI._propose(self, empty, y, setpoint, sample_time)[0]

    def _propose(
        self, memory: Array, y: Array, setpoint: Array, sample_time: Array
    ) -> tuple[Array, Array]:
        error = setpoint - y
        integral = memory + sample_time * _times(self.ki, error)
        return self.u_bias + _times(self.kp, error) + integral, integral

    def _track(self, memory: Array, proposed: Array, applied: Array, sample_time: Array) -> Array:
        kaw = jnp.where(self._integrates(), self.kaw, 0.0)
        return memory + sample_time * kaw * (applied - proposed)

    def _integrates(self) -> Numbers:
        return (self.ki != 0).any(axis=1) if self.ki.ndim == 2 else self.ki != 0

    def _tuning(self, measurements: int) -> dict[str, Array]:
        # The integral is kept in the input's units, so a new ki makes no jump.
        gains = {name: gain for name, gain in self._gains().items() if name != "ki"}
        return {
            name: jnp.asarray(gain) if gain.ndim == 2 else gain * jnp.eye(measurements)
            for name, gain in gains.items()
        }

    def _absorb(self, memory: Array, jump: Array) -> tuple[Array, Array]:
        taken = jnp.where(self._integrates(), jump, 0.0)
        return memory + jnp.pad(taken, (0, memory.size - jump.size)), jump - taken

    def _fits(self, sample_time: Array) -> Array:
        return jnp.all((self.kaw >= 0) & (sample_time * self.kaw < 2))

    def _require_sample_time(self, sample_time: Numbers) -> None:
        if not is_traced(self.kaw, sample_time) and np.any(sample_time * self.kaw >= 2):
            raise ValueError(
                f"kaw = {self.kaw} makes the anti-windup unstable: sample_time * kaw must be "
                f"below 2, and kaw = {1 / float(sample_time):g} already resets it in one sample"
            )


class PID(PI):
    """`PI` plus a filtered derivative of the measurement, so a setpoint step gives no kick.

    The term is `-kd s / (filter_time s + 1)` applied to `y`, discretised by backward Euler.

    Args:
        kd: shaped as `kp`, in input units times time units per measurement unit.
        filter_time: scalar or `(ny,)`, in time units. The other arguments are those of `PI`.
    """

    kd: Numbers
    filter_time: Numbers

    def __init__(
        self, kp: Any, ki: Any = 0.0, kd: Any = 0.0, *, filter_time: Any, **pi_arguments: Any
    ) -> None:
        kp, ki, self.kd = _alike(kp=kp, ki=ki, kd=kd)
        self.filter_time = as_positive("filter_time", filter_time, 1, or_zero=True)
        super().__init__(kp, ki, **pi_arguments)

    def _gains(self) -> dict[str, Numbers]:
        return {**super()._gains(), "kd": self.kd}

    def _tuning(self, measurements: int) -> dict[str, Array]:
        filter_time = self.filter_time + jnp.zeros(measurements)
        return super()._tuning(measurements) | {"filter_time": filter_time}

    def _start(self, y: Array, setpoint: Array, sample_time: Array, u: Array | None) -> Array:
        if self.filter_time.shape not in ((), y.shape):
            raise ValueError(
                f"filter_time must be a scalar or have shape {y.shape}, "
                f"got {self.filter_time.shape}"
            )
        return jnp.concatenate([super()._start(y, setpoint, sample_time, u), y])

    def _propose(
        self, memory: Array, y: Array, setpoint: Array, sample_time: Array
    ) -> tuple[Array, Array]:
        filtered = memory[-y.size :]
        slope = (y - filtered) / (self.filter_time + sample_time)
        u, integral = super()._propose(memory[: -y.size], y, setpoint, sample_time)
        memory = jnp.concatenate([integral, filtered + sample_time * slope])
        return u - _times(self.kd, slope), memory

    def _track(self, memory: Array, proposed: Array, applied: Array, sample_time: Array) -> Array:
        integral = super()._track(memory[: applied.size], proposed, applied, sample_time)
        return jnp.concatenate([integral, memory[applied.size :]])


def _times(gain: Array, signal: Array) -> Array:
    return gain @ signal if gain.ndim == 2 else gain * signal


def _alike(**given: Any) -> list[Numbers]:
    """Gains that fit together. Beside a matrix that is not square, a scalar 0 is a zero matrix."""
    gains = {name: as_numbers(name, value) for name, value in given.items()}
    shapes = {name: (gain.shape * 2)[:2] for name, gain in gains.items() if gain.ndim}
    if len(set(shapes.values())) > 1 or any(0 in shape for shape in shapes.values()):
        found = ", ".join(f"{name} {gains[name].shape}" for name in shapes)
        raise ValueError(f"the gains must describe the same loops, got shapes {found}")
    shape = next(iter(shapes.values()), (1, 1))
    for name, gain in gains.items():
        if gain.ndim == 0 and shape[0] != shape[1]:
            if is_traced(gain) or gain != 0:
                raise ValueError(f"{name} must be a matrix of shape {shape}, got a scalar")
            gains[name] = as_numbers(name, np.zeros(shape))
    return list(gains.values())
