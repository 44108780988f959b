"""MPCs that differ only in their back-off and their filter's speed, and so share one program."""

import copy
import dataclasses
from typing import NamedTuple, cast

import numpy as np

from cstr_jax.control.estimator import Estimator
from cstr_jax.control.law import LinearController
from cstr_jax.control.mpc import MPC, matched_mpc
from cstr_jax.control.nonlinear.nonlinear_mpc import NonlinearMPC
from cstr_jax.control.pid import PI
from cstr_jax.host.aliases import Keywords, Numbers
from cstr_jax.host.checks import as_positive, as_vector
from cstr_jax.host.warning import without_warnings
from cstr_jax.model.linearization import LinearModel
from cstr_jax.model.plant import Plant
from cstr_jax.tuning.objectives import TimeOutOfRange

# The disturbances' steps in the filter, as a multiple of `matched_mpc`'s default. None leaves the
# estimator as the options make it.
Speed = float | None
_FASTEST_EXTENDED = 30.0  # a load then crosses its input's range in a few samples


class MPCRequest(NamedTuple):
    """What the user asked of the MPC. `options` are those of `matched_mpc`.

    A `back_off` of None is searched if there is an `at_most`, or if the MPC is out of range more
    often than the PI, and is otherwise 0. `at_most` implies `unit_free`, which replaces the SDP's
    Gamma. The options `of_nonlinear` count only if the MPC predicts with the plant's equations.
    """

    limits: TimeOutOfRange | None
    back_off: Numbers | None
    at_most: float | None
    options: Keywords
    unit_free: bool = False
    prediction: str = "auto"
    of_nonlinear: Keywords = {}


def check_settings(model: LinearModel | Plant, pi: PI, wanted: MPCRequest, outputs: int) -> MPC:
    """Raise for a mistake in the MPC's settings, so that it does not cost a whole tuning.

    The MPC that proves them is not matched.
    """
    _require_share(wanted.at_most, wanted.limits)
    room = as_back_off(wanted.back_off, wanted.limits, outputs)
    draft = _quickly_matched(model, pi, {**wanted.options, **soft_limits(wanted.limits, room)})
    return _with_limits(draft, wanted.limits, room)


def _with_limits(mpc: MPC, limits: TimeOutOfRange | None, room: np.ndarray) -> MPC:
    back_off = room if mpc.preview and limits is not None else None
    return dataclasses.replace(mpc, **soft_limits(limits, room), back_off=back_off)


def _require_share(at_most: float | None, limits: TimeOutOfRange | None) -> None:
    if at_most is None:
        return
    if as_positive("at_most", at_most) >= 1:
        raise ValueError(f"at_most is a share of time, below 1: for 1% give 0.01. Got {at_most}")
    if limits is None:
        raise ValueError("at_most needs a limit to count against: give z_min or z_max")


def as_back_off(
    back_off: Numbers | None, limits: TimeOutOfRange | None, outputs: int
) -> np.ndarray:
    given = as_positive("back_off", 0.0 if back_off is None else back_off, 1, or_zero=True)
    room = np.asarray(as_vector("back_off", given, outputs))
    if limits is None:
        if room.any():
            raise ValueError("back_off needs a limit to back away from: give z_min or z_max")
        return room
    low, high = bounds(limits, outputs)
    if np.any(high - low < 2 * room):
        raise ValueError(f"back_off = {back_off!s} leaves no room between z_min and z_max")
    return room


def bounds(limits: TimeOutOfRange | None, outputs: int) -> tuple[np.ndarray, np.ndarray]:
    """Each is (nz,), or as a schedule (samples, nz)."""
    if limits is None:
        return np.full(outputs, -np.inf), np.full(outputs, np.inf)
    low, high = (
        np.asarray(limit if limit.ndim == 2 else as_vector(name, limit, outputs, infinite=True))
        for name, limit in (("z_min", limits.z_min), ("z_max", limits.z_max))
    )
    return low, high


def limited_outputs(limits: TimeOutOfRange | None, outputs: int) -> np.ndarray:
    return np.asarray(np.isfinite(np.vstack(bounds(limits, outputs))).any(axis=0))


def soft_limits(limits: TimeOutOfRange | None, room: np.ndarray) -> Keywords:
    if limits is None:
        return {}
    low, high = bounds(limits, room.size)
    sides = {"z_min": low + room, "z_max": high - room}
    return {name: side if np.isfinite(side).any() else None for name, side in sides.items()}


class Candidates:
    """Variations of the MPC that `options` describe, which is matched only once."""

    def __init__(
        self,
        model: LinearModel | Plant,
        pi: PI,
        limits: TimeOutOfRange | None,
        room: np.ndarray,
        options: Keywords,
    ) -> None:
        self.limits, self.options = limits, options
        self.base = matched_mpc(model, pi, **{**options, **soft_limits(limits, room)})
        self.reads_state = (
            isinstance(model, LinearModel) and self.base.estimator.process_cov is None
        )
        fixed = options.get("disturbance_cov") is not None
        self.filter_is_open = not (fixed or (self.reads_state and "estimator" in options))
        self.usual_speed: Speed = 1.0 if self.filter_is_open and not self.reads_state else None
        self._estimators: dict[Speed, Estimator | None] = {self.usual_speed: self.base.estimator}

    def mpc(self, speed: Speed, room: np.ndarray) -> MPC:
        estimator = self._estimator(speed)
        assert estimator is not None
        return _with_limits(dataclasses.replace(self.base, estimator=estimator), self.limits, room)

    def like(self, base: MPC) -> "Candidates":
        """The same variations of a `base` that differs in neither its model nor its law."""
        others = copy.copy(self)
        others.base = base
        return others

    def exists(self, speed: Speed) -> bool:
        """Whether there is a stable filter of that speed."""
        return self._estimator(speed) is not None

    def disturbance_cov(self, speed: float) -> np.ndarray:
        usual, model = self._estimator(1.0), self.base.model
        if usual is None or usual.process_cov is None:
            raise ValueError("this model has no Kalman filter")
        return speed**2 * np.diag(usual.process_cov)[len(model.A) :][: model.y.size]

    def _estimator(self, speed: Speed) -> Estimator | None:
        if speed not in self._estimators:
            assert speed is not None
            try:
                cov = None if speed == 1 else self.disturbance_cov(speed)
                options = {**self.options, "estimator": "kalman", "disturbance_cov": cov}
                made = _quickly_matched(self.base.model, self.base.controller, options)
                self._estimators[speed] = made.estimator
            except ValueError:
                self._estimators[speed] = None
        return self._estimators[speed]


class NonlinearCandidates(Candidates):
    """Those of an MPC that predicts with the plant's equations."""

    def disturbance_cov(self, speed: float) -> np.ndarray:
        return speed**2 * np.diag(cast(NonlinearMPC, self.base).estimator.disturbance_cov)

    def _estimator(self, speed: Speed) -> Estimator | None:
        if speed is None or speed > _FASTEST_EXTENDED:
            return self.base.estimator if speed is None else None
        usual = cast(NonlinearMPC, self.base).estimator
        return cast(Estimator, usual._replace(disturbance_cov=speed**2 * usual.disturbance_cov))


def _quickly_matched(model: LinearModel | Plant, law: LinearController, options: Keywords) -> MPC:
    """A Gamma skips the SDP, and the MPC that is kept repeats any warnings."""
    gamma = options.get("Gamma")
    with without_warnings():
        return matched_mpc(model, law, **{**options, "Gamma": 1.0 if gamma is None else gamma})
