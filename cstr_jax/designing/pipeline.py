"""Tune, match and verify in one call."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from cstr_jax.compiler.brief import brief_jit
from cstr_jax.control.causes import dead_signal
from cstr_jax.control.feedback_form import require_stable_loop
from cstr_jax.control.law import INPUT_LIMITS, SAFETY
from cstr_jax.control.pid import PI
from cstr_jax.designing.ahead import compile_ahead
from cstr_jax.designing.first_pi.opening import USUAL_BOUND, Start, choose_start
from cstr_jax.designing.mpc_choice import check_settings, choose_mpc, explain, first_to_be_tried
from cstr_jax.designing.mpc_choice.offsets import lasting_offsets
from cstr_jax.designing.result import Design
from cstr_jax.drawing.text import numbers
from cstr_jax.evidence.comparison import compare
from cstr_jax.evidence.sensitivity import judge_robustness
from cstr_jax.host.checks import as_count, as_key, as_positive, require_type
from cstr_jax.host.machine import writes_files
from cstr_jax.model.fit_findings import FitFindings, combined
from cstr_jax.model.linearization import LinearModel
from cstr_jax.model.parameters import named_parameters
from cstr_jax.model.plant import Plant, require_sample_time
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.tuning.gradient import GradientResult, tune_gradient
from cstr_jax.tuning.grid import GridResult, tune_grid
from cstr_jax.tuning.objectives import TimeOutOfRange, TrackingCost
from cstr_jax.tuning.operating_points import OperatingPoint, model_at, operating_points
from cstr_jax.tuning.problem import Problem


def design(
    scenario: Scenario | Sequence[Scenario],
    controller: PI | None = None,
    objective: Any = None,
    key: Any = 0,
    *,
    z_min: Any = None,
    z_max: Any = None,
    back_off: Any = None,
    model: LinearModel | Plant | None = None,
    tuning: Mapping[str, Any] | None = None,
    weights: Any = None,
    runs: int = 2000,
    progress: bool = True,
    max_sensitivity: float | None = None,
    at_most: float | None = None,
    pairing: Sequence[int] | None = None,
    measured: Sequence[str] | None = None,
    _announce: bool = True,
    **mpc_options: Any,
) -> Design:
    """Tune a PI or PID, match an MPC to it, and compare the two on `runs` runs of fresh noise.

    `design(scenario, u_min=0, u_max=100, z_max=55)` chooses the rest, and prints what it chose.
    It warns if the stability margins are thin, if the MPC does not keep its limits or does worse
    than the PI, or if a back-off puts the setpoint out of reach. It repeats a fit's warnings.

    Args:
        scenario, objective, weights: as for `evaluate`. The default cost is free of units.
        controller: the starting PI, with the hard limits on the input. The default is found from
            the plant, and takes `u_min`, `u_max`, `rate_min`, `rate_max`, `u_safe`, `safe_after`
            and `pairing`.
        z_min, z_max: the output limits that matter, scalars or `(nz,)`, in the plant's units.
        back_off: how far inside them the MPC's soft limits lie, to leave room for noise. The
            default is the cheapest that meets `at_most`; without that it is 0, unless the MPC
            would then be out of range more often than the PI.
        model: the MPC's model, or a plant to linearise for it. The default is the first
            scenario's plant, at rest at its last setpoint.
        tuning: arguments for `tune_gradient`, or for `tune_grid` if they include "grid".
            `{"tune": ()}` keeps the controller as it is. By default, each loop's ki keeps its sign.
        max_sensitivity: a bound on the peak sensitivity. The default is 1.6, and no bound if both
            the controller and the objective are given.
        at_most: the share of time out of range to design for, such as 0.001.
        pairing: for each input, the measurement that it follows.
        measured: the disturbances whose present value the MPC is told, by name. The default is
            none, or for a fitted plant those that were recorded.
        mpc_options: arguments for `matched_mpc`. The horizon, the filter's speed and `saturation`
            are chosen unless given.
    """
    options = dict(tuning or {})
    bound = options.pop("max_sensitivity", max_sensitivity)
    automatic = controller is None or objective is None
    bound = USUAL_BOUND if automatic and bound is None else bound
    bound = None if bound is None else float(as_positive("max_sensitivity", bound))
    runs, (tuning_key, search_key, fresh_key) = as_count("runs", runs), _keys(as_key(key))
    limits = None if z_min is None and z_max is None else TimeOutOfRange(z_min, z_max)
    findings = _findings(scenario, model)
    for caution in findings.cautions:
        warnings.warn(caution, stacklevel=2)
    try:
        start = _start(scenario, controller, objective, pairing, bound, weights, mpc_options)
    except ValueError as error:
        if not findings.obstacles:
            raise
        raise ValueError(" ".join([f"{error}.", *findings.obstacles])) from error
    problem = Problem.of(scenario, start.controller, start.objective, weights)
    linear = _linear_model(model, problem, start.controller, measured)
    settings: Any = {"back_off": back_off, "at_most": at_most, "options": mpc_options}
    draft = check_settings(linear, start.controller, limits, **settings)
    if dead_signal(linear):  # tuning cannot mend that
        require_stable_loop(linear, start.controller)
    _warn_if_tracking_is_unclear(problem.figures.objectives[0], linear)
    likely = first_to_be_tried(problem, draft, limits, mpc_options, at_most, automatic)
    if likely is not None:
        compile_ahead(problem, likely, limits, fresh_key)

    options = {"weights": weights, "progress": progress, "max_sensitivity": bound} | options
    tuned = _tune(problem, start, linear, tuning_key, options)
    pi = start.controller if tuned is None else tuned.controller
    settings["unit_free"] = automatic
    try:
        mpc, notes = choose_mpc(
            problem, linear, pi, limits, key=search_key, runs=runs, progress=progress, **settings
        )
    except ValueError as error:
        raise ValueError(f"with kp = {pi.kp} and ki = {pi.ki}, {error}") from error
    with warnings.catch_warnings(action="ignore" if tuned and bound else None):  # said by the tuner
        points = operating_points(problem.scenarios, pi)
    points = points or (OperatingPoint("the MPC's model", linear),)
    margins, sensitivity = judge_robustness(points, start.controller, pi, bound)
    controllers = (pi, mpc) if tuned is None else (pi, mpc, start.controller)
    comparison = compare(problem, controllers, limits, fresh_key, runs, progress)
    diagnosis = explain(problem, linear, mpc, limits, comparison, at_most, fresh_key)
    if diagnosis:
        warnings.warn(" ".join(diagnosis), stacklevel=2)
    offsets = list(lasting_offsets(mpc, limits, comparison))
    if unasked := [offset.sentence for offset in offsets if offset.by_back_off]:
        warnings.warn(" ".join(unasked), stacklevel=2)
    choices = (*start.notes, *notes, *(offset.sentence for offset in offsets))
    if automatic and _announce and writes_files():
        print(*choices, f"Tuning ends at kp {numbers(pi.kp)} and ki {numbers(pi.ki)}.", sep="\n")
    evidence = (margins, comparison, limits, choices, diagnosis, sensitivity)
    return Design(pi, mpc, start.controller, tuned, *evidence, findings.verdict, findings.warnings)


@brief_jit
def _keys(key: Array) -> tuple[Array, Array, Array]:
    """For tuning, for choosing the MPC's settings, and for the comparison."""
    tuning, fresh = jax.random.split(key)
    return tuning, jax.random.fold_in(tuning, np.uint32(2**32 - 1)), fresh


