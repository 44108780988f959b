"""From recordings and a plant to its fitted parameters."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from cstr_jax.host.checks import as_numbers, require_concrete, require_type
from cstr_jax.identification.equations.doubts import Z_95, objections, uncertainty_of
from cstr_jax.identification.equations.likelihood import Likelihood
from cstr_jax.identification.equations.result import EquationFit
from cstr_jax.identification.equations.search import Optimum, maximise
from cstr_jax.identification.equations.states import at_rest, with_first_guesses
from cstr_jax.identification.equations.timeline import timeline_of
from cstr_jax.identification.equations.unknowns import NOISE, ParameterDraw, unknowns_of
from cstr_jax.identification.recording import Recording
from cstr_jax.model.parameters import set_parameters
from cstr_jax.model.plant import Plant
from cstr_jax.simulation.scenario import measurement_count


def fit_equations(
    recordings: Sequence[Recording],
    plant: Plant,
    fit: Sequence[str],
    *,
    x0: Any = None,
    u_before: Any = None,
) -> EquationFit:
    """Estimate parameters by maximum likelihood, through an extended Kalman filter.

    It minimises `Σ (e² / S + log S) / 2` over the readings, where `e` is the error of the filter's
    prediction and `S` its variance. Every reason to doubt the result is a warning and a note.

    Args:
        recordings: in the plant's own units, from an open or a closed loop.
        plant: its numbers are the first guesses. One that is positive stays positive.
        fit: names in `plant.params`, and "measurement_cov" for each measurement's variance.
        x0: the state at the first row, `(nx,)` or a row for each recording. Estimated if left out.
        u_before: the input before the first row, likewise. The first row's if left out.
    """
    optimum = maximise(likelihood_of(recordings, plant, fit, x0, u_before))
    result, doubts = _described(optimum, recordings)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)
    return result


def likelihood_of(
    recordings: Sequence[Recording], plant: Plant, fit: Sequence[str], x0: Any, u_before: Any
) -> Likelihood:
    require_type("plant", plant, Plant)
    require_concrete("identify", plant, x0, u_before)
    if not recordings:
        raise ValueError("there is no recording to fit; give at least one")
    if x0 is None and plant.x_nominal is None:
        raise ValueError(
            "the plant's state is unknown; give the plant an x_nominal as a guess, or the state "
            "at the first row as x0"
        )
    states = None if plant.x_nominal is None else plant.x_nominal.size
    starts = _row_for_each("x0", plant.x_nominal if x0 is None else x0, len(recordings), states)
    inputs = recordings[0].u.shape[1] if plant.u_nominal is None else plant.u_nominal.size
    _require_columns(recordings, inputs, measurement_count(plant, starts[0]))
    before = [each.u[0] for each in recordings] if u_before is None else u_before
    before = _row_for_each("u_before", before, len(recordings), inputs)
    readings = np.vstack([each.y for each in recordings])
    unknowns, intervals = unknowns_of(plant, fit, readings), _intervals(recordings)
    count, needed = np.sum(~np.isnan(readings)), unknowns.first.size + starts.size * (x0 is None)
    if count <= needed or not intervals.size:
        raise ValueError(
            f"{count} readings over {intervals.size} intervals cannot determine {needed} numbers; "
            "record for longer, or fit fewer parameters"
        )
    lines = [timeline_of(each, plant, u) for each, u in zip(recordings, before, strict=True)]
    longest = max(len(line.pieces.t) for line in lines)
    padded = tuple(line.padded(longest) for line in lines)
    # Halving this step must shorten the substeps of most pieces, or it would check nothing.
    lengths = np.concatenate([line.pieces.length for line in lines])
    step = np.quantile(lengths[lengths > 1e-3 * lengths.mean()], 0.75, method="higher")
    spread = np.ones(starts.shape[1]) if x0 is None else None
    return with_first_guesses(Likelihood(plant, unknowns, padded, starts, spread, step), before)


def _described(optimum: Optimum, recordings: Sequence[Recording]) -> tuple[EquationFit, list[str]]:
    likelihood, uncertainty = optimum.likelihood, uncertainty_of(optimum)
    plant, unknowns = likelihood.plant, likelihood.unknowns
    point, reach = optimum.point[: unknowns.first.size], Z_95 * uncertainty.deviations
    values, low, high = (
        {name: part if part.ndim else float(part) for name, part in unknowns.by_name(flat).items()}
        for flat in map(unknowns.numbers, (point, point - reach, point + reach))
    )
    params, cov = unknowns.values(point)
    plant = plant.replace(params=set_parameters(plant.params, params))
    notes = [note for each in recordings for note in each.notes]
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
    plant, doubts = at_rest(plant, x, u, y)
    doubts = objections(optimum, uncertainty) + doubts
    free = tuple(likelihood.filtered(optimum.point, n, blind=True).expected for n in numbers)
    if not (np.abs(np.vstack(free) - y) <= np.nanmax(y, 0) - np.nanmin(y, 0))[~np.isnan(y)].all():
        notes.append(
            "The free run leaves the recording. That of a plant that is unstable or near a fold "
            "does so without its feedback, even if the model is right."
        )
    result = EquationFit(
        plant=plant,
        parameters=values,
        intervals={name: (low[name], high[name]) for name in values},
        predicted=free if len(free) > 1 else free[0],
        draw_params=ParameterDraw(
            tuple(unknowns.shapes.items()),
            tuple(unknowns.positive.tolist()),
            tuple(map(tuple, uncertainty.factor.tolist())),
        ),
        notes=(*doubts, *notes),
        _interval=float(np.median(_intervals(recordings))),
        _duration=max(float(np.ptp(each.t)) for each in recordings),
        _u_range=np.ptp(u, axis=0),
    )
    return result, doubts


def _intervals(recordings: Sequence[Recording]) -> np.ndarray:
    return np.concatenate([np.diff(np.unique(each.t)) for each in recordings])


def _row_for_each(name: str, value: Any, recordings: int, size: int | None) -> np.ndarray:
    rows = np.atleast_2d(np.asarray(as_numbers(name, value), float))
    if size == 1 and rows.shape == (1, recordings):
        rows = rows.T
    size = size or rows.shape[1]
    if np.ndim(value) and (len(rows) not in (1, recordings) or rows.shape[1] != size):
        raise ValueError(
            f"{name} must have shape ({size},) or, with a row for each recording, "
            f"({recordings}, {size}); got {np.shape(value)}"
        )
    return np.array(np.broadcast_to(rows, (recordings, size)))


def _require_columns(recordings: Sequence[Recording], inputs: int, measurements: int) -> None:
    for number, each in enumerate(recordings):
        if (each.u.shape[1], each.y.shape[1]) != (inputs, measurements):
            raise ValueError(
                f"the plant has {inputs} inputs and {measurements} measurements, but recording "
                f"{number} has {each.u.shape[1]} and {each.y.shape[1]}; give a column for each, "
                "in the plant's order"
            )
