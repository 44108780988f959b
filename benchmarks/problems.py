"""The MPC problems that are measured, and the states that their closed loops visit."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import cstr_jax as cj
from cstr_jax.control.fixed import fixed_controller
from cstr_jax.paper import setup


class Visits(NamedTuple):
    states: np.ndarray  # rows (x, integral) in deviations, one run after another
    moves: np.ndarray


def reactor(horizon: int = 20, gains: str = "Φ2") -> tuple[cj.Scenario, cj.MPC]:
    mpc = setup.mpc(setup.pi(**setup.PUBLISHED_GAINS[gains]))
    return setup.scenario(), mpc.replace(horizon=horizon)


def tanks() -> tuple[cj.Scenario, cj.MPC]:
    """Two pumps and four measured levels, with noise that often reaches the upper tanks' limits."""
    plant = cj.plants.quadruple_tank(inflow_noise=1.5)
    plant = plant.replace(measurement=None, measurement_cov=1e-4, y_signals=())
    model, lower = cj.linearize(plant, plant.x_nominal, plant.u_nominal, 3), np.eye(2, 4)
    pi = cj.PI(1.5 * lower, 0.05 * lower, 0.1, model.u, 0, 10)
    z_max = model.z + [np.inf, np.inf, 0.2, 0.2]
    mpc = cj.matched_mpc(model, pi, 20, None, z_max, slack_quadratic=1e4, slack_linear=1e4)
    return cj.Scenario(plant, model.x, model.y, 3, 300, 10), mpc


def visits(scenario: cj.Scenario, mpc: cj.MPC, runs: int) -> Visits:
    """What the MPC saw and did in the first runs of `monte_carlo` with seed 0."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), jnp.arange(runs))
    run = jax.vmap(cj.simulate, (None, None, 0))(scenario, mpc, keys)
    if not run.ok.all():
        raise SystemExit("a closed loop failed")
    pi, model = mpc.controller, mpc.model
    y, u = np.asarray(run.y, float), np.asarray(run.u, float)
    kp, ki = np.atleast_2d(pi.kp), np.atleast_2d(pi.ki)
    integrals = np.zeros_like(u)
    for k in range(scenario.steps):
        error = model.y - y[:, k]
        integral = integrals[:, k] + model.sample_time * error @ ki.T
        proposed = pi.u_bias + error @ kp.T + integral
        integrals[:, k + 1] = integral + model.sample_time * pi.kaw * (u[:, k] - proposed)
    states = np.concatenate([(y - model.y) @ np.linalg.inv(model.C).T, integrals], axis=-1)
    return Visits(*(array.reshape(-1, array.shape[-1]) for array in (states, u)))


def first_moves(mpc: cj.MPC, states: np.ndarray) -> Any:
    """The MPC's moves and flags for rows (x, integral) in deviations, as one batch."""
    x, integrals = np.split(states, [len(mpc.model.A)], axis=1)
    arguments = jax.tree.map(jnp.asarray, (mpc, mpc.model.y + x @ mpc.model.C.T, integrals))
    return jax.tree.map(np.asarray, _moves(*arguments))


@eqx.filter_jit
def _moves(mpc: cj.MPC, ys: jax.Array, integrals: jax.Array) -> Any:
    start = fixed_controller(mpc).init(mpc.model.y, mpc.model.y, mpc.model.sample_time)

    def one(y: jax.Array, integral: jax.Array) -> Any:
        move = mpc.step(start._replace(law=start.law._replace(memory=integral)), y, mpc.model.y)
        return move.u, move.ok

    return jax.vmap(one)(ys, integrals)
