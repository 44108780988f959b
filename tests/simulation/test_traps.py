import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cstr_jax as cj
from tests.support import COST, PI, lag

LEAD_LAG = control.tf([2, 1], [5, 1])


@pytest.mark.parametrize("dead_time", [0.04, 0.3, 0.35])
def test_feedthrough_arrives_after_its_dead_time_in_the_run_and_in_the_model(dead_time):
    plant = cj.plants.from_control(LEAD_LAG, dead_time=dead_time, u=3, y=7)
    scenario = cj.Scenario(plant, 0, 0, 0.1, 10, u0=3, integrator="exponential")
    run = cj.simulate(scenario.replace(disturbance={"u": np.ones(11)}), cj.PI(0), 0)
    since = np.round(np.arange(11) * 0.1 - dead_time, 9)
    wanted = np.where(since >= 0, 1 - 0.6 * np.exp(-since / 5), 0)
    np.testing.assert_allclose(run.y[:, 0], 7 + wanted, rtol=1e-6)
    model = cj.linearize(plant, 0, 3, 0.1).to_control()
    np.testing.assert_allclose(control.step_response(model, 1).y.ravel(), wanted, atol=1e-7)
    assert cj.steady_state(plant, y=9).u == pytest.approx(5)


def test_a_start_that_cancels_proportional_action_is_named():
    with pytest.warns(UserWarning, match="u0 cancels"):
        cj.simulate(lag(u0=0), cj.PI(2), 0)
    assert cj.simulate(lag(u0=0, setpoint=0), cj.PI(2), 0).ok


def rounded(t, x, p):
    return jnp.round(100 * x) / 100


def test_a_measurement_without_a_derivative_is_named():
    plant = lag().plant.replace(measurement=rounded)
    with pytest.warns(UserWarning, match="measurement 0 has no derivative"):
        cj.linearize(plant, 0, 0, 0.5)
    with pytest.raises(UserWarning, match="the gradient misses its feedback"):
        cj.tune_gradient(lag().replace(plant=plant), PI, COST, 0)


def test_absurd_sizes_are_refused():
    slow = cj.plants.gain_lag_delay(1, 1, 1e4)
    for make, words in (
        (lambda: lag(steps=10**9), "steps is 1,000,000,000"),
        (lambda: lag(substeps=10**9), "substeps is"),
        (lambda: cj.Scenario(slow, 0, 0, 1e-3, 10), "dead time, in samples"),
        (lambda: cj.linearize(slow, 0, 0, 1), "model's states"),
    ):
        with pytest.raises(ValueError, match=words):
            make()


def test_a_drift_is_linearised_in_the_mode_that_it_has_or_the_lack_is_named():
    double = jax.custom_vjp(lambda x: 2 * x)
    double.defvjp(lambda x: (2 * x, None), lambda _, slope: (2 * slope,))
    model = cj.linearize(cj.Plant(lambda t, x, u, p: u - double(x)), 0, 0, 1)
    assert pytest.approx(np.exp(-2)) == model.A
    with pytest.raises(ValueError, match="cannot differentiate the plant"):
        cj.linearize(cj.Plant(lambda t, x, u, p: u - x.at[0].apply(jnp.sin)), 0, 0, 1)
