"""The MPC from sample to sample: its state, and a QP that follows changes of its numbers."""

import zlib
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cstr_jax.compiler.boundary import own_code
from cstr_jax.compiler.float64 import Wide, evaluate_wide
from cstr_jax.compiler.kernels import by_xla
from cstr_jax.compiler.programs import run_briefly
from cstr_jax.control import outage, overload, readings
from cstr_jax.control.by_hand import with_fixed
from cstr_jax.control.clipped import free_plan
from cstr_jax.control.law_step import LinearState, finish_step, propose, screened
from cstr_jax.control.prediction import (
    Situation,
    ample_pivots,
    first_rate_rows,
    limits_vary,
    most_pivots,
    predictive_qp,
    qp_shape,
    situation_size,
    soft_rows,
    with_output_limits,
)
from cstr_jax.control.preview import Ahead, future, has_schedule
from cstr_jax.control.protocol import Move
from cstr_jax.host.aliases import Leaf
from cstr_jax.host.arrays import as_session
from cstr_jax.host.record import OncePerRecord
from cstr_jax.qp.certificate import TOLERANCE
from cstr_jax.qp.solve import Method, solve_leading

if TYPE_CHECKING:
    from cstr_jax.control.mpc import MPC
_MOST_ROUNDING = 1e-2  # in a move, as a share of the input's span
_UNKNOWN_SPAN = 1e4  # generous, since an input that rests at 0 says nothing of its units


class Problem(NamedTuple):
    qp: Wide
    unscale: Array  # zero if Gamma is not positive definite
    scale: Array  # its inverse


class MPCState(NamedTuple):
    law: LinearState
    prior: Array
    problem: Problem
    built_from: Array | None  # the MPC's numbers; None where they cannot change
    measured: Array | None = None  # the history of the measured disturbances
    sample: Array | None = None  # counted from `init`, if an output limit is a schedule


# The law's state, the prior, the history, the sample and `ok`.
_Changes = tuple[LinearState, Array, Array | None, Array | None, Array | bool]


def first_state(
    mpc: "MPC", law: LinearState, y: Leaf, measured: Leaf | None, built: Problem | None = None
) -> MPCState:
    problem, numbers = _problem_and_numbers(mpc) if built is None else (built, None)
    law, prior, history = _at_the_start(mpc, problem, law, y, measured)
    sample = jnp.int32(0) if has_schedule(mpc) else None
    return MPCState(law, prior, problem, None if law.transfer is None else numbers, history, sample)


def built_ahead(mpc: "MPC") -> Problem:
    """For loops in which `mpc` never changes. They then compile, and run, without building it."""
    return jax.device_get(run_briefly(_build, mpc))


@jax.jit
@own_code
def _problem_and_numbers(mpc: "MPC") -> tuple[Problem, Array]:
    return _build(mpc), _numbers(mpc)


@jax.jit
@own_code
def _at_the_start(
    mpc: "MPC", problem: Problem, law: LinearState, y: Array, measured: Array | None
) -> tuple[LinearState, Array, Array | None]:
    model = mpc.model
    history = readings.first_history(model, measured)
    effects = readings.effects_of(mpc, history)
    y = jnp.where(readings.lost_spares(mpc.controller, y), model.y + effects.y, law.y)
    prior = mpc.estimator.start(y - model.y - effects.y, law.u - model.u, effects.state)
    return _checked(mpc, problem, law), prior, history


def move_in_a_trace(mpc: "MPC", state: MPCState, *signals: Leaf | Ahead | None) -> Move:
    move = _traced_move(mpc, state, *signals)
    if state.built_from is not None:
        return move
    # The very same arrays, so that a `scan` sees that they are constants.
    return move._replace(state=move.state._replace(problem=state.problem))


@jax.jit
@own_code
def _traced_move(
    mpc: "MPC",
    state: MPCState,
    y: Array,
    setpoint: Array,
    measured: Array | None,
    ahead: Ahead | None,
) -> Move:
    """The next state has the shapes of this one, as a `scan` needs."""
    problem = state.problem
    if state.built_from is not None:
        problem, state = _follow_changes(mpc, state)
    return _next_move(mpc, problem, state, y, setpoint, measured, ahead)


def move_by_hand(mpc: "MPC", state: MPCState, *signals: Leaf | Ahead | None) -> Move:
    """The QP is built once for each MPC, and neither passed in with the state nor copied out."""
    step, numbers = _by_hand(mpc)
    law, prior, problem, built_from, history, sample = state
    if np.asarray(built_from).tobytes() != numbers:  # another MPC left this state
        problem, built_from = _built_now(mpc)
    law, prior, history, sample, ok = step(law, prior, history, sample, *signals)
    return Move(law.u, MPCState(law, prior, problem, built_from, history, sample), ok)


