"""Whether the MPC predicts with one linear model, or with the plant's own equations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.compiler.jaxprs import is_affine
from cstr_jax.compiler.programs import Program
from cstr_jax.control.nonlinear.plant_model import USUAL_SUBSTEPS, stable_substeps
from cstr_jax.control.pid import PI
from cstr_jax.designing.mpc_choice.choice import Choice, choose_mpc
from cstr_jax.designing.mpc_choice.saturation import does_better
from cstr_jax.designing.mpc_choice.settings import MPCRequest, check_settings
from cstr_jax.designing.mpc_choice.trials import CLEARLY_LESS
from cstr_jax.drawing.text import percent
from cstr_jax.host.checks import as_key
from cstr_jax.model.linearization import LinearModel
from cstr_jax.model.local import local_model
from cstr_jax.model.plant import Plant, drift_at, signals_at, tap_shape
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.simulation.simulate import simulate_once
from cstr_jax.tuning.problem import Problem

_MOST_SHARE = 0.01  # of the time out of range, however much more often the PI is
_MOST_STATES_SEEN = 400  # of a run, to judge its stiffness
_EQUATIONS = "The MPC predicts with the plant's equations"
_LINEAR = "The MPC predicts with one linear model"


class Models(NamedTuple):
    """The `linear` model, whether it is taken at a steady state, and any `plant` behind it."""

    linear: LinearModel
    rests: bool
    plant: Plant | None


def starts_linear(models: Models, wanted: MPCRequest) -> bool:
    return wanted.prediction == "linear" or (wanted.prediction == "auto" and models.rests)


def check_nonlinear(first: Scenario, models: Models, pi: PI, wanted: MPCRequest) -> None:
    """Raise for a mistake in the settings, so that it does not cost a whole tuning."""
    assert models.plant is not None
    options = {**_of_the_plant(first, models), **wanted.options, **wanted.of_nonlinear}
    check_settings(models.plant, pi, wanted._replace(options=options), models.linear.z.size)


def choose_prediction(
    problem: Problem,
    models: Models,
    pi: PI,
    wanted: MPCRequest,
    key: Array,
    runs: int,
    progress: bool,
) -> Choice:
    """The linear MPC wherever it does the job, as it is the quicker and the smaller."""
    plant, first = models.plant, problem.scenarios[0]

    def nonlinear(why: str) -> Choice:
        assert plant is not None
        options = {**_of_the_plant(first, models), **wanted.options, **wanted.of_nonlinear}
        if options.get("substeps") is None:
            options["substeps"] = _substeps(problem, plant, options["x0"], pi)
        own = wanted._replace(options=options)
        found = choose_mpc(problem, models.linear, pi, own, key, runs, progress, plant)
        steps = f", in {options['substeps']} Runge-Kutta steps a sample" * (
            plant.sample_time is None
        )
        return _noted(found, f"{_EQUATIONS}{steps}{why}")

    if not starts_linear(models, wanted):
        return nonlinear("." if models.rests else ", since the plant has no steady state there.")
    is_open = (
        wanted.prediction == "auto" and wanted.limits is not None and _is_nonlinear(first, models)
    )
    try:
        linear = choose_mpc(problem, models.linear, pi, wanted, key, runs, progress)
    except ValueError as error:
        if not is_open:
            raise
        return nonlinear(f", since no linear MPC could be matched: {error}.")
    if not is_open or linear.trial is None:
        return linear
    outcome, alone, enough = linear.trial
    enough = min(enough, _MOST_SHARE) if wanted.at_most is None else enough
    if outcome.share.mean <= enough:
        return _noted(linear, f"{_LINEAR}, which keeps the limits well enough.")
    out = "had failed runs"
    if np.isfinite(outcome.share.mean):
        out = f"was out of range {percent(outcome.share.mean)} of the time"
    try:
        other = nonlinear(f". With one linear model it {out}.")
    except ValueError as error:
        return _noted(linear, f"{_LINEAR}. The plant's equations could not be tried: {error}.")
    assert other.trial is not None
    mine = other.trial.outcome
    clearly = mine.share.mean <= enough or mine.share.mean < CLEARLY_LESS * outcome.share.mean
    if clearly and does_better(mine, outcome, alone, enough):
        return other
    return _noted(
        linear, f"{_LINEAR}. The plant's own equations were tried, and did little better."
    )


def _noted(choice: Choice, note: str) -> Choice:
    return choice._replace(notes=(note, *choice.notes))


def _of_the_plant(first: Scenario, models: Models) -> dict[str, Any]:
    """A model with other states than the scenario's starts at its own nominal ones."""
    assert models.plant is not None
    own, measured = models.plant.x_nominal, models.linear.measured
    return {
        "sample_time": first.sample_time,
        "x0": first.x0 if own is None or own.shape == first.x0.shape else own,
        "measured": None if measured is None else measured.names,
    }


def _substeps(problem: Problem, plant: Plant, x0: np.ndarray, pi: PI) -> int:
    """Stable wherever the PI takes the plant, and accurate where it is for most of the time."""
    step, slopes = float(problem.scenarios[0].sample_time), []
    for scenario in problem.scenarios:
        run = simulate_once(scenario, pi, as_key(0))
        x, u = np.asarray(run.x, float), np.asarray(run.u, float)
        local = local_model(plant, x0.size, u.shape[1])
        if x.shape[1:] != x0.shape:
            return max(USUAL_SUBSTEPS, stable_substeps(local(x0, u[0]).A, step))
        seen = np.flatnonzero(np.isfinite(np.hstack([x, u])).all(axis=1))
        slopes += [local(x[k], u[k]).A for k in seen[:: 1 + len(seen) // _MOST_STATES_SEEN]]
    accurate = np.quantile([stable_substeps(A, 4 * step) for A in slopes], 0.8, method="higher")
    return max(2, min(int(accurate), USUAL_SUBSTEPS), stable_substeps(np.array(slopes), step))


def _is_nonlinear(first: Scenario, models: Models) -> bool:
    if models.plant is None:
        return False
    x0 = _of_the_plant(first, models)["x0"]
    return not Program(_if_affine, models.plant, x0, models.linear.u).shapes().size


def _if_affine(plant: Plant, x: Array, u: Array) -> Array:
    """The answer is a size, so that it is known without tracing again."""

    def equations(t: Array, x: Array, u: Array) -> tuple[Array, ...]:
        return drift_at(plant, t, x, u, plant.params), *signals_at(plant, t, x, plant.params, u)

    traced = jax.make_jaxpr(equations)(jnp.zeros(()), x, jnp.zeros(tap_shape(plant, u.size)))
    return jnp.zeros(int(is_affine(traced, [False, True, True])))
