"""Controller matching: the quadratic cost for which a given gain is optimal (Zanon, Bemporad).

Solvers can report success on a wrong answer, so each is checked against its bounds and its Riccati
equation. Where Clarabel cannot cope with the units, the SDP is solved in balanced ones, and for a
very slow loop a feasible cost comes from Lyapunov's equation.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from cstr_jax.control.causes import require_stabilising
from cstr_jax.control.large_matching import bounded_real_match
from cstr_jax.control.sdp import best_conditioned
from cstr_jax.host.aliases import Numbers
from cstr_jax.host.checks import as_matrix, as_square, require_concrete

if TYPE_CHECKING:
    from cvxpy import Expression

_Matrix = TypeVar("_Matrix", np.ndarray, "Expression")
_GammaAndP = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class MatchedCost:
    """The stage cost `x'Qx + 2 u'Sx + u'Ru` and terminal cost `x'Px`, minimised by `u = -Kx`.

    Q and P are (nx, nx), S is (nu, nx), and R and Gamma are (nu, nu). Over any horizon the
    cost equals `x0'P x0 + Σ v' Gamma v` with `v = u + Kx`. The eigenvalues of `[[Q, S'], [S, R]]`
    lie between 1 and `beta`. `rescaled` says that `beta` is not the least possible: the solver
    coped only with balanced units, the loop is so slow that a closed form had to be used, or it has
    too many states for the SDP.
    """

    Q: np.ndarray
    R: np.ndarray
    S: np.ndarray
    P: np.ndarray
    Gamma: np.ndarray
    beta: float
    rescaled: bool


def match(A: Numbers, B: Numbers, K: Numbers) -> MatchedCost:
    """The best-conditioned cost whose LQR for `x' = A x + B u` is `u = -K x`, by an SDP.

    A is (nx, nx), B is (nx, nu) and K is (nu, nx). The answer is verified: it is positive
    definite, and its Riccati equation gives K back. Raises `ValueError` if K does not stabilise.
    Above 30 densely coupled states, or 64 sparse ones such as dead time, a Riccati equation takes
    the SDP's place, and `beta` is not the least.
    """
    require_concrete("match", A, B, K)
    A = as_square("A", A)
    B = as_matrix("B", B, rows=len(A))
    K = as_matrix("K", K, B.shape[1], len(A))
    require_stabilising(A, B, K)
    states, problems = len(A), []
    for units, solve, rescaled in _attempts(A, B, K):
        x_unit, u_unit = units[:states], units[states:]
        balanced = A * x_unit / x_unit[:, None], B * u_unit / x_unit[:, None]
        gain = K * x_unit / u_unit[:, None]
        try:
            Gamma, P = solve(*balanced, gain)
            H = _verified_hessian(*balanced, gain, Gamma, P)
        except _Rejected as problem:
            problems.append(str(problem))
            continue
        both = np.outer(units, units)
        # Through the inverse, the least eigenvalue keeps its digits whatever the units.
        size = np.linalg.eigvalsh(np.linalg.inv(H) * both).max()
        H, P = size * H / both, size * P / both[:states, :states]
        Q, S, R = H[:states, :states], H[states:, :states], H[states:, states:]
        beta = float(np.linalg.eigvalsh(H).max())
        return MatchedCost(Q, R, S, P, size * Gamma / both[states:, states:], beta, rescaled)
    radius = np.abs(np.linalg.eigvals(A - B @ K)).max()
    raise ValueError(
        f"matching gave no answer that passed its checks ({'; '.join(problems)}). The "
        f"slowest closed-loop pole has magnitude {radius:.9g}. Use a longer sample time, or give "
        "matched_mpc a Gamma of your own"
    )


def gamma_of(A: np.ndarray, B: np.ndarray, K: np.ndarray) -> np.ndarray:
    """`match(A, B, K).Gamma`. A design asks again for each limit and filter that it tries."""
    numbers = np.concatenate([A, B, K], axis=None, dtype=float)
    return _gamma_of(numbers.tobytes(), *B.shape).copy()


@lru_cache(maxsize=16)
def _gamma_of(numbers: bytes, states: int, inputs: int) -> np.ndarray:
    A, B, K = np.split(np.frombuffer(numbers), [states**2, states * (states + inputs)])
    return match(A.reshape(states, -1), B.reshape(states, -1), K.reshape(inputs, -1)).Gamma


class _Rejected(Exception):
    """One attempt failed; the message says how."""


def _attempts(
    A: np.ndarray, B: np.ndarray, K: np.ndarray
) -> Iterator[tuple[np.ndarray, Callable[..., _GammaAndP], bool]]:
    """Units to solve in, how to find Gamma and P in them, and whether beta changes."""
    units, ones = _balanced_units(A, B, K), np.ones(sum(B.shape))
    large = not _suits_the_sdp(A, B)
    solve = _solve_riccati if large else _solve_sdp
    # The Riccati equation copes with unlike states, but unlike inputs would distort Gamma.
    telling = units[len(A) :] if large else units
    if telling.max() <= _WIDEST_UNITS * telling.min():
        yield ones, partial(solve, identity=ones), large
        yield units, partial(solve, identity=(units / units.max()) ** 2), large
    yield units, partial(solve, identity=ones), True
    yield units, _closed_form, True


# Beyond this ratio of units, beta exceeds what the solver's tolerance can resolve.
_WIDEST_UNITS = 1e4


def _suits_the_sdp(A: np.ndarray, B: np.ndarray) -> bool:
    """Whether it ends in some tens of seconds at worst. Its time grows as the states to the 6th."""
    couplings = int(np.count_nonzero(A) + np.count_nonzero(B))
    return len(A) <= 30 or (len(A) <= 64 and len(A) ** 2 * couplings <= 10**6)


def _balanced_units(A: np.ndarray, B: np.ndarray, K: np.ndarray) -> np.ndarray:
    """Units in which each state and input is driven about as strongly as it drives the others."""
    coupling = np.abs(np.block([[A, B], [K, np.zeros((len(K), len(K)))]]))
    np.fill_diagonal(coupling, 0.0)
    units = np.ones(len(coupling))
    for _ in range(100):
        before = units.copy()
        for i in range(len(units)):
            row, column = coupling[i] * units, coupling[:, i] / units
            driven, driving = math.sqrt(row @ row) / units[i], math.sqrt(column @ column) * units[i]
            if driven and driving:
                units[i] *= math.sqrt(driven / driving)
            elif driven or driving:
                units[i] *= driven or 1 / driving
        if np.abs(units / before - 1).max() < 1e-12:
            break
    return units / np.exp(np.log(units).mean())


def _hessian(A: np.ndarray, B: np.ndarray, K: np.ndarray, Gamma: _Matrix, P: _Matrix) -> _Matrix:
    deviation, following = np.hstack([K, np.eye(len(K))]), np.hstack([A, B])
    present = np.eye(*following.shape)
    H = deviation.T @ Gamma @ deviation + present.T @ P @ present - following.T @ P @ following
    return (H + H.T) / 2


def _solve_sdp(A: np.ndarray, B: np.ndarray, K: np.ndarray, identity: np.ndarray) -> _GammaAndP:
    answer = best_conditioned(partial(_hessian, A, B, K), B.shape[::-1], identity)
    if not answer.matrices or not all(np.isfinite(each).all() for each in answer.matrices):
        raise _Rejected(f"Clarabel reports {answer.status}")
    Gamma, P = answer.matrices
    H = _hessian(A, B, K, Gamma, P)
    spectrum = np.linalg.eigvalsh(H / np.sqrt(np.outer(identity, identity)))
    if spectrum[0] < 1 - 1e-3 or spectrum[-1] > (1 + 1e-3) * answer.beta:
        raise _Rejected(
            f"eigenvalues from {spectrum[0]:.4g} to {spectrum[-1]:.4g} break its bounds"
        )
    return Gamma, P


def _solve_riccati(A: np.ndarray, B: np.ndarray, K: np.ndarray, identity: np.ndarray) -> _GammaAndP:
    try:
        with np.errstate(over="ignore", invalid="ignore"):  # the answer is checked instead
            return bounded_real_match(A, B, K, identity)
    except np.linalg.LinAlgError as error:
        raise _Rejected(str(error)) from None


def _closed_form(A: np.ndarray, B: np.ndarray, K: np.ndarray) -> _GammaAndP:
    """A feasible point: P by Lyapunov's equation, and a Gamma that its Schur complement allows."""
    from scipy.linalg import solve_discrete_lyapunov

    closed = A - B @ K
    P = solve_discrete_lyapunov(closed.T, np.eye(len(A)))
    coupling = B.T @ P @ closed
    return B.T @ P @ B + 2 * coupling @ coupling.T + np.eye(len(K)), (P + P.T) / 2


def _verified_hessian(
    A: np.ndarray, B: np.ndarray, K: np.ndarray, Gamma: np.ndarray, P: np.ndarray
) -> np.ndarray:
    from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

    H, states = _hessian(A, B, K, Gamma, P), len(A)
    Q, S, R = H[:states, :states], H[states:, :states], H[states:, states:]
    try:
        for matrix in (H, P, Gamma):
            np.linalg.cholesky(matrix)
        if _suits_the_sdp(A, B):
            X = solve_discrete_are(A, B, Q, R, s=S.T)
        else:  # The cost of following K solves the Riccati equation if it gives K back.
            following = np.vstack([np.eye(states), -K])
            X = solve_discrete_lyapunov((A - B @ K).T, following.T @ H @ following)
    except (np.linalg.LinAlgError, ValueError):
        raise _Rejected("the cost is not positive definite") from None
    error = np.abs(np.linalg.solve(R + B.T @ X @ B, S + B.T @ X @ A) - K).max()
    if not error <= 1e-6 * max(np.abs(K).max(), 1.0):
        raise _Rejected(f"its Riccati equation misses K by {error:.2g}")
    return H
