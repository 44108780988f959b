from concurrent.futures import ThreadPoolExecutor

import clarabel
import control
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import cstr_jax as cj
from benchmarks.condensed import feedback_form
from benchmarks.matching import dead_time_loop, dense_loop
from cstr_jax.control import matching, sdp
from cstr_jax.paper import setup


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


@pytest.mark.parametrize(("a", "b", "k"), [(0.9, 1, 0.5), (1.3, 0.2, 4), (-0.4, 3, 0.1)])
def test_beta_is_the_least_that_a_direct_search_finds(a, b, k):
    def least_over_greatest(angle):
        Gamma, P = np.cos(angle), np.sin(angle)
        H = Gamma * np.outer([k, 1], [k, 1]) + P * (np.diag([1, 0]) - np.outer([a, b], [a, b]))
        return np.divide(*np.linalg.eigvalsh(H))

    angles = np.linspace(0, np.pi / 2, 500)
    near = angles[np.argmax([least_over_greatest(angle) for angle in angles])]
    best = minimize_scalar(
        lambda angle: -least_over_greatest(angle),
        bounds=(near - angles[1], near + angles[1]),
        options={"xatol": 1e-10},
    )
    cost = cj.match(a, b, k)
    assert cost.beta == pytest.approx(-1 / best.fun, rel=1e-6)
    assert (cost.P / cost.Gamma).item() == pytest.approx(np.tan(best.x), rel=1e-3)


def test_a_reused_template_gives_what_a_fresh_statement_gives(monkeypatch):
    reused = [cj.match(*random_loop(seed)) for seed in range(2)]
    monkeypatch.setattr(sdp, "_MOST_ROWS_OF_A_TEMPLATE", 0)
    for seed, cost in enumerate(reused):
        fresh = cj.match(*random_loop(seed))
        assert cost.beta == pytest.approx(fresh.beta, rel=1e-6)
        np.testing.assert_allclose(cost.Gamma, fresh.Gamma, rtol=1e-3)


def test_threads_get_the_answers_that_one_thread_gets():
    loops = [random_loop(seed) for seed in range(6)]
    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(lambda loop: cj.match(*loop).Gamma, loops))
    np.testing.assert_array_equal(together, [cj.match(*loop).Gamma for loop in loops])


def test_the_same_loop_is_matched_once_and_another_afresh(monkeypatch):
    solved, solve = [], matching.match
    monkeypatch.setattr(matching, "match", lambda *loop: solved.append(loop) or solve(*loop))
    model, pi = cj.LinearModel(0.87, 0.3, 1.0, 1.0), cj.PI(0.71, 0.13, 0.5)
    first, again = (cj.matched_mpc(model, pi, z_max=limit) for limit in (1, 2))
    assert len(solved) == 1 and first.Gamma == again.Gamma == solve(*solved[0]).Gamma
    assert cj.matched_mpc(model, pi.replace(kaw=0.4)).Gamma != first.Gamma


def test_a_solver_that_stops_early_is_replaced_without_a_warning(monkeypatch, recwarn):
    def impatient(settings=clarabel.DefaultSettings):
        chosen = settings()
        chosen.max_iter = 1
        return chosen

    monkeypatch.setattr(clarabel, "DefaultSettings", impatient)
    cost = cj.match(*random_loop(0))
    assert cost.rescaled and not recwarn.list
    assert_is_a_match(*random_loop(0), cost)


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


@pytest.mark.parametrize(
    "loop", [dead_time_loop(70), dead_time_loop(70, lag=2), dense_loop(40), dense_loop(70, 1)]
)
def test_a_large_loop_is_matched(loop):
    mpc = cj.matched_mpc(*loop)
    (A, B, K, _), cost = feedback_form(mpc), mpc.matched_cost()
    assert cost.rescaled
    H = np.block([[cost.Q, cost.S.T], [cost.S, cost.R]])
    np.testing.assert_allclose(np.linalg.eigvalsh(H)[[0, -1]], [1, cost.beta], rtol=1e-6)
    gain, P, _ = control.dlqr(A, B, cost.Q, (cost.R + cost.R.T) / 2, cost.S.T)
    np.testing.assert_allclose(gain, K, atol=1e-6)
    np.testing.assert_allclose(mpc.Gamma, cost.R + B.T @ P @ B, atol=1e-6 * mpc.Gamma.max())


