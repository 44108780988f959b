"""PI and PID control with back-calculation anti-windup."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.control import gains as forms
from cstr_jax.control.input_limits import input_limits, require_input_sizes
from cstr_jax.control.law import LinearController
from cstr_jax.control.outage import safe_settings
from cstr_jax.control.protocol import Signal, followed_by
from cstr_jax.drawing.text import numbers
from cstr_jax.host.aliases import Leaf, Numbers
from cstr_jax.host.checks import as_numbers, as_positive, is_traced

FILTER_SHARE = 0.1  # of the derivative time, as is usual in plant control systems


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
        pairing: input `i` follows measurement `pairing[i]`, counted from 0, and the gains are
            scalars or `(nu,)`. The other measurements have no gain, and may fail without harm.
        u_safe, safe_after: a bad reading holds the input. Once the last good one is `safe_after`
            time units old, the input goes to `u_safe`, a scalar or `(nu,)`, within the rate limits.
            When readings return, control resumes from there without a bump.
    """

    kp: Leaf
    ki: Leaf
    kaw: Leaf
    pairing: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        kp: Numbers,
        ki: Numbers = 0.0,
        kaw: Numbers = 0.0,
        u_bias: Numbers = 0.0,
        u_min: Numbers | None = None,
        u_max: Numbers | None = None,
        *,
        rate_min: Numbers | None = None,
        rate_max: Numbers | None = None,
        pairing: Sequence[int] | None = None,
        u_safe: Numbers | None = None,
        safe_after: Numbers | None = None,
    ) -> None:
        self.kp, self.ki = forms.alike(kp=kp, ki=ki)
        self.pairing = forms.as_pairing(pairing)
        self.kaw = as_positive("kaw", kaw, 1, or_zero=True)
        self.u_bias = as_numbers("u_bias", u_bias, 1)
        limits = input_limits(u_min, u_max, rate_min, rate_max)
        self.u_min, self.u_max, self.rate_min, self.rate_max = limits
        self.u_safe, self.safe_after = safe_settings(u_safe, safe_after, self.u_min, self.u_max)
        if self.pairing is not None:
            self._inputs(max(self.pairing) + 1)
        elif self.kp.ndim:
            require_input_sizes(self, len(self.kp), kaw=self.kaw)

    @classmethod
    def from_times(cls, gain: Numbers, integral_time: Numbers = np.inf, **arguments: Any) -> Self:
        """The standard form `gain (1 + 1 / (integral_time s))`. The rest is as for `PI`.

        An infinite `integral_time` gives no integral action.
        """
        return cls(gain, forms.integral_gain(gain, integral_time), **arguments)

    @property
    def integral_time(self) -> Leaf:
        """`kp / ki` in time units, and infinite where there is no integral action."""
        return forms.ratio(self.kp, self.ki, np.inf)

    def __repr__(self) -> str:
        if type(self) not in (PI, PID) or not _has_plain_numbers(self):
            return super().__repr__()
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        arguments = (
            f"{name}={value if name == 'pairing' else numbers(value)}"
            for name, value in (gains_of(self) | values).items()
            if value is not None and not np.isinf(value).all()
        )
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _followed(self, signal: Signal) -> Signal:
        return signal if self.pairing is None else signal[np.array(self.pairing)]

    def _needed(self, y: Numbers) -> Numbers:
        if self.pairing is None or is_traced(y):
            return y
        self._inputs(np.size(y))
        return self._followed(np.ravel(y))

    def _structure(self) -> str:
        return "" if self.pairing is None else f"pairing {self.pairing}"

    def _inputs(self, measurements: int) -> int:
        if self.pairing is not None:
            if max(self.pairing) >= measurements:
                raise ValueError(
                    f"pairing = {list(self.pairing)} names measurement {max(self.pairing)}, but "
                    f"there are {measurements}; they are counted from 0"
                )
            require_input_sizes(self, len(self.pairing), kaw=self.kaw, **gains_of(self))
            return len(self.pairing)
        inputs = next((len(gain) for gain in gains_of(self).values() if gain.ndim), measurements)
        for name, gain in gains_of(self).items():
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
        error = self._followed(setpoint) - self._followed(y)
        integral = memory + PI._increment(self, memory, y, setpoint, sample_time)
        return self.u_bias + _times(self.kp, error) + integral, integral

    def _increment(self, memory: Array, y: Array, setpoint: Array, sample_time: Array) -> Array:
        return sample_time * _times(self.ki, self._followed(setpoint) - self._followed(y))

    def _track(self, memory: Array, proposed: Array, applied: Array, sample_time: Array) -> Array:
        kaw = jnp.where(integrates(self), self.kaw, 0.0)
        return memory + sample_time * kaw * (applied - proposed)

    def _tuning(self, measurements: int) -> dict[str, Array]:
        # The integral is kept in the input's units, so a new ki makes no jump.
        gains = {name: gain for name, gain in gains_of(self).items() if name != "ki"}
        if self.pairing is not None:
            return {name: jnp.zeros(len(self.pairing)) + gain for name, gain in gains.items()}
        return {
            name: jnp.asarray(gain) if gain.ndim == 2 else jnp.diag(gain + jnp.zeros(measurements))
            for name, gain in gains.items()
        }

    def _absorb(self, memory: Array, jump: Array) -> tuple[Array, Array]:
        taken = jnp.where(integrates(self), jump, 0.0)
        return memory + jnp.pad(taken, (0, memory.size - jump.size)), jump - taken

    def _fits(self, sample_time: Array) -> Array:
        return jnp.all((self.kaw >= 0) & (sample_time * self.kaw < 2))

    def _require_sample_time(self, sample_time: Leaf) -> None:
        if (
            not is_traced(self.kaw, sample_time)
            and float(sample_time) * np.asarray(self.kaw).max() >= 2
        ):
            raise ValueError(
                f"kaw = {self.kaw} makes the anti-windup unstable: sample_time * kaw must be "
                f"below 2, and kaw = {1 / float(sample_time):g} already resets it in one sample"
            )


