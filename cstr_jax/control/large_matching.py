"""Matching without the SDP, in a time that grows as the cube of the states and not the sixth power.

Let G lead from a departure `v = u + Kx` to `(x, u)` in closed loop. By the bounded real lemma,
some P makes the cost's Hessian at least I exactly when `Gamma ⪰ G* G` at every frequency. So Gamma
comes from a frequency response, and P from a Riccati equation.

Gamma is `c (I + K K')⁻¹`, with c 2% above the least that this allows.
"""

import numpy as np

from cstr_jax.control.frequency import FrequencyResponse, resolving_angles, summits

# The Riccati equation has no stabilising solution at the least Gamma itself.
_CLEARANCE = 1.02
_MOST_DOUBLINGS = 60


def bounded_real_match(
    A: np.ndarray, B: np.ndarray, K: np.ndarray, identity: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gamma and P whose Hessian is at least `diag(identity)`. May raise `LinAlgError`."""
    closed, (states, inputs) = A - B @ K, B.shape
    C = np.sqrt(identity)[:, None] * np.vstack([np.eye(states), -K])
    D = np.sqrt(identity)[:, None] * np.eye(states + inputs, inputs, k=-states)
    # Gamma's own term in the Hessian then has equal eigenvalues, which is what the SDP favours.
    deviation = np.hstack([K, np.eye(inputs)]) / np.sqrt(identity)
    root = np.linalg.cholesky(deviation @ deviation.T)
    B, D = B @ root, D @ root
    size = _CLEARANCE * _peak_power(FrequencyResponse(closed, B, C, D))
    spare = size * np.eye(inputs) - D.T @ D
    worst = np.linalg.solve(spare, D.T @ C)
    P = _doubling(closed + B @ worst, -B @ np.linalg.solve(spare, B.T), C.T @ (C + D @ worst))
    inverse = np.linalg.inv(root)
    return size * inverse.T @ inverse, P


def _peak_power(response: FrequencyResponse) -> float:
    """The square of the largest singular value at any frequency."""

    def power(angles: np.ndarray) -> np.ndarray:
        parts = map(response, np.array_split(angles, 1 + len(angles) // 256))
        return np.concatenate([np.linalg.eigvalsh(G.conj().swapaxes(1, 2) @ G) for G in parts])

    angles = resolving_angles(response.poles)
    coarse = power(angles)[:, -1]
    return float(power(summits(angles, coarse, coarse.max())).max(initial=coarse.max()))


def _doubling(A: np.ndarray, G: np.ndarray, P: np.ndarray) -> np.ndarray:
    """Solve `X = P + A'X (I + GX)⁻¹ A`, doubling the horizon at each step.

    SciPy's solver takes many times as long, since it reorders a pencil of twice the size.
    """
    for _ in range(_MOST_DOUBLINGS):
        ahead, spread = np.hsplit(np.linalg.solve(np.eye(len(A)) + G @ P, np.hstack([A, G])), 2)
        gained = A.T @ P @ ahead
        A, G, P = A @ ahead, G + A @ spread @ A.T, P + (gained + gained.T) / 2
        if not np.isfinite(P).all():
            break
        if (np.abs(np.diag(gained)) <= 1e-15 * np.diag(P)).all():
            return (P + P.T) / 2
    raise np.linalg.LinAlgError("the Riccati equation did not converge")
