"""Estimate a linear model's state, and a constant disturbance, from its measurements."""

from itertools import accumulate, repeat
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.control.causes import flat_measurement
from cstr_jax.host.aliases import Leaf, Numbers
from cstr_jax.host.checks import covariance_matrix, is_traced, one_of, require_concrete
from cstr_jax.host.record import OncePerRecord
from cstr_jax.host.warning import warn
from cstr_jax.model.linearization import LinearModel
from cstr_jax.model.scaling import describe_pole, pseudo_inverse, rank, unreachable_pole

# By default, one sample's change of a disturbance moves the measurements by this many standard
# deviations of their noise, once it has had `_RESPONSE_SAMPLES` past any delay to act.
_DISTURBANCE_SIZE = 0.5
_RESPONSE_SAMPLES = 20
_MOST_STALL = 2.5e-3  # of an estimate, by which float32 may leave it short


class Estimator(NamedTuple):
    """The model extended by constant disturbances, and the gain that corrects its state.

    All in deviations from the model's operating point. The estimate is
    `prior + gain (dy - C prior)`, and the next prior is `A estimate + B du + offset`.
    """

    A: Leaf
    B: Leaf
    C: Leaf
    Cz: Leaf
    offset: Leaf
    gain: Leaf
    at_rest: Leaf  # from (B du + offset, dy) to the state that rests with them
    process_cov: Leaf | None  # None where the state is read from the measurement
    measurement_cov: Leaf | None

    def start(self, dy: Leaf, du: Array, drive: Array | float = 0.0) -> Array:
        return jnp.matmul(self.at_rest, jnp.concatenate([self.B @ du + self.offset + drive, dy]))

    def correct(self, prior: Array, dy: Array) -> Array:
        return prior + self.gain @ (dy - self.C @ prior)

    def predict(self, estimate: Array, du: Array) -> Array:
        return self.A @ estimate + self.B @ du + self.offset


def design_estimator(
    model: LinearModel, kind: str, has_spares: bool = False, **covariances: Numbers | None
) -> Estimator:
    """Read the state from the measurement where that is possible, unless a filter is asked for."""
    one_of("estimator", kind, ("auto", "kalman"))
    (outputs, states), traced = model.C.shape, is_traced(model.C)
    readable = outputs >= states if traced else rank(model.C) == states
    # Spare sensors that can disagree need a filter, to weigh their noise and learn their offsets.
    if has_spares and outputs > states and not is_traced(model):
        readable = False
    if kind == "auto" and readable and all(value is None for value in covariances.values()):
        gain = jnp.linalg.pinv(model.C) if traced else pseudo_inverse(model.C)
        at_rest = gain @ np.eye(outputs, states + outputs, k=states)
        return Estimator(
            model.A, model.B, model.C, model.Cz, model.offset, gain, at_rest, None, None
        )
    require_concrete("the design of a Kalman filter", model, covariances)
    estimator = _kalman_filter(model, **covariances)
    if not jax.config.read("jax_enable_x64") and (cause := why_too_slow_for_float32(estimator)):
        warn(
            f"single precision cannot serve this MPC: {cause}. Use a longer sample time, a larger "
            "disturbance_cov or process_cov, or jax_enable_x64"
        )
    return estimator


def why_too_slow_for_float32(estimator: Estimator) -> str:
    """Empty, unless the estimate stalls because a sample's change is below its last digit."""
    A = np.asarray(estimator.A, float)
    decay = 1 - np.abs(np.linalg.eigvals(A - A @ estimator.gain @ estimator.C)).max()
    if decay * _MOST_STALL >= 2.0**-24:
        return ""
    return (
        f"its estimator takes {1 / max(decay, 1e-16):.2g} samples to settle, so rounding can stall "
        f"the estimate {min(2.0**-24 / max(decay, 1e-16), 1):.1%} short of its value"
    )


