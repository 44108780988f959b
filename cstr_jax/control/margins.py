"""Classical stability margins of a linear controller on a linear model."""

from dataclasses import dataclass

import numpy as np

from cstr_jax.backend.checks import require_concrete, require_type
from cstr_jax.control.linear import LinearController
from cstr_jax.control.loop import as_state_feedback, law_matrices
from cstr_jax.control.matching import require_stabilising
from cstr_jax.model.linear import LinearModel

_ANGLES = np.unique(np.concatenate([np.geomspace(1e-6, 3, 3000), np.linspace(0.1, np.pi, 1500)]))


@dataclass(frozen=True, eq=False)
class Margins:
    """Margins at each input, with the other loops closed; every field is (nu,).

    Attributes:
        gain, gain_reduction: the factors, above and below 1, by which that input's gain can
            change before the loop is unstable.
        phase: in degrees.
        delay: the extra dead time that the loop survives, in time units.
        peak_sensitivity: the inverse of the Nyquist curve's least distance from -1.
    """

    gain: np.ndarray
    gain_reduction: np.ndarray
    phase: np.ndarray
    delay: np.ndarray
    peak_sensitivity: np.ndarray

    @property
    def thin(self) -> bool:
        """Whether a peak sensitivity exceeds 2. Up to 2, margins are at least 2 and 29 degrees."""
        return bool((self.peak_sensitivity > 2).any())


def stability_margins(model: LinearModel, controller: LinearController) -> Margins:
    """The margins of a PI or PID on `model`, limits aside. Raises if the loop is unstable."""
    require_type("model", model, LinearModel)
    require_type("controller", controller, LinearController, " such as a PI")
    require_concrete("stability_margins", model, controller)
    law = law_matrices(model, controller)
    # The change is in the plant, so the controller's anti-windup does not see it.
    A, B, K = as_state_feedback(model.A, model.B, model.C, law._replace(B_v=0 * law.B_v))
    require_stabilising(A, B, K)
    closed, identity = A - B @ K, np.eye(len(A))
    sensitivity = np.array(
        [1 - np.diag(K @ np.linalg.solve(z * identity - closed, B)) for z in np.exp(1j * _ANGLES)]
    )
    loops = (_one_loop(column, float(model.sample_time)) for column in sensitivity.T)
    return Margins(*map(np.array, zip(*loops, strict=True)))


def _one_loop(sensitivity: np.ndarray, sample_time: float) -> tuple[float, ...]:
    loop = 1 / sensitivity - 1

    def where_zero(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        i = np.flatnonzero(values[:-1] * values[1:] < 0)
        share = values[i] / (values[i] - values[i + 1])
        return loop[i] + share * np.diff(loop)[i], _ANGLES[i] + share * np.diff(_ANGLES)[i]

    # The curve always meets the real axis at half the sampling rate, and at 0 if it is finite.
    at_rest = loop[:1] if abs(loop[0].imag) < 1e-2 * abs(loop[0]) < 1e4 else loop[:0]
    on_axis = np.concatenate([where_zero(loop.imag)[0], loop[-1:], at_rest]).real
    factors = -1 / on_axis[on_axis < 0]
    crossings, angles = where_zero(np.abs(loop) - 1)
    lags = np.angle(-crossings)
    return (
        factors[factors > 1].min(initial=np.inf),
        factors[factors < 1].max(initial=0.0),
        np.degrees(np.abs(lags).min(initial=np.inf)),
        (lags % (2 * np.pi) / angles).min(initial=np.inf) * sample_time,
        np.abs(sensitivity).max(),
    )
