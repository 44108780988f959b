"""What holds for every controller."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cstr_jax as cj
from tests.support import PI, compilations, lag, lag_mpc

CONTROLLERS = {
    "PI": lambda kp: PI.replace(kp=kp),
    "PID": lambda kp: cj.PID(kp, 0.3, 0.2, filter_time=0.5, u_min=-3, u_max=3),
    "MPC": lambda kp: lag_mpc(PI.replace(kp=kp)),
}
pytestmark = pytest.mark.parametrize("make", CONTROLLERS.values(), ids=CONTROLLERS)


@jax.jit
def replay(controller, ys, u=None):
    def one(state, y):
        move = controller.step(state, y, 1.0)
        return move.state, (move.u, move.ok)

    return jax.lax.scan(one, controller.init(ys[0], 1.0, 0.5, u), ys)[1]


def test_a_users_scan_gives_the_moves_of_simulate(make):
    run = cj.simulate(lag(), make(1.0), 0)
    np.testing.assert_allclose(replay(make(1.0), run.y)[0], run.u, atol=1e-4)


def test_a_lost_measurement_holds_the_input_and_leaves_the_state_usable(make):
    u, ok = replay(make(1.0), jnp.full((41, 1), 0.2).at[3].set(jnp.nan))
    assert u[3] == u[2] and np.isfinite(u).all()
    np.testing.assert_array_equal(ok, np.arange(41) != 3)


def test_the_start_is_bumpless(make):
    assert replay(make(1.0), jnp.zeros((1, 1)), -0.4)[0] == pytest.approx(-0.4, abs=1e-6)


def test_new_numbers_compile_nothing(make):
    first = cj.simulate(lag(), make(1.0), 0)
    with compilations() as compiled:
        second = cj.simulate(lag(gain=3, setpoint=0.5, x0=[0.1]), make(2), 1)
    assert not compiled and not np.allclose(first.u, second.u)


def test_a_start_from_nan_is_refused(make):
    with pytest.raises(ValueError, match="y must be finite"):
        make(1.0).init(np.nan, 1.0, 0.5, u=0.3)
