"""The nonlinear MPC from sample to sample: estimate, plan, move."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cstr_jax.compiler.boundary import own_code
from cstr_jax.compiler.kernels import accelerated
from cstr_jax.control import outage, overload, readings
from cstr_jax.control.law_step import LinearState, finish_step, propose, screened
from cstr_jax.control.nonlinear.extended_filter import Belief
from cstr_jax.control.nonlinear.plan_slopes import first_departure
from cstr_jax.control.nonlinear.plant_model import value_and_slopes
from cstr_jax.control.nonlinear.rollout import Outset
from cstr_jax.control.preview import Ahead, future
from cstr_jax.control.protocol import Move
from cstr_jax.control.rounding import clip

if TYPE_CHECKING:
    from cstr_jax.control.nonlinear.nonlinear_mpc import NonlinearMPC


class NonlinearState(NamedTuple):
    law: LinearState
    prior: Belief
    unread: Array  # whether no reading has corrected the start yet
    history: Array
    plan: Array  # the last sample's departures from the law
    sample: Array  # counted from `init`


@jax.jit
@own_code
def first_state(mpc: "NonlinearMPC", law: LinearState, measured: Array | None) -> NonlinearState:
    model = mpc.model
    if measured is not None and model.measured is not None:
        measured = jnp.where(readings.is_good(measured), measured, model.measured.values)
    prior, history = mpc.estimator.first(model), model.first_history(law.u, measured)
    plan = jnp.zeros((mpc.horizon, model.u.size))
    return NonlinearState(_checked(mpc, law), prior, jnp.bool_(True), history, plan, jnp.int32(0))


@jax.jit
@own_code
def step_in_a_kernel(mpc: "NonlinearMPC", *arguments: object) -> Move:
    """For a step that is no part of a simulation, where XLA would dispatch every operation."""
    return accelerated(next_move)(mpc, *arguments)


@jax.jit
@own_code
def next_move(
    mpc: "NonlinearMPC",
    state: NonlinearState,
    y: Array,
    setpoint: Array,
    measured: Array | None,
    ahead: Ahead | None,
) -> Move:
    model, law, estimator = mpc.model, mpc.controller, mpc.estimator
    t, inputs, told = state.sample * model.sample_time, model.u.size, jnp.bool_(True)
    if measured is not None:
        told = readings.is_good(measured).all()
        measured = jnp.where(readings.is_good(measured), measured, state.history[0, inputs:])
    history = model.shifted(state.history, measured)
    expected, slopes = value_and_slopes(
        lambda mean: estimator.signals(model, t, mean, history), state.prior.mean
    )
    lost = readings.lost_spares(law, y)
    y = jnp.where(lost, jnp.where(readings.is_good(expected), expected, 0.0)[: y.size], y)

    # The law acts on the measurement. The estimate serves only the prediction.
    running, proposed = propose(law, state.law, y, setpoint)
    running = running if running.transfer is None else _checked(mpc, running)
    known, foreseen = future(mpc, ahead, state.sample, setpoint, measured)

    def corrected(y: Array, read: Array) -> Belief:
        surprise = y - expected[: y.size]
        return estimator.corrected(model, state.prior, slopes, surprise, read, state.unread)

    z = (expected + slopes @ (corrected(y, ~lost).mean - state.prior.mean))[y.size :]
    limits = known.next_limits()
    absurd = overload.absurd_move(law, proposed, running.u) | overload.absurd_output(z, *limits)
    overloaded = overload.leaps(y, running.y, setpoint) & absurd
    good, trusted = (jnp.isfinite(each).all() & ~overloaded for each in (proposed, y))
    belief = corrected(outage.harmless(trusted, y, running.y, (mpc, state)), trusted & ~lost)
    belief = estimator.within_the_model(model, t, belief, state.prior, history)
    (y, setpoint), proposed, memory = screened(law, running, y, setpoint, good, (mpc, state))

    # A new limit on the input overrules its rate limit, or the two could contradict.
    previous = clip(running.u, law.u_min, law.u_max)
    now = Outset(t, belief.mean, history, memory, proposed, previous, setpoint, known)
    last = _with_rows(lax.stop_gradient(state.plan), mpc.horizon)
    if mpc.saturation == "follow" and mpc.z_min is None and mpc.z_max is None:
        wanted, plan, solved = proposed, state.plan, jnp.bool_(True)
    else:
        departure, (plan, _, solved) = first_departure(mpc, now, last, good)
        wanted, plan = proposed + departure, _with_rows(plan, len(state.plan))
    move = finish_step(law, running, (y, setpoint), memory, proposed, wanted, good)

    history = model.moved(history, move.u)
    prior = estimator.predicted(model, t, belief, history)
    # An estimate that has diverged starts again.
    sound = readings.is_good(prior.mean).all() & readings.is_good(prior.covariance).all()
    prior = jax.tree.map(lambda a, b: jnp.where(sound, a, b), prior, estimator.first(model))
    unread, sample = ~sound | (state.unread & ~trusted), outage.one_more(state.sample)
    ok = move.ok & solved & sound & told & foreseen & ~lost.any()
    return Move(move.u, NonlinearState(move.state, prior, unread, history, plan, sample), ok)


def _with_rows(plan: Array, count: int) -> Array:
    """The horizon may have changed, while a `scan` needs the state's shapes to stay."""
    return jnp.concatenate([plan[:count], plan[-1:].repeat(max(count - len(plan), 0), axis=0)])


def _checked(mpc: "NonlinearMPC", law: LinearState) -> LinearState:
    on_time = jnp.abs(law.sample_time - mpc.model.sample_time) <= 1e-6 * mpc.model.sample_time
    return law._replace(usable=law.usable & on_time)
