"""A linear law and a model together, as the state feedback that `match` takes."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from cstr_jax.compiler.boundary import own_code
from cstr_jax.compiler.programs import brief_jit
from cstr_jax.control.causes import require_stabilising
from cstr_jax.control.frequency import FrequencyResponse
from cstr_jax.control.law import LinearController
from cstr_jax.control.matching import MatchedCost, gamma_of, match
from cstr_jax.host.aliases import Leaf, PyTree
from cstr_jax.host.arrays import as_jax, as_session
from cstr_jax.host.checks import is_traced
from cstr_jax.model.linearization import LinearModel
from cstr_jax.model.scaling import rank


class Law(NamedTuple):
    """`u = C m + D y + v` and `m' = A m + B y + B_v v`, for a departure `v` from the law."""

    A: np.ndarray
    B: np.ndarray
    B_v: np.ndarray
    C: np.ndarray
    D: np.ndarray

    def response(self, angles: np.ndarray) -> np.ndarray:
        """From the measurements to the inputs. It holds the feedback's minus sign."""
        return FrequencyResponse(self.A, self.B, self.C, self.D)(angles)


class _Point(NamedTuple):
    """All that a law needs of a model, so that models of any size share one program."""

    y: Leaf
    u: Leaf
    sample_time: Leaf


def law_matrices(model: LinearModel, controller: LinearController) -> Law:
    """The controller's matrices in float64, without the memory that no measurement reaches.

    That part, such as the integrator of a P controller, would be a pole at 1 for ever.
    """
    with jax.enable_x64():
        point = _Point(model.y, model.u, model.sample_time)
        law = Law(*map(np.asarray, _differentiate_now(*as_session((point, controller)))))
    return _without_idle_memory(law)


def as_state_feedback(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, law: Law
) -> tuple[np.ndarray, ...]:
    """A, B and K for the state (x, m), with the anti-windup path, so that `u = -K (x, m)`.

    A stack of models gives stacks.
    """
    *stack, n, inputs = B.shape
    size = n + len(law.A)
    opened, moved, K = (
        np.zeros((*stack, *s)) for s in ((size, size), (size, inputs), (inputs, size))
    )
    K[..., :n], K[..., n:] = -law.D @ C, -law.C
    opened[..., :n, :n], opened[..., n:, :n], opened[..., n:, n:] = A, law.B @ C, law.A
    opened[..., n:, :] += law.B_v @ K
    moved[..., :n, :], moved[..., n:, :] = B, law.B_v
    return opened, moved, K


def matched_cost(model: LinearModel, controller: LinearController) -> MatchedCost:
    return match(*stable_feedback(model, law_matrices(model, controller)))


def require_stable_loop(model: LinearModel, controller: LinearController) -> None:
    stable_feedback(model, law_matrices(model, controller))


def is_stable_loop(model: LinearModel, controller: LinearController) -> bool:
    try:
        require_stable_loop(model, controller)
    except ValueError:
        return False
    return True


def stable_feedback(model: LinearModel, law: Law) -> tuple[np.ndarray, ...]:
    """`as_state_feedback` for a model, or an error that says why the loop is not stable."""
    A, B, K = as_state_feedback(model.A, model.B, model.C, law)
    require_stabilising(A, B, K, model)
    return A, B, K


def matched_gamma(model: LinearModel, controller: LinearController) -> Leaf:
    """The SDP's Gamma. For traced numbers it is a host callback, and NaN if there is no match."""
    if is_traced(model, controller):
        return _traced_gamma(*as_jax((model, controller)))
    return gamma_of(*stable_feedback(model, law_matrices(model, controller)))


def _differentiate(model: _Point | LinearModel, controller: LinearController) -> Law:
    rest, step = jnp.asarray(model.y), jnp.asarray(model.sample_time)

    def one_step(memory: Array, y: Array, v: Array) -> tuple[Array, Array]:
        u, memory = controller._propose(memory, y, rest, step)
        return controller._track(memory, u, u + v, step), u

    memory = controller._start(rest, rest, step, None)
    (A, B, B_v), (C, D, _) = jax.jacfwd(one_step, (0, 1, 2))(memory, rest, 0 * model.u)
    return Law(A, B, B_v, C, D)


_differentiate_now = brief_jit(_differentiate)


def _without_idle_memory(law: Law) -> Law:
    change = np.hstack([law.A - np.eye(len(law.A)), law.B])
    kept: list[int] = []
    for row in range(len(change)):
        is_new = change[row, ~change[kept].any(axis=0)].any()  # which needs no rank
        if is_new or rank(change[[*kept, row]]) > len(kept):
            kept.append(row)
    if len(kept) == len(change):
        return law
    # The other entries move only in proportion to the kept ones.
    expand = np.linalg.lstsq(change[kept].T, change.T, rcond=None)[0].T
    expand[kept] = np.eye(len(kept))
    return Law(law.A[kept] @ expand, law.B[kept], law.B_v[kept], law.C @ expand, law.D)


@jax.custom_jvp
@own_code
def _traced_gamma(model: LinearModel, controller: LinearController) -> Array:
    shape = jax.ShapeDtypeStruct((model.u.size,) * 2, model.u.dtype)
    matrices = (model.A, model.B, model.C, _differentiate(model, controller))
    return jax.pure_callback(_gamma_or_nan, shape, matrices, vmap_method="sequential")


def _gamma_or_nan(matrices: tuple[Array, Array, Array, Law]) -> np.ndarray:
    A, B, C, law = jax.tree.map(lambda matrix: np.asarray(matrix, np.float64), matrices)
    try:
        gamma = gamma_of(*as_state_feedback(A, B, C, _without_idle_memory(law)))
    except ValueError:
        gamma = np.full((B.shape[1],) * 2, np.nan)
    return gamma.astype(matrices[0].dtype)


@partial(_traced_gamma.defjvp, symbolic_zeros=True)
@own_code
def _traced_gamma_jvp(
    primals: tuple[LinearModel, LinearController], tangents: PyTree
) -> tuple[Array, Array]:
    """Central differences of the SDP, for each number that is being differentiated."""
    leaves, structure = jax.tree.flatten(primals)
    gamma = _traced_gamma(*primals)

    def gamma_with(index: int, leaf: Array) -> Array:
        changed = [*leaves[:index], leaf, *leaves[index + 1 :]]
        return _traced_gamma(*jax.tree.unflatten(structure, changed))

    def slope(index: int, direction: Array) -> Array:
        leaf = leaves[index]
        step = _RELATIVE_STEP * jnp.sum(jnp.where(jnp.isfinite(leaf), jnp.abs(leaf), 0) * direction)
        ahead, behind = (gamma_with(index, leaf + side * step * direction) for side in (1, -1))
        return jnp.where(step > 0, (ahead - behind) / jnp.where(step > 0, 2 * step, 1.0), 0.0)

    change = jnp.zeros_like(gamma)
    for index, tangent in enumerate(jax.tree.leaves(tangents)):
        if not isinstance(tangent, SymbolicZero):
            directions = jnp.eye(tangent.size).reshape(-1, *tangent.shape)
            slopes = jax.lax.map(partial(slope, index), directions)
            change = change + jnp.tensordot(tangent.ravel(), slopes, 1)
    return gamma, change


_RELATIVE_STEP = 1e-3