class PID(PI):
    """`PI` plus a filtered derivative of the measurement, so a setpoint step gives no kick.

    The term is `-kd s / (filter_time s + 1)` applied to `y`, discretised by backward Euler.
    Lost readings make that step longer, so the change across them gives no kick either.

    Args:
        kd: shaped as `kp`, in input units times time units per measurement unit.
        filter_time: scalar or `(ny,)`, or `(nu,)` with a pairing, in time units. The other
            arguments are those of `PI`.
    """

    kd: Leaf
    filter_time: Leaf

    def __init__(
        self,
        kp: Numbers,
        ki: Numbers = 0.0,
        kd: Numbers = 0.0,
        *,
        filter_time: Numbers,
        **pi_arguments: Any,
    ) -> None:
        kp, ki, self.kd = forms.alike(kp=kp, ki=ki, kd=kd)
        self.filter_time = as_positive("filter_time", filter_time, 1, or_zero=True)
        super().__init__(kp, ki, **pi_arguments)

    @classmethod
    def from_times(
        cls,
        gain: Numbers,
        integral_time: Numbers = np.inf,
        derivative_time: Numbers = 0.0,
        filter_time: Numbers | None = None,
        **arguments: Any,
    ) -> Self:
        """The standard form `gain (1 + 1 / (integral_time s) + derivative_time s)`.

        `filter_time` defaults to a tenth of `derivative_time`. The rest is as for `PI`.
        """
        ki = forms.integral_gain(gain, integral_time)
        time = as_positive("derivative_time", derivative_time, 2, or_zero=True)
        if filter_time is None:  # one filter serves a whole column of a matrix
            filter_time = FILTER_SHARE * (time.max(axis=0) if time.ndim == 2 else time)
        gain = as_numbers("gain", gain)
        forms.require_like_gain("derivative_time", time, gain)
        return cls(gain, ki, gain * time, filter_time=filter_time, **arguments)

    @property
    def derivative_time(self) -> Leaf:
        """`kd / kp` in time units, and 0 where there is no derivative action."""
        return forms.ratio(self.kd, self.kp, 0.0)

    def _tuning(self, measurements: int) -> dict[str, Array]:
        filter_time = self._followed(jnp.zeros(measurements)) + self.filter_time
        return super()._tuning(measurements) | {"filter_time": filter_time}

    def _start(self, y: Array, setpoint: Array, sample_time: Array, u: Array | None) -> Array:
        followed = self._followed(y)
        if self.filter_time.shape not in ((), followed.shape):
            raise ValueError(
                f"filter_time must be a scalar or have shape {followed.shape}, "
                f"got {self.filter_time.shape}"
            )
        return jnp.concatenate([super()._start(y, setpoint, sample_time, u), followed])

    def _propose(
        self, memory: Array, y: Array, setpoint: Array, sample_time: Array
    ) -> tuple[Array, Array]:
        slope = self._slope(memory, y, sample_time)
        u, integral = super()._propose(memory[: -slope.size], y, setpoint, sample_time)
        memory = jnp.concatenate([integral, memory[-slope.size :] + sample_time * slope])
        return u - _times(self.kd, slope), memory

    def _increment(self, memory: Array, y: Array, setpoint: Array, sample_time: Array) -> Array:
        integrated = super()._increment(memory, y, setpoint, sample_time)
        return jnp.concatenate([integrated, sample_time * self._slope(memory, y, sample_time)])

    def _slope(self, memory: Array, y: Array, elapsed: Array) -> Array:
        followed = self._followed(y)
        return (followed - memory[-followed.size :]) / (self.filter_time + elapsed)

    def _resume(
        self, memory: Array, y: Array, setpoint: Array, sample_time: Array, missed: Array | None
    ) -> Array:
        assert missed is not None
        gap = missed.astype(y.dtype) * sample_time
        crossed = gap * self._slope(memory, y, gap + sample_time)
        integral, filtered = jnp.split(memory, [memory.size - crossed.size])
        return jnp.concatenate([integral, filtered + crossed])

    def _times_gaps(self) -> bool:
        return True

    def _track(self, memory: Array, proposed: Array, applied: Array, sample_time: Array) -> Array:
        integral = super()._track(memory[: applied.size], proposed, applied, sample_time)
        return jnp.concatenate([integral, memory[applied.size :]])


