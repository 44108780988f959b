"""The numbers to fit, as one vector in which positive ones are logarithms."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from cstr_jax.host.aliases import PyTree
from cstr_jax.host.checks import covariance_matrix, one_of
from cstr_jax.identification.curves import Values
from cstr_jax.model.parameters import named_parameters, set_parameters
from cstr_jax.model.plant import Plant

NOISE = "measurement_cov"


@dataclass(frozen=True, eq=False)
class Unknowns:
    """A number is `first * exp(coordinate)` if `first` is positive, else `first + coordinate`."""

    shapes: dict[str, tuple[int, ...]]
    first: np.ndarray
    first_cov: np.ndarray  # the plant's measurement_cov, as a matrix

    @property
    def positive(self) -> np.ndarray:
        return self.first > 0

    @property
    def labels(self) -> list[str]:
        shapes = self.shapes.items()
        return [f"{name}{list(at) or ''}" for name, shape in shapes for at in np.ndindex(shape)]

    def numbers(self, point: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(self.positive, self.first * np.exp(point), self.first + point)

    def by_name(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        return _by_name(tuple(self.shapes.items()), flat)

    def values(self, point: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The fitted entries of `params`, and the measurements' covariance matrix."""
        params = self.by_name(self.numbers(point))
        if NOISE not in params:
            return params, self.first_cov
        growth = np.sqrt(params.pop(NOISE) / np.diag(self.first_cov))
        return params, self.first_cov * np.outer(growth, growth)

    def slopes(
        self, point: np.ndarray, direction: np.ndarray
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The derivative of `values` along `direction`."""
        params = self.by_name(np.where(self.positive, self.numbers(point), 1.0) * direction)
        cov = self.values(point)[1]
        growth = params.pop(NOISE, 0.0) / np.diag(cov)
        return params, cov * np.add.outer(growth, growth) / 2


def unknowns_of(
    plant: Plant, fit: Sequence[str], readings: np.ndarray, y_names: Sequence[str]
) -> Unknowns:
    names = [fit] if isinstance(fit, str) else list(() if fit is None else fit)
    own = named_parameters(plant.params)
    own = {name: value for name, value in own.items() if value.dtype.kind == "f"}
    if not names:
        raise ValueError(f"fit must name what to estimate, among: {', '.join([*own, NOISE])}")
    if "dead_time" in names and "dead_time" not in own:
        raise ValueError(
            "the dead time of a plant's own equations cannot be fitted; find it with "
            "identify(data), and give it to the plant as dead_time"
        )
    for name in names:
        one_of("parameter to fit", name, [*own, NOISE])
    cov = np.array(covariance_matrix(NOISE, plant.measurement_cov, readings.shape[1]), float)
    for i in np.flatnonzero(np.diag(cov) == 0).tolist():
        if NOISE not in names:
            raise ValueError(
                f"the plant's {NOISE} is 0 for {y_names[i]}, so no recording is likely; "
                f"give it a variance, or add {NOISE!r} to fit"
            )
        cov[i, i] = _rough_variance(readings[:, i])
    own[NOISE] = np.diag(cov) if len(cov) > 1 else cov[0, 0]
    first = {name: np.asarray(own[name], float) for name in names}
    for name, value in first.items():
        if not value.size or not np.isfinite(value).all():
            raise ValueError(f"{name} needs a finite first guess in the plant's params")
    flat = np.concatenate([value.ravel() for value in first.values()])
    return Unknowns({name: value.shape for name, value in first.items()}, flat, cov)


@dataclass(frozen=True)
class ParameterDraw:
    """`(key, params) -> params`, with the fitted entries spread around their values in `params`."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    positive: tuple[bool, ...]
    factor: tuple[tuple[float, ...], ...]  # of the coordinates' covariance

    def __call__(self, key: jax.Array, params: PyTree) -> PyTree:
        moves = jnp.array(self.factor) @ jax.random.normal(key, (len(self.factor),))
        positive = jnp.array(self.positive)
        times = _by_name(self.shapes, jnp.exp(jnp.where(positive, moves, 0.0)))
        plus = _by_name(self.shapes, jnp.where(positive, 0.0, moves))
        own = named_parameters(params)
        drawn = {name: own[name] * times[name] + plus[name] for name in times if name != NOISE}
        return set_parameters(params, drawn)


def _by_name(shapes: tuple[tuple[str, tuple[int, ...]], ...], flat: Values) -> dict[str, Values]:
    parts, at = {}, 0
    for name, shape in shapes:
        size = int(np.prod(shape))
        parts[name], at = flat[at : at + size].reshape(shape), at + size
    return parts


def _rough_variance(readings: np.ndarray) -> float:
    changes = np.diff(readings[~np.isnan(readings)])
    return float(np.mean(changes**2) / 2) if changes.any() else 1.0
