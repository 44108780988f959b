"""From recordings and a plant to the likelihood that is maximised."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cstr_jax.host.aliases import Numbers
from cstr_jax.host.checks import as_numbers, require_concrete
from cstr_jax.identification.equations.disturbances import driven_parameters, with_values
from cstr_jax.identification.equations.likelihood import Likelihood
from cstr_jax.identification.equations.states import with_first_guesses
from cstr_jax.identification.equations.timeline import timeline_of
from cstr_jax.identification.equations.unknowns import Unknowns, unknowns_of
from cstr_jax.identification.recording import Recording
from cstr_jax.model.plant import Plant
from cstr_jax.simulation.scenario import measurement_count


def likelihood_of(
    recordings: Sequence[Recording],
    plant: Plant,
    fit: Sequence[str],
    x0: Numbers | None,
    u_before: Numbers | None,
) -> Likelihood:
    require_concrete("identify", plant, x0, u_before)
    if (start := plant.x_nominal if x0 is None else x0) is None:
        raise ValueError(
            "the plant's state is unknown; give the plant an x_nominal as a guess, or the state "
            "at the first row as x0"
        )
    states = None if plant.x_nominal is None else plant.x_nominal.size
    starts = _row_for_each("x0", start, len(recordings), states)
    inputs = recordings[0].u.shape[1] if plant.u_nominal is None else plant.u_nominal.size
    _require_columns(recordings, inputs, measurement_count(plant, starts[0]))
    before = np.array([each._inputs[0] for each in recordings])
    if u_before is not None:
        given = before.shape[1] if np.shape(u_before)[-1:] == before.shape[1:] else inputs
        before[:, :given] = _row_for_each("u_before", u_before, len(recordings), given)
    readings = np.vstack([each.y for each in recordings])
    unknowns = unknowns_of(plant, fit, readings, recordings[0].y_names)
    intervals = _intervals(recordings)
    count, needed = np.sum(~np.isnan(readings)), unknowns.first.size + starts.size * (x0 is None)
    if count <= needed or not intervals.size:
        raise ValueError(
            f"{count} readings over {intervals.size} intervals cannot determine {needed} numbers; "
            "record for longer, or fit fewer parameters"
        )
    if both := [p for p in driven_parameters(plant, recordings[0]) if p in unknowns.shapes]:
        raise ValueError(f"{both[0]!r} is a recorded disturbance, so leave it out of fit")
    return assembled(recordings, plant, unknowns, before, starts, known_starts=x0 is not None)


def assembled(
    recordings: Sequence[Recording],
    plant: Plant,
    unknowns: Unknowns,
    before: np.ndarray,
    starts: np.ndarray,
    known_starts: bool,
) -> Likelihood:
    driven, inputs = driven_parameters(plant, recordings[0]), recordings[0].u.shape[1]
    lines = [
        timeline_of(each, plant, u, driven) for each, u in zip(recordings, before, strict=True)
    ]
    longest = max(len(line.pieces.t) for line in lines)
    padded = tuple(line.padded(longest) for line in lines)
    # Halving this step must shorten the substeps of most pieces, or it would check nothing.
    lengths = np.concatenate([line.pieces.length for line in lines])
    step = np.quantile(lengths[lengths > 1e-3 * lengths.mean()], 0.75, method="higher")
    spread = None if known_starts else np.ones(starts.shape[1])
    earlier = [(with_values(plant, driven, row[inputs:]), row[:inputs]) for row in before]
    return with_first_guesses(Likelihood(plant, unknowns, padded, starts, spread, step), earlier)


def labelled(recording: Recording, plant: Plant) -> Recording:
    """With the plant's names where it has none of its own."""
    labels: dict[str, Any] = {"time_unit": recording.time_unit or plant.time_unit}
    for kind in "uy":
        own, signals = getattr(recording, f"{kind}_names"), getattr(plant, f"{kind}_signals")
        if len(signals) == len(own) and all(name.rstrip("0123456789") == kind for name in own):
            labels[f"{kind}_names"] = tuple(signal.name for signal in signals)
    return replace(recording, **labels)


def require_same_disturbances(plant: Plant, recordings: Sequence[Recording]) -> None:
    if not recordings:
        raise ValueError("there is no recording to fit; give at least one")
    first = recordings[0]
    for each in recordings:
        if driven_parameters(plant, each) != driven_parameters(plant, first):
            raise ValueError(
                f"one recording has the disturbances {first.disturbance_names} and another "
                f"{each.disturbance_names}; read the same ones, in the same order"
            )


def _intervals(recordings: Sequence[Recording]) -> np.ndarray:
    return np.concatenate([np.diff(np.unique(each.t)) for each in recordings])


def _row_for_each(name: str, value: Numbers, recordings: int, size: int | None) -> np.ndarray:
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
    for each in recordings:
        if (each.u.shape[1], each.y.shape[1]) != (inputs, measurements):
            raise ValueError(
                f"the plant has {inputs} inputs and {measurements} measurements, but a recording "
                f"has u={each.u_names} and y={each.y_names}; give a column for each, in the "
                "plant's order"
            )
