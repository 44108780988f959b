"""Draw models that are as likely as the data make them."""

from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from cstr_jax.host.aliases import PyTree
from cstr_jax.identification.curves import Values
from cstr_jax.identification.process_model import PARAMETERS, POSITIVE, ProcessModel

if TYPE_CHECKING:  # fitting and writing a study run without JAX
    from jax import Array

    from cstr_jax.model.plant import Plant

_REACH = 3.5  # standard deviations; the dead time's history needs a bound
_WIDEST_RATIO = 10.0  # between a drawn lag or certain gain and the fitted one
_CERTAIN = 1.96  # standard deviations between a gain and 0
_HOST_DRAWS = 4000


def spread_of(model: ProcessModel) -> dict[str, np.ndarray]:
    """What each of k standard normal numbers adds to each parameter, on the last axis.

    "spread" is (parameter, ny, nu, k). With a curve, "slope_spread" is for its slopes' logarithms.
    """
    size, curve = len(model.uncertain), model.curve
    spreads = {"spread": np.zeros((len(PARAMETERS), *model.gain.shape, size))}
    if curve is not None:
        spreads["slope_spread"] = np.zeros((*curve.slopes.shape, size))
    deviation, correlation = deviation_and_correlation(model)
    # Factoring the correlation keeps the digits of parameters whose units are far apart.
    values, vectors = np.linalg.eigh(correlation)
    root = deviation[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    for (name, i, j), row in zip(model.uncertain, root, strict=True):
        if curve is None or name in PARAMETERS:
            spreads["spread"][PARAMETERS.index(name), i, j] = row
        else:
            path = (i, j) if curve.at == "input" else (i,)
            spreads["slope_spread"][*path, int(name.removeprefix("slope"))] = row
    return spreads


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


def draws_for(plant: "Plant") -> "Callable[[Array, PyTree], PyTree] | None":
    """`draw_params` for a fitted plant with any uncertainty, and otherwise None."""
    if plant._delay_room is None:
        return None
    uncertain = any(np.any(plant.params.get(name, 0)) for name in ("spread", "slope_spread"))
    return draw_params if uncertain else None


def draw_params(key: "Array", nominal: PyTree) -> PyTree:
    """The `params` of a fitted plant, drawn around `nominal`.

    They are jointly normal, the lags, the damping and a curve's slopes in their logarithms, and
    cut off at 3.5 standard deviations. A dead time stays at 0 or above, a lag or a slope within a
    factor of 10, and a gain whose 95% interval excludes 0 keeps its sign.
    """
    from cstr_jax.identification.fitted_plant import drawn_params

    if not isinstance(nominal, dict) or "spread" not in nominal:
        raise ValueError("a fit's draw_params works on that fit's plant: Scenario(fit.plant, ...)")
    return drawn_params(key, nominal)


def drawn_local_gains(model: ProcessModel) -> np.ndarray:
    """(draws, ny, inputs): the gains of drawn models, with each input at one of its curve's knots.

    A curve at the output only scales a row, and is left out. Nothing is compiled.
    """
    nominal, random = spread_of(model), np.random.default_rng(0)
    nominal |= {name: getattr(model, name) for name in PARAMETERS}
    if model.curve is not None:
        nominal["slopes"] = model.curve.slopes
    normals = random.standard_normal((_HOST_DRAWS, len(model.uncertain)))
    drawn = shifted(nominal, lambda spread: np.tensordot(normals, spread, (1, -1)), np)
    gains = drawn["gain"][..., : model.inputs]
    if model.curve is None or model.curve.at == "output":
        return gains
    knots = random.integers(model.curve.knots.shape[1], size=(_HOST_DRAWS, 1, model.inputs, 1))
    return gains * np.take_along_axis(drawn["slopes"], knots, -1)[..., 0]


def shifted(
    nominal: dict[str, Values],
    sample: Callable[[Values], Values],
    xp: ModuleType,
    fixed: Callable[[Values], Values] = lambda spread: spread,
) -> dict[str, Values]:
    """`sample` sums a spread's last axis with the normal numbers, and may add one in front.

    `fixed` stops the derivative of the bounds.
    """

    def shift_and_deviation(spread: Values) -> tuple[Values, Values]:
        deviation = xp.sqrt(xp.square(fixed(spread)).sum(axis=-1))
        return xp.clip(sample(spread), -_REACH * deviation, _REACH * deviation), deviation

    def scaled(name: str, shift: Values) -> Values:
        widest = np.log(_WIDEST_RATIO)
        return nominal[name] * xp.exp(xp.clip(shift, -widest, widest))

    drawn, (shifts, deviation) = dict(nominal), shift_and_deviation(nominal["spread"])
    for index, name in enumerate(PARAMETERS):
        shift = shifts[..., index, :, :]
        drawn[name] = scaled(name, shift) if name in POSITIVE else nominal[name] + shift
    if "slope_spread" in nominal:
        drawn["slopes"] = scaled("slopes", shift_and_deviation(nominal["slope_spread"])[0])
    drawn["delay"] = xp.maximum(drawn["delay"], 0.0)
    gain, least = nominal["gain"], nominal["gain"] / _WIDEST_RATIO
    certain = xp.abs(gain) > _CERTAIN * deviation[PARAMETERS.index("gain")]
    too_weak = xp.sign(gain) * (drawn["gain"] - least) < 0
    drawn["gain"] = xp.where(certain & too_weak, least, drawn["gain"])
    return drawn
