"""The margin for independent changes in all inputs at once: the balanced disk margin.

See Seiler, Packard and Gahinet, "An introduction to disk margins" (2020).
"""

import numpy as np

from cstr_jax.control.frequency import FrequencyResponse, summits

_BALANCING_ROUNDS = 30
_MOST_REFINEMENTS = 12


def disk_margin(response: FrequencyResponse, angles: np.ndarray) -> tuple[float, float]:
    """The gain factor and the degrees, from the complementary sensitivity at the inputs.

    It rests on the scaled upper bound of the structured singular value, so it is exact for up
    to three inputs, and errs on the safe side for more.
    """
    sizes = _structured_sizes(response(angles))
    closer = np.append(summits(angles, sizes, sizes.max()), angles[sizes.argmax()])
    radius = 0.5 / max(sizes.max(), _structured_sizes(response(closer)).max())
    gain = (1 + radius) / (1 - radius) if radius < 1 else np.inf
    return float(gain), float(np.degrees(2 * np.arctan(radius)))


def _structured_sizes(T: np.ndarray) -> np.ndarray:
    """For each angle, the norm of `S - I/2` under a diagonal scaling, the best one at the top."""
    from scipy.optimize import minimize

    inputs = T.shape[-1]
    M = _balanced(np.eye(inputs) / 2 - T)
    sizes = np.linalg.norm(M, 2, axis=(1, 2))
    refined = np.full(len(M), inputs == 2)  # for two inputs, balancing is the best scaling

    def norm(logs: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        return np.linalg.norm(matrices * np.exp(logs[:, None] - logs), 2, axis=(-2, -1))

    for _ in range(_MOST_REFINEMENTS):
        top = sizes.argmax()
        if refined[top]:
            break
        best = minimize(norm, np.zeros(inputs), (M[top],), bounds=[(-20, 20)] * inputs)
        near = sizes > best.fun
        sizes[near], refined[top] = np.minimum(sizes[near], norm(best.x, M[near])), True
    return sizes


def _balanced(M: np.ndarray) -> np.ndarray:
    """Osborne's scaling, which takes the inputs' units out of each matrix."""
    coupling = 1 - np.eye(M.shape[-1])
    for _ in range(_BALANCING_ROUNDS):
        for i, others in enumerate(coupling):
            row, column = (np.abs(part) ** 2 @ others + 1e-30 for part in (M[:, i], M[:, :, i]))
            factor = (column / row)[:, None] ** 0.25
            M[:, i] *= factor
            M[:, :, i] /= factor
    return M
