"""One sample of a linear law: its limits, bad readings, and changes of its gains."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cstr_jax.control import outage, overload, rounding
from cstr_jax.control.bumpless import FADE, Transfer, jump_of, tuning_of
from cstr_jax.control.input_limits import move_limits, require_input_sizes
from cstr_jax.control.protocol import LinearLaw, Move
from cstr_jax.control.readings import spare_sensors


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


@partial(jax.jit, static_argnames="may_change")
def first_state(
    law: LinearLaw,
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
        _usable(law, sample_time),
        y,
        transfer,
        fading=jnp.zeros(inputs) if goes_safe else None,
        missed=jnp.int32(0) if goes_safe or law._times_gaps() else None,
        memory_remainder=rounding.no_remainder(memory) if sums else None,
        u_remainder=rounding.no_remainder(present) if has_rates else None,
        went_safe=jnp.bool_(False) if may_change else None,
    )


@jax.jit
def next_move(law: LinearLaw, state: LinearState, y: Array, setpoint: Array) -> Move:
    law._inputs(y.size)
    if y.shape != state.y.shape:
        raise ValueError(f"init was given {state.y.size} measurements, but step got {y.size}")
    state, proposed = propose(law, state, y, setpoint)
    good = jnp.isfinite(proposed).all() & ~_overloaded(law, state, (y, setpoint), proposed)
    signals, proposed, memory = screened(law, state, y, setpoint, good, law)
    return finish_step(law, state, signals, memory, proposed, proposed, good)


def propose(
    law: LinearLaw, state: LinearState, y: Array, setpoint: Array
) -> tuple[LinearState, Array]:
    """The state once `law` has taken it over, and the proposal by which to judge the sample."""
    if state.transfer is not None:
        transfer, jump = jump_of(law, state.transfer, state.y, state.sample_time)
        state = _with_jump(law, state, jump)
        state = state._replace(transfer=transfer, usable=_usable(law, state.sample_time))
    return state, _proposal(law, _resumed(law, state, y, setpoint), y, setpoint)[0]


def screened(
    law: LinearLaw, state: LinearState, y: Array, setpoint: Array, good: Array, whole: object
) -> tuple[tuple[Array, Array], Array, Array]:
    """The signals to go on with, the input before limits, and the next memory.

    `whole` has the numbers of `law` and of any controller around it.
    """
    y, setpoint = (outage.harmless(good, each, state.y, (whole, state)) for each in (y, setpoint))
    return (y, setpoint), *_proposal(law, _resumed(law, state, y, setpoint), y, setpoint)


def finish_step(
    law: LinearLaw,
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


def _proposal(law: LinearLaw, state: LinearState, y: Array, setpoint: Array) -> tuple[Array, Array]:
    proposed, memory = law._propose(state.memory, y, setpoint, state.sample_time)
    return proposed if state.fading is None else proposed + state.fading, memory


def _with_jump(law: LinearLaw, state: LinearState, jump: Array) -> LinearState:
    """The state whose proposal is higher by `jump`."""
    assert state.fading is not None
    if state.memory_remainder is None:
        (memory, left), remainder = law._absorb(state.memory, jump), None
    else:
        change, left = law._absorb(state.memory_remainder, jump)
        memory, remainder = rounding.plus(state.memory, change)
    return state._replace(memory=memory, memory_remainder=remainder, fading=state.fading + left)


def _resumed(law: LinearLaw, state: LinearState, y: Array, setpoint: Array) -> LinearState:
    """The state as a good reading finds it. From the safe input, control resumes bumplessly."""
    memory = law._resume(state.memory, y, setpoint, state.sample_time, state.missed)
    state = state._replace(memory=memory)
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


def _has_given_up(law: LinearLaw, missed: Array | None, sample_time: Array) -> Array:
    assert missed is not None and law.safe_after is not None
    return missed >= outage.patience(law.safe_after, sample_time)


def _overloaded(
    law: LinearLaw, state: LinearState, signals: tuple[Array, Array], proposed: Array
) -> Array:
    leaps = overload.leaps(*map(law._followed, (signals[0], state.y, signals[1])))
    return leaps & overload.absurd_move(law, proposed, state.u)


def _limited(law: LinearLaw, state: LinearState, wanted: Array) -> tuple[Array, Array | None]:
    """The nearest input that the limits allow, and its remainder. The range overrules the rate."""
    moves, remainder = move_limits(law, state.sample_time), state.u_remainder
    if moves is not None:
        wanted, remainder = rounding.towards(wanted, state.u, remainder, moves)
    u = rounding.clip(wanted, law.u_min, law.u_max)
    return u, None if remainder is None else jnp.where(u == wanted, remainder, 0.0)


def _spare_and_lost(law: LinearLaw, y: Array) -> Array:
    return ~jnp.isfinite(y) & spare_sensors(law, y.size)


def _usable(law: LinearLaw, sample_time: Array) -> Array:
    usable = law._fits(sample_time) & jnp.all(law.u_min <= law.u_max)
    if law.u_safe is None or law.safe_after is None:
        return usable
    return usable & jnp.isfinite(law.u_safe).all() & (law.safe_after >= 0)
