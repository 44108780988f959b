"""How well the data determine the estimates, and whether the model explains the data."""

from typing import NamedTuple

import numpy as np

from cstr_jax.identification.equations.scoring import Optimum
from cstr_jax.identification.equations.unknowns import NOISE
from cstr_jax.identification.reading.axis import SECONDS
from cstr_jax.identification.recording import Recording
from cstr_jax.identification.verdict import Doubt
from cstr_jax.simulation.statistics import Z_95

_FALSE_ALARMS = 1e-4  # the chance that one check objects to a model that is right


class Uncertainty(NamedTuple):
    """Of the unknowns' coordinates, with the starts' uncertainty allowed for."""

    deviations: np.ndarray  # infinite where the data do not determine one
    factor: np.ndarray  # of the covariance, without what is not determined


def uncertainty_of(optimum: Optimum) -> Uncertainty:
    unknowns, information = optimum.likelihood.unknowns, optimum.at.information
    count = unknowns.first.size
    scale = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1.0))
    strengths, axes = np.linalg.eigh(information / np.outer(scale, scale))
    seen, axes = strengths > 1e-9, axes[:count]
    factor = axes[:, seen] / np.sqrt(strengths[seen]) / scale[:count, None]
    deviations = np.linalg.norm(factor, axis=1)
    sizes = np.maximum(np.abs(unknowns.first), np.abs(unknowns.numbers(optimum.point[:count])))
    widest = np.where(unknowns.first < 0, 10 * sizes, np.inf)
    vague = Z_95 * deviations > np.where(unknowns.positive, np.log(10), widest)
    unseen = np.linalg.norm(axes[:, ~seen], axis=1) > 1e-3
    factor[vague] = 0.0
    square = np.transpose(np.linalg.qr(np.hstack([factor, np.zeros((count, count))]).T, mode="r"))
    return Uncertainty(np.where(vague | unseen, np.inf, deviations), square)


def objections(optimum: Optimum, uncertainty: Uncertainty, recording: Recording) -> list[Doubt]:
    """Each reason not to trust the fit, with its remedy."""
    grave, found = [], []
    recorded, own = recording.time_unit, optimum.likelihood.plant.time_unit
    if recorded != own and {recorded, own} <= SECONDS.keys():
        grave.append(
            f"The recording's time is in {recorded} and the plant's in {own}, so every rate is "
            "off. Convert one of them; read_recording gives clock times in the time_unit= named."
        )
    if not optimum.converged:
        grave.append(
            "The fit did not converge, so its numbers and intervals are not to be trusted. Start "
            "from closer values in the plant's params, or fit fewer of them."
        )
    if not optimum.accurate:
        step = f"{optimum.likelihood.step:.3g} {recording.time_unit}".strip()
        grave.append(
            f"The integration is not accurate even at a step of {step}. "
            "Replace the plant's fastest states by their steady values, or smooth its switches."
        )
    labels = np.array(optimum.likelihood.unknowns.labels)
    if (open_ended := labels[np.isinf(uncertainty.deviations)]).size:
        found.append(
            f"The data cannot determine {', '.join(open_ended)}, and draw_params leaves that "
            "uncertainty out. Fit fewer parameters, or record a test that moves the plant more. A "
            "number whose first guess is positive stays positive, and a noise level cannot start "
            "at 0."
        )
    if np.median(optimum.at.rounding) > 0.1:
        found.append(
            "The noise is hardly larger than rounding errors, so the intervals are not to be "
            'trusted. If the readings do have noise, set jax.config.update("jax_enable_x64", True).'
        )
    for name, column in zip(recording.y_names, optimum.at.residuals.T, strict=True):
        found += _residual_objections(name, column[~np.isnan(column)])
    return [*(Doubt(text, grave=True) for text in grave), *map(Doubt, found)]


def _residual_objections(name: str, residuals: np.ndarray) -> list[str]:
    from scipy.special import chdtrc, ndtri

    count, power, found = residuals.size, residuals @ residuals, []
    if count < 10 or power == 0:
        return []
    lags = np.arange(1, min(20, count // 5) + 1)
    correlations = np.array([residuals[lag:] @ residuals[:-lag] for lag in lags]) / power
    ljung_box = count * (count + 2) * np.sum(correlations**2 / (count - lags))
    if chdtrc(lags.size, ljung_box) < _FALSE_ALARMS:
        worst = np.abs(correlations).argmax()
        found.append(
            f"The residuals of {name} are not white (correlation {correlations[worst]:.2f} over "
            f"{lags[worst]} readings), so the estimates may be biased and the intervals too "
            "narrow. Check the equations and the dead time, or give the plant a diffusion and fit "
            "its size."
        )
    size = np.sqrt(power / count)
    if abs(size - 1) > 0.1 and not _FALSE_ALARMS < chdtrc(count, power) < 1 - _FALSE_ALARMS:
        found.append(
            f"The residuals of {name} are {size:.2g} times as large as the plant's noise explains, "
            f"so the intervals have the wrong width. Fit {NOISE!r} and the process noise too."
        )
    if far := np.sum(np.abs(residuals) > -ndtri(_FALSE_ALARMS / count / 2) * size):
        found.append(
            f"For {name}, {far} of {count} readings lie far outside the noise and pull the fit. "
            "If they are false, set them to NaN, or give the range of true ones as valid=."
        )
    return found
