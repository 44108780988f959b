"""The matching SDP, stated in cvxpy and solved by Clarabel."""

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from cvxpy import Expression

# cvxpy numbers its variables with a counter that threads share and that it does not guard.
_STATING = threading.Lock()


class Answer(NamedTuple):
    """`matrices` is empty if the solver has no point worth checking."""

    status: str
    matrices: list[np.ndarray]
    beta: float


def best_conditioned(
    hessian: Callable[..., "Expression"], sizes: tuple[int, ...], identity: np.ndarray
) -> Answer:
    """Minimise beta subject to `diag(identity) <= hessian(*matrices) <= beta diag(identity)`.

    `hessian` is linear in its symmetric matrices, which have the `sizes`.
    """
    import cvxpy as cp

    with _STATING:
        matrices = [cp.Variable((size, size), symmetric=True) for size in sizes]
        beta, H, floor = cp.Variable(), hessian(*matrices), np.diag(identity)
        problem = cp.Problem(cp.Minimize(beta), [H >> floor, H << beta * floor])
        data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
    # `problem.solve` would warn of an inaccurate answer, which the caller checks for itself.
    # Filtering that warning would change the filters of every thread.
    solution = chain.invert(chain.solve_via_data(problem, data), inverse)
    if solution.status not in cp.settings.SOLUTION_PRESENT:
        return Answer(solution.status, [], np.nan)
    problem.unpack(solution)
    return Answer(solution.status, [np.asarray(each.value) for each in matrices], solution.opt_val)
