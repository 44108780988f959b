"""In float32, a sample's change that is below the last digit must still add up."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax.control.fixed import fixed_controller
from tests.support import lag, lag_mpc

SAMPLES, TIME = 20_000, 1e-3
slow = pytest.mark.slow


def held(controller, y, setpoint, u, first_y=None):
    """The first and the last move, with constant signals."""
    state = controller.init(y if first_y is None else first_y, setpoint, TIME, u)
    first = controller.step(state, y, setpoint)

    def one(_, move):
        return controller.step(move.state, y, setpoint)

    return jnp.concatenate([first.u, jax.lax.fori_loop(0, SAMPLES, one, first).u])


@pytest.mark.parametrize("wrap", [lambda law: law, fixed_controller], ids=["running", "fixed"])
def test_the_integral_adds_up(wrap):
    first, last = held(wrap(cj.PI(2.0, 1e-3)), 50.0, 51.0, 70.0)
    assert last - first == pytest.approx(1e-3 * TIME * SAMPLES, rel=1e-3)


@pytest.mark.parametrize("rate", [0.003, 0.01, -0.003])
def test_the_rate_limit_adds_up(rate):
    pi = cj.PI(2.0, u_bias=70, u_min=0, u_max=100, rate_max=abs(rate))
    first, last = held(pi, 50.0, 50 + np.sign(rate), None)
    assert last - first == pytest.approx(rate * TIME * SAMPLES, rel=1e-3)


@slow
@pytest.mark.parametrize("saturation", ["anticipate", "follow"])
def test_an_mpcs_rate_limit_adds_up_with_and_against_its_law(saturation):
    model = cj.LinearModel([[0.999]], [[0.001]], [[1.0]], TIME, x=50.0, u=70.0)
    pi = cj.PI(2.0, 0.5, 0.01, 70, 0, 100, rate_max=0.003)
    mpc = fixed_controller(cj.matched_mpc(model, pi, 4, z_max=90, Gamma=1.0, saturation=saturation))
    run = jax.jit(lambda y: held(mpc, y, y + 5, 70.0))
    for y, direction in {50.0: 1, 95.0: -1}.items():
        first, last = run(y)
        assert last - first == pytest.approx(direction * 0.003 * TIME * SAMPLES, rel=1e-3)


def test_an_input_at_its_limit_stores_up_no_move():
    pi = cj.PI(2.0, u_bias=70, u_max=70, rate_max=0.003)
    state = pi.init(50.0, 60.0, TIME)
    for _ in range(20):
        state = pi.step(state, 50.0, 60.0).state
    assert pi.replace(u_max=80).step(state, 50.0, 60.0).u == 70


def test_the_anti_windup_adds_up():
    pi = cj.PI(2.0, 1e-9, 1e-3, u_max=70)
    state = pi.init(50.0, 50.0, TIME, 70.0)
    state = jax.lax.fori_loop(0, SAMPLES, lambda _, s: pi.step(s, 50.0, 51.0).state, state)
    unwound = 2 * -np.expm1(-1e-3 * TIME * SAMPLES)
    assert 70 - pi.step(state, 50.0, 50.0).u[0] == pytest.approx(unwound, rel=1e-3)


def test_the_derivative_filter_settles():
    first, last = held(cj.PID(0, 0, 100, filter_time=10), 300.125, 300.0, 0.0, first_y=300.0)
    assert last / first == pytest.approx(np.exp(-TIME * SAMPLES / 10), rel=5e-3)


@slow
def test_the_gradient_of_a_long_run_is_that_of_the_exact_sum():
    def last(ki, rate):
        limited = cj.PI(2.0, u_bias=70, rate_max=rate)
        return held(cj.PI(2.0, ki), 50.0, 51.0, 70.0)[1] + held(limited, 50.0, 60.0, None)[1]

    for derivative in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(derivative(last, (0, 1))(1e-3, 3e-3), TIME * SAMPLES, rtol=2e-3)


@slow
def test_monte_carlo_adds_up_a_long_run_of_a_fast_plant():
    fast = cj.Plant(lambda t, x, u, p: 500 * (50 - x), x_nominal=[50.0], measurement_cov=1e-8)
    scenario = cj.Scenario(fast, [50.0], 51.0, TIME, SAMPLES, substeps=4, u0=70)
    result = cj.monte_carlo(scenario, cj.PI(0.0, 1e-3), lambda run: run.u[-1, 0] - 70, 0, 8)
    assert result.mean == pytest.approx(1e-3 * TIME * SAMPLES, rel=1e-3)


@slow
@pytest.mark.parametrize("kernels", ["1", "0"])
def test_a_simulation_adds_up_with_and_without_kernels(kernels, monkeypatch):
    monkeypatch.setenv("CSTR_JAX_KERNELS", kernels)
    still = cj.Plant(lambda t, x, u, p: 0 * x, x_nominal=[50.0, 50.0])
    scenario = cj.Scenario(still, [50.0, 50.0], 51.0, TIME, SAMPLES, substeps=1, u0=70)
    u = cj.simulate(scenario, cj.PI(2.0, [1e-3, 1.0], rate_max=[1.0, 3e-3]), 0).u
    np.testing.assert_allclose(u[-1] - u[0], [0.02, 0.06], rtol=1e-3)


@slow
def test_an_mpcs_move_at_its_rate_limit_keeps_its_gradient():
    def moves(rate):
        mpc = lag_mpc(rate_max=rate, Gamma=1.0)
        return cj.simulate(lag(steps=3), mpc, cj.Noise()).u[-1, 0]

    assert jax.grad(moves)(0.1) == pytest.approx(4 * 0.5, rel=1e-5)
