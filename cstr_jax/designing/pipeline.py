"""Tune, match and verify in one call: each stage is a function from records to the next one."""

import dataclasses
from collections.abc import Sequence

from cstr_jax.control.causes import dead_signal
from cstr_jax.control.feedback_form import require_stable_loop
from cstr_jax.control.mpc import MPC
from cstr_jax.control.pid import PI
from cstr_jax.designing.ahead import compile_ahead
from cstr_jax.designing.baseline import completed_baseline
from cstr_jax.designing.first_pi.opening import Start, beyond_limits, choose_start
from cstr_jax.designing.first_pi.promise import pid_advice
from cstr_jax.designing.mpc_choice.choice import Choice, first_to_be_tried
from cstr_jax.designing.mpc_choice.diagnosis import explain
from cstr_jax.designing.mpc_choice.linear_or_not import (
    Models,
    check_nonlinear,
    choose_prediction,
    starts_linear,
)
from cstr_jax.designing.mpc_choice.offsets import lasting_offsets
from cstr_jax.designing.mpc_choice.settings import check_settings
from cstr_jax.designing.operation import Operation, find_operation
from cstr_jax.designing.request import USUAL_BOUND, USUAL_RUNS, Request, as_request
from cstr_jax.designing.result import Design
from cstr_jax.designing.summary.views import announcement
from cstr_jax.designing.tuned_pi import TunedPI, tune_pi
from cstr_jax.evidence.comparison import compare
from cstr_jax.evidence.sensitivity import judge_robustness
from cstr_jax.host.aliases import Keywords, Numbers, Seed
from cstr_jax.host.blas import one_blas_thread
from cstr_jax.host.machine import writes_files
from cstr_jax.host.warning import keeping_warnings, warn
from cstr_jax.model.linearization import LinearModel
from cstr_jax.model.plant import Plant
from cstr_jax.tuning.operating_points import OperatingPoint
from cstr_jax.tuning.problem import Scenarios
from cstr_jax.tuning.risk import Goal
from cstr_jax.tuning.robustness import PeakSensitivity


def design(
    scenario: Scenarios,
    controller: PI | None = None,
    objective: Goal | None = None,
    key: Seed = 0,
    *,
    z_min: Numbers | None = None,
    z_max: Numbers | None = None,
    back_off: Numbers | None = None,
    model: LinearModel | Plant | None = None,
    tuning: Keywords | None = None,
    weights: Numbers | None = None,
    runs: int = USUAL_RUNS,
    progress: bool = True,
    max_sensitivity: float | None = None,
    at_most: float | None = None,
    pairing: Sequence[int] | None = None,
    measured: Sequence[str] | None = None,
    prediction: str = "auto",
    derivative: bool = False,
    baseline: PI | None = None,
    **mpc_options: object,
) -> Design:
    """Tune a PI or PID, match an MPC to it, and compare the two on `runs` runs of fresh noise.

    `design(scenario, u_min=0, u_max=100, z_max=55)` chooses the rest, and prints its answer and
    its choices. `print(result)` adds the figures for each loop.
    It warns if the stability margins are thin, if the MPC does not keep its limits or does worse
    than the PI, or if a back-off puts the setpoint out of reach. It repeats a fit's warnings.

    Args:
        scenario, objective, weights: as for `evaluate`. The default cost is free of units.
        controller: the starting PI, with the hard limits on the input. The default is found from
            the plant, and takes `u_min`, `u_max`, `rate_min`, `rate_max`, `u_safe`, `safe_after`
            and `pairing`.
        z_min, z_max: the output limits that matter, in the plant's units: scalars, `(nz,)`, or
            schedules with a row for each of `steps + 1` samples.
        back_off: how far inside them the MPC's soft limits lie, to leave room for noise. The
            default is the cheapest that meets `at_most`; without that it is 0, unless the MPC
            would then be out of range more often than the PI.
        model: the MPC's linear model, or a plant to predict with in place of the first scenario's.
            A plant is linearised at rest at the last setpoint.
        tuning: arguments for `tune_gradient`, or for `tune_grid` if they include "grid".
            `{"tune": ()}` keeps the controller as it is. By default, each loop's ki keeps its sign.
        max_sensitivity: a bound on the peak sensitivity. The default is 1.6, and no bound if both
            the controller and the objective are given.
        at_most: the share of time out of range to design for, such as 0.001.
        pairing: for each input, the measurement that it follows.
        measured: the disturbances whose present value the MPC gets, by name. The default is
            none, or for a fitted plant those that were recorded.
        prediction: "linear", or "nonlinear" for the plant's own equations. "auto" tries those only
            where the linear MPC does not keep the limits, or the plant has no steady state.
        derivative: choose a PID in place of a PI, with a filter that keeps measurement noise to
            about 2% of the input's span. With a PID as the controller, it tunes kd too.
        baseline: the PI or PID now in use, to be shown beside the result. Limits, a bias and
            anti-windup that it lacks are the design's.
        mpc_options: arguments for `matched_mpc`, such as `preview`. The horizon, the filter's
            speed, `saturation`, `reserve` and `substeps` are chosen unless given.
    """
    request = as_request(
        scenario, controller, objective, key, z_min=z_min, z_max=z_max, back_off=back_off,
        model=model, tuning=tuning, weights=weights, runs=runs, progress=progress,
        max_sensitivity=max_sensitivity, at_most=at_most, pairing=pairing, measured=measured,
        prediction=prediction, derivative=derivative, baseline=baseline, **mpc_options,
    )  # fmt: skip
    result = carry_out(request)
    if request.is_automatic and writes_files():
        print(announcement(result))
    return result


