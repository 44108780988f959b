"""The MPC that acts like a linear controller until a limit is in reach."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from cstr_jax.control.by_hand import called_by_hand
from cstr_jax.control.estimator import Estimator, design_estimator
from cstr_jax.control.feedback_form import matched_cost, matched_gamma
from cstr_jax.control.horizon import require_room, samples_to_reach, warn_of_limits_out_of_reach
from cstr_jax.control.law import INPUT_LIMITS, LinearController
from cstr_jax.control.law_step import LinearState
from cstr_jax.control.matching import MatchedCost
from cstr_jax.control.mpc_settings import SETTINGS, checked_gamma, checked_settings
from cstr_jax.control.mpc_step import MPCState, Problem, first_state, move_by_hand, move_in_a_trace
from cstr_jax.control.pid import PI
from cstr_jax.control.preview import Ahead, Forecasts, Preview, as_ahead
from cstr_jax.control.protocol import BuiltIn, Move
from cstr_jax.control.readings import MeasuredValues, as_measured, as_signals, spare_sensors
from cstr_jax.control.state_feedback import StateFeedback
from cstr_jax.host import checks
from cstr_jax.host.aliases import Keywords, Leaf, Numbers, PyTree
from cstr_jax.host.arrays import as_jax, as_session
from cstr_jax.model.linearization import LinearModel
from cstr_jax.model.plant import Plant, require_sample_time


class MPC(BuiltIn):
    """A matched MPC; `matched_mpc` makes one and describes its fields.

    `controller` is the controller that it follows, and `Gamma` (nu, nu) weights departures from it.
    If a solve fails, the move is that controller's, within the hard limits, and `ok` is False.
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
    preview: tuple[str, ...] = eqx.field(static=True, default=())
    back_off: Leaf | None = None  # which `z_min` and `z_max` include, and those in `ahead` get

    def init(
        self,
        y: Numbers,
        setpoint: Numbers,
        sample_time: Numbers,
        u: Numbers | None = None,
        measured: MeasuredValues = None,
    ) -> PyTree:
        """The state before the first step. Given the present input `u`, a PI starts bumplessly.

        `measured` is as in `step`. The plant is taken to have been at rest with those values.
        """
        return self._begin(y, setpoint, sample_time, u, may_change=True, measured=measured)

    def step(
        self,
        state: PyTree,
        y: Numbers,
        setpoint: Numbers,
        measured: MeasuredValues = None,
        ahead: Forecasts = None,
    ) -> Move:
        """The move for `y` (ny,) and `setpoint` (ny,).

        For a NaN or an overloaded sensor, `ok` is False, and the input is held or goes to the
        controller's `u_safe`. `state` may come from before a `replace`: the new gains and limits
        take over without a bump.

        `measured` has the present, absolute values of the model's measured disturbances, as a
        dict by name or as one vector. For a NaN there the last good value is held, and a lost
        spare sensor is left out of the estimate. Control then goes on, but `ok` is False.

        `ahead` has rows by name, for what `preview` names and for "z_min" and "z_max". They count
        from the next sample on, and the last row holds. What is left out keeps its present value,
        and so does a NaN, for which `ok` is False.

        A designed MPC adds its back-off to the limits in `ahead`, so give the true ones there.
        Without preview, it knows only the present row of a schedule of limits.
        """
        (y, setpoint), values = _signals(self.model, y, setpoint), as_measured(self.model, measured)
        return self._move(state, y, setpoint, values, as_ahead(self, ahead, setpoint, values))

    def matched_cost(self) -> MatchedCost:
        """Solve the SDP for Q, R, S and P, on the model's state followed by the controller's."""
        return matched_cost(self.model, self.controller)

    def replace(self, **changes: Any) -> "MPC":
        """A copy with other gains, limits or settings, matched again if the gains change.

        A designed MPC's `z_min` and `z_max` include its back-off, and so must any that are given
        here. The warning about `reserve` is not checked again.

        With traced gains, the SDP is solved in a host callback and `Gamma` is differentiated by
        central differences; giving `Gamma` avoids that. Traced gains that do not stabilise make
        `ok` False.
        """
        law_names = [field.name for field in dataclasses.fields(self.controller)]
        names = self._setting_names()
        for name in changes:
            checks.one_of("MPC setting", name, [*names, "controller", "Gamma", *law_names])
        of_law = {name: changes.pop(name) for name in law_names if name in changes}
        law = changes.pop("controller", self.controller)
        checks.require_type("controller", law, LinearController, " such as a PI")
        law = law.replace(**of_law)
        unlimited = [_without_limits(each) for each in (law, self.controller)]
        same_law = not checks.is_traced(unlimited) and eqx.tree_equal(*unlimited)
        same_law = same_law and type(law) is type(self.controller)
        gamma = changes.pop("Gamma", self.Gamma if self.own_gamma else None)
        settings = {name: getattr(self, name) for name in names} | changes
        changed = self._with(law, gamma, bool(same_law), settings)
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
    ) -> PyTree:
        self._require_sample_time(checks.as_positive("sample_time", sample_time))
        y, setpoint = _signals(self.model, y, setpoint)
        law = self.controller._begin(y, setpoint, sample_time, u, may_change)
        values = as_measured(self.model, measured)
        if values is not None:
            checks.as_numbers("measured", values)  # there is no good value to hold yet
        with jax.debug_infs(False):  # the state holds the QP, whose bounds may be infinite
            return self._first_state(law, y, values, built)

    def _require_sample_time(self, sample_time: Leaf) -> None:
        require_sample_time("this MPC", self.model.sample_time, sample_time)

    # The rest is where an MPC that predicts otherwise differs.

    def _setting_names(self) -> tuple[str, ...]:
        return SETTINGS

    def _samples_to_reach(self) -> np.ndarray:
        return samples_to_reach(self.model)

    def _with(
        self, law: LinearController, gamma: Numbers | None, same_law: bool, settings: Keywords
    ) -> "MPC":
        known = self.Gamma if same_law and not self.own_gamma else None
        return _assemble(self.model, law, self.estimator, gamma, known, settings)

    def _first_state(
        self, law: LinearState, y: Leaf, measured: Leaf | None, built: Problem | None
    ) -> PyTree:
        return first_state(as_jax(self), law, y, measured, built)

    def _move(self, state: object, *signals: Leaf | Ahead | None) -> Move:
        if not isinstance(state, MPCState):
            raise ValueError("this state is not an MPC's; start the MPC with its own init")
        if called_by_hand() and state.built_from is not None:
            return move_by_hand(self, state, *signals)
        return move_in_a_trace(as_session(self), state, *signals)


