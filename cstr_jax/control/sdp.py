"""The matching SDP, in the conic form that Clarabel takes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Answer(NamedTuple):
    status: str
    matrices: list[np.ndarray]
    beta: float

    @property
    def found(self) -> bool:
        """Whether there is a point worth checking."""
        return self.status in ("Solved", "AlmostSolved", "MaxIterations", "MaxTime")


def best_conditioned(
    hessian: Callable[..., np.ndarray], sizes: tuple[int, ...], identity: np.ndarray
) -> Answer:
    """Minimise beta subject to `diag(identity) <= hessian(*matrices) <= beta diag(identity)`.

    `hessian` is linear in its symmetric matrices, which have the `sizes`.
    """
    import clarabel
    from scipy import sparse

    ends = np.cumsum([size * (size + 1) // 2 for size in sizes])

    def matrices(entries: np.ndarray) -> list[np.ndarray]:
        return list(map(_symmetric, np.split(entries, ends[:-1]), sizes))

    units = (np.eye(1, ends[-1], k)[0] for k in range(ends[-1]))
    H = sparse.csc_array(np.column_stack([_packed(hessian(*matrices(unit))) for unit in units]))
    floor = _packed(np.diag(identity))
    # The variables are beta and then the entries. Clarabel keeps `b - A x` in the cones.
    A = sparse.block_array([[None, -H], [sparse.csc_array(-floor[:, None]), H]], format="csc")
    b, count = np.concatenate([-floor, 0 * floor]), A.shape[1]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.PSDTriangleConeT(len(identity))] * 2
    cost = sparse.csc_array((count, count)), np.eye(1, count)[0]
    solution = clarabel.DefaultSolver(*cost, A, b, cones, settings).solve()
    x = np.array(solution.x)
    return Answer(str(solution.status), matrices(x[1:]), float(x[0]))


def _symmetric(entries: np.ndarray, size: int) -> np.ndarray:
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size)] = entries
    return matrix + np.triu(matrix, 1).T


def _packed(matrix: np.ndarray) -> np.ndarray:
    """One triangle, scaled so that inner products are those of the whole matrices."""
    rows, columns = np.tril_indices(len(matrix))
    return matrix[rows, columns] * np.where(rows == columns, 1.0, np.sqrt(2))
