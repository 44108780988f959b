"""The first stage: the arguments of `design`, checked and sorted by the stage that needs them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from cstr_jax.compiler.programs import brief_jit
from cstr_jax.control.gains import as_pairing
from cstr_jax.control.law import INPUT_LIMITS, SAFETY
from cstr_jax.control.pid import PI
from cstr_jax.designing.mpc_choice.settings import MPCRequest
from cstr_jax.host.aliases import Keywords, Numbers, Seed
from cstr_jax.host.checks import as_count, as_key, require_concrete, require_type
from cstr_jax.model.fit_findings import FitFindings, combined
from cstr_jax.model.linearization import LinearModel
from cstr_jax.model.plant import Plant
from cstr_jax.simulation.preflight import require_loop
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.tuning.gradient import GradientOptions
from cstr_jax.tuning.grid import GridOptions
from cstr_jax.tuning.objectives import TimeOutOfRange
from cstr_jax.tuning.problem import Scenarios, as_scenarios
from cstr_jax.tuning.risk import Goal
from cstr_jax.tuning.robustness import as_max_sensitivity

USUAL_BOUND = 1.6
USUAL_RUNS = 2000

_Options = TypeVar("_Options", GradientOptions, GridOptions)


class Keys(NamedTuple):
    tuning: Array
    mpc: Array
    comparison: Array


class Request(NamedTuple):
    """`design` chooses a `controller` or an `objective` that is None.

    `pairing` and `input_limits` shape a chosen controller; a given one has its own.
    """

    scenarios: tuple[Scenario, ...]
    weights: Numbers | None
    controller: PI | None
    pairing: tuple[int, ...] | None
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
    require_concrete("design", scenarios, controller, input_limits, model)
    if controller is not None:
        require_type("controller", controller, PI)
        changes = input_limits | ({} if pairing is None else {"pairing": pairing})
        controller = controller.replace(**changes) if changes else controller
        for each in scenarios:
            require_loop(each, controller)
    limits = None if z_min is None and z_max is None else TimeOutOfRange(z_min, z_max)
    of_mpc = {name: value for name, value in options.items() if name not in of_law}
    plants = [*(each.plant for each in scenarios), model]
    return Request(
        scenarios=scenarios,
        weights=weights,
        controller=controller,
        pairing=as_pairing(pairing),
        input_limits=input_limits,
        objective=objective,
        max_sensitivity=None if bound is None else as_max_sensitivity(bound),
        tuning=_tuner_options({"progress": progress} | tuning),
        tuning_weights=tuning.get("weights", weights),
        model=model,
        measured=measured,
        mpc=MPCRequest(limits, back_off, at_most, of_mpc, unit_free=automatic),
        keys=_keys(as_key(key)),
        runs=as_count("runs", runs),
        progress=progress,
        findings=combined(plant._findings for plant in plants if isinstance(plant, Plant)),
    )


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
