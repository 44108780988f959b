"""`estimate`: check the recordings, fit each output, and say what is in doubt."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cstr_jax.host.blas import one_blas_thread
from cstr_jax.identification.estimation.curved_fit import fit_curved, input_knots
from cstr_jax.identification.estimation.doubts import doubts_about
from cstr_jax.identification.estimation.form_choice import Choices, Found
from cstr_jax.identification.estimation.forms import FORMS
from cstr_jax.identification.estimation.history import Series
from cstr_jax.identification.estimation.input_faults import bridged, check_inputs, cycles
from cstr_jax.identification.estimation.joined_outputs import assemble
from cstr_jax.identification.estimation.notes import notes_on
from cstr_jax.identification.estimation.output_fit import OutputFit, finish
from cstr_jax.identification.estimation.review import Names, Review
from cstr_jax.identification.estimation.sifting import sift
from cstr_jax.identification.estimation.validation import input_before
from cstr_jax.identification.process_model import Place, ProcessModel
from cstr_jax.identification.verdict import Doubt, gravest_first

if TYPE_CHECKING:
    from cstr_jax.identification.recording import Recording

Forms = str | Sequence[str | None] | Sequence[Sequence[str | None]] | np.ndarray | None


class Candidate(NamedTuple):
    """A `form` for each input, and the least `rms` error of its free run.

    `score` is the Bayesian information criterion with correlated residuals, less that of the
    chosen candidate: lower is better, and under about 6 is no clear difference.
    """

    form: tuple[str, ...]
    free_start: bool
    rms: float
    score: float


@dataclass(frozen=True, eq=False)
class Estimation:
    """A `model` with the `form` of each path and the 95% `intervals` of its numbers, (ny, nu).

    `predicted` and `false_readings` have an (n, ny) array for each recording, and `false_inputs`
    an (n, nu) one. `rms` is the error of `predicted` without the false readings. `lead` is how
    long before its row each path's input seems to have moved. `candidates` has each output's
    forms, the chosen one first. The `doubts` are for the caller to raise; with none, `merit` says
    what speaks for the model.
    """

    model: ProcessModel
    form: np.ndarray
    intervals: dict[str, tuple[np.ndarray, np.ndarray]]
    lead: np.ndarray
    predicted: tuple[np.ndarray, ...]
    rms: np.ndarray
    false_readings: tuple[np.ndarray, ...]
    false_inputs: tuple[np.ndarray, ...]
    candidates: tuple[tuple[Candidate, ...], ...]
    notes: tuple[str, ...]
    doubts: tuple[Doubt, ...]
    merit: str


def _form_table(form: Forms, shape: tuple[int, int]) -> np.ndarray:
    table = np.array(form, dtype=object)
    if table.ndim == 1 and 1 in shape and table.size == max(shape):
        table = table.reshape(shape)
    if table.shape not in ((), shape):
        raise ValueError(
            f"form must be one name, or a table of shape {shape} with a row for each output, "
            f"but has shape {table.shape}."
        )
    for name in table.flat:
        if name is not None and name not in FORMS:
            raise ValueError(f"Unknown form {name!r}. Choose from {', '.join(FORMS)}.")
    return np.broadcast_to(table, shape)


def _check_readings(series: Sequence[Series], name: str) -> None:
    least = 8 + 6 * series[0].inputs.shape[1]
    for number, one in enumerate(series, 1):
        if (count := len(np.unique(one.t[np.isfinite(one.y)]))) < least:
            where = f" in recording {number}" * (len(series) > 1)
            raise ValueError(
                f"The test is too short: {name} has {count} readings{where}, and a fit needs "
                f"{least}. Record for longer, or more often."
            )
    if all(np.nanmin(one.y) == np.nanmax(one.y) for one in series):
        raise ValueError(f"{name} never changes. Check the column, or use a larger step.")


def _candidates(found: Found) -> tuple[Candidate, ...]:
    """Each combination of forms once: the chosen one, then the others by score."""
    table: dict[tuple[str, ...], Candidate] = {}
    for trial in (found.best, *sorted(found.tried, key=lambda trial: trial.score)):
        forms = tuple(path.form for path in trial.likeliest.paths)
        score = float(trial.score - found.best.score)
        table.setdefault(forms, Candidate(forms, trial.closest.free_start, trial.rms, score))
    return tuple(table.values())


def _shared_doubts(
    fits: Sequence[OutputFit], model: ProcessModel, forms: np.ndarray, names: Names
) -> Iterator[Doubt]:
    for j, name in enumerate(names.inputs):
        if j < names.movable and all(cycles(each[:, j]) for each in fits[0].sifted.history.inputs):
            yield Doubt(
                f"{name} swings at one frequency, as in a loop that cycles. Many models fit that, "
                "and feedback may bias this one. Confirm it with a step in manual."
            )
        if model.gain.any() and not model.gain[:, j].any() and None in forms[:, j].tolist():
            yield Doubt(
                f"{name} has no effect that stands out from the noise and drift. Check the "
                "column, leave it out, or record a test with larger steps in it."
            )


def _merit(reviews: Sequence[Review]) -> str:
    worst = min(reviews, key=lambda review: review.explained)
    share = f"{np.floor(1000 * worst.explained) / 10:g}%"
    of = worst.output if len(reviews) == 1 else "each output or more"
    return f"It explains {share} of the variance of {of}, and passes every check."


@one_blas_thread()
def estimate(
    recordings: Sequence["Recording"],
    *,
    form: Forms = None,
    u_before: ArrayLike | None = None,
    curve: Place | None = None,
) -> Estimation:
    """Fit a transfer function from each input to each output, with noise and uncertainty.

    The recordings have the same signals. `form` is one of `FORMS`, or a table of them in which
    None leaves the choice to the data. `u_before` is the input under which the plant rested before
    each recording's first row.
    """
    first = recordings[0]
    unit = next((each.time_unit for each in recordings if each.time_unit), "")
    names = Names(first._input_names, first.y_names, len(first.u_names), unit)
    forms = _form_table(form, (len(names.outputs), len(names.inputs)))
    if curve not in (None, "input", "output"):
        raise ValueError(f'Unknown curve {curve!r}. Choose curve="input" or curve="output".')
    if curve == "output" and (forms == "integrating").any():
        raise ValueError('An integrating path cannot have curve="output". Try curve="input".')
    before = [input_before(each, u_before) for each in recordings]
    deviations = [each._inputs - start for each, start in zip(recordings, before, strict=True)]
    doubts = check_inputs(deviations, (forms != "none").any(axis=0), names.inputs)
    outputs = [
        [
            Series(
                each.t - each.t[0],
                each.y[:, i],
                each._inputs,
                None if u_before is None else u,
                each._invalid,
            )
            for each, u in zip(recordings, before, strict=True)
        ]
        for i in range(len(forms))
    ]
    for series, name in zip(outputs, names.outputs, strict=True):
        _check_readings(series, name)
        for other, u in zip(names.inputs, series[0].inputs.T, strict=True):
            if other == name and np.array_equal(u, series[0].y):
                raise ValueError(f"{name} is both an input and an output. Give it one role.")
    # A lone step in the first rows cannot be told from a start that is not at rest.
    free_start = u_before is None and any(np.ptp(each[2:], axis=0).any() for each in deviations)
    choices = [Choices(tuple(own), free_start, curve != "output") for own in forms]
    sifted = list(map(sift, outputs, choices))
    codes = np.any([np.vstack(each.history.codes) for each in sifted], axis=0)
    if curve is None:
        fits = list(map(finish, sifted))
    else:
        inputs = bridged(np.vstack([each._inputs for each in recordings]), codes)
        inputs = np.vstack([inputs, *before * (u_before is not None)])[:, : names.movable]
        knots = input_knots(inputs, first.u_names) if curve == "input" else None
        fits = [fit_curved(each, curve, knots) for each in sifted]
    for fit, output in zip(fits, names.outputs, strict=True):
        for j in fit.structure.driven:
            if not fit.coefficients[fit.structure.gains_of(j)][0]:
                raise ValueError(
                    f"{output} has no reading after the moves of {names.inputs[j]}, so their "
                    "effect cannot be found. Record for longer, or leave that input out."
                )
    model, intervals, balanced = assemble(fits, len(first.disturbance_names))
    reviews = [
        Review(fit, i, model, intervals, list(forms[i]), names) for i, fit in enumerate(fits)
    ]
    doubts += [doubt for review in reviews for doubt in doubts_about(review)]
    doubts += _shared_doubts(fits, model, forms, names)
    if not balanced:
        text = (
            "No input holds all the integrating outputs still, so the model leaves out part of "
            "their ramps. Add the input that is missing, or fit the outputs one at a time."
        )
        doubts.append(Doubt(text))
    ends = np.cumsum([len(each.t) for each in recordings])[:-1]
    return Estimation(
        model=model,
        form=np.array([[path.form for path in fit.structure.paths] for fit in fits]),
        intervals=intervals,
        lead=np.array([[max(-path.delay, 0) for path in fit.structure.paths] for fit in fits]),
        predicted=tuple(np.split(np.column_stack([fit.run for fit in fits]), ends)),
        rms=np.array([review.rms for review in reviews]),
        false_readings=tuple(np.split(np.column_stack([fit.sifted.false for fit in fits]), ends)),
        false_inputs=tuple(np.split(codes, ends)),
        candidates=tuple(_candidates(fit.sifted.found) for fit in fits),
        notes=tuple(note for review in reviews for note in notes_on(review)),
        doubts=gravest_first(doubts),
        merit=_merit(reviews),
    )