@OncePerRecord
def _by_hand(mpc: "MPC") -> tuple[Callable[..., _Changes], bytes]:
    problem, numbers = _built_now(mpc)
    step = with_fixed(_changes, (mpc, problem), one_kernel=mpc.solver == "active_set")
    return step, np.asarray(numbers).tobytes()


def _built_now(mpc: "MPC") -> tuple[Problem, Array]:
    with jax.debug_infs(False):  # the QP's bounds may be infinite
        return _problem_and_numbers(as_session(mpc))


def _changes(
    fixed: tuple["MPC", Problem],
    law: LinearState,
    prior: Array,
    history: Array | None,
    sample: Array | None,
    y: Array,
    setpoint: Array,
    measured: Array | None,
    ahead: Ahead | None,
) -> _Changes:
    mpc, problem = fixed
    state = MPCState(law, prior, problem, None, history, sample)
    # All of this step is one function of XLA's, which cannot call a kernel.
    _, state, ok = _next_move(mpc, problem, state, y, setpoint, measured, ahead, in_kernels=False)
    return state.law, state.prior, state.measured, state.sample, ok


def _next_move(
    mpc: "MPC",
    problem: Problem,
    state: MPCState,
    y: Array,
    setpoint: Array,
    measured: Array | None,
    ahead: Ahead | None,
    in_kernels: bool = True,
) -> Move:
    model, law = mpc.model, mpc.controller
    history, told = readings.next_history(model, state.measured, measured)
    effects = readings.effects_of(mpc, history)
    # Where each sample gives the whole state, nothing is worth carrying through an outage.
    coasts = mpc.estimator.process_cov is not None or readings.spare_sensors(law, y.size).any()
    if coasts:
        expected = mpc.estimator.C @ state.prior
        state = state._replace(prior=overload.unless_run_away(state.prior, expected, y, setpoint))
    y, sensed = readings.with_lost_spares_replaced(mpc, y, state.prior, effects)
    # The law acts on the measurement. The estimate serves only the prediction.
    running, proposed = propose(law, state.law, y, setpoint)
    previous = running.u
    if running.transfer is not None:  # the MPC may have changed
        running = _checked(mpc, problem, running)
        # A new limit on the input overrules its rate limit, or the two could contradict.
        previous = jnp.where(previous > law.u_max, law.u_max, previous)
        previous = jnp.where(previous < law.u_min, law.u_min, previous)

    estimate = mpc.estimator.correct(state.prior, y - model.y - effects.y)
    at_rest = None if model.measured is None else model.measured.values
    present = None if history is None or at_rest is None else at_rest + history[0]
    known, foreseen = future(mpc, ahead, state.sample, setpoint, present)
    absurd = overload.absurd_move(law, proposed, running.u) | overload.absurd_output(
        model.z + mpc.estimator.Cz @ estimate + effects.z, *known.next_limits()
    )
    overloaded = overload.leaps(y, running.y, setpoint) & absurd
    good, trusted = (jnp.isfinite(each).all() & ~overloaded for each in (proposed, estimate))
    if coasts:
        reading = outage.harmless(good | trusted, y, running.y, (mpc, state))
        estimate = mpc.estimator.correct(state.prior, reading - model.y - effects.y)
    else:  # a state that is read has no filter gain to protect
        estimate = outage.harmless(good | trusted, estimate, state.prior, (mpc, state))
    (y, setpoint), proposed, memory = screened(law, running, y, setpoint, good, (mpc, state))
    now = Situation(
        estimate, memory, proposed - model.u, previous - model.u, setpoint - model.y, history
    )
    if known.setpoint is not None:
        now = now._replace(setpoints=known.setpoint - model.y)
    if known.measured is not None and at_rest is not None:
        now = now._replace(forecast=known.measured - at_rest)
    if limits_vary(mpc):
        problem = problem._replace(qp=with_output_limits(mpc, problem.qp, known))
    wanted, solved = _best_move(mpc, problem, now, running, proposed, in_kernels)
    move = finish_step(law, running, (y, setpoint), memory, proposed, wanted, good)
    estimate = jnp.where(trusted, estimate, state.prior if coasts else 0.0)
    prior = mpc.estimator.predict(estimate, move.u - model.u) + effects.state
    state = state._replace(law=move.state, prior=prior, measured=history)
    if state.sample is not None:
        state = state._replace(sample=outage.one_more(state.sample))
    return Move(move.u, state, move.ok & solved & told & sensed & foreseen)


