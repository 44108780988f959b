"""Plants from state-space matrices and from python-control."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from cstr_jax.backend.checks import as_matrix, as_positive, as_square, as_vector
from cstr_jax.model.linear import import_control
from cstr_jax.model.plant import Plant


def state_space(
    A: Any,
    B: Any,
    C: Any = None,
    *,
    Cz: Any = None,
    diffusion: Any = None,
    disturbances: Mapping[str, Any] | None = None,
    u: Any = 0.0,
    y: Any = 0.0,
    z: Any = 0.0,
    sample_time: Any = None,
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
    params = {"A": A, "B": B, "C": C}
    params |= {"u_rest": as_vector("u", u, B.shape[1]), "y_rest": as_vector("y", y, len(C))}
    if Cz is not None:
        params["Cz"] = as_matrix("Cz", Cz, columns=states)
        params["z_rest"] = as_vector("z", z, len(params["Cz"]))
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


def from_control(system: Any, **options: Any) -> Plant:
    """A python-control `StateSpace` or `TransferFunction`, continuous or discrete, as a plant.

    It must be strictly proper. `options` are those of `state_space`, such as `dead_time`.
    """
    control = import_control()
    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise TypeError(
            f"system must be a python-control StateSpace or TransferFunction, got {system!r}"
        )
    if system.dt is True:
        raise ValueError("the system is discrete but has no sample time; give it dt=<number>")
    A, B, C, D = _realise(control, system)
    if np.any(D):
        raise ValueError(
            "the system has direct feedthrough (D is not zero), but a measurement cannot depend "
            "on the input that is computed from it; add the sensor's or actuator's lag"
        )
    options.setdefault("u_signals", list(system.input_labels))
    options.setdefault("y_signals", list(system.output_labels))
    return state_space(A, B, C, sample_time=system.dt or None, **options)


def with_disturbance_levels(params: dict[str, Any], names: Any) -> dict[str, Any]:
    """`params` with a level of 0 for each disturbance."""
    for name in names:
        if name in params or name == "u":
            raise ValueError(f"a disturbance cannot be named {name!r}; the plant uses that name")
    return params | dict.fromkeys(names, 0.0)


def _realise(control: Any, system: Any) -> tuple[np.ndarray, ...]:
    if isinstance(system, control.StateSpace) or system.issiso():
        return tuple(control.ssdata(system))
    # python-control needs slycot for a transfer matrix, so realise it entry by entry.
    from scipy.linalg import block_diag

    pairs = list(np.ndindex(system.noutputs, system.ninputs))
    parts = [control.ss(system[i, j]) for i, j in pairs]
    to_output = np.eye(system.noutputs)[:, [i for i, _ in pairs]]
    from_input = np.eye(system.ninputs)[[j for _, j in pairs]]
    A, B, C, D = (block_diag(*(getattr(part, name) for part in parts)) for name in "ABCD")
    # Entries that share a pole leave states that the inputs or the outputs cannot tell apart.
    A, B, C = _reachable_part(A, B @ from_input, to_output @ C)
    A, C, B = (matrix.T for matrix in _reachable_part(A.T, C.T, B.T))
    return A, B, C, to_output @ D @ from_input


def _reachable_part(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, ...]:
    basis, candidates = np.zeros((len(A), 0)), list(B.T)
    while candidates:
        vector = candidate = candidates.pop(0)
        for _ in range(2):
            vector = vector - basis @ (basis.T @ vector)
        if np.linalg.norm(vector) > 1e-10 * np.linalg.norm(candidate):
            basis = np.column_stack([basis, vector / np.linalg.norm(vector)])
            candidates.append(A @ basis[:, -1])
    if basis.shape[1] == len(A):
        return A, B, C
    return basis.T @ A @ basis, basis.T @ B, C @ basis


def _continuous_drift(t: Array, x: Array, u: Array, p: Any) -> Array:
    disturbed = sum(column * p[name] for name, column in p["columns"].items())
    return p["A"] @ x + p["B"] @ (u - p["u_rest"]) + disturbed


def _discrete_drift(t: Array, x: Array, u: Array, p: Any) -> Array:
    return (_continuous_drift(t, x, u, p) - x) / p["step"]


def _diffusion(t: Array, x: Array, u: Array, p: Any) -> Array:
    return p["diffusion"] / p["step"] ** 0.5


def _measurement(t: Array, x: Array, p: Any) -> Array:
    return p["y_rest"] + p["C"] @ x


def _output(t: Array, x: Array, p: Any) -> Array:
    return p["z_rest"] + p["Cz"] @ x
