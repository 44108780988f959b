"""Measured disturbances: how their present and past values act on a linear model."""

from collections.abc import Callable, Mapping
from typing import TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from cstr_jax.host.aliases import Leaf
from cstr_jax.host.checks import is_traced, one_of
from cstr_jax.host.limits import MOST_MODEL_STATES, require_at_most
from cstr_jax.host.record import Record
from cstr_jax.model.local import parameter_slopes
from cstr_jax.model.parameters import named_parameters
from cstr_jax.model.plant import Plant
from cstr_jax.model.signals import LOAD

_Vector = TypeVar("_Vector", bound=Leaf)


class MeasuredNames(Record):
    """The parameters `names`, of `sizes` entries each, as one vector of nd entries."""

    names: tuple[str, ...] = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)
    values: np.ndarray  # (nd,), at the operating point

    def by_name(self, vector: _Vector) -> dict[str, _Vector]:
        parts = zip(self.names, self.sizes, np.cumsum(self.sizes).tolist(), strict=True)
        return {name: cast(_Vector, vector[end - size : end]) for name, size, end in parts}

    def flat(self, given: object) -> Leaf:
        """Absolute values as `(nd,)`, from a vector or from a dict by name."""
        # Outside a trace, each of JAX's own operations would cost more than an MPC's step.
        xp = jnp if is_traced(given) else np
        if not isinstance(given, Mapping):
            vector = xp.atleast_1d(xp.asarray(given, dtype=float))
            if vector.shape != self.values.shape:
                raise ValueError(
                    f"measured must be a dict, or have shape {self.values.shape} with "
                    f"{', '.join(self.names)} in that order; got {vector.shape}"
                )
            return vector
        for name in given:
            one_of("measured disturbance", name, self.names)
        parts = []
        for name, size in zip(self.names, self.sizes, strict=True):
            if given.get(name) is None:
                raise ValueError(f"measured has no value for {name!r}; give NaN if it is lost")
            part = xp.asarray(given[name], dtype=float)
            if part.ndim and part.size != size:
                raise ValueError(
                    f"measured[{name!r}] has {part.size} entries, but the model's has {size}"
                )
            parts.append(xp.broadcast_to(part.ravel(), size))
        return xp.concatenate(parts)


class Measured(MeasuredNames):
    """A history is `(ages, nd)`: the deviations from `values`, newest first.

    Summed over both of its axes, `B history` adds to the next state, `C history` to y and
    `Cz history` to z.
    """

    B: np.ndarray  # (nx, ages, nd)
    C: np.ndarray  # (ny, ages, nd)
    Cz: np.ndarray  # (nz, ages, nd)

    def require_fit(self, states: int, measurements: int, outputs: int) -> None:
        if len(set(self.names)) != len(self.sizes) or len(self.names) != len(self.sizes):
            raise ValueError(f"measured needs distinct names and a size for each, got {self.names}")
        history = (*self.B.shape[1:2], sum(self.sizes))
        wanted = [history[-1:], *((rows, *history) for rows in (states, measurements, outputs))]
        found = [part.shape for part in (self.values, self.B, self.C, self.Cz)]
        if found != wanted:
            raise ValueError(f"measured values, B, C and Cz must have shapes {wanted}, got {found}")


def measured_names(plant: Plant, given: object) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) else [] if given is None else given
    if not isinstance(names, list | tuple):
        raise TypeError(f"measured must be a list of the plant's parameter names, got {given!r}")
    parameters = named_parameters(plant.params)
    for name in names:
        one_of("measured disturbance", name, [LOAD, *parameters])
        if names.count(name) > 1:
            raise ValueError(f"measured names {name!r} twice")
        if name != LOAD and not jnp.issubdtype(parameters[name].dtype, jnp.floating):
            raise ValueError(f"{name!r} cannot be measured as an index or a flag; make it a float")
    return tuple(names)


def measured_effects(
    plant: Plant,
    names: tuple[str, ...],
    point: tuple[np.ndarray, np.ndarray],
    step: float,
    B: np.ndarray,
    hold: Callable[[float], np.ndarray],
) -> Measured:
    """For the model with input matrix `B`. `hold(t)` is the integral of `exp(A t)`."""
    values = named_parameters(plant.params) | {LOAD: np.zeros(B.shape[1])}
    sizes = tuple(int(values[name].size) for name in names)
    # The plant's functions get one copy of a parameter for each of its dead times.
    delays = {
        name: plant.disturbance_dead_time.get(name, 0.0) / step + np.zeros(values[name].shape)
        for name in names
        if name != LOAD
    }
    oldest = max((np.ceil(np.round(each, 9)).max() for each in delays.values()), default=0)
    require_at_most(
        "a measured disturbance's dead time, in samples,",
        oldest,
        MOST_MODEL_STATES,
        "use a longer sample time, and check the dead time's unit",
    )
    shapes = tuple((name, each.shape) for name, each in delays.items())
    (y, z), slopes = parameter_slopes(plant, *point, shapes)
    to_x, to_y, to_z = (np.zeros((len(rows), int(oldest) + 1, sum(sizes))) for rows in (B, y, z))
    states, whole_sample = point[0].size, hold(step)
    for name, size, first in zip(names, sizes, np.cumsum((0, *sizes[:-1])), strict=True):
        if name == LOAD:  # it passes through the states that hold past inputs
            to_x[:, 0, first : first + size] = B
            continue
        of_rate, of_y, of_z = (each[name].reshape(len(each[name]), -1) for each in slopes)
        if not all(np.isfinite(each).all() for each in (values[name], of_rate, of_y, of_z)):
            raise ValueError(f"{name!r}, or the plant's derivative for it, is not finite")
        # A recorded one keeps its place, so that a new fit does not change the MPC's interface.
        if not (of_rate.any() or of_y.any() or of_z.any() or name in plant._disturbances):
            raise ValueError(
                f"{name!r} has no effect on the plant's drift, measurement or output at this x "
                "and u, so the model cannot use it. Leave it out of measured, or choose a point "
                "where it acts"
            )
        entries = first + np.arange(size).reshape(values[name].shape)
        for copy, (entry, delay) in enumerate(np.broadcast(entries, np.round(delays[name], 9))):
            age, older = int(np.floor(delay)), int(np.ceil(delay))
            newer = hold((1 - delay + age) * step) if older > age else whole_sample
            to_x[:states, age, entry] += newer @ of_rate[:, copy]
            to_x[:states, older, entry] += (whole_sample - newer) @ of_rate[:, copy]
            to_y[:, older, entry] += of_y[:, copy]
            to_z[:, older, entry] += of_z[:, copy]
    at_rest = np.concatenate([np.ravel(values[name]) for name in names], dtype=float)
    return Measured(names, sizes, at_rest, to_x, to_y, to_z)
