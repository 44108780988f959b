"""What all linear control laws share: limits on the input, and their `init` and `step`."""

from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.control import overload
from cstr_jax.control.protocol import Move
from cstr_jax.control.transfer import Transfer, take_over, tuning_of
from cstr_jax.host.arrays import Placed, as_jax
from cstr_jax.host.checks import Numbers, as_limits, as_numbers, as_positive, is_traced
from cstr_jax.host.record import Record


class LinearState(NamedTuple):
    memory: Array  # the law's own states, as one vector
    u: Array  # the input now applied
    sample_time: Array
    usable: Array
    y: Array  # the last good reading
    transfer: Transfer | None  # None where the law cannot change


class LinearController(Record):
    """A law that is affine in its memory and signals, followed by limits on the input.

    The MPC differentiates `_propose` and `_track` to predict the law, so nothing else of a
    subclass needs to be known to match it.
    """

    u_bias: Numbers
    u_min: Numbers
    u_max: Numbers
    rate_min: Numbers | None
    rate_max: Numbers | None

    def init(self, y: Any, setpoint: Any, sample_time: Any, u: Any = None) -> LinearState:
        """The state before the first step. Given the present input `u`, the start is bumpless."""
        return self._begin(y, setpoint, sample_time, u, may_change=True)

    def step(self, state: LinearState, y: Any, setpoint: Any) -> Move:
        """The move for `y` (ny,) and `setpoint` (ny,).

        For a NaN or an overload in a sensor that a loop follows, the input is held and `ok` is
        False. `state` may come from before a `replace`: the new gains and limits take over
        without a bump.
        """
        placed = Placed.of(self)
        if not is_traced(placed, state):
            self._require_sample_time(np.asarray(state.sample_time))
        return _step(placed, state, *as_signals(y, setpoint))

    def _begin(
        self, y: Any, setpoint: Any, sample_time: Any, u: Any, may_change: bool
    ) -> LinearState:
        sample_time = as_positive("sample_time", sample_time)
        self._require_sample_time(sample_time)
        for name, signal in {"y": self._needed(y), "setpoint": setpoint, "u": u}.items():
            if signal is not None:
                as_numbers(name, signal)  # a NaN would stay in the memory for good
        present = None if u is None else jnp.asarray(u, dtype=float)
        signals = as_signals(y, setpoint)
        return _init(as_jax(self), *signals, as_jax(sample_time), present, may_change)

    def _followed(self, signal: Any) -> Any:
        """The entries of a vector over the measurements that the law acts on."""
        return signal

    def _needed(self, y: Any) -> Any:
        """`_followed` for a reading as the user gave it."""
        return y

    def _structure(self) -> str:
        """What a running state must share with the law that takes it over, besides sizes."""
        return ""

    def _usable(self, sample_time: Array) -> Array:
        return self._fits(sample_time) & jnp.all(self.u_min <= self.u_max)

    @abstractmethod
    def _tuning(self, measurements: int) -> dict[str, Array]:
        """The gains whose change would make the input jump, each in its fullest shape."""

    def _absorb(self, memory: Array, jump: Array) -> tuple[Array, Array]:
        """The memory with as much of `jump` as integrators can take up, and what is left."""
        return memory, jump

    @abstractmethod
    def _inputs(self, measurements: int) -> int:
        """The number of inputs, after checking that the gains fit this many measurements."""

    @abstractmethod
    def _start(self, y: Array, setpoint: Array, sample_time: Array, u: Array | None) -> Array:
        """The first memory."""

    @abstractmethod
    def _propose(
        self, memory: Array, y: Array, setpoint: Array, sample_time: Array
    ) -> tuple[Array, Array]:
        """The input before limits, and the memory after this measurement."""

    @abstractmethod
    def _track(self, memory: Array, proposed: Array, applied: Array, sample_time: Array) -> Array:
        """The memory after learning which input was applied."""

    @abstractmethod
    def _fits(self, sample_time: Array) -> Array:
        """Whether the law works at this sample time."""

    @abstractmethod
    def _require_sample_time(self, sample_time: Numbers) -> None:
        """`_fits` as an error, where the numbers are not traced."""


def input_limits(u_min: Any, u_max: Any, rate_min: Any, rate_max: Any) -> tuple[Any, ...]:
    """The four limits, checked. A rate limit that is not given stays None."""
    low, high = as_limits("rate", rate_min, rate_max)
    if not is_traced(low, high) and ((low > 0).any() or (high < 0).any()):
        raise ValueError(
            f"rate limits must let the input rest: rate_min <= 0 <= rate_max, got {low} and {high}"
        )
    rates = (None if rate_min is None else low, None if rate_max is None else high)
    return (*as_limits("u", u_min, u_max), *rates)


def move_limits(law: LinearController, sample_time: Array) -> tuple[Array, Array] | None:
    """The least and greatest change of the input in one sample."""
    if law.rate_min is None and law.rate_max is None:
        return None
    high = jnp.inf if law.rate_max is None else law.rate_max
    low = -high if law.rate_min is None else law.rate_min

    def per_sample(rate: Any) -> Array:
        # An infinite rate stays out of the product, whose derivative would be NaN.
        finite = jnp.isfinite(rate)
        return jnp.where(finite, jnp.where(finite, rate, 0.0) * sample_time, rate)

    return per_sample(low), per_sample(high)


