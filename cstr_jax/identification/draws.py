"""Draw models that are as likely as the data make them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.compiler.boundary import own_code
from cstr_jax.identification.process_model import PARAMETERS, POSITIVE, ProcessModel
from cstr_jax.model.plant import Plant

_REACH = 3.5  # standard deviations; the dead time's history needs a bound
_WIDEST_RATIO = 10.0  # between a drawn lag or certain gain and the fitted one
_CERTAIN = 1.96  # standard deviations between a gain and 0


def spread_of(model: ProcessModel) -> np.ndarray:
    """(parameter, ny, nu, k): what each of k standard normal numbers adds to each parameter."""
    spread = np.zeros((len(PARAMETERS), *model.gain.shape, len(model.uncertain)))
    deviation, correlation = deviation_and_correlation(model)
    # Factoring the correlation keeps the digits of parameters whose units are far apart.
    values, vectors = np.linalg.eigh(correlation)
    root = deviation[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    for (name, i, j), row in zip(model.uncertain, root, strict=True):
        spread[PARAMETERS.index(name), i, j] = row
    return spread


def deviation_and_correlation(model: ProcessModel) -> tuple[np.ndarray, np.ndarray]:
    size = len(model.uncertain)
    covariance = np.reshape(model.covariance, (size, size))
    if not np.isfinite(covariance).all():
        raise ValueError(
            "the data do not determine the model, so its uncertainty has no bound; record a "
            "longer test in which each input moves on its own"
        )
    deviation = np.sqrt(np.diag(covariance))
    scale = np.where(deviation > 0, deviation, 1.0)
    correlation = np.clip(covariance / scale / scale[:, None], -1, 1)
    np.fill_diagonal(correlation, 1.0)
    return deviation, (correlation + correlation.T) / 2


def delay_room(spread: np.ndarray) -> np.ndarray:
    """(ny, nu): a little more than the most that a draw adds to each dead time."""
    return 1.001 * _REACH * np.linalg.norm(spread[PARAMETERS.index("delay")], axis=-1)


def draws_for(plant: Plant) -> Any:
    """`draw_params` for a fitted plant with any uncertainty, and otherwise None."""
    return draw_params if plant._delay_room is not None and plant.params["spread"].any() else None


def draw_params(key: Array, nominal: Any) -> Any:
    """The `params` of a fitted plant, drawn around `nominal`.

    They are jointly normal, the lags and the damping in their logarithms, and cut off at 3.5
    standard deviations. A dead time stays at 0 or above, a lag within a factor of 10, and a gain
    whose 95% interval excludes 0 keeps its sign.
    """
    if not isinstance(nominal, dict) or "spread" not in nominal:
        raise ValueError("a fit's draw_params works on that fit's plant: Scenario(fit.plant, ...)")
    return _drawn(key, nominal)


@jax.jit  # outside a simulation, each operation would be compiled alone
@own_code
def _drawn(key: Array, nominal: dict[str, Array]) -> dict[str, Array]:
    spread = jnp.asarray(nominal["spread"])
    deviation = jnp.sqrt(jnp.square(jax.lax.stop_gradient(spread)).sum(axis=-1))
    shifts = (spread * jax.random.normal(key, spread.shape[-1:], spread.dtype)).sum(axis=-1)
    shifts = jnp.clip(shifts, -_REACH * deviation, _REACH * deviation)
    drawn, widest = dict(nominal), np.log(_WIDEST_RATIO)
    for name, shift in zip(PARAMETERS, shifts, strict=True):
        if name in POSITIVE:
            drawn[name] = nominal[name] * jnp.exp(jnp.clip(shift, -widest, widest))
        else:
            drawn[name] = nominal[name] + shift
    drawn["delay"] = jnp.maximum(drawn["delay"], 0.0)
    gain, least = nominal["gain"], nominal["gain"] / _WIDEST_RATIO
    certain = jnp.abs(gain) > _CERTAIN * deviation[PARAMETERS.index("gain")]
    too_weak = jnp.sign(gain) * (drawn["gain"] - least) < 0
    drawn["gain"] = jnp.where(certain & too_weak, least, drawn["gain"])
    return drawn
