import jax
import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax.identification.draws import draw_params
from cstr_jax.identification.fitted_plant import plant_of
from cstr_jax.identification.statics import _least_move
from cstr_jax.model.local import local_model
from cstr_jax.study_file.plants import read_plant
from cstr_jax.tuning.operating_points import operating_points
from tests.identification.by_hand import model_of


def test_every_form_has_its_transfer_function_and_its_drift():
    m = model_of(
        [[2, -1, 0.5], [0.1, 0.3, -0.2], [0, 4, 0]],
        lag=[[5, 7, 3], [0, 4, 6], [0, 0, 0]],
        second_lag=[[0, 2, 0], [0, 0, 1], [0, 9, 0]],
        damping=[[0, 0, 0.3], [0, 0, 0], [0, 0, 0]],
        zero=[[0, -3, 1], [0, 2, 0.5], [0, 0, 0]],
        integrating=[[0, 0, 0], [1, 1, 1], [0, 0, 0]],
        u_rest=[1, 2, 3],
        y_rest=[10, 20, 30],
        drift=[0, 0, 0.4],
        drift_time=[0, 0, 50],
    )
    plant = plant_of(m)
    here = local_model(plant, plant.x_nominal.size, 3)(plant.x_nominal, plant.u_nominal)
    s = 0.3j
    real = (m.lag * s + 1) * (m.second_lag * s + 1)
    poles = np.where(m.damping > 0, (m.lag * s) ** 2 + 2 * m.damping * m.lag * s + 1, real)
    wanted = m.gain * (m.zero * s + 1) / poles / np.where(m.integrating, s, 1)
    response = here.C @ np.linalg.inv(s * np.eye(len(here.A)) - here.A)
    np.testing.assert_allclose(response @ here.B, wanted, atol=1e-6)
    np.testing.assert_allclose(here.y, m.y_rest)
    assert not here.rate.any()
    assert (np.abs(np.linalg.eigvals(here.A)) < 1e-9).sum() == 1
    spectrum = np.abs(response @ here.diffusion)[:, 0] ** 2
    np.testing.assert_allclose(spectrum, [0, 0, 2 * 0.4**2 * 50 / (1 + 15**2)], rtol=1e-5)


UNCERTAIN = (("gain", 0, 0), ("lag", 0, 0), ("delay", 0, 0))


def draws_of(model):
    keys = jax.random.split(jax.random.key(1), 4000)
    drawn = jax.jit(jax.vmap(draw_params, (0, None)))(keys, plant_of(model).params)
    return [np.ravel(drawn[name]) for name, _, _ in UNCERTAIN]


@pytest.mark.slow
def test_draws_have_the_covariance_and_stay_physical():
    covariance = np.array([[0.04, 0.01, 0], [0.01, 0.01, -0.02], [0, -0.02, 0.25]])
    gain, lag, delay = draws_of(model_of(-2, UNCERTAIN, covariance, lag=10, delay=3))
    np.testing.assert_allclose(np.cov([gain, np.log(lag), delay]), covariance, 0.1, 0.004)
    gain, lag, delay = draws_of(model_of(-2, UNCERTAIN, np.eye(3), lag=10, delay=0.5))
    assert gain.max() < 0 < lag.min()
    assert delay.min() == 0


def test_the_dead_time_follows_its_parameter_and_new_numbers_keep_the_structure():
    plant = plant_of(model_of(2, lag=10, delay=3))
    scenario = cj.Scenario(plant, 0, 1, 1, 10)
    assert scenario.with_params(delay=5).plant.dead_time == 5
    assert plant.replace(dead_time=4).dead_time == 4
    other = plant_of(model_of(-1, lag=4, delay=1))
    assert jax.tree.structure(other) == jax.tree.structure(plant)
    with pytest.raises(ValueError, match="cannot change during a run"):
        scenario.replace(disturbance={"delay": np.ones((11, 1, 1))})


@pytest.mark.slow
def test_a_drawn_dead_time_reaches_the_simulation_and_the_margins():
    plant = plant_of(model_of(1, UNCERTAIN[2:], [[4.0]], delay=8, integrating=1))
    scenario = cj.Scenario(plant, 0, 0, 1, 20, 1, u0=0, draw_params=draw_params)
    step = cj.PI(0.0, u_bias=1.0, u_min=1.0, u_max=1.0 + 1e-6)
    delays = np.ravel(cj.monte_carlo(scenario, step, lambda run: 20 - run.y[-1, 0], 0, 2000).values)
    np.testing.assert_allclose([delays.mean(), delays.std()], [8, 2], rtol=0.05)
    assert delays.max() > 13
    (point,) = operating_points([scenario], cj.PI(0.05, 0.001))
    oldest = [np.flatnonzero(A[0]).max() for A in point.drawn.A]  # of the past inputs that act
    assert np.std(oldest) == pytest.approx(2, rel=0.2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"lag": -1}, "lag must not be negative"),
        ({"lag": 0}, "give it a lag"),
        ({"zero": 1}, "give it a second_lag"),
        ({"gain": 0}, "every gain is 0"),
        ({"delay": [1, 2]}, "gain's shape"),
        ({"integrating": "yes"}, "true or false"),
        ({"drift": 1}, "needs a drift_time"),
        ({"noise": 1, "measurement_cov": 1}, "either noise"),
        ({"uncertainty": {"of": [["gain", 1, 0]], "deviation": 1}}, "output"),
        ({"uncertainty": {"of": [["gain", 0, 0]], "deviation": 1, "correlation": 2}}, "diagonal"),
    ],
)
def test_a_mistake_in_a_fitted_plant_is_named(keys, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_plant({"kind": "fitted", "gain": 2, "lag": 5} | keys, tmp_path)


@pytest.mark.parametrize("form", [{"second_lag": 21.3}, {"damping": 0.4}, {"integrating": 1}])
def test_a_rest_point_is_found_where_some_states_are_0(form):
    random = np.random.default_rng(0)
    for gain, y, step in zip(
        *random.uniform(0.5, 50, (2, 12)), np.logspace(-9, 1, 12), strict=True
    ):
        rest = {"u_rest": 30.1, "y_rest": y, "drift": 0.2, "drift_time": 170}
        plant = plant_of(model_of(gain, lag=83.7, **form, **rest))
        np.testing.assert_allclose(cj.steady_state(plant, y=y + step).y, y + step)


def test_the_least_move_of_a_linear_model_is_the_one_that_a_search_finds():
    rng = np.random.default_rng(0)
    for outputs, inputs in rng.integers(1, 4, (30, 2)):
        units, span = 10 ** rng.uniform(-3, 3, outputs), 10 ** rng.uniform(-3, 3, inputs)
        gain = rng.normal(size=(outputs, inputs)) * (rng.random((outputs, inputs)) < 0.8)
        gain, wanted = units[:, None] * gain / span, units * rng.normal(size=outputs)

        def excess(move, gain=gain, wanted=wanted):
            return gain @ move - wanted

        solved, found = (_least_move(excess, span, linear) / span for linear in (True, False))
        np.testing.assert_allclose(solved, found, rtol=1e-4, atol=1e-6)
