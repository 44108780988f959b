"""A plant's values and derivatives at one point, in float64 on the host."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cstr_jax.compiler.float64 import on_host_in_float64
from cstr_jax.host.aliases import PyTree
from cstr_jax.host.functions import arrays_and_skeleton
from cstr_jax.host.warning import warn
from cstr_jax.model.parameters import named_parameters, set_parameters
from cstr_jax.model.plant import Plant, diffusion_at, drift_at, signals_at, tap_shape


class Local(NamedTuple):
    """Values and Jacobians at time 0, with the input held for longer than any dead time."""

    rate: np.ndarray
    y: np.ndarray
    z: np.ndarray
    diffusion: np.ndarray
    A: np.ndarray
    B_taps: np.ndarray  # (nx, taps, nu): one block for each delayed copy of the input
    C: np.ndarray
    Cz: np.ndarray
    D_taps: np.ndarray  # (ny, taps, nu)
    Dz_taps: np.ndarray

    @property
    def B(self) -> np.ndarray:
        return self.B_taps.sum(axis=-2)


LocalModel = Callable[[np.ndarray, np.ndarray], Local]
Shapes = tuple[tuple[str, tuple[int, ...]], ...]  # of parameters, by name
_Result = TypeVar("_Result")


def local_model(plant: Plant, states: int, inputs: int) -> LocalModel:
    """`(x, u) -> Local`, compiled once for a plant's functions and sizes."""
    return _compiled(_local, plant, (states,), (inputs,))


def local_models(plant: Plant, drawn: PyTree, states: int, inputs: int) -> LocalModel:
    """The same for `drawn` parameters. They, x, u and the result have a first axis over draws."""
    count = len(jax.tree.leaves(drawn)[0])
    return _compiled(_each_local, (plant, drawn), (count, states), (count, inputs))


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


def parameter_slopes(
    plant: Plant, x: np.ndarray, u: np.ndarray, shapes: Shapes
) -> tuple[Sequence[np.ndarray], list[dict[str, np.ndarray]]]:
    """`(y, z)`, and the Jacobians of the drift, y and z for parameters broadcast to `shapes`."""
    return _compiled(_parameter_slopes, plant, x.shape, u.shape, shapes)(x, u)


def _compiled(
    function: Callable[..., _Result],
    subject: object,
    x_shape: tuple[int, ...],
    u_shape: tuple[int, ...],
    *static: Hashable,
) -> Callable[[np.ndarray, np.ndarray], _Result]:
    """`function(subject, x, u, *static)`. New numbers in `subject` compile nothing."""
    numbers, skeleton = arrays_and_skeleton(subject)
    kinds = tuple((leaf.shape, leaf.dtype) for leaf in numbers)
    x64 = jax.config.read("jax_enable_x64")
    identity = (function, static, skeleton, kinds, x_shape, u_shape, x64)
    if identity not in _COMPILED:
        if len(_COMPILED) >= _MOST_COMPILED:
            del _COMPILED[next(iter(_COMPILED))]
        _COMPILED[identity] = on_host_in_float64(
            lambda numbers, x, u: function(skeleton.filled(numbers), x, u, *static),
            numbers,
            np.zeros(x_shape),
            np.zeros(u_shape),
        )
    compiled = _COMPILED[identity]
    return lambda x, u: compiled(numbers, np.asarray(x, float), np.asarray(u, float))


class NoDerivativeError(ValueError):
    """JAX cannot differentiate one of the plant's functions."""


def jacobians(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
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
        warn(
            f"measurement {', '.join(map(str, np.flatnonzero(~moves)))} has no derivative with "
            f"respect to the state (its row of C is 0), so {consequence}. A bisection, rounding or "
            "a comparison hides the slope from JAX; use a smooth formula, end the bisection with "
            "a Newton step, or use jax.lax.custom_root"
        )


def poles_are_stable(plant: Plant, poles: np.ndarray) -> bool:
    if plant.sample_time is None:
        return bool((poles.real < 0).all())
    return bool((np.abs(1 + plant.sample_time * poles) < 1).all())


def _local(plant: Plant, x: jax.Array, u: jax.Array) -> Local:
    return _local_with(plant, plant.params, x, u)


def _each_local(drawn: tuple[Plant, PyTree], x: jax.Array, u: jax.Array) -> Local:
    return jax.vmap(_local_with, (None, 0, 0, 0))(*drawn, x, u)


def _local_with(plant: Plant, params: PyTree, x: jax.Array, u: jax.Array) -> Local:
    t = jnp.zeros(())
    taps = jnp.broadcast_to(u, tap_shape(plant, u.size))

    def signals(x: jax.Array, taps: jax.Array) -> tuple[jax.Array, ...]:
        return drift_at(plant, t, x, taps, params), *signals_at(plant, t, x, params, taps)

    rate, y, z = signals(x, taps)
    (A, B), (C, D), (Cz, Dz) = jacobians(signals, x, taps)
    diffusion = diffusion_at(plant, t, x, taps, params)
    B, D, Dz = (slopes.reshape(len(slopes), -1, u.size) for slopes in (B, D, Dz))
    return Local._make((rate, y, z, diffusion, A, B, C, Cz, D, Dz))


def _parameter_slopes(plant: Plant, x: jax.Array, u: jax.Array, shapes: Shapes) -> PyTree:
    t, own = jnp.zeros(()), named_parameters(plant.params)
    taps = jnp.broadcast_to(u, tap_shape(plant, u.size))

    def signals(values: dict[str, jax.Array]) -> tuple[jax.Array, ...]:
        params = set_parameters(plant.params, values)
        return drift_at(plant, t, x, taps, params), *signals_at(plant, t, x, params, taps)

    values = {name: jnp.broadcast_to(own[name], shape) for name, shape in shapes}
    return signals(values)[1:], [of[0] for of in jacobians(signals, values)] if values else []


_COMPILED: dict[Hashable, Callable[..., PyTree]] = {}
_MOST_COMPILED = 32
_MOST_REMEMBERED = 16
