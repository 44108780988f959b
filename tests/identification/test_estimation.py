import numpy as np
import pytest
from scipy import signal

from benchmarks.identification import record
from cstr_jax.identification.estimation import estimate, free_run
from cstr_jax.identification.estimation.drift_likelihood import Noise
from cstr_jax.identification.estimation.held_response import Timing, moves_of, poles_of
from cstr_jax.identification.recording import Recording

T = np.arange(240.0)
U = np.repeat([0, 1, -1, 0.5, 2, 0, -1, 1.0], 30)


def simulated(numerator, denominator, delay, u=U):
    """SciPy's response on a grid ten times as fine, which holds the dead time exactly."""
    fine = np.append(np.zeros(round(10 * delay)), np.repeat(u, 10))[: 10 * len(u)]
    times = np.arange(len(fine)) / 10
    return signal.lsim((numerator, denominator), fine, times, interp=False)[1][::10]


def noisy(y, size=0.02, seed=0):
    return 5 + y + np.random.default_rng(seed).normal(0, size, np.shape(y))


@pytest.mark.parametrize("integrating", [False, True])
@pytest.mark.parametrize("damping", [0, 0.3, 1, 2])
def test_responses_match_scipy(damping, integrating):
    denominator = ([16, 8 * damping, 1] if damping else [4, 1]) + [0] * integrating
    value, rate = Timing(moves_of(T, U), T - 2.3).respond(poles_of(4, damping), integrating, True)
    np.testing.assert_allclose(value, simulated([1], denominator, 2.3), atol=1e-6)
    np.testing.assert_allclose(rate, simulated([1, 0], denominator, 2.3), atol=1e-6)


def test_noise_matches_its_dense_covariance_at_uneven_and_repeated_times():
    t = np.sort(np.random.default_rng(0).uniform(0, 20, 30).round())
    dense = np.eye(30) + 3 * np.exp(-np.abs(t - t[:, None]) / 4)
    noise = Noise(np.diff(t), 3, 4)
    white = noise.whiten(np.eye(30)).T
    np.testing.assert_allclose(white @ dense @ white.T, np.eye(30), atol=1e-10)
    assert noise.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])


