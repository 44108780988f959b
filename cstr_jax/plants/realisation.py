"""Choose the states in which a python-control system is simulated, and check the choice."""

import warnings
from types import ModuleType
from typing import TYPE_CHECKING

import jax
import numpy as np

from cstr_jax.host.warning import warn
from cstr_jax.plants.response import (
    EXACT,
    USABLE,
    WELL_CONDITIONED,
    Realisation,
    balanced,
    float32_error,
    miss,
    points_around,
)
from cstr_jax.plants.shared_poles import (
    growth,
    joined,
    joined_sharing_poles,
    reachable_part,
    visible_part,
)
from cstr_jax.plants.transfer import Transfer

if TYPE_CHECKING:
    from control import TransferFunction

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray]
# Judging the conditioning of a larger model would take longer than simulating it.
_MOST_STATES_JUDGED = 300


def realise(
    control: ModuleType, system: "TransferFunction", usual_states: bool
) -> tuple[Matrices, np.ndarray]:
    """`(A, B, C)` and `D` of a transfer function, checked against its frequency response.

    The states are python-control's if those are right and well-conditioned, or if the caller
    refers to them (`usual_states`).
    """
    discrete, shape = bool(system.dt), (system.noutputs, system.ninputs)
    entries = {
        (i, j): Transfer(system.num[i][j], system.den[i][j], discrete) for i, j in np.ndindex(shape)
    }
    if max(entry.bottom.doubt for entry in entries.values()) > USABLE:
        warn(
            "the transfer function is sampled so fast that rounding its coefficients may have "
            "changed its slow response; pass the continuous system, or sample its state-space "
            "form: control.c2d(control.ss(system), dt)"
        )
    D = np.reshape([entry.direct for entry in entries.values()], shape)
    poles = np.concatenate([entry.poles for entry in entries.values()])
    chains = {place: entry.chain for place, entry in entries.items()}
    if not poles.size:
        return joined(chains, shape), D
    points = points_around(poles, discrete)
    wanted = np.column_stack([entry.at(points) for entry in entries.values()]).reshape(-1, *shape)
    chosen = joined_sharing_poles(chains, shape, poles, discrete)
    error = miss(chosen.at(points) + D, wanted)

    usual = _usual_realisation(control, system)
    if usual is not None:
        form = _without_identity(usual, discrete)
        usual_error = miss(form.at(points) + D, wanted)
        if usual_states and usual_error < WELL_CONDITIONED:
            return usual, D
        # A spare integrator in one transfer function does no harm; a spare unstable pole does.
        least = 1e-6 if system.issiso() else -1e-6
        spare = _lasting(form, discrete, least) > _lasting(chosen, discrete, least)
        if usual_error < max(EXACT, min(error, WELL_CONDITIONED)) and not spare:
            rounding = float32_error(form, points, discrete)
            if rounding < WELL_CONDITIONED or rounding < float32_error(chosen, points):
                return usual, D
    if usual_states:
        raise ValueError(
            "Cz, diffusion and disturbances refer to states, but python-control's states do not "
            "reproduce this transfer function; pass a StateSpace, whose states are your own"
        )
    if error > WELL_CONDITIONED / 10:
        chosen = joined(chains, shape)
        error = miss(chosen.at(points) + D, wanted)
        if error > WELL_CONDITIONED / 10:
            raise ValueError(
                "no state-space form was found for this transfer function: the best misses its "
                f"frequency response by {error:.2g} of its size; pass a StateSpace"
            )
        warn(
            "the entries' unstable or integrating poles could not be merged accurately, so each "
            "entry keeps its own, and a controller may be unable to hold them; pass a StateSpace"
        )
    return (chosen.A + discrete * np.eye(len(chosen.A)), chosen.B, chosen.C), D


def better_states(matrices: Matrices, discrete: bool) -> tuple[Matrices, np.ndarray] | None:
    """If float32 spoils these matrices, sound ones, and the `T` of `old state = T @ new state`."""
    from scipy.linalg import schur

    if rounding_error(matrices, discrete) < USABLE:
        return None
    A, B, C = given = _without_identity(matrices, discrete)
    scaled, units = balanced(A)
    triangular, rotation = schur(scaled)
    points = points_around(_cleaned(np.linalg.eigvals(A), discrete), discrete)
    for new, turn in ((scaled, np.eye(len(A))), (triangular, rotation)):
        inputs = turn.T @ (B / units[:, None])
        size = np.abs(inputs).max() / np.abs(new).max() or 1.0
        T = units[:, None] * turn * size
        found = Realisation(new, inputs / size, C @ T)
        right = miss(found.at(points), given.at(points)) < WELL_CONDITIONED
        if right and float32_error(found, points) < USABLE:
            return (new + discrete * np.eye(len(A)), found.B, found.C), T
    return None


def rounding_error(matrices: Matrices, discrete: bool, with_identity: bool = False) -> float:
    """How far float32, if in use, moves the response. A discrete A may be stored as `A - I`."""
    if jax.dtypes.canonicalize_dtype(float) == np.float64 or len(matrices[0]) > _MOST_STATES_JUDGED:
        return 0.0
    form = _without_identity(matrices, discrete)
    points = points_around(_cleaned(np.linalg.eigvals(form.A), discrete), discrete)
    return float32_error(form, points, with_identity, reach=1e30)


def _cleaned(poles: np.ndarray, discrete: bool) -> np.ndarray:
    """Rounding moves integrators a little; put them back."""
    scale = max(np.abs(poles).max(initial=0.0), 1e-3 * discrete)
    return np.where(np.abs(poles) < 1e-7 * scale, 0, poles)


def _lasting(system: Realisation, discrete: bool, least_growth: float) -> int:
    poles = _cleaned(np.linalg.eigvals(system.A), discrete)
    return int((growth(poles, discrete) > least_growth).sum())


def _without_identity(matrices: Matrices, discrete: bool) -> Realisation:
    A, B, C = matrices
    return Realisation(A - discrete * np.eye(len(A)), B, C)


def _usual_realisation(control: ModuleType, system: "TransferFunction") -> Realisation | None:
    """python-control's companion form; for a matrix, entry by entry without spare states."""
    shape = (system.noutputs, system.ninputs)
    # Whatever it complains of shows in the frequency response.
    with warnings.catch_warnings(action="ignore"):
        parts = {
            (i, j): Realisation(*control.ssdata(system[i, j])[:3]) for i, j in np.ndindex(shape)
        }
        whole = joined(parts, shape)
        if not system.issiso():
            whole = visible_part(reachable_part(whole, 1e-10), 1e-10)
    return whole if len(whole.A) and all(np.isfinite(part).all() for part in whole) else None
