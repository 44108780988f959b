"""The MPC that acts like a linear controller until a limit is in reach."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from cstr_jax.control.by_hand import called_by_hand
from cstr_jax.control.estimator import Estimator, design_estimator
from cstr_jax.control.feedback_form import matched_cost, matched_gamma
from cstr_jax.control.horizon import require_room, warn_of_limits_out_of_reach
from cstr_jax.control.law import INPUT_LIMITS, LinearController
from cstr_jax.control.matching import MatchedCost
from cstr_jax.control.mpc_step import MPCState, Problem, first_state, move_by_hand, move_in_a_trace
from cstr_jax.control.protocol import BuiltIn, Move
from cstr_jax.control.readings import MeasuredValues, as_measured, as_signals, spare_sensors
from cstr_jax.control.state_feedback import StateFeedback
from cstr_jax.host import checks
from cstr_jax.host.aliases import Leaf, Numbers
from cstr_jax.host.arrays import as_jax, as_session
from cstr_jax.model.linearization import LinearModel
from cstr_jax.model.plant import require_sample_time
from cstr_jax.model.scaling import rank
from cstr_jax.qp.solve import SOLVERS


class MPC(BuiltIn):
    """A matched MPC; `matched_mpc` makes one and describes its fields.

    `controller` is the law that it follows, and `Gamma` (nu, nu) prices departures from that
    law. If a solve fails, the move is the law's own, within the hard limits, and `ok` is False.
    """

    model: LinearModel
    controller: LinearController
    estimator: Estimator
    Gamma: Leaf
    z_min: Leaf | None
    z_max: Leaf | None
    slack_quadratic: Leaf | None
    slack_linear: Leaf | None
    horizon: int = eqx.field(static=True)
    solver: str = eqx.field(static=True)
    max_iterations: int | None = eqx.field(static=True)
    own_gamma: bool = eqx.field(static=True)
    saturation: str = eqx.field(static=True, default="anticipate")

    def init(
        self,
        y: Numbers,
        setpoint: Numbers,
        sample_time: Numbers,
        u: Numbers | None = None,
        measured: MeasuredValues = None,
    ) -> MPCState:
        """The state before the first step. Given the present input `u`, a PI starts bumplessly.

        `measured` is as in `step`. The plant is taken to have been at rest with those values.
        """
        return self._begin(y, setpoint, sample_time, u, may_change=True, measured=measured)

    def step(
        self, state: MPCState, y: Numbers, setpoint: Numbers, measured: MeasuredValues = None
    ) -> Move:
        """The move for `y` (ny,) and `setpoint` (ny,).

        For a NaN or an overloaded sensor, `ok` is False, and the input is held or goes to the
        law's `u_safe`. `state` may come from before a `replace`: the new gains and limits take
        over without a bump.

        `measured` has the present, absolute values of the model's measured disturbances, as a
        dict by name or as one vector. For a NaN there the last good value is held, and a lost
        spare sensor is left out of the estimate. Control then goes on, but `ok` is False.
        """
        if not isinstance(state, MPCState):
            raise ValueError("this state is not an MPC's; start the MPC with its own init")
        signals = (*_signals(self.model, y, setpoint), as_measured(self.model, measured))
        if called_by_hand() and state.built_from is not None:
            return move_by_hand(self, state, *signals)
        return move_in_a_trace(as_session(self), state, *signals)

    def matched_cost(self) -> MatchedCost:
        """Solve the SDP for Q, R, S and P, on the model's state followed by the law's."""
        return matched_cost(self.model, self.controller)

    def replace(self, **changes: Any) -> "MPC":
        """A copy with other gains, limits or settings, matched again if the law changes."""
        law_names = [field.name for field in dataclasses.fields(self.controller)]
        for name in changes:
            checks.one_of("MPC setting", name, [*_SETTINGS, "controller", "Gamma", *law_names])
        of_law = {name: changes.pop(name) for name in law_names if name in changes}
        law = changes.pop("controller", self.controller)
        checks.require_type("controller", law, LinearController, " such as a PI")
        law = law.replace(**of_law)
        unlimited = [_without_limits(each) for each in (law, self.controller)]
        same_law = not checks.is_traced(unlimited) and eqx.tree_equal(*unlimited)
        same_law = same_law and type(law) is type(self.controller)
        gamma = changes.pop("Gamma", self.Gamma if self.own_gamma else None)
        settings = {name: getattr(self, name) for name in _SETTINGS} | changes
        known = self.Gamma if same_law and not self.own_gamma else None
        changed = _assemble(self.model, law, self.estimator, gamma, known, **settings)
        warn_of_limits_out_of_reach(changed, before=self)
        return changed

    def _begin(
        self,
        y: Numbers,
        setpoint: Numbers,
        sample_time: Numbers,
        u: Numbers | None,
        may_change: bool,
        measured: MeasuredValues = None,
        built: Problem | None = None,
    ) -> MPCState:
        self._require_sample_time(checks.as_positive("sample_time", sample_time))
        y, setpoint = _signals(self.model, y, setpoint)
        law = self.controller._begin(y, setpoint, sample_time, u, may_change)
        values = as_measured(self.model, measured)
        if values is not None:
            checks.as_numbers("measured", values)  # there is no good value to hold yet
        with jax.debug_infs(False):  # the state holds the QP, whose bounds may be infinite
            return first_state(as_jax(self), law, y, values, built)

    def _require_sample_time(self, sample_time: Leaf) -> None:
        require_sample_time("this MPC", self.model.sample_time, sample_time)


_SETTINGS = (
    "horizon", "z_min", "z_max", "slack_quadratic", "slack_linear", "solver", "max_iterations",
    "saturation",
)  # fmt: skip
SATURATIONS = ("anticipate", "follow")


def matched_mpc(
    model: LinearModel,
    controller: LinearController | Numbers,
    horizon: int = 20,
    z_min: Numbers | None = None,
    z_max: Numbers | None = None,
    slack_quadratic: Numbers | None = None,
    slack_linear: Numbers | None = None,
    *,
    saturation: str = "anticipate",
    solver: str = "active_set",
    max_iterations: int | None = None,
    Gamma: Numbers | None = None,
    estimator: str = "auto",
    process_cov: Numbers | None = None,
    measurement_cov: Numbers | None = None,
    disturbance_cov: Numbers | None = None,
    **limits: Numbers | None,
) -> MPC:
    """An MPC that makes exactly `controller`'s move whenever its prediction breaks no limit.

    Moves are differentiable with respect to every number here, which may also be traced.

    Args:
        model: from `linearize`. Its sample time becomes the MPC's. If it has measured
            disturbances, `init` and `step` need their values.
        controller: a `PI` or `PID`, or an `(nu, nx)` state-feedback gain K for `u = -K x`.
            It must stabilise the model.
        horizon: in samples. Make it longer than the dead time; a warning says if it is not.
        z_min, z_max: soft limits on the outputs, scalars or `(nz,)`, in the plant's units.
        slack_quadratic, slack_linear: a violation `e` costs `quadratic e² + linear e` a sample.
            Both default to 1e6, adjusted where the units would make that too weak or too strong.
        saturation: with "anticipate", the controller's own clipping is a departure like any
            other, which the MPC acts early and with other inputs to shrink. With "follow" it is
            none, so the move is the clipped controller's whenever that keeps the output limits.
        solver: "active_set", or "qpax" to find the active set by an interior-point method.
        max_iterations: the most pivots in one solve. The default grows with the problem.
        Gamma: `(nu, nu)`, to price departures from the law yourself, in place of the SDP.
        estimator: "auto" reads the state from the measurement if it can, and otherwise builds a
            Kalman filter with a disturbance estimate. "kalman" or any covariance builds it always.
        process_cov, measurement_cov, disturbance_cov: per sample; scalars, vectors or matrices of
            size nx, ny and ny. The first two default to the model's.
        limits: `u_min`, `u_max`, `rate_min`, `rate_max`, `u_safe` and `safe_after`, in place of
            the controller's.
    """
    checks.require_type("model", model, LinearModel, " from linearize(plant, x, u, sample_time)")
    for name in limits:
        checks.one_of("argument", name, (*INPUT_LIMITS, *_SETTINGS))
    has_spares = False
    if isinstance(controller, LinearController):
        controller._inputs(model.y.size)  # or a pairing could name a measurement that is not there
        has_spares = bool(spare_sensors(controller, model.y.size).any())
    observer = design_estimator(
        model,
        estimator,
        has_spares=has_spares,
        process_cov=process_cov,
        measurement_cov=measurement_cov,
        disturbance_cov=disturbance_cov,
    )
    if isinstance(controller, np.ndarray | Array | list | tuple | float | int):
        controller = StateFeedback.for_model(controller, model, observer)
    if not isinstance(controller, LinearController):
        raise TypeError(f"controller must be a PI, a PID or a gain matrix, got {controller!r}")
    weights = (slack_quadratic, slack_linear)
    settings = (horizon, z_min, z_max, *weights, solver, max_iterations, saturation)
    law = controller.replace(**limits) if limits else controller
    mpc = _assemble(
        model, law, observer, Gamma, None, **dict(zip(_SETTINGS, settings, strict=True))
    )
    warn_of_limits_out_of_reach(mpc)
    return mpc


def _without_limits(law: LinearController) -> dict[str, object]:
    """What the match depends on."""
    names = (field.name for field in dataclasses.fields(law) if field.name not in INPUT_LIMITS)
    return {name: getattr(law, name) for name in names}


def _signals(model: LinearModel, y: Numbers, setpoint: Numbers) -> tuple[Leaf, Leaf]:
    y, setpoint = as_signals(y, setpoint)
    if y.shape != model.y.shape:
        raise ValueError(f"the MPC's model has {model.y.size} measurements, got {y.size}")
    return y, setpoint


def _assemble(
    model: LinearModel,
    law: LinearController,
    estimator: Estimator,
    gamma: Numbers | None,
    known: Leaf | None,
    **settings: Any,
) -> MPC:
    """Check the settings, then match, unless the user gave `gamma` or the answer is `known`."""
    inputs = law._inputs(model.y.size)
    if inputs != model.u.size:
        raise ValueError(f"the controller has {inputs} inputs but the model has {model.u.size}")
    law._require_sample_time(model.sample_time)
    low, high = checks.as_limits("z", settings["z_min"], settings["z_max"])
    per_output = {"z_min": low, "z_max": high}
    for name in ("z_min", "z_max", "slack_quadratic", "slack_linear"):
        if settings[name] is not None:
            if name not in per_output:
                per_output[name] = checks.as_positive(name, settings[name], 1, or_zero=True)
            checks.as_vector(name, per_output[name], model.z.size, infinite=True)
            settings[name] = per_output[name]
    weights = (settings["slack_quadratic"], settings["slack_linear"])
    stated = not checks.is_traced(weights) and all(weight is not None for weight in weights)
    if stated and not np.any(sum(weights)):
        raise ValueError("with slack_quadratic and slack_linear both 0, z limits have no effect")
    settings["horizon"] = checks.as_count("horizon", settings["horizon"])
    checks.one_of("solver", settings["solver"], SOLVERS)
    checks.one_of("saturation", settings["saturation"], SATURATIONS)
    if settings["max_iterations"] is not None:
        settings["max_iterations"] = checks.as_count(
            "max_iterations", settings["max_iterations"], 0
        )
    unmatched = MPC(model, law, estimator, np.eye(inputs), **settings, own_gamma=gamma is not None)
    require_room(unmatched)
    if gamma is None:
        weight = matched_gamma(model, law) if known is None else known
    else:
        weight = checks.covariance_matrix("Gamma", gamma, inputs)
        if not checks.is_traced(weight) and rank(weight) < inputs:
            raise ValueError(f"Gamma must be positive definite, got {weight.tolist()}")
    return dataclasses.replace(unmatched, Gamma=weight)
