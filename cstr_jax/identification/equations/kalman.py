"""The continuous-discrete extended Kalman filter, and its derivatives."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cstr_jax.compiler.boundary import own_code
from cstr_jax.compiler.kernels import accelerated
from cstr_jax.compiler.reverse import with_forward_rule
from cstr_jax.identification.equations.timeline import Pieces
from cstr_jax.model.parameters import set_parameters
from cstr_jax.model.plant import Plant, diffusion_at, drift_at, signals_at
from cstr_jax.simulation.integrators import State

_Arrays = tuple[Array, ...]
_Model = Callable[[Array, Array], tuple[Array, Array, Array]]  # f, its Jacobian, and σ σᵀ
_drift = partial(with_forward_rule, drift_at)
_diffusion = partial(with_forward_rule, diffusion_at)
_signals = partial(with_forward_rule, signals_at)


class Guess(NamedTuple):
    """Everything that the filter is differentiated for."""

    params: dict[str, np.ndarray]
    measurement_cov: np.ndarray  # (ny, ny)
    x0: np.ndarray


class Filtered(NamedTuple):
    """A row for each piece. A reading is expected given all before it, also in its own row."""

    expected: Array
    variance: Array
    x: Array
    x_variance: Array


@eqx.filter_jit
@own_code
def filter_with_slopes(
    plant: Plant, guess: Guess, directions: Guess, pieces: Pieces, substeps: Array
) -> tuple[Filtered, tuple[Array, Array]]:
    """The filter's results, and the slopes of `expected` and `variance` along each direction."""

    def along(direction: Guess) -> tuple[Filtered, tuple[Array, Array]]:
        value, slope = jax.jvp(lambda at: _run(plant, at, pieces, substeps), (guess,), (direction,))
        return value, (slope.expected, slope.variance)

    values, slopes = jax.vmap(accelerated(along))(directions)
    return jax.tree.map(lambda copies: copies[0], values), slopes


def _run(plant: Plant, guess: Guess, pieces: Pieces, substeps: Array) -> Filtered:
    change = _runge_kutta if plant.sample_time is None else _discrete_step

    def one_piece(
        belief: tuple[State, Array], row: tuple[Pieces, Array]
    ) -> tuple[tuple[State, Array], Filtered]:
        (state, P), (piece, count) = belief, row
        params = set_parameters(plant.params, guess.params | piece.params)
        seen = set_parameters(plant.params, guess.params | piece.params_seen)
        y, C = _with_jacobian(
            lambda x: _signals(plant, piece.t, x, seen, piece.u_seen)[0],
            state.x,
        )
        correction, P, expected, variance = _update(P, y, C, guess.measurement_cov, piece.y)
        state, h = state.plus(correction), piece.length / jnp.maximum(count, 1)

        def model(t: Array, x: Array) -> tuple[Array, Array, Array]:
            f, A = _with_jacobian(lambda x: _drift(plant, t, x, piece.u, params), x)
            spread = _diffusion(plant, t, x, piece.u, params)
            return f, A, spread @ spread.T if spread.size else jnp.zeros_like(A)

        def substep(j: Array, belief: tuple[State, Array]) -> tuple[State, Array]:
            state, P = belief
            dx, dP = change(model, piece.t + j * h, h, state.x, P)
            return state.plus(dx), P + dP

        following = lax.fori_loop(jnp.int32(0), count, substep, (state, P))
        return following, Filtered(expected, variance, state.x, jnp.diag(P))

    x0 = jnp.asarray(guess.x0)
    start = State(x0, jnp.zeros_like(x0) if x0.dtype == jnp.float32 else None)
    return lax.scan(one_piece, (start, jnp.zeros((x0.size, x0.size))), (pieces, substeps))[1]


def _update(P: Array, y: Array, C: Array, R: np.ndarray, reading: np.ndarray) -> _Arrays:
    """Condition the joint Gaussian of state and readings on one reading at a time."""
    states, cross = len(P), C @ P
    # No reading is known better than it is rounded.
    rounding = jnp.diag(lax.stop_gradient(jnp.finfo(y.dtype).eps * y) ** 2)
    joint = jnp.block([[P, cross.T], [cross, cross @ C.T + R + rounding]])
    shift, expected, variances = jnp.zeros(len(joint)), [], []
    for i in range(y.size):
        column, present = joint[states + i], ~jnp.isnan(reading[i])
        expected.append(y[i] + shift[states + i])
        variances.append(column[states + i])
        gain = column / variances[-1]
        shift = jnp.where(present, shift + gain * (reading[i] - expected[-1]), shift)
        joint = jnp.where(present, joint - jnp.outer(gain, column), joint)
    P = joint[:states, :states]
    return shift[:states], (P + P.T) / 2, jnp.stack(expected), jnp.stack(variances)


def _runge_kutta(model: _Model, t: Array, h: Array, x: Array, P: Array) -> tuple[Array, Array]:
    """The classical fourth-order step of `x' = f` and `P' = A P + P Aᵀ + σ σᵀ`."""

    def stage(carry: _Arrays, coefficients: _Arrays) -> tuple[_Arrays, None]:
        (x_rate, P_rate, dx, dP), (ahead, weight) = carry, coefficients
        f, A, Q = model(t + ahead, x + ahead * x_rate)
        AP = A @ (P + ahead * P_rate)
        P_rate = AP + AP.T + Q
        return (f, P_rate, dx + weight * f, dP + weight * P_rate), None

    start: _Arrays = (jnp.zeros_like(x), jnp.zeros_like(P)) * 2
    tableau: _Arrays = h * jnp.array([0.0, 0.5, 0.5, 1.0]), h / 6 * jnp.array([1.0, 2.0, 2.0, 1.0])
    _, _, dx, dP = lax.scan(stage, start, tableau)[0]
    return dx, dP


def _discrete_step(model: _Model, t: Array, h: Array, x: Array, P: Array) -> tuple[Array, Array]:
    f, A, Q = model(t, x)
    AP = A @ P
    return h * f, h * (AP + AP.T + h * AP @ A.T + Q)


def _with_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, jacobian
