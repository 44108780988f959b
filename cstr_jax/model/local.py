"""A plant's values and derivatives at one point, in float64 on the host."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from cstr_jax.compiler.float64 import on_host_in_float64
from cstr_jax.model.parameters import named_parameters, set_parameters
from cstr_jax.model.plant import (
    Plant,
    diffusion_at,
    drift_at,
    signals_at,
    tap_shape,
)


class Local(NamedTuple):
    """Values and Jacobians at time 0, with the input held for longer than any dead time."""

    rate: Any
    y: Any
    z: Any
    diffusion: Any
    A: Any
    B_taps: Any  # (nx, taps, nu): one block for each delayed copy of the input
    C: Any
    Cz: Any
    D_taps: Any  # (ny, taps, nu)
    Dz_taps: Any

    @property
    def B(self) -> Any:
        return self.B_taps.sum(axis=1)


LocalModel = Callable[[np.ndarray, np.ndarray], Local]


def local_model(plant: Plant, states: int, inputs: int) -> Callable[[Any, Any], Local]:
    """`(x, u) -> Local`, compiled once for a plant's functions and sizes."""
    return _compiled(_local, plant, states, inputs)


def remembering(local: LocalModel) -> LocalModel:
    """For solvers, which often ask for a point that they have just tried."""
    kept: dict[bytes, Local] = {}

    def at(x: np.ndarray, u: np.ndarray) -> Local:
        if (identity := x.tobytes() + u.tobytes()) not in kept:
            if len(kept) >= _MOST_REMEMBERED:
                del kept[next(iter(kept))]
            kept[identity] = local(x, u)
        return kept[identity]

    return at


def parameter_slopes(plant: Plant, x: Any, u: Any, shapes: tuple[tuple[str, Any], ...]) -> Any:
    """`(y, z)`, and the Jacobians of the drift, y and z for parameters broadcast to `shapes`."""
    return _compiled(_parameter_slopes, plant, x.size, u.size, shapes)(x, u)


def _compiled(
    function: Callable[..., Any], plant: Plant, states: int, inputs: int, *static: Any
) -> Callable[[Any, Any], Any]:
    numbers, rest = eqx.partition(plant, eqx.is_array)
    leaves, structure = jax.tree.flatten(numbers)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    rest_leaves, rest_structure = jax.tree.flatten(rest)
    x64 = jax.config.read("jax_enable_x64")
    sizes = (structure, shapes, tuple(rest_leaves), rest_structure, states, inputs, x64)
    identity = (function, static, sizes)
    if identity not in _COMPILED:
        if len(_COMPILED) >= _MOST_COMPILED:
            del _COMPILED[next(iter(_COMPILED))]
        _COMPILED[identity] = on_host_in_float64(
            lambda numbers, x, u: function(eqx.combine(numbers, rest), x, u, *static),
            numbers,
            np.zeros(states),
            np.zeros(inputs),
        )
    compiled = _COMPILED[identity]
    return lambda x, u: compiled(numbers, np.asarray(x, float), np.asarray(u, float))


class NoDerivativeError(ValueError):
    """JAX cannot differentiate one of the plant's functions."""


def jacobians(function: Callable[..., Any], *args: Any) -> Any:
    """For each argument. A `custom_vjp` has a derivative in reverse mode alone."""
    for mode in (jax.jacfwd, jax.jacrev):
        try:
            return mode(function, tuple(range(len(args))))(*args)
        except (TypeError, ValueError, NotImplementedError) as error:
            jax.eval_shape(function, *args)  # a mistake in the function itself is raised here
            cause = error
    raise NoDerivativeError(
        f"JAX cannot differentiate the plant ({cause}). Write that part with other operations, "
        "or give it a jax.custom_jvp"
    ) from cause


def warn_of_flat_measurements(points: list[Local], consequence: str) -> None:
    """Warn of each measurement whose derivative is zero at all the `points`."""
    moves = np.any([here.C.any(axis=1) | here.D_taps.any(axis=(1, 2)) for here in points], axis=0)
    if not moves.all():
        warnings.warn(
            f"measurement {', '.join(map(str, np.flatnonzero(~moves)))} has no derivative with "
            f"respect to the state (its row of C is 0), so {consequence}. A bisection, rounding or "
            "a comparison hides the slope from JAX; use a smooth formula, end the bisection with "
            "a Newton step, or use jax.lax.custom_root",
            stacklevel=3,
        )


def poles_are_stable(plant: Plant, poles: np.ndarray) -> bool:
    if plant.sample_time is None:
        return bool((poles.real < 0).all())
    return bool((np.abs(1 + plant.sample_time * poles) < 1).all())


def _local(plant: Plant, x: jax.Array, u: jax.Array) -> Local:
    t, params = jnp.zeros(()), plant.params
    taps = jnp.broadcast_to(u, tap_shape(plant, u.size))

    def signals(x: jax.Array, taps: jax.Array) -> Any:
        return drift_at(plant, t, x, taps, params), *signals_at(plant, t, x, params, taps)

    rate, y, z = signals(x, taps)
    (A, B), (C, D), (Cz, Dz) = jacobians(signals, x, taps)
    diffusion = diffusion_at(plant, t, x, taps, params)
    B, D, Dz = (slopes.reshape(len(slopes), -1, u.size) for slopes in (B, D, Dz))
    return Local(rate, y, z, diffusion, A, B, C, Cz, D, Dz)


def _parameter_slopes(plant: Plant, x: jax.Array, u: jax.Array, shapes: Any) -> Any:
    t, own = jnp.zeros(()), named_parameters(plant.params)
    taps = jnp.broadcast_to(u, tap_shape(plant, u.size))

    def signals(values: dict[str, jax.Array]) -> Any:
        params = set_parameters(plant.params, values)
        return drift_at(plant, t, x, taps, params), *signals_at(plant, t, x, params, taps)

    values = {name: jnp.broadcast_to(own[name], shape) for name, shape in shapes}
    return signals(values)[1:], [of[0] for of in jacobians(signals, values)] if values else []


_COMPILED: dict[Any, Callable[..., Any]] = {}
_MOST_COMPILED = 32
_MOST_REMEMBERED = 16