@one_blas_thread()
def carry_out(request: Request) -> Design:
    with keeping_warnings() as raised:
        result = _designed(request)
    return dataclasses.replace(result, warnings=tuple(raised))


def _designed(request: Request) -> Design:
    for caution in request.findings.cautions:
        warn(caution)
    try:
        operation = find_operation(request)
        start = choose_start(request, operation)
    except ValueError as error:
        if not request.findings.obstacles or not request.is_automatic:
            raise
        raise ValueError(" ".join([f"{error}.", *request.findings.obstacles])) from error
    baseline, notes = completed_baseline(request, start.controller)
    _prepare_mpc(request, operation, start)
    tuned = tune_pi(request, operation, start._replace(notes=(*start.notes, *notes)))
    return _verified(request, operation, tuned, _matched(request, operation, tuned), baseline)


def _prepare_mpc(request: Request, operation: Operation, start: Start) -> None:
    """Refuse now what would be refused after the tuning, and compile meanwhile."""
    if not starts_linear(models := _models(request, operation), request.mpc):
        check_nonlinear(request.scenarios[0], models, start.controller, request.mpc)
        return
    draft = check_settings(operation.model, start.controller, request.mpc, operation.model.z.size)
    if dead_signal(operation.model):  # tuning cannot mend that
        require_stable_loop(operation.model, start.controller)
    if (likely := first_to_be_tried(start.problem, draft, request.mpc)) is not None:
        compile_ahead(start.problem, likely, request.mpc.limits, request.keys.comparison)


def _models(request: Request, operation: Operation) -> Models:
    model = request.scenarios[0].plant if request.model is None else request.model
    plant = model if isinstance(model, Plant) else None
    return Models(operation.model, operation.rests or plant is None, plant)


def _matched(request: Request, operation: Operation, tuned: TunedPI) -> Choice:
    problem, pi = tuned.start.problem, tuned.pi
    work = (request.keys.mpc, request.runs, request.progress)
    try:
        return choose_prediction(problem, _models(request, operation), pi, request.mpc, *work)
    except ValueError as error:
        raise ValueError(f"with kp = {pi.kp} and ki = {pi.ki}, {error}") from error


def _verified(
    request: Request, operation: Operation, tuned: TunedPI, choice: Choice, baseline: PI | None
) -> Design:
    (start, tuning, pi), mpc = tuned, choice.mpc
    limits, key = request.mpc.limits, request.keys.comparison
    if operation.survey.points:
        peaks = operation.sensitivity
    else:
        peaks = PeakSensitivity([OperatingPoint("the MPC's model", operation.model)])
    margins, sensitivity = judge_robustness(peaks, start.controller, pi, request.max_sensitivity)
    controllers: dict[str, PI | MPC] = {"pi": pi, "mpc": mpc}
    if tuning is not None:
        controllers["start"] = start.controller
    if baseline is not None:
        controllers["baseline"] = baseline
    comparison = compare(start.problem, controllers, limits, key, request.runs, request.progress)
    if diagnosis := explain(start.problem, operation.model, mpc, request.mpc, comparison, key):
        warn(" ".join(diagnosis))
    offsets = list(lasting_offsets(operation.model, mpc, limits, comparison))
    if unasked := [offset.sentence for offset in offsets if offset.by_back_off]:
        warn(" ".join(unasked))
    advice = [
        beyond_limits(operation),
        *(offset.sentence for offset in offsets if not offset.by_back_off),
        pid_advice(peaks, pi, request.max_sensitivity or USUAL_BOUND, start.optimum),
    ]
    return Design(
        pi=pi,
        mpc=mpc,
        start=start.controller,
        tuning=tuning,
        margins=margins,
        comparison=comparison,
        limits=limits,
        choices=(*start.notes, *choice.notes, *(offset.sentence for offset in offsets)),
        diagnosis=diagnosis,
        sensitivity=sensitivity,
        model_verdict=request.findings.verdict,
        model_warnings=request.findings.warnings,
        baseline=baseline,
        baseline_margins=None if baseline is None else peaks.worst(baseline).margins,
        at_most=None if request.mpc.at_most is None else float(request.mpc.at_most),
        advice=tuple(filter(None, advice)),
    )
