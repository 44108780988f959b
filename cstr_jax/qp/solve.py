"""The solver's entry point, and the derivative of the exact solution."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.compiler.boundary import own_code
from cstr_jax.compiler.float64 import Wide
from cstr_jax.qp.definition import QP, compliance, finite_part
from cstr_jax.qp.interior_point import guess_multipliers
from cstr_jax.qp.warm_batch import Request, Sensitivity, Solution, batch_solver

SOLVERS = ("active_set", "qpax")


class Method(NamedTuple):
    leading: int  # how many of the first variables are wanted
    soft_rows: int  # how many of the last rows may be soft
    solver: str
    max_pivots: int
    watched: range = range(0)  # the rows of which to say at which limit they are held


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_leading(
    method: Method, qp: Wide, theta: Array, needed: Array | None = None
) -> tuple[Array, Array, Array]:
    """The optimum's leading variables, whether it is certified, and the watched rows' `sides`.

    An answer that fails the KKT check is returned as zeros. Where `needed` is False, the caller
    knows that `w = 0` is feasible, and no work is spent on rows that rounding puts outside.
    """
    return _solve(method, qp, theta, needed, with_sensitivity=False)[:3]


@solve_leading.defjvp
@own_code
def _solve_leading_jvp(method: Method, primals: Any, tangents: Any) -> tuple[Any, Any]:
    qp, theta = _first_order_only(primals[:2])
    solution = _solve(method, qp, theta, primals[2], with_sensitivity=True)
    assert solution.sensitivity is not None
    residual = partial(_weighted_residual, solution.sensitivity, qp.value)
    _, tangent = jax.jvp(residual, (qp.value, theta), (tangents[0].value, tangents[1]))
    return solution[:3], (tangent, np.zeros((), jax.dtypes.float0), jnp.zeros_like(solution.sides))


def _solve(
    method: Method, qp: Wide, theta: Array, needed: Array | None, with_sensitivity: bool
) -> Solution:
    guess = None
    if method.solver == "qpax":
        guess = guess_multipliers(qp.value, theta, method.soft_rows)[None]
    solve = batch_solver(
        Request(method.leading, method.max_pivots, with_sensitivity, method.watched)
    )
    lanes = (theta[None], guess, None if needed is None else needed[None])
    return jax.tree.map(lambda leaf: leaf[0], solve(qp, *lanes))


def _weighted_residual(optimum: Sensitivity, fixed: QP, qp: QP, theta: Array) -> Array:
    """The KKT residuals, weighted by the adjoints so that their derivative is the solution's."""
    w, multiplier, adjoint = optimum
    free, held = adjoint[:, : w.shape[0]], adjoint[:, w.shape[0] :]
    sign = jnp.sign(multiplier)
    beyond = jnp.abs(multiplier) >= fixed.linear
    past_kink = jnp.where(beyond, multiplier - sign * finite_part(fixed.linear), 0.0)
    kink = jnp.where(beyond, sign * finite_part(qp.linear), 0.0)
    limit = jnp.where(multiplier > 0, finite_part(qp.upper), finite_part(qp.lower))
    gradient = multiplier @ qp.G + kink @ fixed.G
    row_residual = qp.G @ w + qp.F @ theta - limit - compliance(qp) * past_kink
    return held @ row_residual - free @ gradient


@jax.custom_jvp
def _first_order_only(tree: Any) -> Any:
    return tree


@_first_order_only.defjvp
def _refuse_second_order(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "the MPC's move has first derivatives only; take differences of the gradient instead"
    )