def _findings(scenario: object, model: object) -> FitFindings:
    """Those of every fitted plant that the design rests on. The arguments are not checked yet."""
    listed = scenario if isinstance(scenario, list | tuple) else [scenario]
    plants = [*(each.plant for each in listed if isinstance(each, Scenario)), model]
    return combined(plant._findings for plant in plants if isinstance(plant, Plant))


def _start(
    scenario: Any,
    controller: PI | None,
    objective: Any,
    pairing: Any,
    bound: float | None,
    weights: Any,
    mpc_options: dict[str, Any],
) -> Start:
    """A chosen controller takes the input's limits out of `mpc_options`."""
    limits = {}
    if controller is None:
        limits = {name: mpc_options.pop(name) for name in INPUT_LIMITS if name in mpc_options}
    else:
        require_type("controller", controller, PI)
        controller = controller if pairing is None else controller.replace(pairing=pairing)
        if safe := {name: mpc_options.pop(name) for name in SAFETY if name in mpc_options}:
            controller = controller.replace(**safe)
        if objective is not None:
            return Start(controller, objective, scenario, weights, {}, ())
    given = {"controller": controller, "objective": objective, "pairing": pairing}
    return choose_start(scenario, **given, limits=limits, max_sensitivity=bound, weights=weights)


def _tune(
    problem: Problem, start: Start, model: LinearModel, key: Array, options: dict[str, Any]
) -> GradientResult | GridResult | None:
    arguments = (start.scenarios, start.controller, start.objective, key)
    tuned: GradientResult | GridResult
    if "grid" in options:
        tuned = tune_grid(*arguments, **options)
    elif len(names := options.get("tune", ("kp", "ki"))):
        own = start.tuning.get("bounds") or _sign_of_ki(model, start.controller)
        own = {name: pair for name, pair in own.items() if name in names}
        options = start.tuning | options | {"bounds": own | dict(options.get("bounds") or {})}
        tuned = tune_gradient(*arguments, **options)
    else:
        problem.warn_if_inaccurate(start.controller)
        return None
    if np.any((tuned.controller.ki == 0) & (start.controller.ki != 0)):
        warnings.warn(
            f"the tuning removed integral action: ki = {tuned.controller.ki}. Add a setpoint "
            "change or a lasting disturbance to the scenario, or bound ki",
            stacklevel=3,
        )
    return tuned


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


def _linear_model(model: Any, problem: Problem, controller: PI, measured: Any) -> LinearModel:
    first = problem.scenarios[0]
    if not isinstance(model, LinearModel):
        plant = first.plant if model is None else model
        require_type("model", plant, Plant, " or a LinearModel")
        setpoint = first.setpoint[-1] if first.setpoint.ndim == 2 else first.setpoint
        if measured is None:
            plants = (plant, *(each.plant for each in problem.scenarios))
            shared = set.intersection(*(set(named_parameters(each.params)) for each in plants))
            recorded = plant._disturbances or first.plant._disturbances
            measured = [name for name in recorded if name in shared]
        model = model_at(plant, first, setpoint, controller, measured=measured)
    elif measured is not None and len(measured):
        raise ValueError("with a LinearModel as the model, give measured= to its linearize instead")
    for each in problem.scenarios:
        require_sample_time("the model", model.sample_time, each.sample_time)
    return model
