"""A plant under many drawn parameters at once: each one's steady state, and its linear model."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from cstr_jax.host.aliases import Leaf, PyTree
from cstr_jax.model.local import Local, local_models
from cstr_jax.model.parameters import set_parameters
from cstr_jax.model.plant import DELAY, Plant, split_dead_times
from cstr_jax.model.rest import Point, held_equations
from cstr_jax.model.sampling import sampled
from cstr_jax.model.scaling import equilibrate

_MOST_STEPS = 16  # too few to follow an asymptote, or to creep up on a multiple root


class DrawnPlants(NamedTuple):
    """Each leaf of `params` has a first axis over the draws."""

    plant: Plant
    params: PyTree

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.params)[0])

    def one(self, index: int) -> Plant:
        try:
            return self.plant.replace(params=jax.tree.map(lambda rows: rows[index], self.params))
        except ValueError as error:
            raise ValueError(f"draw_params gave values that the plant refuses: {error}") from error

    def with_fixed(self, values: Mapping[str, np.ndarray]) -> "DrawnPlants":
        """As in a simulation, a schedule overrides a draw."""
        rows = {name: np.broadcast_to(v, (self.size, *v.shape)) for name, v in values.items()}
        return DrawnPlants(self.plant, set_parameters(self.params, rows))


class DrawnModels(NamedTuple):
    """Discrete models of one size, and each one's input at rest, with a first axis over draws."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    u: np.ndarray


def drawn_models(
    drawn: DrawnPlants,
    rest: Point,
    rows: Sequence[int],
    setpoint: np.ndarray,
    step: float,
    search: Callable[[Plant], Point | None],
) -> DrawnModels | None:
    """The models of those draws that can hold the measurements `rows` at `setpoint`, if any.

    All start from the plant's own `rest`. Those that Newton leaves in doubt go to `search`.
    """
    plant, states = drawn.plant, rest.x.size
    evaluate = local_models(plant, drawn.params, states, rest.u.size)

    def local_at(points: np.ndarray) -> Local:
        return evaluate(points[:, :states], points[:, states:])

    with np.errstate(all="ignore"):
        start = np.tile(np.concatenate(rest), (drawn.size, 1))
        points, local, rests = _newton(local_at, start, list(rows), setpoint)
    for index in (doubtful := np.flatnonzero(~rests)):
        if found := search(drawn.one(int(index))):
            points[index], rests[index] = np.concatenate(found), True
    if not rests.any():
        return None
    local = local_at(points) if doubtful.size else local
    dead_time = plant.dead_time
    if plant._delay_room is not None:
        dead_time = split_dead_times(drawn.params[DELAY][rests], plant._disturbances)[0]
    models = sampled(plant, Local(*(part[rests] for part in local)), dead_time, step)
    return DrawnModels(models.A, models.B, models.C, points[rests, states:])


def _newton(
    local_at: Callable[[np.ndarray], Local],
    points: np.ndarray,
    rows: list[int],
    setpoint: np.ndarray,
) -> tuple[np.ndarray, Local, np.ndarray]:
    """The points reached, the plants there, and which are regular roots. Steps are damped."""
    residual, jacobian = held_equations(local := local_at(points), rows, setpoint)
    alive, peak = _are_finite(residual, jacobian), np.abs(points)
    residual[~alive], jacobian[~alive] = 0.0, 0.0
    by_row, by_column = equilibrate(np.abs(jacobian).max(axis=0))
    damping, stalled = np.ones((len(points), 1)), np.zeros(len(points), bool)

    def is_within(share: float) -> np.ndarray:
        return (np.abs(residual) <= share * _times(np.abs(jacobian), np.abs(points))).all(axis=1)

    for _ in range(_MOST_STEPS):
        if not (moving := alive & ~stalled & ~is_within(1e-12)).any():
            break
        inverse = _inverses(jacobian * by_row[:, None] * by_column) * by_row
        step = _times(inverse, residual)
        trial = points - damping * by_column * step
        # An unknown that rests at 0 is all rounding error, which no relative test accepts.
        sizes = np.maximum(np.abs(trial), peak) / by_column
        trial[np.abs(trial) / by_column < 1e-14 * sizes.max(axis=1, keepdims=True)] = 0.0
        there = held_equations(local := local_at(trial), rows, setpoint)
        left, before = (np.linalg.norm(each, axis=1) for each in (_times(inverse, there[0]), step))
        taken = moving & _are_finite(*there) & (left < before)
        # Rounding stops the descent early where part of the plant runs in float32.
        stalled |= moving & ~taken & is_within(1e-6)
        for kept, new in zip((points, residual, jacobian), (trial, *there), strict=True):
            kept[taken] = new[taken]
        damping = np.where(taken[:, None], 1.0, damping / 2)
        local = local if taken.all() else local_at(points)
    solved = alive & (stalled | is_within(1e-12)) & _are_finite(*local)
    # A root at which the plant or its loop has lost rank says nothing of the plant nearby.
    scaled, states = jacobian * by_row[:, None] * by_column, local.rate.shape[1]
    for part in (scaled, scaled[:, :states, :states]):
        ranks = np.linalg.matrix_rank(part, tol=1e-9)
        solved &= ranks == ranks.max()
    return points, local, solved


def _inverses(matrices: np.ndarray) -> np.ndarray:
    """Many times quicker than the pseudo-inverse, where there is a well-conditioned inverse."""
    try:
        inverses = np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrices)
    return inverses if np.abs(inverses).max() < 1e9 else np.linalg.pinv(matrices)


def _times(matrices: np.ndarray, vectors: Leaf) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrices, vectors)


def _are_finite(*stacks: np.ndarray) -> np.ndarray:
    return np.all([np.isfinite(each).all(axis=tuple(range(1, each.ndim))) for each in stacks], 0)
