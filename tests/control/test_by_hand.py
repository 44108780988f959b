"""A step that is called from Python takes a shorter way than one in a trace, to the same move."""

import gc
import weakref

import jax
import numpy as np
import pytest

import cstr_jax as cj
from tests.support import PI, compilations, lag_mpc

READINGS = [0.0, 0.6, 1.2, np.nan, 1.1, 9.9e37, 0.2]


def two_inputs(**options):
    model = cj.LinearModel([[0.9, 0.05], [0.0, 0.8]], [[0.2, 0.05], [0.1, 0.3]], np.eye(2), 0.5)
    pi = cj.PI([1.0, 1.0], [0.3, 0.3], 0.5, u_min=-1, u_max=1, rate_max=1)
    return cj.matched_mpc(model, pi, 6, z_max=0.9, **options)


def slow(make, name):
    return pytest.param(make, id=name, marks=pytest.mark.slow)


def described(tree):
    return jax.tree.map(lambda leaf: (type(leaf), jax.typeof(leaf)), tree)


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda: PI, id="PI"),
        slow(lag_mpc, "MPC"),
        slow(lambda: two_inputs(saturation="follow"), "follow"),
        slow(lambda: lag_mpc(solver="qpax"), "qpax"),
    ],
)
def test_the_moves_and_states_are_those_of_a_trace(make):
    controller = make()
    rest = np.zeros(controller.model.y.size if isinstance(controller, cj.MPC) else 1)
    state, traced = controller.init(rest, 1.0, 0.5), jax.jit(type(controller).step)
    for y in READINGS:
        found, wanted = (
            step(controller, state, rest + y, 1.0) for step in (type(controller).step, traced)
        )
        assert described(found) == described(wanted)
        for pair in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
            np.testing.assert_allclose(*pair, rtol=1e-5, atol=1e-6)
        state = found.state


def test_new_numbers_and_restored_states_compile_nothing():
    mpc = lag_mpc()
    state = mpc.step(mpc.init(1.0, 2.0, 0.5), 1.0, 2.0).state
    lower = mpc.replace(z_max=0.9)
    with compilations() as compiled:
        moves = [each.step(jax.device_get(state), 1.0, 2.0).u for each in (mpc, lower, mpc)]
    assert not compiled and moves[1] < moves[0] == moves[2]


def test_a_users_program_holds_no_callback_even_if_it_closes_over_the_state():
    state = PI.init(0.0, 1.0, 0.5)
    assert "callback" not in str(jax.make_jaxpr(lambda: PI.step(state, 0.0, 1.0))())


def test_each_states_sample_time_is_checked():
    eager = PI.replace(kaw=3)
    assert eager.step(PI.init(0.0, 1.0, 0.5), 0.0, 1.0).ok
    for _ in range(2):
        with pytest.raises(ValueError, match="anti-windup unstable"):
            eager.step(PI.init(0.0, 1.0, 1.0), 0.0, 1.0)


def test_a_method_is_a_pytree_that_keeps_no_controller_alive():
    pi = PI.replace(kp=2.0)
    state, alive = pi.init(0.0, 1.0, 0.5), weakref.ref(pi)
    assert jax.jit(lambda step: step(state, 0.0, 1.0).u)(pi.step) == pi.step(state, 0.0, 1.0).u
    assert pi.step.__doc__ == cj.PI.step.__doc__
    del pi
    gc.collect()
    assert alive() is None
