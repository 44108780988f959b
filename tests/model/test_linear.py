import control
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

import cstr_jax as cj
from cstr_jax.paper import setup

A, B, C = np.array([[-0.5, 1.0], [-0.3, -0.2]]), np.array([[0.0], [1.0]]), np.array([[1.0, 0.0]])


def test_the_reactor_model_is_the_papers():
    model = setup.model()
    assert model.A.item() == pytest.approx(0.95724628, abs=5e-9)
    assert model.B.item() == pytest.approx(-57.5381327, abs=5e-8)
    assert model.C.item() == pytest.approx(1 / 0.105, rel=1e-14)


def test_discretisation_is_exact_for_the_input_and_for_the_noise():
    sigma = np.array([[0.3], [0.7]])
    model = cj.linearize(cj.plants.state_space(A, B, C, diffusion=sigma), [0, 0], 0, 0.7)
    wanted = control.ss(A, B, C, 0).sample(0.7)
    np.testing.assert_allclose(model.A, wanted.A, atol=1e-13)
    np.testing.assert_allclose(model.B, wanted.B, atol=1e-13)
    np.testing.assert_allclose(
        solve_discrete_lyapunov(model.A, model.process_cov),
        solve_continuous_lyapunov(A, -sigma @ sigma.T),
        rtol=1e-8,
    )


@pytest.mark.parametrize("delay", [0.0, 0.3, 1.0, 2.6])
def test_dead_time_is_exact_for_whole_and_fractional_samples(delay):
    model = cj.linearize(cj.plants.gain_lag_delay(2.0, 5.0, delay), 0, 0, 1.0)
    t = np.arange(12.0)
    response = control.step_response(model.to_control(), t).outputs
    np.testing.assert_allclose(response, 2 * -np.expm1(-np.maximum(t - delay, 0) / 5), atol=1e-12)


def test_away_from_a_steady_state_it_warns_and_keeps_the_drift():
    with pytest.warns(UserWarning, match="not a steady state"):
        model = cj.linearize(cj.plants.gain_lag_delay(2.0, 5.0), x=1, u=0, sample_time=1)
    np.testing.assert_allclose(model.x + model.offset, np.exp(-0.2))