def propose(
    law: LinearController, state: LinearState, y: Array, setpoint: Array
) -> tuple[LinearState, Array, Array]:
    """The state once `law` has taken it over, the input before limits, and the next memory."""
    if state.transfer is not None:
        state = take_over(law, state)
    proposed, memory = law._propose(state.memory, y, setpoint, state.sample_time)
    return state, proposed if state.transfer is None else proposed + state.transfer.fading, memory


def finish_step(
    law: LinearController,
    state: LinearState,
    signals: tuple[Array, Array],
    memory: Array,
    proposed: Array,
    wanted: Array,
    overloaded: Array,
) -> Move:
    """Limit `wanted`, and let the law's memory follow what is applied. Forget a bad sample."""
    (y, setpoint), moves = signals, move_limits(law, state.sample_time)
    if moves is not None:
        wanted = _clip(wanted, state.u + moves[0], state.u + moves[1])
    good = jnp.isfinite(proposed).all() & ~overloaded
    u = _clip(jnp.where(good, wanted, state.u), law.u_min, law.u_max)
    following = state._replace(
        memory=jnp.where(good, law._track(memory, proposed, u, state.sample_time), state.memory),
        u=u,
        y=jnp.where(good & ~_spare_and_lost(law, y), y, state.y),
    )
    if state.transfer is not None:
        following = following._replace(transfer=state.transfer.after(good, state.memory, setpoint))
    return Move(u, following, good & state.usable)


def _clip(value: Array, low: Array, high: Array) -> Array:
    # Cheaper than `jnp.clip`, which takes care over NaN and ties that is not needed here.
    return jnp.where(value < low, low, jnp.where(value > high, high, value))


def as_signals(y: Any, setpoint: Any) -> tuple[Array, Array]:
    # Outside a trace, each of JAX's own operations would cost more than the step.
    xp: Any = jnp if is_traced(y, setpoint) else np
    with np.errstate(over="ignore"):
        precision = jax.dtypes.canonicalize_dtype(float)
        y, setpoint = (xp.array(value, dtype=precision) for value in (y, setpoint))
    y = xp.atleast_1d(y)
    if y.ndim != 1 or setpoint.shape not in ((), y.shape):
        raise ValueError(
            f"y and setpoint must be vectors of one size, got shapes {y.shape} and {setpoint.shape}"
        )
    return y, setpoint if setpoint.ndim else xp.full(y.shape, setpoint)


def require_input_sizes(law: LinearController, inputs: int, **others: Any) -> None:
    names = ("u_bias", "u_min", "u_max", "rate_min", "rate_max")
    for name, value in ({name: getattr(law, name) for name in names} | others).items():
        if value is not None and value.shape not in ((), (inputs,)):
            raise ValueError(
                f"{name} must be a scalar or have shape ({inputs},), one for each input, "
                f"got {value.shape}"
            )


def _spare_and_lost(law: LinearController, y: Array) -> Array:
    spare = ~np.isin(np.arange(y.size), law._followed(np.arange(y.size)))
    return ~jnp.isfinite(y) & spare


@partial(jax.jit, static_argnames="may_change")
def _init(
    law: LinearController,
    y: Array,
    setpoint: Array,
    sample_time: Array,
    u: Array | None,
    may_change: bool,
) -> LinearState:
    inputs = law._inputs(y.size)
    require_input_sizes(law, inputs, u=u)
    present = jnp.clip(law.u_bias if u is None else u, law.u_min, law.u_max) + jnp.zeros(inputs)
    # An overload would stay in the memory, so the setpoint stands in for it.
    settled = law._start(setpoint, setpoint, sample_time, present)
    absurd = overload.absurd_first_move(
        law, law._propose(settled, y, setpoint, sample_time)[0], present
    )
    leaps = overload.leaps(law._followed(y), jnp.zeros(()), law._followed(setpoint))
    y = jnp.where((leaps & absurd) | _spare_and_lost(law, y), setpoint, y)
    memory = law._start(y, setpoint, sample_time, None if u is None else present)
    transfer = None
    if may_change:
        running = jnp.bool_(u is not None)
        transfer = Transfer(tuning_of(law, y.size), memory, setpoint, running, jnp.zeros(inputs))
    return LinearState(memory, present, sample_time, law._usable(sample_time), y, transfer)


@jax.jit
def _step(placed: Placed, state: LinearState, y: Array, setpoint: Array) -> Move:
    law = placed.whole()
    law._inputs(y.size)
    if y.shape != state.y.shape:
        raise ValueError(f"init was given {state.y.size} measurements, but step got {y.size}")
    state, proposed, memory = propose(law, state, y, setpoint)
    leaps = overload.leaps(*map(law._followed, (y, state.y, setpoint)))
    overloaded = leaps & overload.absurd_move(law, proposed, state.u)
    return finish_step(law, state, (y, setpoint), memory, proposed, proposed, overloaded)
