"""Discrete linear models, and how to get one from a plant."""

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from cstr_jax.host.aliases import Numbers
from cstr_jax.host.checks import (
    as_matrix,
    as_positive,
    as_square,
    as_vector,
    covariance_matrix,
    require_concrete,
    require_type,
)
from cstr_jax.host.limits import MOST_MODEL_STATES, require_at_most
from cstr_jax.host.record import Record
from cstr_jax.host.warning import warn
from cstr_jax.model.local import Local, local_model, warn_of_flat_measurements
from cstr_jax.model.measured import Measured, measured_effects, measured_names
from cstr_jax.model.plant import Plant, require_sample_time
from cstr_jax.model.sampling import discretise, sampled

if TYPE_CHECKING:
    from control import StateSpace


class LinearModel(Record):
    """A discrete-time model about the operating point `x`, `u`, `y`, `z`.

    In deviations from that point: `dx' = A dx + B du + offset + w`, `dy = C dx + v` and
    `dz = Cz dx`. `offset` is zero at a steady state.

    Args:
        A, B, C: `(nx, nx)`, `(nx, nu)` and `(ny, nx)`.
        sample_time: in the plant's time unit.
        Cz: `(nz, nx)`. None makes the outputs the measurements.
        x, u, y, z, offset: vectors in the plant's units. `y` and `z` default to `C x`, `Cz x`.
        process_cov, measurement_cov: covariances of `w` and `v`, for a Kalman filter.
        measured: the effect of measured disturbances, as `linearize(..., measured=)` finds it.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    sample_time: np.ndarray
    Cz: np.ndarray
    x: np.ndarray
    u: np.ndarray
    y: np.ndarray
    z: np.ndarray
    offset: np.ndarray
    process_cov: np.ndarray
    measurement_cov: np.ndarray
    measured: Measured | None

    def __init__(
        self,
        A: Numbers,
        B: Numbers,
        C: Numbers,
        sample_time: Numbers,
        *,
        Cz: Numbers | None = None,
        x: Numbers = 0.0,
        u: Numbers = 0.0,
        y: Numbers | None = None,
        z: Numbers | None = None,
        offset: Numbers = 0.0,
        process_cov: Numbers = 0.0,
        measurement_cov: Numbers = 0.0,
        measured: Measured | None = None,
    ) -> None:
        self.A = as_square("A", A)
        states = len(self.A)
        self.B, self.C = as_matrix("B", B, rows=states), as_matrix("C", C, columns=states)
        self.sample_time = as_positive("sample_time", sample_time)
        self.Cz = self.C if Cz is None else as_matrix("Cz", Cz, columns=states)
        self.x, self.u = as_vector("x", x, states), as_vector("u", u, self.B.shape[1])
        self.y = as_vector("y", self.C @ self.x if y is None else y, len(self.C))
        if z is None:
            z = self.y if Cz is None else self.Cz @ self.x
        self.z = as_vector("z", z, len(self.Cz))
        self.offset = as_vector("offset", offset, states)
        self.process_cov = covariance_matrix("process_cov", process_cov, states)
        self.measurement_cov = covariance_matrix("measurement_cov", measurement_cov, len(self.C))
        self.measured = measured
        if measured is not None:
            require_type("measured", measured, Measured, " from linearize(..., measured=names)")
            measured.require_fit(states, len(self.C), len(self.Cz))

    def to_control(self) -> "StateSpace":
        """The python-control `StateSpace` from `du` to `dy`. Needs the `control` extra."""
        feedthrough = np.zeros((len(self.C), self.B.shape[1]))
        return import_control().ss(self.A, self.B, self.C, feedthrough, float(self.sample_time))


def import_control() -> ModuleType:
    try:
        import control
    except ImportError:
        raise ImportError("this needs python-control: pip install control") from None
    return control


def linearize(
    plant: Plant, x: Numbers, u: Numbers, sample_time: Numbers, *, measured: Sequence[str] = ()
) -> LinearModel:
    """Linearise at `x` (nx,) and `u` (nu,) by autodiff, and discretise exactly, in float64.

    The input is held between samples. Dead time, whole or fractional, adds past inputs as
    states after the plant's own. Away from a steady state it warns, and the model keeps the
    drift there as its `offset`.

    `measured` names the plant's parameters whose present values an MPC gets at each sample;
    "u" is the load on the input. Their effect, with their dead time, is kept outside A, B and C.
    """
    require_type("plant", plant, Plant)
    names = measured_names(plant, measured)
    require_concrete("linearize", plant, x, u, sample_time)
    x, u = as_vector("x", x), as_vector("u", u)
    step = float(as_positive("sample_time", sample_time))
    require_sample_time("the plant", plant.sample_time, step)
    require_at_most("the number of states", x.size, MOST_MODEL_STATES, "use a reduced model")
    local = local_model(plant, x.size, u.size)(x, u)
    if not all(np.isfinite(part).all() for part in local):
        raise ValueError(f"the plant or its derivative is not finite at x = {x}, u = {u}")
    if (np.abs(local.rate) > 1e-4 * (np.abs(local.A) @ abs(x) + np.abs(local.B) @ abs(u))).any():
        warn(
            f"x = {x}, u = {u} is not a steady state: the drift there is {local.rate}. The model "
            "keeps it as its offset; steady_state(plant, u=...) finds a point at rest"
        )
    warn_of_flat_measurements([local], "the model cannot see the plant through it")
    (A,), (B,), (C,), (Cz,), past = sampled(
        plant, Local(*(part[None] for part in local)), plant.dead_time, step
    )

    def hold(time: float) -> np.ndarray:
        return discretise(plant, local.A[None], time)[1][0]

    extra = (0, past.size)
    return LinearModel(
        A,
        B,
        C,
        step,
        Cz=Cz,
        x=np.concatenate([x, u[past]]),
        u=u,
        y=local.y,
        z=local.z,
        offset=np.pad(hold(step) @ local.rate, extra),
        process_cov=np.pad(_noise_in_a_sample(plant, local, step), extra),
        measurement_cov=plant.measurement_cov,
        measured=measured_effects(plant, names, (x, u), step, B, hold) if names else None,
    )


def _noise_in_a_sample(plant: Plant, local: Local, step: float) -> np.ndarray:
    intensity = local.diffusion @ local.diffusion.T
    if plant.sample_time is not None:
        return step * intensity
    # Doubling from a short step stays finite for stiff plants, unlike Van Loan's exponential.
    doublings = 16 + int(np.log2(1 + step * np.abs(np.linalg.eigvals(local.A)).max()))
    short = step / 2**doublings
    half = discretise(plant, local.A[None], short / 2)[0][0]
    transition, covariance = half @ half, short * half @ intensity @ half.T
    for _ in range(doublings):
        covariance = covariance + transition @ covariance @ transition.T
        transition = transition @ transition
    return (covariance + covariance.T) / 2