def matched_mpc(
    model: LinearModel | Plant,
    controller: LinearController | Numbers,
    horizon: int = 20,
    z_min: Numbers | None = None,
    z_max: Numbers | None = None,
    slack_quadratic: Numbers | None = None,
    slack_linear: Numbers | None = None,
    *,
    saturation: str | None = None,
    solver: str = "active_set",
    max_iterations: int | None = None,
    Gamma: Numbers | None = None,
    estimator: str = "auto",
    process_cov: Numbers | None = None,
    measurement_cov: Numbers | None = None,
    disturbance_cov: Numbers | None = None,
    preview: Preview = None,
    sample_time: Numbers | None = None,
    x0: Numbers | None = None,
    reserve: Numbers | None = None,
    substeps: int | None = None,
    measured: Sequence[str] | None = None,
    **limits: Numbers | None,
) -> MPC:
    """An MPC that makes exactly `controller`'s move whenever its prediction breaks no limit.

    Moves are differentiable with respect to every number here, which may also be traced.

    Args:
        model: from `linearize`. Its sample time becomes the MPC's. If it has measured
            disturbances, `init` and `step` need their values. Or a `Plant`, to predict with its
            own equations and an extended Kalman filter; its numbers must not be traced here.
        controller: a `PI` or `PID`. For a linear model it must be stabilising, and may be an
            `(nu, nx)` state-feedback gain K for `u = -K x`.
        horizon: in samples. Make it longer than the dead time; a warning says if it is not.
        z_min, z_max: soft limits on the outputs, scalars or `(nz,)`, in the plant's units.
            A schedule has a row for each sample from `init` on, and its last row holds.
        slack_quadratic, slack_linear: a violation `e` costs `quadratic e² + linear e` a sample.
            Both default to 1e6, adjusted where the units would make that too weak or too strong.
        saturation: with "anticipate", the controller's own clipping is a departure like any
            other, which the MPC acts early and with other inputs to shrink. With "follow" it is
            none, so the move is the clipped controller's whenever that keeps the output limits.
            The default is "anticipate" for a linear model, and "follow" for a `Plant`.
        solver: "active_set", or "qpax" to find the active set by an interior-point method.
        max_iterations: the most pivots in one solve. The default grows with the problem.
        Gamma: `(nu, nu)`, your own weight on departures from `controller`, in place of the SDP's.
            For a `Plant`, the default weights each input by its span.
        estimator: "auto" reads the state from the measurement if it can, and otherwise builds a
            Kalman filter with a disturbance estimate. "kalman" or any covariance builds it always.
        process_cov, measurement_cov, disturbance_cov: per sample; scalars, vectors or matrices of
            size nx, ny and ny. The first two default to the model's.
        preview: what `step` knows of the future: "setpoint", measured disturbances by name,
            "z_min" or "z_max". With any of them, the output limits are known ahead too.
        sample_time, x0: for a `Plant`: the time between steps, and its state at `init`.
        reserve: for a `Plant`: the share of each input's span that a plan keeps in hand at both
            ends, after its first move. The default is 0.1 if the plant can run away, and else 0.
        substeps: for a `Plant`: Runge-Kutta steps in a sample. The default is 10, or more if the
            plant is stiff at `x0`.
        measured: for a `Plant`: as in `linearize`. Those in `preview` need no mention.
        limits: `u_min`, `u_max`, `rate_min`, `rate_max`, `u_safe` and `safe_after`, in place of
            the controller's.

    None or an infinity means no limit, and equal limits pin the signal. The default slack weights
    stay between 1e4 and 1e8 times the cost of shifting that output. By default, one sample's change
    of an estimated disturbance moves the measurements by half their noise. A warning says if the
    filter takes over about 40,000 samples to settle, since in float32 it can then stall 0.25%
    short. A `max_iterations` below the default makes every solve start cold, which is slower in a
    batch.

    For a `Plant`:

    - `x0` defaults to its `x_nominal`, and the time in its equations counts from `init`. Another
      plant, `x0` or `substeps` needs a new `matched_mpc`.
    - `disturbance_cov` is for a load on each input, and then an offset on each spare sensor. By
      default a load changes by 1% of its input's span a sample, and an offset by half its sensor's
      noise. The filter ignores any correlation between sensors.
    - `substeps` must be stable in a runaway too, since the MPC predicts those that it avoids.
    - For an input without both limits, the span is what the controller would move it by on the way
      to the output limits, or `u_bias` if that is larger.
    - A derivative is as accurate as the plan is converged.
    """
    for name in limits:
        checks.one_of("argument", name, (*INPUT_LIMITS, *SETTINGS[:-1]))
    usual = "follow" if isinstance(model, Plant) else "anticipate"
    values = (horizon, z_min, z_max, slack_quadratic, slack_linear, solver, max_iterations)
    given = (*values, usual if saturation is None else saturation, preview, None)
    settings = dict(zip(SETTINGS, given, strict=True))
    of_a_plant: Keywords = {
        "sample_time": sample_time, "x0": x0, "reserve": reserve, "substeps": substeps,
        "measured": measured,
    }  # fmt: skip
    covariances: Keywords = {
        "process_cov": process_cov, "measurement_cov": measurement_cov,
        "disturbance_cov": disturbance_cov,
    }  # fmt: skip
    if isinstance(model, Plant):
        from cstr_jax.control.nonlinear.nonlinear_mpc import nonlinear_mpc  # which builds on MPC

        checks.one_of("estimator", estimator, ("auto", "kalman"))
        law = controller.replace(**limits) if isinstance(controller, PI) else controller
        return nonlinear_mpc(model, law, Gamma, settings, **of_a_plant, **covariances)
    advice = " from linearize(plant, x, u, sample_time), or a Plant"
    checks.require_type("model", model, LinearModel, advice)
    if unused := [name for name, value in of_a_plant.items() if value is not None]:
        raise ValueError(
            f"{unused[0]} is for an MPC that predicts with a Plant, and this model is linear. "
            "Leave it out; sample_time and measured go to linearize"
        )
    has_spares = False
    if isinstance(controller, LinearController):
        controller._inputs(model.y.size)  # or a pairing could name a measurement that is not there
        has_spares = bool(spare_sensors(controller, model.y.size).any())
    observer = design_estimator(model, estimator, has_spares=has_spares, **covariances)
    if isinstance(controller, np.ndarray | Array | list | tuple | float | int):
        controller = StateFeedback.for_model(controller, model, observer)
    if not isinstance(controller, LinearController):
        raise TypeError(f"controller must be a PI, a PID or a gain matrix, got {controller!r}")
    law = controller.replace(**limits) if limits else controller
    mpc = _assemble(model, law, observer, Gamma, None, settings)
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
    given: Keywords,
) -> MPC:
    """Check the settings, then match, unless the user gave `gamma` or the answer is `known`."""
    settings, inputs = checked_settings(model, law, given), model.u.size
    unmatched = MPC(model, law, estimator, np.eye(inputs), **settings, own_gamma=gamma is not None)
    require_room(unmatched)
    if gamma is not None:
        return dataclasses.replace(unmatched, Gamma=checked_gamma(gamma, inputs))
    return dataclasses.replace(
        unmatched, Gamma=matched_gamma(model, law) if known is None else known
    )
