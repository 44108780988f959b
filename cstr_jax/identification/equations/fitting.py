"""From recordings and a plant to its fitted parameters."""

from collections.abc import Sequence

import numpy as np

from cstr_jax.host.aliases import Numbers
from cstr_jax.host.checks import require_type
from cstr_jax.host.warning import warn
from cstr_jax.identification.equations import predictions as judged
from cstr_jax.identification.equations.adequacy import objections, uncertainty_of
from cstr_jax.identification.equations.disturbances import (
    driven_parameters,
    usual_values,
    with_values,
)
from cstr_jax.identification.equations.equation_fit import EquationFit
from cstr_jax.identification.equations.preparation import (
    assembled,
    labelled,
    likelihood_of,
    require_same_disturbances,
)
from cstr_jax.identification.equations.scoring import Optimum, maximise
from cstr_jax.identification.equations.states import NotFiniteError, at_rest
from cstr_jax.identification.equations.unknowns import NOISE, ParameterDraw, Unknowns
from cstr_jax.identification.process_fit import Validation
from cstr_jax.identification.recording import Recording
from cstr_jax.identification.verdict import gravest_first, verdict_of
from cstr_jax.model.fit_findings import FitFindings
from cstr_jax.model.parameters import set_parameters
from cstr_jax.model.plant import Plant
from cstr_jax.simulation.statistics import Z_95


def fit_equations(
    recordings: Sequence[Recording],
    plant: Plant,
    fit: Sequence[str],
    *,
    x0: Numbers | None = None,
    u_before: Numbers | None = None,
    validate: Sequence[Recording] = (),
) -> EquationFit:
    """Estimate parameters by maximum likelihood, through an extended Kalman filter.

    It minimises `Σ (e² / S + log S) / 2` over the readings, where `e` is the error of the filter's
    prediction and `S` its variance. Every reason to doubt the result is a warning and a note.

    Args:
        recordings: in the plant's own units, from an open or a closed loop. Each disturbance
            is the course of the parameter of its name.
        plant: its numbers are the first guesses. One that is positive stays positive.
        fit: names in `plant.params`, and "measurement_cov" for each measurement's variance.
        x0: the state at the first row, `(nx,)` or a row for each recording. Estimated if left out.
        u_before: the input before the first row, likewise. The first row's if left out.
            The disturbances may follow the inputs.
        validate: recordings to try the fitted plant on. Only their starts are estimated.
    """
    require_type("plant", plant, Plant)
    recordings, validate = ([labelled(each, plant) for each in r] for r in (recordings, validate))
    require_same_disturbances(plant, [*recordings, *validate])
    likelihood = likelihood_of(recordings, plant, fit, x0, u_before)
    result = _described(maximise(likelihood), recordings, validate)
    for doubt in result.warnings:
        warn(doubt)
    return result


def _described(
    optimum: Optimum, recordings: Sequence[Recording], validate: Sequence[Recording]
) -> EquationFit:
    likelihood, uncertainty = optimum.likelihood, uncertainty_of(optimum)
    plant, unknowns = likelihood.plant, likelihood.unknowns
    point, reach = optimum.point[: unknowns.first.size], Z_95 * uncertainty.deviations
    values, low, high = (
        {name: part if part.ndim else float(part) for name, part in unknowns.by_name(flat).items()}
        for flat in map(unknowns.numbers, (point, point - reach, point + reach))
    )
    params, cov = unknowns.values(point)
    plant = plant.replace(params=set_parameters(plant.params, params))
    notes = []
    if NOISE in values:
        correlated = np.count_nonzero(cov) > len(cov)
        plant = plant.replace(measurement_cov=cov if correlated else values[NOISE])
        if correlated:
            notes.append("The measurements' variances are fitted, and their correlations kept.")
    if likelihood.start_spread is not None:
        notes.append("The state at the first row is estimated; give x0 if it is known.")
    numbers = range(len(recordings))
    x = np.vstack([likelihood.filtered(optimum.point, number).x for number in numbers])
    u, y = np.vstack([each.u for each in recordings]), np.vstack([each.y for each in recordings])
    driven = driven_parameters(plant, recordings[0])
    loads = np.vstack([each.disturbances for each in recordings])
    plant, doubts = at_rest(with_values(plant, driven, usual_values(plant, driven, loads)), x, u, y)
    runs, unseen = (
        judged.predictions(optimum, recordings),
        [_tried_on(each, plant, cov) for each in validate],
    )
    growth = judged.growth_rate(plant, x, u) * max(float(np.ptp(each.t)) for each in recordings)
    # A free run cannot be held against a plant that needs its feedback, but it can speak for it.
    against = judged.weak_predictions(runs, True, wanders=growth > -1)
    against += judged.failed_validations(runs, unseen, True)
    free = not (against and growth > 1)
    if not free:
        against = judged.weak_predictions(runs, False, wanders=False)
        against += judged.failed_validations(runs, unseen, False)
        notes.append(
            "The free run leaves the recording. The plant is unstable in part of it, and there a "
            "right model does so too, so it is judged one reading ahead."
        )
    doubts = [*against, *objections(optimum, uncertainty, recordings[0]), *doubts]
    ranked = gravest_first(doubts)
    findings = FitFindings(verdict_of(ranked), tuple(doubt.text for doubt in ranked))
    # A transfer function's own list also orders its table of dead times, so it stays.
    measured = driven if plant._delay_room is None else plant._disturbances
    return EquationFit(
        plant=plant.replace(_findings=findings, _disturbances=measured),
        parameters=values,
        intervals={name: (low[name], high[name]) for name in values},
        predicted=tuple(run.free for run in runs) if len(runs) > 1 else runs[0].free,
        draw_params=ParameterDraw(
            tuple(unknowns.shapes.items()),
            tuple(unknowns.positive.tolist()),
            tuple(map(tuple, uncertainty.factor.tolist())),
        ),
        recordings=tuple(recordings),
        validation=tuple(Validation(run.recording, run.free) for run in unseen),
        rms=judged.errors(runs),
        _doubts=ranked,
        _merit=judged.merit(runs, free),
        _notes=tuple(notes),
    )


def _tried_on(recording: Recording, plant: Plant, cov: np.ndarray) -> judged.Prediction:
    nothing, start = Unknowns({}, np.zeros(0), cov), np.asarray(plant.x_nominal)[None]
    try:
        likelihood = assembled([recording], plant, nothing, recording._inputs[:1], start, False)
    except NotFiniteError:
        lost = np.full(recording.y.shape, np.inf)
        return judged.Prediction(recording, lost, lost)
    return judged.predictions(maximise(likelihood), [recording])[0]
