"""What all linear control laws share: limits on the input, and their `init` and `step`."""

from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.control import outage, overload, rounding
from cstr_jax.control.bumpless import FADE, Transfer, jump_of, tuning_of
from cstr_jax.control.protocol import Move
from cstr_jax.host.arrays import Placed, as_jax
from cstr_jax.host.checks import Numbers, as_limits, as_numbers, as_positive, is_traced
from cstr_jax.host.record import Record

# What bounds a law's input without changing its loop, so a match does not depend on it.
SAFETY = ("u_safe", "safe_after")
INPUT_LIMITS = ("u_min", "u_max", "rate_min", "rate_max", *SAFETY)


class LinearState(NamedTuple):
    """A part is None where the law can have no use for it."""

    memory: Array  # the law's own states, as one vector
    u: Array  # the input now applied
    sample_time: Array
    usable: Array
    y: Array  # the last good reading
    transfer: Transfer | None  # None where the law cannot change
    fading: Array | None = None  # added to the proposal: a jump that no integrator took up
    missed: Array | None = None  # samples since the last good reading
    memory_remainder: Array | None = None  # what float32 has rounded off `memory`
    u_remainder: Array | None = None  # and off `u`, while it moves at its rate limit
    went_safe: Array | None = None  # in this outage; a law that cannot change tells by `missed`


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
    u_safe: Numbers | None
    safe_after: Numbers | None

    def init(self, y: Any, setpoint: Any, sample_time: Any, u: Any = None) -> LinearState:
        """The state before the first step. Given the present input `u`, the start is bumpless."""
        return self._begin(y, setpoint, sample_time, u, may_change=True)

    def step(self, state: LinearState, y: Any, setpoint: Any) -> Move:
        """The move for `y` (ny,) and `setpoint` (ny,).

        For a NaN or an overload in a sensor that a loop follows, `ok` is False, and the input is
        held, or after `safe_after` goes to `u_safe`. `state` may come from before a `replace`: the
        new gains and limits take over without a bump.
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
        outage.require_countable(self.safe_after, sample_time)
        for name, signal in {"y": self._needed(y), "setpoint": setpoint, "u": u}.items():
            if signal is not None:
                as_numbers(name, signal)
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
        usable = self._fits(sample_time) & jnp.all(self.u_min <= self.u_max)
        if self.u_safe is None or self.safe_after is None:
            return usable
        return usable & jnp.isfinite(self.u_safe).all() & (self.safe_after >= 0)

    @abstractmethod
    def _tuning(self, measurements: int) -> dict[str, Array]:
        """The gains whose change would make the input jump, each in its fullest shape."""

    def _absorb(self, memory: Array, jump: Array) -> tuple[Array, Array]:
        """The memory with as much of `jump` as integrators can take up, and what is left."""
        return memory, jump

    def _increment(
        self, memory: Array, y: Array, setpoint: Array, sample_time: Array
    ) -> Array | None:
        """What `_propose` adds to the memory, if that is a running sum to which `_track` adds."""
        return None

    def _coast(self, memory: Array, applied: Array) -> Array:
        """The memory after a sample without a reading."""
        return memory

    def _resume(self, state: LinearState, y: Array, setpoint: Array) -> Array:
        """The memory with which to meet `y`, which may be the first good reading for some time."""
        return state.memory

    def _times_gaps(self) -> bool:
        """Whether `_resume` reads `state.missed`."""
        return False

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
) -> tuple[LinearState, Array]:
    """The state once `law` has taken it over, and the proposal by which to judge the sample."""
    if state.transfer is not None:
        transfer, jump = jump_of(law, state)
        state = _with_jump(law, state, jump)
        state = state._replace(transfer=transfer, usable=law._usable(state.sample_time))
    return state, _proposal(law, _resumed(law, state, y, setpoint), y, setpoint)[0]


def screened(
    law: LinearController, state: LinearState, y: Array, setpoint: Array, good: Array, whole: object
) -> tuple[tuple[Array, Array], Array, Array]:
    """The signals to go on with, the input before limits, and the next memory.

    `whole` has the numbers of `law` and of any controller around it.
    """
    y, setpoint = (outage.harmless(good, each, state.y, (whole, state)) for each in (y, setpoint))
    return (y, setpoint), *_proposal(law, _resumed(law, state, y, setpoint), y, setpoint)


def finish_step(
    law: LinearController,
    state: LinearState,
    signals: tuple[Array, Array],
    memory: Array,
    proposed: Array,
    wanted: Array,
    good: Array,
) -> Move:
    """Limit `wanted`, and let the law's memory follow what is applied. Forget a bad sample."""
    (y, setpoint), resumed = signals, _resumed(law, state, *signals)
    missed = None if state.missed is None else outage.counted(state.missed, good)
    otherwise, gives_up = state.u, jnp.bool_(False)
    if law.u_safe is not None:
        gives_up = _has_given_up(law, missed, state.sample_time)
        otherwise = jnp.where(gives_up & jnp.isfinite(law.u_safe), law.u_safe, state.u)
    went_safe = None if state.went_safe is None else ~good & (state.went_safe | gives_up)
    u, u_remainder = _limited(law, state, jnp.where(good, wanted, otherwise))

    increment = law._increment(resumed.memory, y, setpoint, state.sample_time)
    if increment is None or resumed.memory_remainder is None:
        memory, remainder = law._track(memory, proposed, u, state.sample_time), None
    else:
        change = law._track(resumed.memory_remainder + increment, proposed, u, state.sample_time)
        memory, remainder = rounding.plus(resumed.memory, change)
    if_good = resumed._replace(
        memory=memory,
        memory_remainder=remainder,
        y=jnp.where(_spare_and_lost(law, y), state.y, y),
        fading=None if resumed.fading is None else FADE * resumed.fading,
        transfer=state.transfer and state.transfer.after(resumed.memory, setpoint),
    )
    if_bad = state._replace(memory=law._coast(state.memory, u))
    following = _either(good, if_good, if_bad)._replace(
        u=u, u_remainder=u_remainder, missed=missed, went_safe=went_safe
    )
    return Move(u, following, good & state.usable)


