"""The matching SDP, stated in cvxpy and solved by Clarabel."""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from cvxpy import Expression, Parameter, Problem, Variable

# Up to this many rows, cvxpy takes longer to compile a problem than Clarabel to solve it.
_MOST_ROWS_OF_A_TEMPLATE = 10
_LOCK = threading.Lock()  # threads share the templates, and the counter that names variables


class Answer(NamedTuple):
    """`matrices` is empty if the solver has no point worth checking."""

    status: str
    matrices: list[np.ndarray]
    beta: float


class _Statement(NamedTuple):
    problem: "Problem"
    matrices: list["Variable"]


def best_conditioned(
    hessian: Callable[..., "Expression"], sizes: tuple[int, ...], identity: np.ndarray
) -> Answer:
    """Minimise beta subject to `diag(identity) <= hessian(*matrices) <= beta diag(identity)`.

    `hessian` is linear in its symmetric matrices, which have the `sizes`. It takes arrays too.
    """
    import cvxpy as cp

    state = _from_a_template if len(identity) <= _MOST_ROWS_OF_A_TEMPLATE else _stated
    with _LOCK:
        problem, matrices = state(hessian, sizes, np.diag(identity))
        data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
        data["A"] = data["A"].copy()
    data["A"].eliminate_zeros()  # a template stores them, which would hide the sparsity
    # `problem.solve` would warn of an inaccurate answer, which the caller checks for itself.
    # Filtering that warning would change the filters of every thread.
    solved = chain.solve_via_data(problem, data)
    with _LOCK:
        solution = chain.invert(solved, inverse)
        if solution.status not in cp.settings.SOLUTION_PRESENT:
            return Answer(solution.status, [], np.nan)
        problem.unpack(solution)
        return Answer(solution.status, [np.array(m.value) for m in matrices], solution.opt_val)


def _stated(
    hessian: Callable[..., "Expression"], sizes: tuple[int, ...], floor: "np.ndarray | Parameter"
) -> _Statement:
    import cvxpy as cp

    matrices = [cp.Variable((size, size), symmetric=True) for size in sizes]
    beta, H = cp.Variable(), hessian(*matrices)
    return _Statement(cp.Problem(cp.Minimize(beta), [H >> floor, H << beta * floor]), matrices)


def _from_a_template(
    hessian: Callable[..., "Expression"], sizes: tuple[int, ...], floor: np.ndarray
) -> _Statement:
    """The same problem, as new numbers in one that is compiled already."""
    statement, slopes, least = _template(sizes, len(floor))
    columns = []
    for which, size in enumerate(sizes):
        for row, column in zip(*np.triu_indices(size), strict=True):
            unit = [np.zeros((each, each)) for each in sizes]
            unit[which][row, column] = unit[which][column, row] = 1.0
            columns.append(np.asarray(hessian(*unit)).ravel())
    slopes.value = np.column_stack(columns)
    least.value = floor
    return statement


@lru_cache(maxsize=32)
def _template(sizes: tuple[int, ...], rows: int) -> tuple[_Statement, "Parameter", "Parameter"]:
    """Its parameters are the Hessian's slopes in each free entry of the matrices, and the floor."""
    import cvxpy as cp

    slopes = cp.Parameter((rows**2, sum(size * (size + 1) // 2 for size in sizes)))
    floor = cp.Parameter((rows, rows))

    def hessian(*matrices: "Variable") -> "Expression":
        entries = cp.hstack([matrix[np.triu_indices(matrix.shape[0])] for matrix in matrices])
        return cp.reshape(slopes @ entries, (rows, rows), "C")

    return _stated(hessian, sizes, floor), slopes, floor
