"""Solve a batch of QPs that differ only in their parameter, in one kernel.

Plain `vmap` would run every lane for as long as the slowest. Here the lanes for which `w = 0`
is feasible cost one matrix product. The rest are sorted by which rows they violate and solved in
turn, each starting from the working set and basis of the one before: that is usually right, or
a pivot or two away. If its answer fails the certificate, a lane is solved again from the origin.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import DTypeLike

from cstr_jax.compiler.boundary import own_code
from cstr_jax.compiler.float64 import Wide
from cstr_jax.compiler.xla_loops import as_one_kernel
from cstr_jax.qp import basis as bases
from cstr_jax.qp.active_set import from_multipliers, iterate, restart
from cstr_jax.qp.certificate import is_optimal
from cstr_jax.qp.definition import with_plan
from cstr_jax.qp.vectors import at, put, repeat
from cstr_jax.qp.working_set import Iterate, Rows, at_origin, metric, refine


class Method(NamedTuple):
    leading: int  # how many of the first variables are wanted
    soft_rows: int  # how many of the last rows may be soft
    solver: str
    max_pivots: int
    from_origin: bool  # each QP, so that whether its pivots suffice does not depend on the others
    watched: range = range(0)  # the rows of which to say at which limit they are held
    with_sensitivity: bool = False
    in_kernels: bool = True  # wherever there are any


class Sensitivity(NamedTuple):
    """What the derivative of the leading variables needs: the optimum and its adjoints."""

    w: Array
    multiplier: Array
    adjoint: Array  # (leading, variables + rows): unit vectors less their part in the working set


class Solution(NamedTuple):
    leading: Array  # zero where not `certified`
    certified: Array
    sides: Array  # 1 for a row that its upper limit holds, -1 for its lower, and otherwise 0
    sensitivity: Sensitivity | None


def solve_by_xla(
    method: Method, qp: Wide, theta: Array, guess: Array | None, needed: Array | None
) -> Solution:
    """One QP. Under `vmap`, the lanes make one batch."""
    qp = Wide(*(None if part is None else with_plan(part, theta) for part in qp))
    lanes = jax.tree.map(lambda leaf: leaf[None], (theta, guess, needed))
    return jax.tree.map(lambda leaf: leaf[0], _batch_solver(method)(qp, *lanes))


@cache
def _batch_solver(method: Method) -> Callable[[Wide, Array, Array | None, Array | None], Solution]:
    """`solve(qp, thetas, guesses, needed)`, where all but `qp` have a row for each QP."""

    @custom_vmap
    @own_code
    def solve(qp: Wide, thetas: Array, guesses: Array | None, needed: Array | None) -> Solution:
        with jax.enable_x64():
            return _solve_in_float64(method, qp, thetas, guesses, needed)

    @solve.def_vmap
    def solve_mapped(
        size: int, mapped: list[object], qp: Wide, *lanes: Array | None
    ) -> tuple[Solution, object]:
        def spread(leaf: Array, is_mapped: bool) -> Array:
            return leaf if is_mapped else jnp.broadcast_to(leaf, (size, *leaf.shape))

        each, *rows = jax.tree.map(spread, [qp, *lanes], list(mapped))
        if any(jax.tree.leaves(mapped[0])):
            solution = lax.map(lambda args: solve(*args), (each, *rows))
        else:
            merged = solve(qp, *jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), rows))
            shape = rows[0].shape[:2]
            solution = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), merged)
        return solution, jax.tree.map(lambda _: True, solution)

    return solve


@partial(jax.jit, static_argnums=0)
def _solve_in_float64(
    method: Method, qp: Wide, thetas: Array, guesses: Array | None, needed: Array | None
) -> Solution:
    if not len(thetas):
        one = jax.tree.map(
            lambda rows: jnp.zeros((1, *rows.shape[1:]), rows.dtype), (thetas, guesses, needed)
        )
        return jax.tree.map(lambda rows: rows[:0], _solve_in_float64(method, qp, *one))
    wide = qp.join()
    offsets = thetas.astype(jnp.float64) @ wide.F.T
    inside = (wide.lower <= offsets) & (offsets <= wide.upper) & jnp.isfinite(offsets)
    if needed is not None:
        inside |= ~needed[:, None]

    def solve(order: Array, count: Array) -> Solution:
        in_turn = as_one_kernel(partial(_solve_in_turn, method, thetas.dtype))
        rows = Rows.of(qp.join()._replace(F=jnp.zeros(0)))  # the offsets have all that F says
        return in_turn(rows, offsets, order, count, guesses)

    if len(thetas) > 1 or method.with_sensitivity:
        return solve(*_queue(inside, offsets > wide.upper))
    # For one QP, laying out the rows would take longer than the rest of a step within the limits.
    leading, sides = (
        jnp.zeros((1, n), thetas.dtype) for n in (method.leading, len(method.watched))
    )
    return lax.cond(
        inside.all(),
        lambda: Solution(leading, jnp.ones(1, bool), sides, None),
        lambda: solve(jnp.zeros(1, jnp.int32), jnp.int32(1)),
    )


def _queue(inside: Array, above: Array) -> tuple[Array, Array]:
    """The lanes in the order in which to solve them, and how many of them violate a row."""
    # The violated rows as the digits of a number, so that like patterns sort together.
    rows = inside.shape[1]
    digits = 2.0 ** (-jnp.arange(rows) * min(1, 50 / rows))
    pattern = jnp.where(inside, 0.0, jnp.where(above, 1.0, 1.001)) @ digits
    # Each lane's number replaces its pattern's last bits, since one key sorts much faster than two.
    mask = 2 ** len(pattern).bit_length() - 1
    rank = -(lax.bitcast_convert_type(pattern, jnp.int64) & ~mask)
    order = (lax.sort(rank | lax.iota(jnp.int64, len(rank))) & mask).astype(jnp.int32)
    return order, (pattern > 0).sum(dtype=jnp.int32)


def _solve_in_turn(
    method: Method,
    dtype: DTypeLike,
    rows: Rows,
    offsets: Array,
    order: Array,
    count: Array,
    guesses: Array | None,
) -> Solution:
    def solve_lane(turn: Array, carry: tuple[Solution, Iterate]) -> tuple[Solution, Iterate]:
        solutions, point = carry
        lane = at(order, turn)
        offset = at(offsets, lane)
        if guesses is not None or method.from_origin:
            point = at_origin(rows, point.basis.vectors)
        if guesses is not None:
            point = from_multipliers(rows, offset, point, at(guesses, lane).astype(jnp.float64))
        point, certified = _solve_one(rows, offset, point, method.max_pivots)
        found = _solution(method, rows, point, certified)
        return jax.tree.map(partial(_store, lane), solutions, found), point

    def for_every_lane(leaf: Array) -> Array:
        leaf = leaf.astype(dtype if leaf.dtype == jnp.float64 else leaf.dtype)
        return jnp.broadcast_to(leaf, (len(order), *leaf.shape))

    # Feasibility is the whole certificate of w = 0, which the other lanes keep.
    origin = at_origin(rows, bases.empty(*rows.qp.G.shape[::-1]))
    unconstrained = _solution(method, rows, origin, jnp.bool_(True))
    return repeat(count, solve_lane, (jax.tree.map(for_every_lane, unconstrained), origin))[0]


@partial(jax.jit, static_argnums=3, inline=True)  # so that batches of all sizes share its trace
@partial(jax.jit, static_argnums=3)  # so that it is traced once, for batches of all sizes
def _solve_one(rows: Rows, offset: Array, start: Iterate, max_pivots: int) -> tuple[Iterate, Array]:
    """Try from `start`, then from the origin. After two failures the point is the origin."""

    def attempt(carry: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        point, _, attempts = carry
        point = iterate(rows, offset, restart(rows, offset, point), max_pivots)
        point = repeat(point.pivots > 0, lambda _, point: refine(rows, offset, point), point)
        multiplier = jnp.minimum(jnp.maximum(point.multiplier, point.low), point.high)
        point = point._replace(multiplier=multiplier, pivots=jnp.int32(0))
        certified = is_optimal(rows, offset, point.w, multiplier)
        point = repeat(~certified, lambda _, point: at_origin(rows, point.basis.vectors), point)
        return point, certified, attempts + 1

    first = (start, jnp.bool_(False), jnp.int32(0))
    return lax.while_loop(lambda carry: ~carry[1] & (carry[2] < 2), attempt, first)[:2]


def _store(lane: Array, batch: Array, value: Array) -> Array:
    return put(batch, lane, value.astype(batch.dtype))


def _solution(method: Method, rows: Rows, point: Iterate, certified: Array) -> Solution:
    def if_certified(values: Array) -> Array:
        return jnp.where(certified, values, 0.0)

    sensitivity = None
    if method.with_sensitivity:
        weights = metric(rows, point)
        units = jnp.eye(method.leading, weights.shape[0])
        adjoint = lax.map(lambda unit: bases.project_out(point.basis, weights, unit)[0], units)
        sensitivity = Sensitivity(*map(if_certified, (point.w, point.multiplier, adjoint)))
    sides = if_certified(jnp.sign(point.multiplier[method.watched.start : method.watched.stop]))
    return Solution(if_certified(point.w[: method.leading]), certified, sides, sensitivity)
