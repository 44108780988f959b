"""Tune, match and verify in one call."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from cstr_jax.backend.checks import Numbers, as_count, as_key, as_positive, as_vector, require_type
from cstr_jax.control.causes import dead_signal
from cstr_jax.control.loop import require_stable_loop
from cstr_jax.control.margins import Margins, stability_margins
from cstr_jax.control.mpc import MPC, matched_mpc
from cstr_jax.control.pid import PI
from cstr_jax.model.linear import LinearModel, linearize
from cstr_jax.model.plant import Plant, require_sample_time
from cstr_jax.model.steady import steady_state
from cstr_jax.report.summaries import design_tables
from cstr_jax.simulation.scenario import Scenario, measurement_count
from cstr_jax.study.comparison import Comparison, compare
from cstr_jax.study.saved.writing import save_design
from cstr_jax.tuning.gradient import GradientResult, tune_gradient
from cstr_jax.tuning.grid import GridResult, tune_grid
from cstr_jax.tuning.objectives import TimeOutOfRange, TrackingCost
from cstr_jax.tuning.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The tuned `pi`, its matched `mpc`, and the evidence for them.

    Attributes:
        start: the controller before tuning.
        tuning: the tuner's result, or None if nothing was tuned.
        margins: of the tuned loop on the MPC's model.
        comparison: PI and MPC on the same fresh noise.
        limits: the output limits that the comparison counts against, or None.
    """

    pi: PI
    mpc: MPC
    start: PI
    tuning: GradientResult | GridResult | None
    margins: Margins
    comparison: Comparison
    limits: TimeOutOfRange | None

    def __repr__(self) -> str:
        return "\n\n".join(table.text() for table in design_tables(self))

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in design_tables(self))

    def plot(self, axes: Any = None, scenario: int = 0) -> Any:
        """Draw PI and MPC with their 95% bands and the limits, and return the matplotlib axes."""
        from cstr_jax.report.loops import plot_pi_and_mpc

        return plot_pi_and_mpc(self.comparison.bands[scenario], self.limits, axes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole design as versioned JSON, for `load_design`."""
        save_design(self, path)


def design(
    scenario: Scenario | Sequence[Scenario],
    controller: PI,
    objective: Any,
    key: Any = 0,
    *,
    z_min: Any = None,
    z_max: Any = None,
    back_off: Any = 0.0,
    model: LinearModel | Plant | None = None,
    tuning: Mapping[str, Any] | None = None,
    weights: Any = None,
    runs: int = 2000,
    progress: bool = True,
    **mpc_options: Any,
) -> Design:
    """Tune a PI or PID, match an MPC to it, and compare the two on `runs` runs of fresh noise.

    It warns if the tuned loop's stability margins are thin.

    Args:
        scenario, objective, weights: as for `evaluate`.
        controller: the starting PI, with the hard limits on the input.
        z_min, z_max: the output limits that matter, scalars or `(nz,)`, in the plant's units.
        back_off: how far inside them the MPC's soft limits lie, to leave room for noise.
        model: the MPC's model, or a plant to linearise for it. The default is the first
            scenario's plant, at rest at its last setpoint.
        tuning: arguments for `tune_gradient`, or for `tune_grid` if they include "grid".
            `{"tune": ()}` keeps the controller as it is. By default, each loop's ki keeps its sign.
        mpc_options: arguments for `matched_mpc`, such as `horizon`.
    """
    require_type("controller", controller, PI)
    problem = Problem.of(scenario, controller, objective, weights)
    runs, (tuning_key, fresh_key) = as_count("runs", runs), jax.random.split(as_key(key))
    linear = _linear_model(model, problem.scenarios[0], controller)
    for each in problem.scenarios:
        require_sample_time("the model", linear.sample_time, each.sample_time)
    limits = None if z_min is None and z_max is None else TimeOutOfRange(z_min, z_max)
    room = as_vector("back_off", as_positive("back_off", back_off, 1, or_zero=True), linear.z.size)
    if limits is not None:
        mpc_options["z_min"] = _inside("z_min", z_min, limits.z_min, room)
        mpc_options["z_max"] = _inside("z_max", z_max, limits.z_max, -room)
        if np.any(limits.z_max - limits.z_min < 2 * room):
            raise ValueError(f"back_off = {back_off} leaves no room between z_min and z_max")
    elif room.any():
        raise ValueError("back_off needs a limit to back away from: give z_min or z_max")
    if dead_signal(linear):  # tuning cannot mend that
        require_stable_loop(linear, controller)
    _warn_if_tracking_is_unclear(problem.figures.objectives[0], linear)
    # A mistake in the MPC's settings should not cost a whole tuning. This Gamma skips the SDP.
    with warnings.catch_warnings(action="ignore"):  # the real one repeats them
        matched_mpc(linear, controller, **{**mpc_options, "Gamma": 1.0})

    options: Any = {"weights": weights, "progress": progress, **(tuning or {})}
    tuned: GradientResult | GridResult | None = None
    if "grid" in options:
        tuned = tune_grid(scenario, controller, objective, tuning_key, **options)
    elif len(options.get("tune", "default")):
        if "ki" in options.get("tune", ["ki"]):
            options["bounds"] = _sign_of_ki(linear, controller) | dict(options.get("bounds") or {})
        tuned = tune_gradient(scenario, controller, objective, tuning_key, **options)
    else:
        problem.warn_if_inaccurate(controller)
    pi = controller if tuned is None else tuned.controller
    if np.any((pi.ki == 0) & (controller.ki != 0)):
        warnings.warn(
            f"the tuning removed integral action: ki = {pi.ki}. Add a setpoint change or a lasting "
            "disturbance to the scenario, or bound ki",
            stacklevel=2,
        )
    try:
        mpc = matched_mpc(linear, pi, **mpc_options)
    except ValueError as error:
        raise ValueError(f"with kp = {pi.kp} and ki = {pi.ki}, {error}") from error
    margins = stability_margins(linear, pi)
    if margins.thin:
        warnings.warn(
            f"the tuned loop has thin stability margins: peak sensitivity "
            f"{margins.peak_sensitivity.max():.2f}, gain margin {margins.gain.min():.2f}, phase "
            f"margin {margins.phase.min():.0f} degrees. Raise move_weight, or bound the gains",
            stacklevel=2,
        )
    comparison = compare(problem, (pi, mpc), limits, fresh_key, runs, progress)
    return Design(pi, mpc, controller, tuned, margins, comparison, limits)


def _warn_if_tracking_is_unclear(objective: Any, model: LinearModel) -> None:
    by_default = isinstance(objective, TrackingCost) and objective.signal is None
    if (
        by_default
        and model.Cz.shape == model.C.shape
        and not np.allclose(model.Cz, model.C, atol=0)
    ):
        warnings.warn(
            "the cost compares the output z with the setpoint, but the PI steers the measurement "
            'y to it, and they differ. Give the objective signal="y", or "z" if that is meant',
            stacklevel=3,
        )


def _sign_of_ki(model: LinearModel, pi: PI) -> dict[str, Any]:
    """A loop whose ki changed sign would drift off too slowly for a short scenario to show."""
    try:
        require_stable_loop(model, pi)
    except ValueError:
        return {}  # the sign may be what is wrong
    if pi.ki.ndim == 2:
        return {}
    return {"ki": (np.where(pi.ki > 0, 0.0, -np.inf), np.where(pi.ki < 0, 0.0, np.inf))}


def _inside(name: str, given: Any, limit: Numbers, room: Numbers) -> Numbers | None:
    return None if given is None else as_vector(name, limit, room.size, infinite=True) + room


def _linear_model(model: Any, scenario: Scenario, controller: PI) -> LinearModel:
    if isinstance(model, LinearModel):
        return model
    plant = scenario.plant if model is None else model
    require_type("model", plant, Plant, " or a LinearModel")
    setpoint = scenario.setpoint[-1] if scenario.setpoint.ndim == 2 else scenario.setpoint
    x = scenario.x0 if plant.x_nominal is None else plant.x_nominal
    own, wanted = measurement_count(plant, x), measurement_count(scenario.plant, scenario.x0)
    if own != wanted:
        raise ValueError(f"the model has {own} measurements, but the plant has {wanted}")
    u = controller.u_bias + np.zeros(controller._inputs(own))
    try:
        rest = steady_state(plant, y=setpoint, x_guess=x, u_guess=u)
    except ValueError:
        # With more measurements than inputs, the setpoint is seldom a steady state.
        try:
            rest = steady_state(plant, u=u, x_guess=x)
        except ValueError:
            raise ValueError(
                f"the plant has no steady state near x = {x} at the setpoint or at u_bias, so "
                "there is no point to linearise at; give the MPC a model"
            ) from None
    return linearize(plant, rest.x, rest.u, scenario.sample_time)