@pytest.mark.parametrize("decades", [0, 4])
def test_a_large_unstable_loop_is_matched_in_any_units(decades):
    random = np.random.default_rng(decades)
    A, B = random.normal(size=(50, 50)) * 0.16, random.normal(size=(50, 3))
    K = control.dlqr(A, B, np.eye(50), np.eye(3))[0]
    assert np.abs(np.linalg.eigvals(A)).max() > 1
    x, u = 10 ** random.uniform(-decades, decades, 50), np.logspace(-decades, decades, 3)
    cost = cj.match(A * x[:, None] / x, B * x[:, None] / u, K * u[:, None] / x)
    Q, R, S = cost.Q * np.outer(x, x), cost.R * np.outer(u, u), cost.S * np.outer(u, x)
    size = np.trace(R)
    gain = control.dlqr(A, B, (Q + Q.T) / 2 / size, (R + R.T) / 2 / size, S.T / size)[0]
    np.testing.assert_allclose(gain, K, atol=1e-6)


@pytest.mark.parametrize(("loop", "factor"), [(dead_time_loop(12), 1.05), (dense_loop(8, 2), 2)])
def test_the_large_methods_gamma_is_near_the_sdps(loop, factor, monkeypatch):
    exact = cj.matched_mpc(*loop).Gamma
    monkeypatch.setattr(matching, "_suits_the_sdp", lambda A, B: False)
    ratios = np.linalg.eigvals(np.linalg.solve(exact, cj.matched_mpc(*loop).matched_cost().Gamma))
    assert 0 < np.abs(np.log(ratios)).max() < np.log(factor)


def test_a_wrong_answer_of_the_large_method_is_not_accepted(monkeypatch):
    right = matching.bounded_real_match

    def too_cheap(*problem):
        Gamma, P = right(*problem)
        return Gamma / 2, P

    monkeypatch.setattr(matching, "bounded_real_match", too_cheap)
    cost = cj.matched_mpc(*dense_loop(40)).matched_cost()
    assert np.linalg.eigvalsh(np.block([[cost.Q, cost.S.T], [cost.S, cost.R]])).min() > 0.99


@pytest.mark.parametrize("work", [cj.matched_mpc, cj.stability_margins])
@pytest.mark.parametrize("pole", [0.9, 1.0, 1.1])
@pytest.mark.parametrize(
    ("B", "C", "cause"),
    [
        ([0, 1], [0, 0], r"measurement y\[0\] has no derivative"),
        ([0, 0], [1, 0], r"input u\[0\] has no effect"),
    ],
)
def test_a_signal_without_a_derivative_is_blamed_and_not_the_gains(work, pole, B, C, cause):
    with pytest.raises(ValueError, match=cause) as refusal:
        work(cj.LinearModel([[pole, 1], [0, 0]], B, C, 1.0), cj.PI(0.1, 0.01, 0.1))
    assert "gains" not in str(refusal.value) and "detectable" not in str(refusal.value)


def test_an_input_that_ends_in_its_dead_time_is_named():
    A = [[0.9, 0, 0], [0, 0.9, 0], [0, 0, 0]]
    model = cj.LinearModel(A, [[1, 0], [1, 0], [0, 1]], np.eye(2, 3), 1.0)
    with pytest.raises(ValueError, match=r"input u\[1\] has no effect"):
        cj.matched_mpc(model, cj.PI([0.1, 0.1], [0.01, 0.01]))


def test_a_flat_measurement_does_not_excuse_gains_that_are_too_large():
    model = cj.LinearModel(0.9 * np.eye(2), np.eye(2), np.diag([1, 0]), 1.0)
    assert np.isinf(cj.stability_margins(model, cj.PI([0.1, 0.1])).gain).tolist() == [False, True]
    with pytest.raises(ValueError, match=r"smaller ones.*y\[1\] has no derivative"):
        cj.stability_margins(model, cj.PI([5, 0.1]))
