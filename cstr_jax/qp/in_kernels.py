"""One QP as an operation for kernels. Under `vmap`, each lane has its own parameter."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from cstr_jax.compiler.float64 import Wide
from cstr_jax.compiler.kernels import call_routine
from cstr_jax.compiler.routine_call import Routine
from cstr_jax.qp.definition import QP
from cstr_jax.qp.native.lanes import solve_lanes
from cstr_jax.qp.native.workspace import QP_PARTS, Sizes, words_needed
from cstr_jax.qp.warm_batch import Method, Sensitivity, Solution, solve_by_xla

_SIZES = tuple(Sizes.__annotations__)


def in_order(**sizes: int) -> tuple[int, ...]:
    """As the routine reads them. Those that are left out are 0."""
    return tuple(int(sizes.get(name, 0)) for name in _SIZES)


def solve_in_a_kernel(method: Method, qp: Wide, theta: Array, needed: Array | None) -> Solution:
    (rows, variables), parameters = qp.value.G.shape, qp.value.F.shape[1]
    leading, watched = method.leading, method.watched
    adjoints = leading * method.with_sensitivity
    entry, words = words_needed(variables, rows, parameters, adjoints)
    sizes = in_order(
        variables=variables,
        rows=rows,
        parameters=parameters,
        theta=theta.size,
        leading=leading,
        max_pivots=method.max_pivots,
        from_origin=method.from_origin,
        first_watched=watched.start,
        watched=len(watched),
        adjoints=adjoints,
        has_remainder=qp.remainder is not None,
        largest_entry=entry,
        words=words,
    )
    shapes = ((1 + leading + len(watched),), (1 + adjoints, variables + rows))
    routine = Routine(solve_lanes, sizes, words, shapes[: 1 + bool(adjoints)], _by_xla)
    flag = jnp.asarray(True if needed is None else needed, theta.dtype)
    answer, *more = call_routine(routine, [*jax.tree.leaves(qp), theta, flag])
    sensitivity = None
    if more:
        sensitivity = Sensitivity(more[0][0, :variables], more[0][0, variables:], more[0][1:])
    return Solution(answer[1 : 1 + leading], answer[0] != 0, answer[1 + leading :], sensitivity)


def _by_xla(routine: Routine, operands: Sequence[Array]) -> list[Array]:
    *parts, theta, needed = operands
    sizes = dict(zip(_SIZES, routine.constants, strict=True))
    pivots, first = (sizes["max_pivots"], bool(sizes["from_origin"])), sizes["first_watched"]
    watched = range(first, first + sizes["watched"])
    method = Method(sizes["leading"], 0, "active_set", *pivots, watched, sizes["adjoints"] > 0)
    qp = Wide(QP(*parts[:QP_PARTS]), QP(*parts[QP_PARTS:]) if parts[QP_PARTS:] else None)
    found = solve_by_xla(method, qp, theta, None, needed != 0)
    results = [
        jnp.concatenate([found.certified[None].astype(theta.dtype), found.leading, found.sides])
    ]
    if found.sensitivity is not None:
        w, multiplier, adjoint = found.sensitivity
        results.append(jnp.vstack([jnp.concatenate([w, multiplier]), adjoint]))
    return results