def _kalman_filter(
    model: LinearModel,
    process_cov: Numbers | None,
    measurement_cov: Numbers | None,
    disturbance_cov: Numbers | None,
) -> Estimator:
    outputs, states = model.C.shape
    A, C, Cz, at_rest, reach = _extended(model)
    B, offset = np.pad(model.B, ((0, outputs), (0, 0))), np.pad(model.offset, (0, outputs))
    process = model.process_cov
    if process_cov is not None:
        process = covariance_matrix("process_cov", process_cov, states)
    noise = model.measurement_cov
    if measurement_cov is not None:
        noise = covariance_matrix("measurement_cov", measurement_cov, outputs)

    variance = np.diag(noise + model.C @ process @ model.C.T)
    # With no noise at all, only the measurements' relative sizes matter.
    spread = np.where(variance > 0, np.sqrt(np.abs(variance)), 1e-2 * reach.max(axis=1))
    noise = noise + np.diag(np.where(variance > 0, 1e-6 * (np.diag(noise) == 0), 1.0) * spread**2)
    if disturbance_cov is None:
        disturbance_cov = (_DISTURBANCE_SIZE / (reach / spread[:, None]).max(axis=0)) ** 2
    process = np.pad(process, (0, outputs))
    process[states:, states:] = covariance_matrix("disturbance_cov", disturbance_cov, outputs)

    gain = _steady_gain(A, C, process, noise)
    return Estimator(A, B, C, Cz, offset, gain, at_rest, process, noise)


@OncePerRecord
def _extended(model: LinearModel) -> tuple[np.ndarray, ...]:
    """The estimator's A, C, Cz and `at_rest`, and how far each disturbance moves each measurement.

    They are the same for any covariances, of which a design tries many.
    """
    states = len(model.A)
    if (pole := unreachable_pole(model.A.T, model.C.T)) is not None:
        if cause := flat_measurement(model):
            raise ValueError(f"{cause}. As it is, nothing shows the pole at {describe_pole(pole)}")
        raise ValueError(
            f"the model is not detectable: its pole at {describe_pole(pole)} does not decay and "
            "shows in no measurement. Add a measurement that sees it, or remove that state"
        )
    A, C, Cz = _with_disturbances(model)
    # Unstable growth is discounted, or it would make any disturbance look large.
    tamed = A / np.abs(np.linalg.eigvals(A)).max()
    responses = accumulate(repeat(tamed, _RESPONSE_SAMPLES + states - 1), np.matmul, initial=C)
    reach = np.max([np.abs(response[:, states:]) for response in responses], axis=0)
    return A, C, Cz, pseudo_inverse(np.vstack([np.eye(len(A)) - A, C])), reach


def _with_disturbances(model: LinearModel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One detectable constant for each measurement: at the inputs first, then at the outputs.

    Inputs come first because they suit integrating plants, and reach unmeasured outputs.
    """
    outputs, states = model.C.shape
    # Last, at the states: an integrator that no input reaches can show no other offset.
    candidates = np.hstack(
        [np.pad(model.B, ((0, outputs), (0, 0))), np.roll(np.eye(states + outputs), outputs, 1)]
    )
    at_rest = np.vstack([model.A - np.eye(states), model.C])
    for column in candidates.T:
        wider = np.column_stack([at_rest, column])
        if rank(wider) == wider.shape[1]:
            at_rest = wider
        if at_rest.shape[1] == states + outputs:
            break
    to_state, to_measurement = np.split(at_rest[:, states:], [states])
    # A measurement's offset belongs to the outputs that are combinations of measurements.
    mixture = model.Cz @ pseudo_inverse(model.C)
    seen = rank(model.C)
    measured = np.array([rank(np.vstack([model.C, row])) == seen for row in model.Cz])
    return (
        np.block([[model.A, to_state], [np.zeros((outputs, states)), np.eye(outputs)]]),
        np.hstack([model.C, to_measurement]),
        np.hstack([model.Cz, measured[:, None] * mixture @ to_measurement]),
    )


def _steady_gain(
    A: np.ndarray, C: np.ndarray, process: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The steady-state gain, found with states and measurements in units of their noise."""
    from scipy.linalg import solve_discrete_are

    spread = process
    for _ in range(len(A)):
        spread = A @ spread @ A.T + process
    x_unit, y_unit = np.sqrt(np.abs(np.diag(spread))), np.sqrt(np.diag(noise))
    x_unit = np.where(x_unit > 0, x_unit, 1.0)
    A, C = A * x_unit / x_unit[:, None], C * x_unit / y_unit[:, None]
    process, noise = process / np.outer(x_unit, x_unit), noise / np.outer(y_unit, y_unit)
    advice = (
        "no stable Kalman filter exists for these covariances: give disturbance_cov, and the "
        "process_cov of every state that does not decay, a positive value"
    )
    try:
        P = solve_discrete_are(A.T, C.T, (process + process.T) / 2, (noise + noise.T) / 2)
        gain = np.linalg.solve(C @ P @ C.T + noise, C @ P).T
    except (np.linalg.LinAlgError, ValueError) as error:
        raise ValueError(advice) from error
    if np.abs(np.linalg.eigvals(A - A @ gain @ C)).max() >= 1 - 1e-9:
        raise ValueError(advice)
    return x_unit[:, None] * gain / y_unit
