import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cstr_jax as cj
from tests.support import COST, PI, central_difference, lag, lag_mpc

START = {"kp": 1.0, "ki": 0.6, "kaw": 0.5, "gain": 2.0, "x0": 0.1, "setpoint": 1.0, "limit": 1.02}


def cost_of(make):
    def cost(vector):
        kp, ki, kaw, gain, x0, setpoint, limit = vector
        controller = make(cj.PI(kp, ki, kaw, u_min=None, u_max=0.9), limit)
        run = cj.simulate(lag(gain, growth=-0.1, x0=x0, setpoint=setpoint), controller, 0)
        return COST(run), jnp.mean(run.u > 0.9 - 1e-9)

    return cost


@pytest.mark.parametrize("derivative", [pytest.param(jax.jacfwd, marks=pytest.mark.slow), jax.grad])
@pytest.mark.parametrize("with_mpc", [False, True], ids=["PI", "MPC"])
def test_derivatives_match_finite_differences(x64, with_mpc, derivative):
    cost = cost_of(lambda pi, limit: lag_mpc(pi, z_max=limit, Gamma=3.0) if with_mpc else pi)
    start, both = np.array(list(START.values())), jax.jit(derivative(cost, has_aux=True))
    found, saturated = both(start)
    wanted = [
        central_difference(lambda h, unit=unit: cost(start + h * unit)[0], 0.0, 1e-6)
        for unit in np.eye(len(start))
    ]
    assert 0.05 < saturated < 0.9 and np.count_nonzero(wanted) == 6 + with_mpc
    np.testing.assert_allclose(found, wanted, rtol=1e-5)


@pytest.mark.slow
def test_the_derivative_follows_the_sdp_where_gamma_matters(x64):
    def move(kp):
        mpc = lag_mpc(PI.replace(kp=kp), z_max=0.5, slack_quadratic=5.0, slack_linear=0.0)
        return mpc.step(mpc.init(0.4, 1, 0.5), 0.4, 1).u[0]

    np.testing.assert_allclose(jax.grad(move)(1.0), central_difference(move, 1.0, 1e-3), rtol=1e-3)


@pytest.mark.slow
def test_infinite_limits_and_zero_noise_give_finite_gradients_for_every_leaf():
    mpc = lag_mpc(cj.PI(1.0, 0.3, rate_max=np.inf), z_min=-np.inf, slack_linear=None)
    loop = (lag(sigma=0, measurement_cov=0, steps=20), mpc)
    gradients = jax.grad(lambda loop: COST(cj.simulate(*loop, 0)))(loop)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))
    assert gradients[1].controller.kp != 0
