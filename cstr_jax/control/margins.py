"""Classical stability margins of a linear controller on a linear model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cstr_jax.control.feedback_form import Law, law_matrices, stable_feedback
from cstr_jax.control.frequency import FrequencyResponse, resolving_angles, summits
from cstr_jax.control.law import LinearController
from cstr_jax.host.checks import require_concrete, require_type
from cstr_jax.model.linearization import LinearModel

_POLISHING_ROUNDS = 5
# A smaller factor on the gain is an integrator's 0, and rounding.
_LEAST_FACTOR = 1e-6
# For the disk margin.
_BALANCING_ROUNDS = 30
_MOST_REFINEMENTS = 12


@dataclass(frozen=True, eq=False)
class Margins:
    """Margins at each input, with the other loops closed, as (nu,), and at all inputs at once.

    Attributes:
        gain, gain_reduction: the factors, above and below 1, by which that input's gain can
            change before the loop is unstable.
        phase: in degrees.
        delay: the extra dead time that the loop survives, in time units.
        peak_sensitivity: the inverse of the Nyquist curve's least distance from -1.
        at: the name of the operating point, where these are the worst of several.
        together_gain, together_phase: the disk margin, or None for one loop. Every input's gain
            can change at once, each in its own way, by up to this factor or its inverse; or
            every input's phase by up to this many degrees.
    """

    gain: np.ndarray
    gain_reduction: np.ndarray
    phase: np.ndarray
    delay: np.ndarray
    peak_sensitivity: np.ndarray
    at: str = ""
    together_gain: float | None = None
    together_phase: float | None = None

    @property
    def thin(self) -> bool:
        """Whether a peak sensitivity exceeds 2. Up to 2, margins are at least 2 and 29 degrees."""
        return bool((self.peak_sensitivity > 2).any())


def stability_margins(model: LinearModel, controller: LinearController) -> Margins:
    """The margins of a PI or PID on `model`, limits aside. Raises if the loop is unstable."""
    require_type("model", model, LinearModel)
    require_type("controller", controller, LinearController, " such as a PI")
    require_concrete("stability_margins", model, controller)
    response, angles, T = _complementary(model, law_matrices(model, controller), _telling_angles)
    loops = (_one_loop(angles, column, float(model.sample_time)) for column in T.T)
    gain, reduction, phase, delay, peak = map(np.array, zip(*loops, strict=True))
    together = _disk_margin(response, angles) if T.shape[1] > 1 else (None, None)
    return Margins(gain, reduction, phase, delay, peak, "", *together)


def exact_peak(model: LinearModel, law: Law) -> float:
    """The highest of the margins' peak sensitivities, without the work for the other margins."""
    return float(np.abs(1 - _complementary(model, law, _peak_angles)[2]).max())


def _complementary(
    model: LinearModel, law: Law, wanted: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> tuple[FrequencyResponse, np.ndarray, np.ndarray]:
    """The complementary sensitivity, angles that close in on those `wanted`, and its diagonal."""
    # The change is in the plant, so the controller's anti-windup does not see it.
    A, B, K = stable_feedback(model, law._replace(B_v=0 * law.B_v))
    # T = L / (1 + L) has only the closed loop's poles, so it is smooth even where L is infinite.
    response = FrequencyResponse(A - B @ K, B, K)
    angles = resolving_angles(response.poles, np.linalg.eigvals(A))
    T = np.diagonal(response(angles), axis1=1, axis2=2)
    for _ in range(_POLISHING_ROUNDS):
        closer = np.concatenate([wanted(angles, column) for column in T.T])
        T = np.vstack([T, np.diagonal(response(closer), axis1=1, axis2=2)])
        angles, order = np.unique(np.concatenate([angles, closer]), return_index=True)
        T = T[order]
    return response, angles, T


def _peak_angles(angles: np.ndarray, T: np.ndarray) -> np.ndarray:
    sensitivity = np.abs(1 - T)
    return summits(angles, sensitivity, sensitivity.max())


def _telling_angles(angles: np.ndarray, T: np.ndarray) -> np.ndarray:
    """Better guesses at the peak, at each crossing, and at each near miss, which may hide two."""
    found = [_peak_angles(angles, T)]
    for values in (T.imag, T.real - 0.5):
        found.append(_where_zero(values, angles))
        for side in (values, -values):
            tops = summits(angles, side, 0.0)
            found.append(tops[np.interp(tops, angles, side) < 0])
    return np.concatenate(found)


def _where_zero(values: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`other`, interpolated to where `values` changes sign."""
    i = np.flatnonzero((values[:-1] < 0) != (values[1:] < 0))
    return other[i] + values[i] / (values[i] - values[i + 1]) * (other[i + 1] - other[i])


def _one_loop(angles: np.ndarray, T: np.ndarray, sample_time: float) -> tuple[float, ...]:
    # L is real where T is, as it always is at rest and at half the sampling rate.
    on_axis = np.concatenate([_where_zero(T.imag, T), T[[0, -1]]]).real
    factors = 1 - 1 / on_axis[np.abs(on_axis) > np.finfo(float).eps]
    # |L| = 1 where T is as far from 0 as from 1.
    crossings, crossovers = (_where_zero(T.real - 0.5, other) for other in (T, angles))
    lags = np.angle(crossings / (crossings - 1))
    with np.errstate(divide="ignore"):  # no delay upsets a crossing at rest
        delays = lags % (2 * np.pi) / crossovers
    return (
        factors[factors > 1].min(initial=np.inf),
        factors[(factors > _LEAST_FACTOR) & (factors < 1)].max(initial=0.0),
        np.degrees(np.abs(lags).min(initial=np.inf)),
        delays.min(initial=np.inf) * sample_time,
        np.abs(1 - T).max(),
    )


def _disk_margin(response: FrequencyResponse, angles: np.ndarray) -> tuple[float, float]:
    """The balanced disk margin's gain factor and degrees, from the complementary sensitivity.

    It rests on the scaled upper bound of the structured singular value, so it is exact for up
    to three inputs, and errs on the safe side for more. See Seiler, Packard and Gahinet,
    "An introduction to disk margins" (2020).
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
