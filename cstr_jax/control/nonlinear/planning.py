"""The least departure from the law that keeps the limits, by a few Gauss-Newton steps.

Each loop here goes on only for the runs that need it, so a batch in which the law keeps the limits
costs one prediction.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from cstr_jax.compiler.float64 import Wide
from cstr_jax.control.nonlinear import rollout as future
from cstr_jax.control.nonlinear.prices import Prices, excess_of, free_departures, merit, prices_of
from cstr_jax.control.nonlinear.rollout import Outset, Plan, rollout
from cstr_jax.control.prediction import most_pivots, soft_rows
from cstr_jax.qp.definition import QP
from cstr_jax.qp.solve import solve_in_full
from cstr_jax.qp.warm_batch import Method, Sensitivity

if TYPE_CHECKING:
    from cstr_jax.control.nonlinear.nonlinear_mpc import NonlinearMPC
Tree = TypeVar("Tree")

MOST_STEPS = 5
MOST_HALVINGS, SHORTER = 5, 0.4  # tries along a step, each this much shorter than the last
SETTLED = 1e-4  # of the merit
FAR = 1e3  # spans of an input: a departure that holds it at a limit


class Planned(NamedTuple):
    """`v` is the best plan found. If the law's own future will do, it is 0 and not `needed`."""

    v: Array
    needed: Array
    ok: Array


class _Search(NamedTuple):
    plan: Plan
    steps: Array
    going: Array
    ok: Array


def best_plan(mpc: "NonlinearMPC", now: Outset, last: Array, wanted: Array) -> Planned:
    """`last` is the plan of the sample before. No work is spent unless it is `wanted`."""
    prices, none = prices_of(mpc), jnp.zeros_like(last)
    clipped = rollout(mpc, now, none)
    needed = (excess_of(now, clipped) != 0).any()
    if mpc.saturation == "anticipate":
        needed |= (clipped.v != 0).any()
    needed &= wanted

    def search() -> tuple[Array, Array]:
        free = free_departures(prices, now, clipped) if mpc.saturation == "follow" else none
        start = _best_start(mpc, prices, now, free, clipped, last)
        finite = jnp.isfinite(merit(prices, now, start, free, prices.gentle))
        first = _Search(start, jnp.int32(0), needed & finite, finite)
        end = lax.while_loop(lambda s: s.going, lambda s: _step(mpc, prices, now, free, s), first)
        return jnp.where(jnp.isfinite(end.plan.v), end.plan.v, 0.0), end.ok

    v, ok = only_if(needed, search, (none, jnp.bool_(True)))
    return Planned(v, needed, ok)