def gains_of(law: PI) -> dict[str, Leaf]:
    """`kp`, `ki` and, for a PID, `kd`."""
    return {"kp": law.kp, "ki": law.ki} | ({"kd": law.kd} if isinstance(law, PID) else {})


def as_matrix(law: PI, gain: Leaf, measurements: int) -> np.ndarray:
    """One of the law's gains as `(nu, ny)`, whatever its shape and the pairing."""
    gain = np.asarray(gain, float)
    rows = np.eye(measurements)[followed_by(law, measurements)]
    return gain if gain.ndim == 2 else gain.reshape(-1, 1) * rows


def has_separate_loops(law: PI) -> bool:
    """Whether each input follows one measurement, so that it has a gain and times of its own."""
    return all(gain.ndim < 2 for gain in gains_of(law).values())


def kind_of(law: PI) -> str:
    return "PID" if isinstance(law, PID) else "PI"


def integrates(law: PI) -> Leaf:
    """Whether there is integral action: for each input, or one answer for all."""
    return (law.ki != 0).any(axis=1) if law.ki.ndim == 2 else law.ki != 0


def _has_plain_numbers(law: PI) -> bool:
    """A pytree of this shape may hold anything, such as tracers or the axes for `vmap`."""
    return not is_traced(law) and all(map(eqx.is_array, jax.tree.leaves(law)))


def _times(gain: Leaf, signal: Array) -> Array:
    return jnp.matmul(gain, signal) if gain.ndim == 2 else jnp.multiply(gain, signal)
