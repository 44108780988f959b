import control
import numpy as np
import pytest

import cstr_jax as cj
from benchmarks.condensed import feedback_form
from cstr_jax.study.paper import setup


def assert_is_a_match(A, B, K, cost):
    H = np.block([[cost.Q, cost.S.T], [cost.S, cost.R]])
    assert np.linalg.eigvalsh(H).min() == pytest.approx(1, rel=1e-6)
    gain, P, _ = control.dlqr(A, B, cost.Q, cost.R, cost.S.T)
    np.testing.assert_allclose(gain, K, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(P, cost.P, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(cost.Gamma, cost.R + B.T @ P @ B, rtol=1e-6, atol=1e-7)


def random_loop(seed):
    random = np.random.default_rng(seed)
    A, B = random.normal(size=(4, 4)) * 0.6, random.normal(size=(4, 2))
    return A, B, control.place(A, B, random.uniform(-0.8, 0.9, 4))


@pytest.mark.parametrize("seed", range(5))
def test_the_cost_gives_the_gain_back_as_its_lqr(seed):
    loop = random_loop(seed)
    assert_is_a_match(*loop, cj.match(*loop))


@pytest.mark.parametrize(("gains", "beta"), [(None, 65_247), ("Φ1", 12_691), ("Φ2", 318_004)])
def test_beta_for_the_papers_gains(gains, beta):
    pi = setup.pi(**setup.PUBLISHED_GAINS.get(gains, setup.UNTUNED))
    assert setup.mpc(pi).matched_cost().beta == pytest.approx(beta, rel=1e-3)


def test_units_that_differ_by_a_million_are_rescaled():
    A, B, K = random_loop(0)
    x, u = np.array([1e-3, 1, 1e3, 1e6]), np.array([1e-6, 1])
    cost = cj.match(A * x[:, None] / x, B * x[:, None] / u, K * u[:, None] / x)
    Q, R, S = cost.Q * np.outer(x, x), cost.R * np.outer(u, u), cost.S * np.outer(u, x)
    assert cost.rescaled
    size = np.trace(R)
    gain = control.dlqr(A, B, (Q + Q.T) / 2 / size, (R + R.T) / 2 / size, S.T / size)[0]
    np.testing.assert_allclose(gain, K, atol=1e-6)


def test_a_p_controller_is_matched_without_its_integrator():
    assert setup.mpc(setup.pi(-1e-3, 0, kaw=0.1)).matched_cost().Q.shape == (1, 1)


def test_a_gain_that_does_not_stabilise_is_refused_with_its_pole():
    with pytest.raises(ValueError, match="pole at 1.4.*signs"):
        cj.match(0.9, 1, -0.5)
    with pytest.raises(ValueError, match="does not stabilise.*signs"):
        setup.mpc(setup.pi(5e-4, 5e-4))


def test_a_model_that_cannot_be_stabilised_is_refused_with_the_remedy():
    with pytest.raises(ValueError, match="no input moves the pole at 1.2.*Add an input"):
        cj.match(np.diag([0.5, 1.2]), [1, 0], [0.1, 0.1])


@pytest.mark.parametrize(("lag", "delay"), [(3600, 5), (10_000, 0), (100_000, 2)])
def test_a_loop_too_slow_for_the_sdp_is_still_matched(lag, delay):
    model = cj.linearize(cj.plants.gain_lag_delay(2, lag, delay), 0, 0, 1)
    mpc = cj.matched_mpc(model, cj.PI(1, 1 / lag, 0.1), z_max=1)
    (A, B, K, _), cost = feedback_form(mpc), mpc.matched_cost()
    gain = np.linalg.solve(cost.R + B.T @ cost.P @ B, cost.S + B.T @ cost.P @ A)
    np.testing.assert_allclose(gain, K, atol=1e-6)
    assert np.linalg.cholesky(np.block([[cost.Q, cost.S.T], [cost.S, cost.R]])).diagonal().all()
