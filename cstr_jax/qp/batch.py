"""Solve a batch of QPs one after another in one kernel, so that each costs only its own pivots.

Plain `vmap` would run every lane for as long as the slowest.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from cstr_jax.backend.kernel import as_one_kernel
from cstr_jax.backend.precision import Wide
from cstr_jax.qp import basis as bases
from cstr_jax.qp.active_set import iterate, most_violated
from cstr_jax.qp.certificate import is_optimal
from cstr_jax.qp.guess import start_from
from cstr_jax.qp.loops import at, largest, put, repeat
from cstr_jax.qp.working_set import Iterate, Rows, at_origin, metric, refine


class Request(NamedTuple):
    leading: int  # how many of the first variables the caller wants
    max_pivots: int
    with_sensitivity: bool


class Sensitivity(NamedTuple):
    """What the derivative of the leading variables needs: the optimum and its adjoints."""

    w: Array
    multiplier: Array
    adjoint: Array  # (leading, variables + rows): unit vectors less their part in the working set


class Solution(NamedTuple):
    leading: Array  # zero where not `certified`
    certified: Array
    sensitivity: Sensitivity | None


@cache
def batch_solver(request: Request) -> Callable[[Wide, Array, Array | None], Solution]:
    """`solve(qp, thetas, guesses)`, with one row of `thetas` and of `guesses` for each QP."""

    @custom_vmap
    def solve(qp: Wide, thetas: Array, guesses: Array | None) -> Solution:
        with jax.enable_x64():
            return _solve_in_float64(request, qp, thetas, guesses)

    @solve.def_vmap
    def solve_mapped(size: int, mapped: Any, *args: Any) -> tuple[Solution, Any]:
        def spread(leaf: Array, is_mapped: bool) -> Array:
            return leaf if is_mapped else jnp.broadcast_to(leaf, (size, *leaf.shape))

        qp, *lanes = jax.tree.map(spread, list(args), list(mapped))
        if any(jax.tree.leaves(mapped[0])):
            solution = lax.map(lambda args: solve(*args), (qp, *lanes))
        else:
            merged = solve(args[0], *jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), lanes))
            shape = lanes[0].shape[:2]
            solution = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), merged)
        return solution, jax.tree.map(lambda _: True, solution)

    return solve


@partial(jax.jit, static_argnums=0)
def _solve_in_float64(request: Request, qp: Wide, thetas: Array, guesses: Array | None) -> Solution:
    rows = Rows.of(qp.join())
    return as_one_kernel(partial(_solve_all, request))(rows, rows.qp.F.T, thetas, guesses)


def _solve_all(
    request: Request, rows: Rows, to_offset: Array, thetas: Array, guesses: Array | None
) -> Solution:
    count, (row_count, variables) = thetas.shape[0], rows.qp.G.shape

    def solve_lane(lane: Array, carry: tuple[Solution, Array]) -> tuple[Solution, Array]:
        offset = at(thetas, lane).astype(jnp.float64) @ to_offset

        def constrained(_: Array, carry: tuple[Solution, Array]) -> tuple[Solution, Array]:
            solutions, scratch = carry
            point = at_origin(rows, scratch)
            values = offset
            if guesses is not None:
                point = start_from(rows, offset, point, at(guesses, lane).astype(jnp.float64))
                values = offset + point.w @ rows.columns
            entering = most_violated(rows, offset, point, values)
            point = iterate(rows, offset, point, entering, request.max_pivots)
            point, certified = _certify(rows, offset, point)
            found = _solution(request, rows, point, certified)
            store = partial(_store, lane)
            return jax.tree.map(store, solutions, found), point.basis.vectors

        # Feasibility is the whole certificate of w = 0, which `solutions` holds already.
        inside = (rows.qp.lower <= offset) & (offset <= rows.qp.upper) & jnp.isfinite(offset)
        return repeat(largest(jnp.where(inside, 0.0, 1.0)) > 0, constrained, carry)

    def for_every_lane(leaf: Array) -> Array:
        dtype = thetas.dtype if leaf.dtype == jnp.float64 else leaf.dtype
        return jnp.broadcast_to(leaf.astype(dtype), (count, *leaf.shape))

    scratch = jnp.zeros((row_count + 1, variables + row_count))
    unconstrained = _solution(request, rows, at_origin(rows, scratch), jnp.bool_(True))
    return repeat(count, solve_lane, (jax.tree.map(for_every_lane, unconstrained), scratch))[0]


def _store(lane: Array, batch: Array, value: Array) -> Array:
    return put(batch, lane, value.astype(batch.dtype))


def _certify(rows: Rows, offset: Array, point: Iterate) -> tuple[Iterate, Array]:
    """Check the KKT conditions after removing the rounding that the pivots left."""
    point = refine(rows, offset, point)
    point = point._replace(multiplier=jnp.clip(point.multiplier, point.low, point.high))
    return point, is_optimal(rows, offset, point.w, point.multiplier)


def _solution(request: Request, rows: Rows, point: Iterate, certified: Array) -> Solution:
    def if_certified(values: Array) -> Array:
        return jnp.where(certified, values, 0.0)

    sensitivity = None
    if request.with_sensitivity:
        weights = metric(rows, point)
        units = jnp.eye(request.leading, weights.shape[0])
        adjoint = lax.map(lambda unit: bases.project_out(point.basis, weights, unit), units)
        sensitivity = Sensitivity(*map(if_certified, (point.w, point.multiplier, adjoint)))
    return Solution(if_certified(point.w[: request.leading]), certified, sensitivity)