def _either(first: Array, one: LinearState, other: LinearState) -> LinearState:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(first, a, b), one, other)


def _proposal(
    law: LinearController, state: LinearState, y: Array, setpoint: Array
) -> tuple[Array, Array]:
    proposed, memory = law._propose(state.memory, y, setpoint, state.sample_time)
    return proposed if state.fading is None else proposed + state.fading, memory


def _with_jump(law: LinearController, state: LinearState, jump: Array) -> LinearState:
    """The state whose proposal is higher by `jump`."""
    assert state.fading is not None
    if state.memory_remainder is None:
        (memory, left), remainder = law._absorb(state.memory, jump), None
    else:
        change, left = law._absorb(state.memory_remainder, jump)
        memory, remainder = rounding.plus(state.memory, change)
    return state._replace(memory=memory, memory_remainder=remainder, fading=state.fading + left)


def _resumed(law: LinearController, state: LinearState, y: Array, setpoint: Array) -> LinearState:
    """The state as a good reading finds it. From the safe input, control resumes bumplessly."""
    state = state._replace(memory=law._resume(state, y, setpoint))
    went_safe = state.went_safe
    if went_safe is None:
        if law.u_safe is None:
            return state
        went_safe = _has_given_up(law, state.missed, state.sample_time)
    proposed = _proposal(law, state, y, setpoint)[0]
    # Taken up as a jump, an overload would no longer show as one.
    returns = went_safe & ~_overloaded(law, state, (y, setpoint), proposed)
    jumped = _with_jump(law, state, jnp.where(returns, state.u - proposed, 0.0))
    # Even a jump of zero rounds the memory, which a law with no safe input is spared.
    return _either(returns, jumped, state) if law.u_safe is None else jumped


def _has_given_up(law: LinearController, missed: Array | None, sample_time: Array) -> Array:
    assert missed is not None
    return missed >= outage.patience(law.safe_after, sample_time)


def _overloaded(
    law: LinearController, state: LinearState, signals: tuple[Array, Array], proposed: Array
) -> Array:
    leaps = overload.leaps(*map(law._followed, (signals[0], state.y, signals[1])))
    return leaps & overload.absurd_move(law, proposed, state.u)


def _limited(
    law: LinearController, state: LinearState, wanted: Array
) -> tuple[Array, Array | None]:
    """The nearest input that the limits allow, and its remainder. The range overrules the rate."""
    moves, remainder = move_limits(law, state.sample_time), state.u_remainder
    if moves is not None:
        wanted, remainder = rounding.towards(wanted, state.u, remainder, moves)
    u = rounding.clip(wanted, law.u_min, law.u_max)
    return u, None if remainder is None else jnp.where(u == wanted, remainder, 0.0)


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
    names = ("u_bias", "u_min", "u_max", "rate_min", "rate_max", "u_safe")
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
    # A NaN or an overload would stay in the memory, so the setpoint stands in for it.
    settled = law._start(setpoint, setpoint, sample_time, present)
    absurd = overload.absurd_first_move(
        law, law._propose(settled, y, setpoint, sample_time)[0], present
    )
    leaps = overload.leaps(law._followed(y), jnp.zeros(()), law._followed(setpoint))
    lost = ~jnp.isfinite(law._followed(y)).all()
    y = jnp.where(lost | (leaps & absurd) | _spare_and_lost(law, y), setpoint, y)
    memory = law._start(y, setpoint, sample_time, None if u is None else present)
    transfer = None
    if may_change:
        transfer = Transfer(tuning_of(law, y.size), memory, setpoint, jnp.bool_(u is not None))
    # A law that may change must have room for what another would need.
    goes_safe = may_change or law.u_safe is not None
    has_rates = may_change or move_limits(law, sample_time) is not None
    sums = law._increment(memory, y, setpoint, sample_time) is not None
    return LinearState(
        memory,
        present,
        sample_time,
        law._usable(sample_time),
        y,
        transfer,
        fading=jnp.zeros(inputs) if goes_safe else None,
        missed=jnp.int32(0) if goes_safe or law._times_gaps() else None,
        memory_remainder=rounding.no_remainder(memory) if sums else None,
        u_remainder=rounding.no_remainder(present) if has_rates else None,
        went_safe=jnp.bool_(False) if may_change else None,
    )


@jax.jit
def _step(placed: Placed, state: LinearState, y: Array, setpoint: Array) -> Move:
    law = placed.whole()
    law._inputs(y.size)
    if y.shape != state.y.shape:
        raise ValueError(f"init was given {state.y.size} measurements, but step got {y.size}")
    state, proposed = propose(law, state, y, setpoint)
    good = jnp.isfinite(proposed).all() & ~_overloaded(law, state, (y, setpoint), proposed)
    signals, proposed, memory = screened(law, state, y, setpoint, good, law)
    return finish_step(law, state, signals, memory, proposed, proposed, good)
