"""The third stage: from the first PI to the tuned one."""

import dataclasses
from typing import NamedTuple

import numpy as np

from cstr_jax.control.feedback_form import is_stable_loop
from cstr_jax.control.pid import PI, PID
from cstr_jax.designing.first_pi.opening import Start
from cstr_jax.designing.operation import Operation
from cstr_jax.designing.request import Request
from cstr_jax.host.warning import warn
from cstr_jax.model.linearization import LinearModel
from cstr_jax.tuning.gradient import Bounds, GradientResult, tuned_by_gradient
from cstr_jax.tuning.grid import GridOptions, GridResult, tuned_by_grid
from cstr_jax.tuning.objectives import TrackingCost
from cstr_jax.tuning.robustness import SensitivityBound


class TunedPI(NamedTuple):
    start: Start
    result: GradientResult | GridResult | None
    pi: PI


def tune_pi(request: Request, operation: Operation, start: Start) -> TunedPI:
    first, options, bound = start.controller, request.tuning, None
    _warn_if_tracking_is_unclear(start.problem.figures.objectives[0], operation.model)
    operation.survey.warn_of_gaps()
    if options is None:
        start.problem.warn_if_inaccurate(first)
        return TunedPI(start, None, first)
    if request.max_sensitivity is not None:
        bound = SensitivityBound(operation.sensitivity, request.max_sensitivity)
    task = (start.problem.weighted(request.tuning_weights), first, request.keys.tuning, bound)
    result: GradientResult | GridResult
    if isinstance(options, GridOptions):
        result = tuned_by_grid(*task, options)
    else:
        if start.optimum and isinstance(first, PID) and not first.kd.any():  # it was found useless
            rest = [name for name in options.tune if name != "kd"]
            options = dataclasses.replace(options, tune=rest or options.tune)
        own = start.bounds or _sign_of_ki(operation.model, first)
        bounds = {name: own[name] for name in own if name in options.tune} | dict(
            options.bounds or {}
        )
        result = tuned_by_gradient(*task, dataclasses.replace(options, bounds=bounds))
    pi: PI = result.controller
    if np.any((pi.ki == 0) & (first.ki != 0)):
        warn(
            f"the tuning removed integral action: ki = {pi.ki}. Add a setpoint change or a "
            "lasting disturbance to the scenario, or bound ki"
        )
    return TunedPI(start, result, pi)


def _warn_if_tracking_is_unclear(objective: object, model: LinearModel) -> None:
    by_default = isinstance(objective, TrackingCost) and objective.signal is None
    if (
        by_default
        and model.Cz.shape == model.C.shape
        and not np.allclose(model.Cz, model.C, atol=0)
    ):
        warn(
            "the cost compares the output z with the setpoint, but the PI steers the measurement "
            'y to it, and they differ. Give the objective signal="y", or "z" if that is meant'
        )


def _sign_of_ki(model: LinearModel, pi: PI) -> Bounds:
    """A loop whose ki changed sign would drift off too slowly for a short scenario to show."""
    if pi.ki.ndim == 2 or not is_stable_loop(model, pi):  # the sign may be what is wrong
        return {}
    return {"ki": (np.where(pi.ki > 0, 0.0, -np.inf), np.where(pi.ki < 0, 0.0, np.inf))}
