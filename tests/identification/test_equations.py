from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.linalg import expm
from scipy.signal import lfilter

import cstr_jax as cj
from cstr_jax.identification.equations import fit_equations, scoring
from cstr_jax.identification.equations.preparation import likelihood_of
from cstr_jax.identification.recording import Recording

ROWS = 300


def lag_drift(t, x, u, p):
    return (p["gain"] * p["valve"] * u + p["offset"] - x) / p["lag"]


def lag_diffusion(t, x, u, p):
    return p["sigma"]


def lag_plant(measurement_cov=0.01, options=None, **changes):
    params = {"gain": 2, "valve": 1, "offset": -1, "lag": 5, "sigma": 0.1, "unused": 1} | changes
    options = {"x_nominal": 0, "u_nominal": 0} | (options or {})
    return cj.Plant(
        lag_drift, lag_diffusion, params=params, measurement_cov=measurement_cov, **options
    )


def lag_recording(seed, start=0.0, rows=ROWS):
    """Exact samples of `lag_plant()`, and its free run."""
    rng, pole = np.random.default_rng(seed), np.exp(-1 / 5)
    u = np.repeat(rng.normal(size=rows // 20), 20)
    free = lfilter([0, 1 - pole], [1, -pole], 2 * u - 1) + start * pole ** np.arange(rows)
    drift = lfilter([0, 0.1 * np.sqrt(2.5 * (1 - pole**2))], [1, -pole], rng.normal(size=rows))
    return Recording(np.arange(rows), u, free + drift + 0.1 * rng.normal(size=rows)), free


def assert_recovers(fit, **truth):
    for name, value in truth.items():
        low, high = fit.intervals[name]
        assert np.all(np.abs(fit.parameters[name] - value) < 0.85 * (high - low)), name
        assert np.all(high - low < 1.5 * np.abs(value)), name


def exact_cost(A, B, G, C, R, data, delay, u_before):
    """A textbook Kalman filter, discretised by matrix exponentials."""
    x, P, cost = np.zeros(2), np.zeros((2, 2)), 0.0
    for k, y in enumerate(data.y):
        if (read := ~np.isnan(y)).any():
            S, e = (C @ P @ C.T + R)[np.ix_(read, read)], (y - C @ x)[read]
            cost += (e @ np.linalg.solve(S, e) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
            K = P @ C[read].T @ np.linalg.inv(S)
            x, P = x + K @ e, P - K @ S @ K.T
        now, then = data.t[k], data.t[min(k + 1, len(data.t) - 1)]
        edges = np.unique(np.clip([now, then, *(data.t + delay)], now, then))
        for start, h in zip(edges, np.diff(edges), strict=False):
            arrived = data.u[data.t + delay <= start + h / 2]
            u = arrived[-1, 0] if len(arrived) else u_before
            x = (expm(h * np.block([[A, B], [np.zeros((1, 3))]])) @ np.append(x, u))[:2]
            E = expm(h * np.block([[-A, G @ G.T], [np.zeros((2, 2)), A.T]]))
            P = E[2:, 2:].T @ (P @ E[2:, 2:] + E[:2, 2:])
    return cost


@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_likelihood_and_gradient_agree_with_an_exact_kalman_filter(wide):
    rng = np.random.default_rng(0)
    A, B = np.array([[-0.5, 0.3], [-0.4, -0.2]]), np.array([[1.0], [0.5]])
    G, C = np.array([[0.3, 0], [0.1, 0.2]]), np.array([[1, 0.5], [0, 1]])
    R = np.array([[0.5, 0.2], [0.2, 0.3]])
    t = np.cumsum(rng.choice([0, 0.4, 1, 2.5], 40))
    y = np.where(rng.random((40, 2)) < 0.3, np.nan, rng.normal(size=(40, 2)))
    data = Recording(t, rng.normal(size=40), y)
    with jax.enable_x64(wide):
        plant = cj.plants.state_space(A, B, C, diffusion=G, measurement_cov=R, dead_time=1.3)
        likelihood = likelihood_of([data], plant, ["A", "measurement_cov"], [0, 0], 0.7)
        at = likelihood.refined().refined().refined()(np.zeros(6))

    def exact(point):
        params, cov = likelihood.unknowns.values(point)
        return exact_cost(params["A"], B, G, C, cov, data, 1.3, 0.7)

    assert at.cost == pytest.approx(exact_cost(A, B, G, C, R, data, 1.3, 0.7), rel=2e-6)
    direction = rng.normal(size=6)
    slope = (exact(1e-5 * direction) - exact(-1e-5 * direction)) / 2e-5
    assert at.gradient @ direction == pytest.approx(slope, rel=1e-4)


def test_several_recordings_with_unknown_starts():
    (first, free), (second, _) = lag_recording(3, 4.0), lag_recording(4, -6.0, 200)
    truth = {"gain": 2, "offset": -1, "lag": 5, "sigma": 0.1, "measurement_cov": 0.01}
    guess = lag_plant(0, gain=0.3, offset=0, lag=30, sigma=1)
    fit = fit_equations([first, second], guess, list(truth))
    assert_recovers(fit, **truth)
    assert [run.shape for run in fit.predicted] == [(ROWS, 1), (200, 1)]
    assert np.abs(fit.predicted[0][:, 0] - free).max() < 0.3
    assert fit.plant.x_nominal == pytest.approx(fit.parameters["offset"])
    assert fit.plant.measurement_cov == fit.parameters["measurement_cov"]
    assert "95% interval" in repr(fit)

    keys = jax.random.split(jax.random.key(0), 2000)
    drawn = jax.jit(jax.vmap(lambda key: fit.draw_params(key, fit.plant.params)))(keys)
    for name in ("lag", "offset"):
        low, high = fit.intervals[name]
        assert np.mean((low < drawn[name]) & (drawn[name] < high)) == pytest.approx(0.95, abs=0.02)
    scenario = fit.scenario(setpoint=1)
    assert hash(scenario.draw_params) == hash(fit.draw_params)
    assert scenario.disturbance["u"][0] == 0 != scenario.disturbance["u"][-1]


def test_what_the_data_cannot_determine_is_named():
    with pytest.warns(UserWarning, match="cannot determine gain, valve, unused,"):
        fit = fit_equations([lag_recording(3)[0]], lag_plant(), ["gain", "valve", "unused", "lag"])
    assert fit.intervals["gain"] == (0, np.inf)
    assert fit.parameters["gain"] * fit.parameters["valve"] == pytest.approx(2, rel=0.1)
    assert_recovers(fit, lag=5)


def test_a_wrong_model_a_false_reading_and_an_unfinished_search_are_named(monkeypatch):
    data = lag_recording(4)[0]
    with pytest.warns(UserWarning, match="residuals") as caught:
        fit_equations([data], lag_plant(sigma=0), ["gain"])
    assert "not white" in str(caught[0].message)
    assert "times as large" in str(caught[1].message)
    spiked = Recording(data.t, data.u, data.y[:, 0] + 1.2 * (data.t == 100))
    with pytest.warns(UserWarning, match="For y, |of y ") as caught:
        fit_equations([spiked], lag_plant(), ["gain"])
    assert "far outside the noise" in str(caught[-1].message)
    monkeypatch.setattr(scoring, "MOST_ITERATIONS", 1)
    with pytest.warns(UserWarning, match="did not converge"):
        fit_equations([data], lag_plant(gain=1.8), ["gain"])


@pytest.mark.parametrize(
    ("plant", "fit", "options", "message"),
    [
        (lag_plant(), ["gian"], {}, "did you mean 'gain'"),
        (lag_plant(), [], {}, "must name what to estimate"),
        (lag_plant(), ["dead_time"], {}, "cannot be fitted"),
        (lag_plant(0), ["gain"], {}, "add 'measurement_cov' to fit"),
        (lag_plant(), ["gain"], {"x0": [1, 2]}, r"x0 must have shape \(1,\)"),
        (lag_plant(options={"x_nominal": None}), ["gain"], {}, "x_nominal"),
        (lag_plant(options={"u_nominal": [0, 0]}), ["gain"], {}, "has 2 inputs"),
        (lag_plant(options={"sample_time": 0.7}), ["gain"], {}, "between two of its samples"),
        (lag_plant(lag=0), ["gain"], {}, "not finite"),
    ],
)
def test_bad_input(plant, fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit_equations([lag_recording(0)[0]], plant, fit, **options)


@pytest.mark.slow
def test_discrete_plant_with_a_fractional_dead_time_and_skipped_rows():
    options = {"sample_time": 2.0, "dead_time": 4.6}
    setpoint = np.repeat([1.0, -2, 3, 0], 150)
    scenario = cj.Scenario(lag_plant(options=options), 0, setpoint, 2.0, 599, u0=0.5)
    run = cj.simulate(scenario, cj.PI(0.2, 0.04), key=0)
    y = np.where(np.arange(600) % 7 == 3, np.nan, run.y[:, 0])
    u, kept = np.array(run.u), np.arange(600) % 50 != 49
    guess = lag_plant(1, options, gain=1, lag=9, sigma=0.5)
    names = ["gain", "lag", "sigma", "measurement_cov"]
    fit = fit_equations([Recording(run.t, u, y)], guess, names, u_before=0.5)
    assert_recovers(fit, gain=2, lag=5, sigma=0.1, measurement_cov=0.01)

    u[~kept] = u[np.flatnonzero(~kept) - 1]
    full = Recording(run.t, u, np.where(kept, y, np.nan))
    skipped = Recording(full.t[kept], u[kept], y[kept])
    costs = [likelihood_of([d], guess, names, 0, 0.5)(np.zeros(4)).cost for d in (full, skipped)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


def fast_sensor_drift(t, x, u, p):
    return jnp.array([(2 * u[0] - 1 - x[0]) / p["lag"], 200 * (x[0] - x[1])])


@pytest.mark.slow
def test_a_stiff_plant_without_process_noise_gets_enough_substeps():
    data, free = lag_recording(5)
    y = free + 0.05 * np.random.default_rng(0).normal(size=ROWS)
    plant = cj.Plant(fast_sensor_drift, None, lambda t, x, p: x[1], params={"lag": 1})
    fit = fit_equations(
        [Recording(data.t, data.u, y)], plant, ["lag", "measurement_cov"], x0=[0, 0]
    )
    assert_recovers(fit, lag=5, measurement_cov=0.0025)
    assert fit.scenario(1).integrator == "exponential"


@pytest.mark.slow
def test_intervals_cover_the_reactors_parameters_in_closed_loop():
    plant, setpoint = cj.plants.cstr(), 332.45 + np.repeat([0, 3, -3, 2, 0], 120)
    scenario = cj.Scenario(plant, plant.x_nominal, setpoint, 1.0, 599, 100, u0=plant.u_nominal)
    pi = cj.PI(-5e-4, -5e-5, u_bias=0.0105, u_min=0, u_max=1 / 60)
    truth, covered = {"k0": np.exp(24.6), "sigma": 5, "measurement_cov": 0.1}, []
    for seed in range(20):
        run = cj.simulate(scenario, pi, key=seed)
        wrong = dict(zip(truth, [(2.5e10, 15, 1), (1e11, 1, 0.01)][seed % 2], strict=True))
        fit = fit_equations([Recording(run.t, run.u, run.y)], cj.plants.cstr(**wrong), list(truth))
        covered.append([low < truth[name] < high for name, (low, high) in fit.intervals.items()])
        assert fit.intervals["k0"][1] < 1.1 * fit.intervals["k0"][0]
    assert (np.mean(covered, axis=0) >= 0.8).all()
    trial = cj.simulate(fit.scenario(setpoint=334), pi, key=0)
    assert np.mean(trial.y[-20:]) == pytest.approx(334, abs=1.5)


def test_validation_predicts_from_a_start_of_its_own_and_fails_on_another_plant():
    (data, _), (other, free) = lag_recording(3), lag_recording(4, start=5.0)
    changed = Recording(other.t, other.u, 2 * other.y)
    plant = lag_plant(options={"y_signals": ["Level"]}, gain=1)
    fit = cj.identify(data, plant=plant, fit=["gain"], validate=other)
    assert (fit.verdict, fit.warnings) == ("good", ())
    assert np.abs(fit.validation[0].predicted[:, 0] - free).max() < 0.3
    assert fit.validation[0].rms == pytest.approx(np.hypot(0.1, 0.1 * np.sqrt(2.5)), rel=0.2)
    assert repr(fit).startswith("The model is good.") and "In validation 1" in repr(fit)
    with pytest.warns(UserWarning, match="misses Level in validation recording 2"):
        fit = cj.identify(data, plant=plant, fit=["gain"], validate=[other, changed])
    assert fit.verdict != "good" and "misses Level" in repr(fit).splitlines()[0]
    assert fit.plant._findings.warnings == fit.warnings
    recorded, model = fit.plot(Figure().subplots(3), recording=2)[0].lines
    np.testing.assert_array_equal(recorded.get_ydata(), changed.y[:, 0])
    np.testing.assert_array_equal(model.get_ydata(), fit.validation[1].predicted[:, 0])


def test_another_time_unit_than_the_plants_is_named():
    data = replace(lag_recording(3)[0], time_unit="s")
    with pytest.warns(UserWarning, match="time is in s and the plant's in min"):
        fit_equations([data], lag_plant(options={"time_unit": "min"}), ["gain"])


def test_a_model_that_puts_everything_down_to_noise_is_poor():
    data = lag_recording(3)[0]
    noise = lfilter([1], [1, -np.exp(-1 / 5)], np.random.default_rng(0).normal(size=ROWS))
    unrelated = Recording(data.t, data.u, noise, y_names=["Level"])
    with pytest.warns(UserWarning, match="explains only .% of the variance of Level"):
        fit = fit_equations([unrelated], lag_plant(gain=0, offset=0), ["gain", "sigma"])
    assert fit.verdict == "poor"


@pytest.mark.slow
def test_a_right_model_of_an_unstable_plant_is_good():
    true, setpoint = lag_plant(lag=-10, gain=-2), np.repeat([0.0, 3, -2, 1], 100)
    scenario, pi = cj.Scenario(true, -1, setpoint, 1.0, 399, 50), cj.PI(2.0, 0.2)
    runs = [cj.simulate(scenario, pi, key=key) for key in (0, 1)]
    data, other = (Recording(run.t, run.u, run.y) for run in runs)
    fit = cj.identify(data, plant=lag_plant(lag=-10, gain=-1), fit=["gain"], validate=other)
    assert_recovers(fit, gain=-2)
    assert fit.verdict == "good" and "one reading ahead" in repr(fit).splitlines()[0]


def disturbed_recording(name="Offset (K)"):
    """Exact samples of `lag_plant()`, whose offset varies and acts 3 samples late."""
    rng, pole = np.random.default_rng(0), np.exp(-1 / 5)
    u, offset = np.repeat(rng.normal(size=15), 20), 4 + np.repeat(rng.normal(size=10), 30)
    drive = 2 * u + np.r_[offset[:3], offset[:-3]]
    y = drive[0] + lfilter([0, 1 - pole], [1, -pole], drive - drive[0])
    y += 0.1 * rng.normal(size=ROWS)
    return Recording(np.arange(ROWS), u, y, disturbances=offset, disturbance_names=[name])


@pytest.mark.slow
def test_a_recorded_disturbance_drives_the_parameter_of_its_name():
    data = disturbed_recording()
    plant = lag_plant(options={"disturbance_dead_time": {"offset": 3}}, gain=1, lag=9, sigma=0)
    fit = cj.identify(data, plant=plant, fit=["gain", "lag"], validate=data)
    assert_recovers(fit, gain=2, lag=5)
    assert fit.verdict == "good"
    assert [*fit.rms, *fit.validation[0].rms] == pytest.approx([0.1, 0.1], rel=0.1)
    usual = np.median(data.disturbances)
    assert fit.plant.params["offset"] == usual == pytest.approx(fit.plant.x_nominal[0])
    moved = fit.scenario().disturbance["offset"][[0, -1]]
    assert moved == pytest.approx(usual + np.array([0, np.ptp(data.disturbances) / 10]))
    assert fit.plant._disturbances == ("offset",)


@pytest.mark.parametrize(
    ("data", "fit", "message"),
    [
        ([disturbed_recording("Wind")], ["gain"], "'Wind' needs a scalar of that name"),
        ([disturbed_recording()], ["offset"], "leave it out of fit"),
        ([disturbed_recording(), lag_recording(0)[0]], ["gain"], "read the same ones"),
    ],
)
def test_a_disturbance_is_never_ignored(data, fit, message):
    with pytest.raises(ValueError, match=message):
        fit_equations(data, lag_plant(), fit)