@pytest.mark.parametrize(
    ("form", "numerator", "denominator", "wanted"),
    [
        ("first_order", [2], [8, 1], {"gain": 2, "lag": 8}),
        ("second_order", [-2], [48, 16, 1], {"gain": -2, "lag": 12, "second_lag": 4}),
        ("underdamped", [2], [16, 2.4, 1], {"lag": 4, "damping": 0.3}),
        ("with_zero", [-12, 2], [30, 13, 1], {"gain": 2, "zero": -6}),
        ("integrating", [0.1], [5, 1, 0], {"gain": 0.1, "lag": 5}),
    ],
)
@pytest.mark.parametrize("given", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_each_form_is_fitted_and_recognised(form, numerator, denominator, wanted, given):
    data = Recording(T, U, noisy(simulated(numerator, denominator, 3.4), 0.01))
    fit = estimate([data], form=form if given else None)
    assert fit.form.tolist() == [[form]] and not fit.doubts
    for name, value in (wanted | {"delay": 3.4}).items():
        assert getattr(fit.model, name)[0, 0] == pytest.approx(value, rel=0.05)
    assert np.linalg.eigvalsh(fit.model.covariance).min() > 0
    other = simulated(numerator, denominator, 3.4, np.roll(U, 9) * (T > 9))
    run = free_run(fit.model, Recording(T, np.roll(U, 9) * (T > 9), 5 + other))
    np.testing.assert_allclose(run[:, 0], 5 + other, atol=0.05)


def test_false_and_missing_readings_leave_the_gain():
    y = noisy(simulated([2], [20, 1], 3.4, np.ones(240)))
    y[100:200:7] -= 1
    y[210:228], y[50:55] = 0, np.nan
    fit = estimate([Recording(T, np.ones(240), y)], form="first_order", u_before=0)
    assert np.flatnonzero(fit.false_readings[0]).tolist() == [*range(100, 200, 7), *range(210, 228)]
    assert fit.model.gain[0, 0] == pytest.approx(2, rel=0.01)


@pytest.mark.slow
def test_recordings_have_their_own_offsets_and_starts():
    y = simulated([2], [8, 1], 3.4)
    data = [Recording(T, U, noisy(y + 3 * np.exp(-T / 8))), Recording(T, -U, noisy(9 - y, seed=1))]
    fit = estimate(data, form="first_order")
    assert fit.model.gain[0, 0] == pytest.approx(2, rel=0.01)
    assert fit.model.y_rest[0] == pytest.approx(5, abs=0.02)
    assert fit.rms[0] == pytest.approx(0.02, rel=0.15)


@pytest.mark.slow
def test_an_integrator_finds_the_input_that_balances_it():
    y = noisy(simulated([0.1], [1, 0], 2.5) - 0.1 * 0.4 * T)
    model = estimate([Recording(T, U, y)], form="integrating").model
    assert model.u_rest[0] == pytest.approx(0.4, abs=0.01)


@pytest.mark.slow
def test_a_path_without_effect_is_none():
    second = np.repeat([0, 1, 0, -1, 1, 0], 40)
    y = [simulated([2], [8, 1], 3.4) + simulated([-1], [5, 1], 0.5, second)]
    y.append(simulated([3], [10, 1], 6.2, second))
    fit = estimate([Recording(T, np.c_[U, second], noisy(np.transpose(y)))])
    assert fit.form.tolist() == [["first_order", "first_order"], ["none", "first_order"]]
    np.testing.assert_allclose(fit.model.gain, [[2, -1], [0, 3]], rtol=0.02)


def test_closed_loop_data_are_named_and_fitted():
    random, kept = np.random.default_rng(0), np.exp(-1 / 10)
    u, y, x, drift, integral = np.zeros(600), np.zeros(600), 0.0, 0.0, 0.0
    for k in range(600):
        drift = 0.97 * drift + random.normal(0, 0.03)
        y[k] = x + drift + random.normal(0, 0.03)
        error = k // 75 % 2 - y[k]
        integral += 0.05 * error
        u[k] = 0.6 * error + integral
        x = kept * x + 2 * (1 - kept) * u[k - 2]
    fit = estimate([Recording(np.arange(600), u, y)], form="first_order")
    assert any("closed loop" in each for each in fit.notes)
    assert fit.model.gain[0, 0] == pytest.approx(2, rel=0.15)


def test_a_cycling_input_is_named():
    u = np.sin(T / 8).round(1)
    fit = estimate([Recording(T, u, noisy(simulated([2], [8, 1], 2, u)))], form="first_order")
    assert any("one frequency" in each.text for each in fit.doubts)


@pytest.mark.parametrize("row", [1, 5])
@pytest.mark.slow
def test_an_early_step_is_not_taken_for_a_start(row):
    u = 1.0 * (row <= T)
    fit = estimate([Recording(T, u, noisy(simulated([2], [240, 46, 1], 0, u), 0.005))])
    assert fit.model.gain[0, 0] == pytest.approx(2, rel=0.01)


@pytest.mark.slow
def test_a_short_test_is_named():
    u = 1.0 * (T > 20)
    fit = estimate([Recording(T, u, noisy(simulated([9], [600, 1], 2, u)))])
    assert any("too short" in each.text for each in fit.doubts)


@pytest.mark.parametrize(
    ("t", "u", "y", "options", "message"),
    [
        (T, 0 * U, U, {}, "never moves.*u_before"),
        (T, np.c_[U, 1 - 2 * U], U, {}, "move together"),
        (T[:6], T[:6], T[:6], {}, "too short"),
        (T, U, 0 * U, {}, "never changes"),
        (T, U, U, {"form": "third"}, "Choose from"),
        (T, U, U, {"u_before": [1, 2]}, "u_before= must"),
    ],
)
def test_hopeless_data_are_refused(t, u, y, options, message):
    with pytest.raises(ValueError, match=message):
        estimate([Recording(t, u, y)], **options)


@pytest.mark.slow
def test_noise_and_drift_are_recovered():
    model = estimate([record(1, 6000)], form="first_order").model
    assert model.noise[0] == pytest.approx(0.1, rel=0.05)
    assert model.drift[0] == pytest.approx(0.2, rel=0.2)
    assert model.drift_time[0] == pytest.approx(30, rel=0.4)
