"""The first stage: the arguments of `design`, checked and sorted by the stage that needs them."""

import dataclasses
from collections.abc import Mapping, Sequence, Sized
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from cstr_jax.compiler.programs import brief_jit
from cstr_jax.control.gains import as_pairing
from cstr_jax.control.law import INPUT_LIMITS, SAFETY
from cstr_jax.control.nonlinear.reserve import as_reserve
from cstr_jax.control.pid import PI, PID
from cstr_jax.control.preview import previewed_disturbances
from cstr_jax.designing.mpc_choice.settings import MPCRequest
from cstr_jax.host.aliases import Keywords, Numbers, Seed
from cstr_jax.host.checks import as_column, as_count, as_key, one_of, require_concrete, require_type
from cstr_jax.model.fit_findings import FitFindings, combined
from cstr_jax.model.linearization import LinearModel
from cstr_jax.model.measured import measured_names
from cstr_jax.model.plant import Plant
from cstr_jax.simulation.preflight import require_loop
from cstr_jax.simulation.scenario import Scenario, output_count
from cstr_jax.tuning.gradient import GradientOptions
from cstr_jax.tuning.grid import GridOptions
from cstr_jax.tuning.objectives import TimeOutOfRange
from cstr_jax.tuning.problem import Scenarios, as_scenarios
from cstr_jax.tuning.risk import Goal
from cstr_jax.tuning.robustness import as_max_sensitivity

USUAL_BOUND = 1.6
USUAL_RUNS = 2000
PREDICTIONS = ("auto", "linear", "nonlinear")
_OF_NONLINEAR = ("reserve", "substeps", "x0")

_Options = TypeVar("_Options", GradientOptions, GridOptions)


class Keys(NamedTuple):
    tuning: Array
    mpc: Array
    comparison: Array


class Request(NamedTuple):
    """`design` chooses a `controller` or an `objective` that is None.

    `pairing`, `derivative` and `input_limits` shape a chosen controller; a given one has its own.
    """

    scenarios: tuple[Scenario, ...]
    weights: Numbers | None
    controller: PI | None
    baseline: PI | None
    pairing: tuple[int, ...] | None
    derivative: bool
    input_limits: Keywords
    objective: Goal | None
    max_sensitivity: float | None
    tuning: GradientOptions | GridOptions | None  # None keeps the controller as it is
    tuning_weights: Numbers | None
    model: LinearModel | Plant | None
    measured: Sequence[str] | None
    mpc: MPCRequest
    keys: Keys
    runs: int
    progress: bool
    findings: FitFindings  # of every fitted plant that the design rests on

    @property
    def is_automatic(self) -> bool:
        return self.controller is None or self.objective is None


def as_request(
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
    **options: object,
) -> Request:
    """From the arguments of `design`."""
    if tuning and not isinstance(tuning, Mapping):
        raise TypeError(f'tuning must be a dict, such as {{"tune": ["kp"]}}, got {tuning!r}')
    scenarios, tuning = as_scenarios(scenario), dict(tuning or {})
    automatic = controller is None or objective is None
    bound = tuning.get("max_sensitivity", max_sensitivity)
    bound = USUAL_BOUND if automatic and bound is None else bound
    of_law = INPUT_LIMITS if controller is None else SAFETY
    input_limits = {name: value for name, value in options.items() if name in of_law}
    require_concrete("design", scenarios, controller, baseline, input_limits, model)
    if baseline is not None:
        require_type("baseline", baseline, PI, " or a PID, such as PI.from_times(2, 60)")
    if _wants_derivative(derivative, controller) and "grid" not in tuning:
        tuning.setdefault("tune", ("kp", "ki", "kd"))
    if controller is not None:
        require_type("controller", controller, PI)
        changes = input_limits | ({} if pairing is None else {"pairing": pairing})
        controller = controller.replace(**changes) if changes else controller
        for each in scenarios:
            require_loop(each, controller)
    of_mpc = {name: value for name, value in options.items() if name not in of_law}
    of_nonlinear = _nonlinear_options(of_mpc, one_of("prediction", prediction, PREDICTIONS), model)
    of_mpc = {name: value for name, value in of_mpc.items() if name not in _OF_NONLINEAR}
    limits = _output_limits(scenarios, z_min, z_max)
    plants = [*(each.plant for each in scenarios), model]
    return Request(
        scenarios=scenarios,
        weights=weights,
        controller=controller,
        baseline=baseline,
        pairing=as_pairing(pairing),
        derivative=bool(derivative),
        input_limits=input_limits,
        objective=objective,
        max_sensitivity=None if bound is None else as_max_sensitivity(bound),
        tuning=_tuner_options({"progress": progress} | tuning),
        tuning_weights=tuning.get("weights", weights),
        model=model,
        measured=_with_previewed(measured, options.get("preview"), scenarios, model),
        mpc=MPCRequest(limits, back_off, at_most, of_mpc, automatic, prediction, of_nonlinear),
        keys=_keys(as_key(key)),
        runs=as_count("runs", runs),
        progress=progress,
        findings=combined(plant._findings for plant in plants if isinstance(plant, Plant)),
    )


