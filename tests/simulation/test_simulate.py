import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

import cstr_jax as cj
from cstr_jax.paper import setup
from tests.support import PI, lag, paper_pi

OPEN = cj.PI(0.0)


def test_the_reactor_follows_a_plain_numpy_loop_on_given_noise(x64):
    random = np.random.default_rng(0)
    w, v = random.normal(size=(300, 10, 1)), random.normal(size=(301, 1))
    scenario, beta = setup.scenario(), 560 / 4.186
    c, integral, rows = scenario.x0 / 0.105, 0.0, []
    for k in range(301):
        error = scenario.setpoint[0] - c[2] - np.sqrt(0.1) * v[k, 0]
        integral += -2.0909e-4 * error
        free = 0.0105 - 2.0455e-3 * error + integral
        flow = np.clip(free, 0, 1 / 60)
        integral += 0.11111 * (flow - free)
        rows.append((c[2], flow))
        for draw in w[k, :, 0] if k < 300 else ():
            rate = np.exp(24.6 - 8500 / c[2]) * c[0] * c[1]
            c = c + 0.1 * (
                flow / 0.105 * ([0.8, 1.2, 273.65] - c) + rate * np.array([-1, -2, beta])
            )
            c[2] += flow / 0.105 * 5 * np.sqrt(0.1) * draw
    run = cj.simulate(scenario, paper_pi("Φ1"), cj.Noise(process=w, measurement=v))
    np.testing.assert_allclose(np.hstack([run.z, run.u]), rows, rtol=1e-9)
    np.testing.assert_array_equal(run.t, np.arange(301))


def test_the_variance_of_a_linear_plant_is_the_lyapunov_equations():
    A, sigma = np.array([[-1.0, 0.6], [-0.4, -0.7]]), np.array([[0.5, 0.0], [0.2, 0.8]])
    noise = np.array([[0.2, -0.1], [-0.1, 0.3]])
    plant = cj.plants.state_space(A, np.eye(2), diffusion=sigma, measurement_cov=noise)
    scenario = cj.Scenario(plant, [0, 0], 0, 2, 25, 200)
    keys = jax.random.split(jax.random.key(0), 1000)
    runs = jax.vmap(lambda key: cj.simulate(scenario, OPEN, key))(keys)
    wanted = solve_continuous_lyapunov(A, -sigma @ sigma.T)
    np.testing.assert_allclose(np.cov(runs.x[:, 5:].reshape(-1, 2).T), wanted, atol=0.012)
    np.testing.assert_allclose(np.cov((runs.y - runs.x).reshape(-1, 2).T), noise, atol=0.008)


@pytest.mark.parametrize(("volatility", "order"), [(0.0, 1.0), (1.0, 0.5)])
def test_the_order_of_convergence_is_euler_maruyamas(x64, volatility, order):
    """Against geometric Brownian motion's closed form, on the same paths."""
    plant = cj.Plant(_decay, _proportional, params=volatility)
    fine = np.random.default_rng(0).normal(size=(2000, 256))
    exact = np.exp(-0.5 - volatility**2 / 2 + volatility * fine.sum(axis=1) / 16)
    errors = []
    for substeps in (16, 256):
        w = (
            fine.reshape(2000, 1, substeps, -1).sum(axis=-1, keepdims=True)
            * (substeps / 256) ** 0.5
        )
        runs = jax.vmap(cj.simulate, (None, None, 0))(
            cj.Scenario(plant, 1, 0, 1, 1, substeps), OPEN, cj.Noise(process=w)
        )
        errors.append(np.abs(runs.x[:, -1, 0] - exact).mean())
    assert np.log(errors[0] / errors[1]) / np.log(16) == pytest.approx(order, abs=0.05)


def _decay(t, x, u, p):
    return -0.5 * x


def _proportional(t, x, u, p):
    return p * x[:, None]


def test_time_reaches_the_drift_at_every_substep():
    run = cj.simulate(cj.Scenario(cj.Plant(lambda t, x, u, p: t + 0 * x), 0, 0, 1, 2, 4), OPEN, 0)
    np.testing.assert_allclose(run.x[:, 0], [0, 6 / 16, 28 / 16])


def test_a_run_that_diverges_is_flagged():
    hot = setup.scenario().replace(x0=0.105 * np.array([0.8, 1.2, 353.15]))
    assert not cj.simulate(hot, paper_pi("Φ1"), 0).ok
    assert cj.simulate(setup.scenario(), paper_pi("Φ1"), 0).ok


def test_seeds_and_both_kinds_of_key_give_one_run():
    keys = (7, np.int64(7), jax.random.key(7), jax.random.PRNGKey(7))
    first, *others = (cj.simulate(lag(), PI, key).y for key in keys)
    assert all((first == other).all() for other in others)
    assert (first != cj.simulate(lag(), PI, 8).y).all()
    for other in (2**32 + 7, jax.random.key(7, impl="rbg")):
        assert (first != cj.simulate(lag(), PI, other).y).all()
    with pytest.raises(TypeError, match="key must be"):
        cj.simulate(lag(), PI, 0.5)


def test_a_stiff_plant_is_told_how_many_substeps_it_needs():
    stiff = lag(sigma=0).with_params(lag=0.05)
    with pytest.warns(UserWarning, match="too stiff for substeps=4.*substeps=25[01]"):
        cj.simulate(stiff, PI, 0)


def test_batches_of_scenarios_and_controllers_go_through_vmap():
    gains = jnp.array([1.0, 3.0])
    together = jax.vmap(lambda g: cj.simulate(lag(gain=g), PI.replace(kp=g / 2), 0).z)(gains)
    alone = cj.simulate(lag(gain=3), PI.replace(kp=1.5), 0).z
    np.testing.assert_allclose(together[1], alone, atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"steps": 0}, "steps must be at least 1"),
        ({"steps": 2.5}, "steps must be a whole number"),
        ({"sample_time": -1}, "sample_time must be positive"),
        ({"setpoint": np.zeros(40)}, r"setpoint.*\(41, 1\).*\(40,\)"),
        ({"x0": np.nan}, "x0 must be finite"),
        ({"disturbance": {"gian": np.zeros(41)}}, "did you mean 'gain'"),
    ],
)
def test_a_bad_scenario_is_named(changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        lag(**changes)


def test_a_slow_state_at_a_high_level_moves_in_float32():
    plant = cj.Plant(lambda t, x, u, p: (330 + u - x) / 3600)
    scenario, hold = cj.Scenario(plant, 330, 330, 1, 50), cj.PI(0, u_bias=0.5)
    alone = cj.simulate(scenario, hold, 0).x[-1, 0]
    in_blocks = cj.monte_carlo(scenario, hold, lambda run: run.x[-1, 0], 0, 2).mean
    np.testing.assert_allclose(
        [alone, in_blocks], 330 - 0.5 * np.expm1(-50 / 3600), atol=4e-5, rtol=0
    )


def test_an_index_past_the_end_is_reported():
    scenario = cj.Scenario(cj.Plant(lambda t, x, u, p: u[1] - x), 0, 0, 1, 2)
    with pytest.warns(UserWarning, match="past the end of an array"):
        cj.simulate(scenario, OPEN, 0)


def test_a_drift_without_a_derivative_still_runs():
    plant = cj.Plant(lambda t, x, u, p: jax.pure_callback(np.negative, x, x))
    assert cj.simulate(cj.Scenario(plant, 1, 0, 1, 1, 2), OPEN, 0).x[-1] == 0.25
