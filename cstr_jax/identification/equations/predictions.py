"""How well a fitted plant predicts its recordings, and others that the fit did not see."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cstr_jax.identification.equations.scoring import Optimum
from cstr_jax.identification.estimation import false_readings
from cstr_jax.identification.recording import Recording
from cstr_jax.identification.verdict import Doubt
from cstr_jax.model.local import local_model
from cstr_jax.model.plant import Plant

_LITTLE, _NEXT_TO_NOTHING = 0.5, 0.2  # of an output's variance, explained
_GROWTH = 2.0  # of the error, from the fit to the validation
_NOTICEABLE, _LARGE = 0.25, 0.5  # of an output's standard deviation, as that error
_STATES_TRIED = 50


class Prediction(NamedTuple):
    """Of one recording. Each is (n, ny), and infinite where the equations ran away."""

    recording: Recording
    free: np.ndarray  # from the inputs alone
    next_reading: np.ndarray  # also from the readings before


def predictions(optimum: Optimum, recordings: Sequence[Recording]) -> list[Prediction]:
    def run(number: int, blind: bool) -> np.ndarray:
        expected = optimum.likelihood.filtered(optimum.point, number, blind=blind).expected
        return np.where(np.abs(expected) < 1e100, expected, np.inf)

    return [Prediction(each, run(n, True), run(n, False)) for n, each in enumerate(recordings)]


def errors(runs: Sequence[Prediction], free: bool = True) -> np.ndarray:
    """(ny,): the RMS over all readings."""
    misses = [run.recording.y - (run.free if free else run.next_reading) for run in runs]
    return np.sqrt(np.nanmean(np.vstack(misses) ** 2, axis=0))


def explained(runs: Sequence[Prediction], free: bool) -> np.ndarray:
    """(ny,): the share of each output's variance, from 0 to 1."""
    variance = np.nanvar(np.vstack([run.recording.y for run in runs]), axis=0)
    left = errors(runs, free) ** 2
    return 1 - np.divide(left, variance, out=np.ones_like(left), where=left < variance)


def growth_rate(plant: Plant, x: np.ndarray, u: np.ndarray) -> float:
    """The fastest at which an error grows, at some of these states and inputs."""
    local, rates = local_model(plant, x.shape[1], u.shape[1]), [-np.inf]
    for row in range(0, len(x), len(x) // _STATES_TRIED + 1):
        if np.isfinite(A := local(x[row], u[row]).A).all():
            poles = np.linalg.eigvals(A)
            if (step := plant.sample_time) is not None:
                poles = (np.abs(1 + step * poles) - 1) / step
            rates.append(poles.real.max())
    return float(max(rates))


def weak_predictions(runs: Sequence[Prediction], free: bool, wanders: bool) -> list[Doubt]:
    """`wanders` says that the plant integrates its noise, which no free run can follow."""
    remedy = "Check the equations, the units and the dead time, or move the inputs more."
    if wanders:
        remedy = f"An integrating plant may also have wandered off with its noise. {remedy}"
    return [
        Doubt(
            f"It explains only {share:.0%} of the variance of {name} {_source(free)}. {remedy}",
            grave=share < _NEXT_TO_NOTHING and not wanders,
        )
        for name, share in zip(runs[0].recording.y_names, explained(runs, free), strict=True)
        if share < _LITTLE
    ]


def failed_validations(
    fitted: Sequence[Prediction], unseen: Sequence[Prediction], free: bool
) -> list[Doubt]:
    found = []
    for number, run in enumerate(unseen, 1):
        y = np.where(false_readings(run.recording), np.nan, run.recording.y)
        misses = y - (run.free if free else run.next_reading)
        figures = np.sqrt(np.nanmean(misses**2, axis=0)), errors(fitted, free), np.nanstd(y, axis=0)
        for name, error, own, spread in zip(run.recording.y_names, *figures, strict=True):
            if np.isinf(error) or error > max(_GROWTH * own, _NOTICEABLE * spread):
                text = (
                    f"It misses {name} in validation recording {number} by {error:.3g} RMS, "
                    f"against {own:.3g} in the fit, {_source(free)}. The equations may lack an "
                    "effect, or the plant may have changed: fit both recordings together, and "
                    "look at the residuals."
                )
                found.append(Doubt(text, grave=error > _LARGE * spread))
    return found


def _source(free: bool) -> str:
    return "from the inputs alone" if free else "one reading ahead"


def merit(runs: Sequence[Prediction], free: bool) -> str:
    shares = zip(runs[0].recording.y_names, explained(runs, free), strict=True)
    listed = ", ".join(f"{share:.1%} of {name}" for name, share in shares)
    return f"Of the variance, it explains {listed} {_source(free)}."