def _wants_derivative(derivative: object, controller: PI | None) -> bool:
    if not isinstance(derivative, bool | np.bool_):
        raise TypeError(
            f"derivative must be true or false, got {derivative!r}; to set the derivative time "
            "yourself, give a PID as the controller"
        )
    if derivative and controller is not None and not isinstance(controller, PID):
        raise ValueError(
            "derivative=True asks for a PID, but the gains that you gave have no derivative; "
            "leave them out or give them as the baseline, or start from a PID"
        )
    return bool(derivative)


def _nonlinear_options(options: Keywords, prediction: str, model: object) -> Keywords:
    given = {name: options[name] for name in _OF_NONLINEAR if options.get(name) is not None}
    if prediction == "nonlinear" and isinstance(model, LinearModel):
        raise ValueError(
            'prediction="nonlinear" needs equations: give a Plant as the model, or none'
        )
    if given and (prediction == "linear" or isinstance(model, LinearModel)):
        raise ValueError(
            f"{next(iter(given))} is for an MPC that predicts with the plant's equations, and this "
            "one is linear; leave it out"
        )
    if "reserve" in given:
        as_reserve(given["reserve"])
    if "substeps" in given:
        as_count("substeps", given["substeps"])
    return given


def _output_limits(
    scenarios: Sequence[Scenario], z_min: Numbers | None, z_max: Numbers | None
) -> TimeOutOfRange | None:
    if z_min is None and z_max is None:
        return None
    first = scenarios[0]

    def as_rows(limit: Numbers | None) -> Numbers | None:
        has_a_row_each = isinstance(limit, Sized) and np.shape(limit) == (first.steps + 1,)
        return as_column(limit, output_count(first.plant, first.x0)) if has_a_row_each else limit

    limits = TimeOutOfRange(as_rows(z_min), as_rows(z_max))
    for name, limit in (("z_min", limits.z_min), ("z_max", limits.z_max)):
        for each in scenarios if limit.ndim == 2 else ():
            if limit.shape != (wanted := (each.steps + 1, output_count(each.plant, each.x0))):
                raise ValueError(
                    f"as a schedule, {name} must have a row for each of steps + 1 samples in every "
                    f"scenario, shape {wanted}, got {limit.shape}"
                )
    return limits


def _with_previewed(
    measured: Sequence[str] | None, preview: object, scenarios: Sequence[Scenario], model: object
) -> Sequence[str] | None:
    """A disturbance that is known ahead is measured too."""
    if isinstance(model, LinearModel) or not (previewed := previewed_disturbances(preview)):
        return measured
    plant = model if isinstance(model, Plant) else scenarios[0].plant
    names = plant._disturbances if measured is None else measured_names(plant, measured)
    return list(dict.fromkeys([*names, *previewed]))


def _tuner_options(tuning: Keywords) -> GradientOptions | GridOptions | None:
    if "grid" in tuning:
        return _as_options(GridOptions, tuning)
    return _as_options(GradientOptions, tuning) if len(tuning.get("tune", "kp")) else None


def _as_options(kind: type[_Options], tuning: Keywords) -> _Options:
    own: list[str] = [field.name for field in dataclasses.fields(kind)]
    known = [*own, "weights", "max_sensitivity"]
    if unknown := [name for name in tuning if name not in known]:
        tuner = "tune_grid" if kind is GridOptions else "tune_gradient"
        raise TypeError(f"tuning has {unknown[0]!r}, but {tuner} takes only {', '.join(known)}")
    return kind(**{name: value for name, value in tuning.items() if name in own})


@brief_jit
def _keys(key: Array) -> Keys:
    tuning, fresh = jax.random.split(key)
    return Keys(tuning, jax.random.fold_in(tuning, np.uint32(2**32 - 1)), fresh)
