"""The solver's entry point, and the derivative of the exact solution.

In kernels, the solver is `native`. Without them, and for a step from Python, it is `warm_batch`.
Either way, an answer must pass the KKT check on the QP's own data: to a relative 1e-12 from the
table of working sets, and 1e-9 from the active-set method. qpax only guesses the set, since its own
answer and flag are unreliable under stiff penalties.
"""

from functools import partial
from typing import NoReturn, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.compiler.boundary import own_code
from cstr_jax.compiler.float64 import Wide
from cstr_jax.compiler.kernels import why_no_kernels
from cstr_jax.qp.definition import QP, compliance, finite_part, with_plan
from cstr_jax.qp.in_kernels import solve_in_a_kernel
from cstr_jax.qp.interior_point import guess_multipliers
from cstr_jax.qp.warm_batch import Method, Sensitivity, Solution, solve_by_xla

SOLVERS = ("active_set", "qpax")
_Given = tuple[Wide, Array, Array | None]
_Tree = TypeVar("_Tree")
_Found = tuple[Array, Array, Array]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_leading(method: Method, qp: Wide, theta: Array, needed: Array | None = None) -> _Found:
    """The optimum's leading variables, whether it is certified, and the watched rows' `sides`.

    An answer that fails the KKT check is returned as zeros. Where `needed` is False, the caller
    knows that `w = 0` is feasible, and no work is spent on rows that rounding puts outside.
    """
    return _solve(method, qp, theta, needed)[:3]


@solve_leading.defjvp
@own_code
def _solve_leading_jvp(method: Method, primals: _Given, tangents: _Given) -> tuple[_Found, _Found]:
    qp, theta = first_order_only(primals[:2])
    solution = _solve(method._replace(with_sensitivity=True), qp, theta, primals[2])
    assert solution.sensitivity is not None
    residual = partial(_weighted_residual, solution.sensitivity, qp.value)
    _, tangent = jax.jvp(residual, (qp.value, theta), (tangents[0].value, tangents[1]))
    of_a_flag = cast(Array, np.zeros((), jax.dtypes.float0))
    return solution[:3], (tangent, of_a_flag, jnp.zeros_like(solution.sides))


def solve_in_full(
    method: Method, qp: Wide, theta: Array, needed: Array
) -> tuple[Sensitivity, Array]:
    """The whole optimum with the leading variables' adjoints, and whether it is certified."""
    solution = _solve(method._replace(with_sensitivity=True), qp, theta, needed)
    assert solution.sensitivity is not None
    return solution.sensitivity, solution.certified


def _solve(method: Method, qp: Wide, theta: Array, needed: Array | None) -> Solution:
    if method.solver == "qpax":
        guess = guess_multipliers(with_plan(qp.value, theta), theta, method.soft_rows)
        return solve_by_xla(method, qp, theta, guess, needed)
    if method.in_kernels and why_no_kernels() is None:
        return solve_in_a_kernel(method, qp, theta, needed)
    return solve_by_xla(method, qp, theta, None, needed)


def _weighted_residual(optimum: Sensitivity, fixed: QP, qp: QP, theta: Array) -> Array:
    """The KKT residuals, weighted by the adjoints so that their derivative is the solution's."""
    w, multiplier, adjoint = optimum
    free, held = adjoint[:, : w.shape[0]], adjoint[:, w.shape[0] :]
    sign = jnp.sign(multiplier)
    beyond = jnp.abs(multiplier) >= fixed.linear
    past_kink = jnp.where(beyond, multiplier - sign * finite_part(fixed.linear), 0.0)
    kink = jnp.where(beyond, sign * finite_part(qp.linear), 0.0)
    limit = jnp.where(multiplier > 0, finite_part(qp.upper), finite_part(qp.lower))
    theta, plan = jnp.split(theta, [qp.F.shape[1]])
    # One product with G, so that reverse mode adds to its derivative only once.
    products = qp.G @ jnp.vstack([w + plan if plan.size else w, free]).T
    row_residual = products[:, 0] + qp.F @ theta - limit - compliance(qp) * past_kink
    return held @ row_residual - multiplier @ products[:, 1:] - kink @ (fixed.G @ free.T)


@jax.custom_jvp
def first_order_only(tree: _Tree) -> _Tree:
    return tree


@first_order_only.defjvp
def _refuse_second_order(primals: object, tangents: object) -> NoReturn:
    raise TypeError(
        "the MPC's move has first derivatives only; take differences of the gradient instead"
    )