def only_if(needed: Array, work: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Under `vmap`, a `cond` would do the work even where no run needs it."""
    return lax.while_loop(
        lambda c: c[0], lambda _: (jnp.bool_(False), work()), (needed, otherwise)
    )[1]


def linearised(
    mpc: "NonlinearMPC",
    prices: Prices,
    now: Outset,
    plan: Plan,
    free: Array,
    needed: Array,
    leading: int,
) -> tuple[QP, Sensitivity, Array]:
    """The QP about `plan` in the variables `w - free`, its optimum, and whether that holds."""
    G, values = (
        future.row_slopes(mpc, now, plan, prices.unscale),
        future.limited_rows(mpc, now, plan),
    )
    lower, upper = (limit - values for limit in future.row_limits(mpc, now))
    hard = len(G) - plan.z.size
    is_hard = jnp.arange(len(G)) < hard
    # A rate limit can keep a plan out of the reserve's range, and then it may stay where it is.
    lower, upper = (
        jnp.where(is_hard, jnp.minimum(lower, 0.0), lower),
        jnp.where(is_hard, jnp.maximum(upper, 0.0), upper),
    )
    # The certificate is relative to a row's terms, and an output on its limit would have none.
    level = jnp.pad(jnp.tile(jnp.sqrt(prices.reach), mpc.horizon), (hard, 0))
    qp = QP(G, level[:, None], lower + level, upper + level, *row_prices(mpc, prices, hard))
    theta = jnp.concatenate([jnp.ones(1), (free - plan.v @ prices.scale.T).ravel()])
    method = Method(leading, soft_rows(mpc), mpc.solver, most_pivots(mpc), from_origin=True)
    return qp, *solve_in_full(method, Wide(qp, None), theta, needed)


def row_prices(mpc: "NonlinearMPC", prices: Prices, hard: int) -> tuple[Array, Array]:
    linear = jnp.concatenate([jnp.full(hard, jnp.inf), jnp.tile(prices.linear, mpc.horizon)])
    return linear, jnp.concatenate([jnp.zeros(hard), jnp.tile(prices.quadratic, mpc.horizon)])


def _best_start(
    mpc: "NonlinearMPC", prices: Prices, now: Outset, free: Array, clipped: Plan, last: Array
) -> Plan:
    """A plan that runs away is a local minimum, so the inputs are also tried at either limit.

    If all of them diverge, the best is the one that keeps the limits for the longest.
    """
    shifted = jnp.concatenate([last[1:], last[-1:]])

    def judged(plan: Plan) -> tuple[Plan, Array, Array]:
        broken = (excess_of(now, plan) != 0).any(axis=1)
        kept = jnp.where(broken, jnp.arange(mpc.horizon), mpc.horizon).min()
        return plan, merit(prices, now, plan, free, prices.gentle), kept

    def better(index: Array, best: tuple[Plan, Array, Array]) -> tuple[Plan, Array, Array]:
        held = jnp.where(index == 1, -FAR, FAR) * mpc.input_scale
        _, cost, kept = tried = judged(rollout(mpc, now, jnp.where(index == 0, shifted, held)))
        return _either((cost < best[1]) | (jnp.isinf(best[1]) & (kept > best[2])), tried, best)

    return lax.fori_loop(0, 3, better, judged(clipped))[0]


def _step(mpc: "NonlinearMPC", prices: Prices, now: Outset, free: Array, s: _Search) -> _Search:
    qp, optimum, certified = linearised(mpc, prices, now, s.plan, free, s.going, 1)
    target = (free + optimum.w.reshape(free.shape)) @ prices.unscale.T
    way, shape = target - s.plan.v, s.plan.z.shape
    # Any price above the multipliers makes this step one of descent.
    pull = jnp.abs(optimum.multiplier[-s.plan.z.size :]).reshape(shape).max(axis=0)
    most = jnp.maximum(prices.gentle, 2 * pull)
    before = merit(prices, now, s.plan, free, most)
    rows = future.limited_rows(mpc, now, s.plan) + qp.G @ (way @ prices.scale.T).ravel()
    z = rows[-s.plan.z.size :].reshape(shape)
    promised = merit(prices, now, Plan(target, s.plan.u, z), free, most)

    def attempt(last: tuple[Array, Array, Plan, Array]) -> tuple[Array, Array, Plan, Array]:
        tries, length = last[:2]
        plan = rollout(mpc, now, s.plan.v + length * way)
        return tries + 1, SHORTER * length, plan, merit(prices, now, plan, free, most)

    # Where the QP promises next to nothing, no shorter step will gain more.
    promises = promised < (1 - SETTLED) * before
    allowed = jnp.where(s.going & certified, jnp.where(promises, MOST_HALVINGS, 1), 0)
    tries, _, plan, after = lax.while_loop(
        lambda last: (last[0] < allowed) & ~(last[3] < before),
        attempt,
        (jnp.int32(0), jnp.ones(()), s.plan, before),
    )
    gains = after < before
    # A row that was to be on its limit, and is inside it, shows in no merit.
    missed = jnp.abs(optimum.multiplier) @ jnp.abs(future.limited_rows(mpc, now, plan) - rows)
    as_promised = (tries == 1) & (jnp.abs(after - promised) + missed <= SETTLED * after)
    going = gains & promises & ~as_promised & (s.steps + 1 < MOST_STEPS)
    return _Search(_either(gains, plan, s.plan), s.steps + 1, going, certified)


def _either(first: Array, one: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)