def _best_move(
    mpc: "MPC",
    problem: Problem,
    now: Situation,
    state: LinearState,
    proposed: Array,
    in_kernels: bool,
) -> tuple[Array, Array]:
    """The proposal plus the best departure from it, or none if that cannot be trusted."""
    u = state.u
    watched = range(0) if state.u_remainder is None else first_rate_rows(mpc)
    pivots = (most_pivots(mpc), most_pivots(mpc) < ample_pivots(mpc))
    method = Method(u.size, soft_rows(mpc), mpc.solver, *pivots, watched, in_kernels=in_kernels)
    if mpc.saturation == "follow":
        w, certified, sides = _from_the_clipped_law(method, problem, now.flat())
    else:
        w, certified, sides = solve_leading(method, problem.qp, now.flat(), None)
    departure = problem.unscale @ w
    # A huge departure cancels a huge proposal, and the move that is left is rounding.
    most = _MOST_ROUNDING / max(float(jnp.finfo(u.dtype).eps), TOLERANCE)
    scale = overload.input_scale(mpc.controller, _UNKNOWN_SPAN + jnp.abs(u))
    precise = (jnp.abs(departure) <= most * scale).all()
    wanted = proposed + jnp.where(precise, departure, 0.0)
    if watched:  # float32 can round a move at the rate limit away, so the limit is left to find it
        wanted = jnp.where(precise & (sides != 0), jnp.where(sides > 0, jnp.inf, -jnp.inf), wanted)
    return wanted, certified & precise


def _from_the_clipped_law(
    method: Method, problem: Problem, theta: Array
) -> tuple[Array, Array, Array]:
    """Where no output limit is in reach, there is no departure: the law clips its own move."""
    if not method.soft_rows:
        return jnp.zeros(method.leading), jnp.bool_(True), jnp.zeros(len(method.watched))
    plan, needed = free_plan(problem.qp.value, theta, problem.scale, method.soft_rows)
    theta = jnp.concatenate([theta, plan.ravel()])
    change, certified, sides = solve_leading(method, problem.qp, theta, needed)
    return jnp.where(needed & certified, plan[0] + change, 0.0), certified, sides


@by_xla
def _build(mpc: "MPC") -> Problem:
    model, y = mpc.model, jnp.asarray(mpc.model.y)
    root = jnp.linalg.cholesky(2 * mpc.Gamma)
    unscale = jnp.triu(jnp.linalg.inv(root).T)
    memory = mpc.controller._start(y, y, jnp.asarray(model.sample_time), None)
    qp = evaluate_wide(predictive_qp, mpc, unscale, jnp.zeros(memory.shape))
    definite = jnp.isfinite(unscale).all()
    return Problem(qp, jnp.where(definite, unscale, 0.0), jnp.where(definite, root.T, 0.0))


def _checked(mpc: "MPC", problem: Problem, law: LinearState) -> LinearState:
    on_time = jnp.abs(law.sample_time - mpc.model.sample_time) <= 1e-6 * mpc.model.sample_time
    return law._replace(usable=law.usable & on_time & (problem.unscale[0, 0] > 0))


def _numbers(mpc: "MPC") -> Array:
    """All that the QP depends on, as one vector. The sizes tell which limits are absent."""
    leaves = jax.tree.leaves(mpc, is_leaf=lambda node: node is None)
    sizes = [mpc.horizon, zlib.crc32(repr(mpc.preview).encode()) % 2**20]
    sizes += [0 if leaf is None else jnp.size(leaf) for leaf in leaves]
    values = (jnp.zeros(1) if leaf is None else jnp.ravel(leaf) for leaf in leaves)
    return lax.stop_gradient(jnp.concatenate([jnp.array(sizes, float), *values]))


def _follow_changes(mpc: "MPC", state: MPCState) -> tuple[Problem, MPCState]:
    """The problem for the MPC as it is, and the state that keeps it for the next step."""
    numbers, kept = _numbers(mpc), state.built_from
    assert kept is not None
    built, now = state.problem.qp.value, (qp_shape(mpc), situation_size(mpc, state.law.memory))
    if numbers.shape != kept.shape or now != (built.G.shape, built.F.shape[1]):
        return _build(mpc), state
    problem = _rebuilt_if((numbers != kept).any(), mpc, lax.stop_gradient(state.problem))
    return problem, state._replace(problem=lax.stop_gradient(problem), built_from=numbers)


@jax.custom_jvp
def _rebuilt_if(changed: Array, mpc: "MPC", kept: Problem) -> Problem:
    # Under `vmap` a `cond` would build at every step. The barrier keeps the work in the loop.
    def rebuild(carry: tuple[Array, Problem]) -> tuple[Array, Problem]:
        return jnp.bool_(False), _build(lax.optimization_barrier((carry[0], mpc))[1])

    return lax.while_loop(lambda carry: carry[0], rebuild, (changed, kept))[1]


@_rebuilt_if.defjvp
@own_code
def _rebuilt_if_jvp(
    primals: tuple[Array, "MPC", Problem], tangents: tuple[Array, "MPC", Problem]
) -> tuple[Problem, Problem]:
    """The derivative belongs to the present numbers, even where they equal the kept ones."""
    built = jax.jvp(_build, (primals[1],), (tangents[1],))
    # Under `vmap`, JAX expects all results to be mapped that the loop's are.
    return jax.tree.map(lambda leaf: jnp.where(primals[0], leaf, leaf), built)
