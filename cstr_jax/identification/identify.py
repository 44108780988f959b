"""From recordings to a plant, with its noise and its uncertainty."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, overload

from cstr_jax.host.aliases import Numbers
from cstr_jax.host.warning import warn
from cstr_jax.identification.process_fit import ProcessFit, Validation
from cstr_jax.identification.process_model import Place
from cstr_jax.identification.recording import Recording
from cstr_jax.identification.verdict import gravest_first

if TYPE_CHECKING:  # fitting and writing a study run without JAX
    from cstr_jax.identification.equations import EquationFit
    from cstr_jax.identification.estimation.estimate_outputs import Forms
    from cstr_jax.model.plant import Plant

Recordings = Recording | Sequence[Recording]


@overload
def identify(
    data: Recordings,
    *,
    form: "Forms" = None,
    u_before: Numbers | None = None,
    curve: Place | None = None,
    validate: Recordings | None = None,
) -> ProcessFit: ...
@overload
def identify(
    data: Recordings,
    *,
    plant: "Plant",
    fit: Sequence[str],
    u_before: Numbers | None = None,
    x0: Numbers | None = None,
    validate: Recordings | None = None,
) -> "EquationFit": ...
def identify(
    data: Recordings,
    *,
    form: "Forms" = None,
    u_before: Numbers | None = None,
    curve: Place | None = None,
    validate: Recordings | None = None,
    plant: "Plant | None" = None,
    fit: Sequence[str] | None = None,
    **options: Numbers | None,
) -> "ProcessFit | EquationFit":
    """Fit a transfer function from each input to each output, or a plant's own parameters.

    The result has the `.plant` with its noise, each number with its 95% interval, `.draw_params`
    and `.scenario()`. Its `.verdict` is "good", "doubtful" or "poor", and each reason for the last
    two is a warning.

    Args:
        data: a `Recording`, or a list of recordings of the same signals.
        form: "first_order", "second_order", "underdamped", "with_zero", "integrating" or "none",
            or an `(ny, nu)` table of these and None. The default is the simplest that fits.
        u_before: the input at which the plant rested before the first row, where the step itself
            is not in the recording.
        curve: "input" or "output", to fit a static rising curve there, such as a valve's.
        validate: recordings to try the model on, which the fit does not see.
        plant, fit: your own equations, and the names of the parameters to estimate in them.
        options: with `plant`, `x0` gives the state at the first row.

    With `plant`:

    - `fit` names entries at the top of `plant.params`, and every element of an array is fitted.
      "measurement_cov" fits a variance for each measurement.
    - A first guess that is positive stays positive. Start from 0 to leave a sign open, but never
      start a process noise at 0.
    - A recorded disturbance is the scalar in `plant.params` that has its name.
    - The start is estimated unless `x0` is given. The input before the first row is that row's,
      unless `u_before` is given, which may list the disturbances after the inputs.
    - Times may be uneven, but a discrete-time plant needs rows at multiples of its sample time.
    """
    recordings = _as_recordings("data", data)
    others = () if validate is None else _as_recordings("validate", validate)
    _require_alike((*recordings, *others))
    if plant is not None or fit is not None:
        from cstr_jax.identification.equations import fit_equations

        if plant is None or fit is None:
            raise ValueError('give both plant and fit, as in plant=mine, fit=["k0", "sigma"]')
        if form is not None or curve is not None:
            raise ValueError("form= and curve= are for transfer functions; leave them out")
        return fit_equations(recordings, plant, fit, u_before=u_before, validate=others, **options)
    if options:
        raise TypeError(f"without plant, identify takes no argument {next(iter(options))!r}")
    from cstr_jax.identification.estimation import estimate, free_run, judged

    found = estimate(recordings, form=form, u_before=u_before, curve=curve)
    checks = tuple(Validation(each, free_run(found.model, each, found.lead)) for each in others)
    doubts = found.doubts
    for number, (recording, predicted) in enumerate(checks, 1):
        more, notes = judged(found, recording, predicted, number)
        doubts, found = (
            gravest_first([*doubts, *more]),
            replace(found, notes=(*found.notes, *notes)),
        )
    for doubt in doubts:
        warn(doubt.text)
    return ProcessFit(found, recordings, checks, doubts)


def _as_recordings(name: str, given: Recordings) -> tuple[Recording, ...]:
    recordings = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not recordings:
        raise ValueError(f"{name} is empty; give at least one Recording")
    for each in recordings:
        if not isinstance(each, Recording):
            raise TypeError(
                f"{name} must be a Recording, from read_recording or Recording(t, u, y), got "
                f"{type(each).__name__}"
            )
    return recordings


def _require_alike(recordings: Sequence[Recording]) -> None:
    if len(units := {each.time_unit for each in recordings} - {""}) > 1:
        raise ValueError(f"the recordings have different time units, {sorted(units)}; use one")
    first = recordings[0]
    for other in recordings[1:]:
        for kind in ("u_names", "y_names", "disturbance_names"):
            own, wanted = getattr(other, kind), getattr(first, kind)
            if len(own) != len(wanted) or (own != wanted and sorted(own) == sorted(wanted)):
                raise ValueError(
                    f"one recording has the signals {wanted} and another {own}; read the same "
                    "ones, in the same order"
                )
