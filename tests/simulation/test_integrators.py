import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_lyapunov

import cstr_jax as cj
from tests.support import central_difference

OPEN = cj.PI(0)


def last_square(run):
    return run.z[-1, 0] ** 2


def oscillator(A=((0, 1), (-1, -0.1)), **options):
    plant = cj.plants.state_space(A, [0, 1], [1, 0], diffusion=[[0], [1]])
    return cj.Scenario(plant, [0, 0], 0, 0.5, 200, **options)


@pytest.mark.parametrize(
    "A", [[[0, 1], [-1, -0.1]], [[-300, 300], [0, -1000]], [[-1, 1], [0, -50]]]
)
def test_the_exponential_method_has_a_linear_plants_variance_in_one_substep(A):
    scenario = oscillator(A, integrator="exponential", substeps=1)
    found = cj.monte_carlo(scenario, OPEN, last_square, 0, 8192)
    wanted = solve_continuous_lyapunov(np.array(A, float), -np.diag([0.0, 1.0]))[0, 0]
    assert abs(found.mean - wanted) < 3.5 * found.stderr


def test_the_exponential_method_is_exact_through_fractional_dead_times(x64):
    feed = {"d": {"gain": 2, "lag": 0.01, "delay": 0.45}}
    plant = cj.plants.gain_lag_delay([[1, 3]], [[0.7, 2]], [[0.33, 1.9]], disturbances=feed)
    loads = {"u": np.ones((9, 2)), "d": np.ones(9)}
    scenario = cj.Scenario(
        plant, plant.x_nominal, 0, 0.5, 8, 2, disturbance=loads, integrator="exponential"
    )
    run = cj.simulate(scenario, cj.PI(np.zeros((2, 1))), 0)
    wanted = sum(
        gain * -np.expm1(-np.maximum(run.t - delay, 0) / lag)
        for gain, lag, delay in ((1, 0.7, 0.33), (3, 2, 1.9), (2, 0.01, 0.45))
    )
    np.testing.assert_allclose(run.y[:, 0], wanted, atol=1e-11)


def valve_and_tank(t, x, u, p, xp=jnp):
    return xp.array([(u[0] - x[0]) / p["valve"], x[0] ** 2 - xp.sqrt(x[1])])


def valve(speed=1e-3):
    plant = cj.Plant(valve_and_tank, measurement=lambda t, x, p: x[1], params={"valve": speed})
    return cj.Scenario(plant, [1, 1], 0, 0.2, 20, integrator="exponential")


def test_a_fast_valve_is_stable_and_accurate_at_the_default_substeps():
    run = cj.simulate(valve(), cj.PI(0, u_bias=1.2), 0)
    arguments = ([1.2], {"valve": 1e-3}, np)
    exact = solve_ivp(valve_and_tank, (0, 4), [1, 1], "Radau", run.t, args=arguments, rtol=1e-9)
    np.testing.assert_allclose(run.y[:, 0], exact.y[1], rtol=1e-3)


@pytest.mark.slow
def test_the_exponential_method_has_its_own_derivative(x64):
    scenario = valve()

    def level(speed):
        return cj.simulate(scenario.with_params(valve=speed), cj.PI(0.1, u_bias=1.2), 0).y[3, 0]

    wanted = float(central_difference(jax.jit(level), 0.01, 1e-6))
    assert jax.grad(level)(0.01) == pytest.approx(wanted, rel=1e-6)


def advice_in(caught):
    return int(re.search(r"Use substeps=(\d+)", str(caught[0].message))[1])


def test_the_advice_for_light_damping_gives_the_true_variance():
    with pytest.warns(UserWarning, match="step is too long") as caught:
        cj.monte_carlo(oscillator(), OPEN, last_square, 0, 16)
    # Euler's stationary variance is the true one over 1 - step / (2 damping).
    assert 1 / (1 - 0.5 / advice_in(caught) / 0.1) < 1.03


def test_an_error_far_from_the_start_is_found():
    def drift(t, x, u, p):
        return jnp.array([x[1], -x[0] - jnp.where(t < 20, 2, 0.1) * x[1] + u[0]])

    scenario = oscillator()
    scenario = scenario.replace(plant=scenario.plant.replace(drift=drift))
    with pytest.warns(UserWarning, match="step is too long"):
        cj.evaluate(scenario, OPEN, last_square, 0, 16)


@pytest.mark.slow
@pytest.mark.parametrize(
    "tuning", [{"tune": ()}, {"grid": {"kp": [0.01]}, "runs": 16}, {"runs": 16}]
)
def test_design_and_the_tuners_check_the_step(tuning):
    pi, bounds = cj.PI(0.01, 0.001), {"kp": (0, 0.01), "ki": (0.001, 0.002)}
    tuning = tuning | ({"bounds": bounds} if list(tuning) == ["runs"] else {})
    with pytest.warns(UserWarning) as caught:
        cj.design(oscillator(), pi, cj.TrackingCost(), tuning=tuning, runs=16, horizon=3)
    assert sum("step is too long" in str(warning.message) for warning in caught) == 1


def test_an_unknown_integrator_is_refused():
    with pytest.raises(ValueError, match="did you mean 'exponential'"):
        oscillator(integrator="exponental")
