"""Plants from state-space matrices and from python-control."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from cstr_jax.host.aliases import Leaf, Numbers, PyTree
from cstr_jax.host.checks import as_matrix, as_numbers, as_positive, as_square, as_vector, is_traced
from cstr_jax.host.warning import warn
from cstr_jax.model.linearization import import_control
from cstr_jax.model.plant import Feedthrough, Plant
from cstr_jax.plants.realisation import Matrices, better_states, realise, rounding_error
from cstr_jax.plants.response import USABLE, WELL_CONDITIONED

if TYPE_CHECKING:
    from control import StateSpace, TransferFunction


def state_space(
    A: Numbers,
    B: Numbers,
    C: Numbers | None = None,
    *,
    Cz: Numbers | None = None,
    diffusion: Numbers | None = None,
    disturbances: Mapping[str, Numbers] | None = None,
    u: Numbers = 0.0,
    y: Numbers = 0.0,
    z: Numbers = 0.0,
    sample_time: Numbers | None = None,
    **options: Any,
) -> Plant:
    """The plant `dx = (A x + B (input - u) + Σ e d) dt + diffusion dw`, measured as `y + C x`.

    Args:
        A, B, C: `(nx, nx)`, `(nx, nu)` and `(ny, nx)`. C defaults to the identity.
        Cz: `(nz, nx)`, for outputs `z + Cz x` other than the measurements.
        diffusion: `(nx, nw)`.
        disturbances: a column `e` (nx,) for each name `d` that a scenario may schedule.
        u, y, z: the input, measurement and output at which `x = 0`.
        sample_time: given, the matrices are discrete: `x' = A x + ... + diffusion w`.
        options: other arguments of `Plant`, such as `measurement_cov` and `dead_time`.
    """
    A = as_square("A", A)
    states = len(A)
    B = as_matrix("B", B, rows=states)
    C = as_matrix("C", np.eye(states) if C is None else C, columns=states)
    params = _stored_matrices(A, B, C, sample_time is not None)
    params |= {"u_rest": as_vector("u", u, B.shape[1]), "y_rest": as_vector("y", y, len(C))}
    if Cz is not None:
        params["Cz"] = outputs = as_matrix("Cz", Cz, columns=states)
        params["z_rest"] = as_vector("z", z, len(outputs))
    if diffusion is not None:
        params["diffusion"] = as_matrix("diffusion", diffusion, rows=states)
    # Dividing by the sample time turns a discrete step into the Euler step that equals it.
    params["step"] = 1.0 if sample_time is None else as_positive("sample_time", sample_time)
    columns = {
        name: as_vector(f"disturbances[{name!r}]", column, states)
        for name, column in (disturbances or {}).items()
    }
    return Plant(
        _continuous_drift if sample_time is None else _discrete_drift,
        None if diffusion is None else _diffusion,
        _measurement,
        None if Cz is None else _output,
        params=with_disturbance_levels({**params, "columns": columns}, columns),
        sample_time=sample_time,
        x_nominal=np.zeros(states),
        u_nominal=params["u_rest"],
        **options,
    )


def from_control(system: "StateSpace | TransferFunction", **options: Any) -> Plant:
    """A python-control `StateSpace` or `TransferFunction`, continuous or discrete, as a plant.

    `options` are those of `state_space`. An input with direct feedthrough needs a `dead_time`.

    A `StateSpace` keeps its states, unless float32 cannot hold them, which gives a warning. A
    transfer function has python-control's states where those are sound, and otherwise a chain
    of low-order sections. Either is checked against the system's frequency response.

    Start from the plant's `x_nominal`, since its states may not be the system's. For a high order
    at a short sample time, pass the continuous system: the coefficients of a sampled transfer
    function lose its slow poles.
    """
    control = import_control()
    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise TypeError(
            f"system must be a python-control StateSpace or TransferFunction, got {system!r}"
        )
    if system.dt is True:
        raise ValueError("the system is discrete but has no sample time; give it dt=<number>")
    discrete = bool(system.dt)
    if isinstance(system, control.StateSpace):
        A, B, C, D = (as_numbers(name, getattr(system, name)) for name in "ABCD")
        matrices, own_states = (A, B, C), True
    else:
        own_states = any(options.get(name) is not None for name in ("Cz", "diffusion"))
        own_states |= bool(options.get("disturbances"))
        matrices, D = realise(control, system, own_states)
    if np.any(D):
        options["_feedthrough"] = Feedthrough(D, as_vector("u", options.get("u", 0.0), D.shape[1]))
    if not len(matrices[0]):
        if not np.any(D):
            raise ValueError("the system is zero: no input moves any output")
        # A plant needs a state. This one is idle, and too slow to call for substeps.
        dead_time = options.get("dead_time")
        longest = (
            1.0
            if dead_time is None or is_traced(dead_time)
            else np.max(as_numbers("dead_time", dead_time))
        )
        pole = 0.0 if discrete else -1 / (longest or 1.0)
        matrices = np.array([[pole]]), np.zeros((1, D.shape[1])), np.zeros((len(D), 1))
    elif own_states:
        matrices, options = _in_sound_states(matrices, discrete, options)
    options.setdefault("u_signals", list(system.input_labels))
    options.setdefault("y_signals", list(system.output_labels))
    return state_space(*matrices, sample_time=system.dt or None, **options)


def with_disturbance_levels(
    params: Mapping[str, object], names: Collection[str]
) -> dict[str, object]:
    """`params` with a level of 0 for each disturbance."""
    for name in names:
        if name in params or name == "u":
            raise ValueError(f"a disturbance cannot be named {name!r}; the plant uses that name")
    return {**params, **dict.fromkeys(names, 0.0)}


def _in_sound_states(
    matrices: Matrices, discrete: bool, options: dict[str, Any]
) -> tuple[Matrices, dict[str, Any]]:
    """The matrices, and the options that refer to states, in coordinates that float32 holds."""
    better = better_states(matrices, discrete)
    if better is None:
        return matrices, options
    matrices, T = better
    warn(
        "float32 cannot hold the system in its own states, so the plant has other ones, with the "
        "same response: an x0 other than 0 does not mean what it does in the system. To keep the "
        'states, call jax.config.update("jax_enable_x64", True) first'
    )
    moved, inverse = dict(options), np.linalg.inv(T)
    if options.get("Cz") is not None:
        moved["Cz"] = as_matrix("Cz", options["Cz"], columns=len(T)) @ T
    if options.get("diffusion") is not None:
        moved["diffusion"] = inverse @ as_matrix("diffusion", options["diffusion"], rows=len(T))
    moved["disturbances"] = {
        name: inverse @ as_vector(f"disturbances[{name!r}]", column, len(T))
        for name, column in (options.get("disturbances") or {}).items()
    }
    return matrices, moved


def _stored_matrices(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, discrete: bool
) -> dict[str, Leaf | float]:
    """The matrices as parameters. Where float32 would lose slow poles next to 1, A is `A - I`."""
    stored: dict[str, Leaf | float] = {"A": A, "B": B, "C": C}
    if is_traced(stored):
        return stored
    error = rounding_error((A, B, C), discrete, with_identity=discrete)
    if discrete and error > WELL_CONDITIONED:
        without = rounding_error((A, B, C), discrete)
        if without < error / 2:
            stored, error = {"A_minus_I": A - np.eye(len(A)), "B": B, "C": C}, without
    if error > USABLE:
        warn(
            f"the plant's matrices are badly conditioned for float32: rounding may change its "
            f"response by {min(error, 1.0):.0%} or more. Call "
            'jax.config.update("jax_enable_x64", True) first, or use better-scaled states'
        )
    return stored


def _affine(A: Array, x: Array, u: Array, p: PyTree) -> Array:
    disturbed = sum(column * p[name] for name, column in p["columns"].items())
    return A @ x + p["B"] @ (u - p["u_rest"]) + disturbed


def _continuous_drift(t: Array, x: Array, u: Array, p: PyTree) -> Array:
    return _affine(p["A"], x, u, p)


def _discrete_drift(t: Array, x: Array, u: Array, p: PyTree) -> Array:
    if "A_minus_I" in p:
        return _affine(p["A_minus_I"], x, u, p) / p["step"]
    return (_affine(p["A"], x, u, p) - x) / p["step"]


def _diffusion(t: Array, x: Array, u: Array, p: PyTree) -> Array:
    return p["diffusion"] / p["step"] ** 0.5


def _measurement(t: Array, x: Array, p: PyTree) -> Array:
    return p["y_rest"] + p["C"] @ x


def _output(t: Array, x: Array, p: PyTree) -> Array:
    return p["z_rest"] + p["Cz"] @ x
