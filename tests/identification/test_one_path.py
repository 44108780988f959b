import json
import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import cstr_jax as cj
from cstr_jax.cli import main
from cstr_jax.study_file.from_fit import free_study_name, study_bytes
from cstr_jax.study_file.sections import read_study
from tests.support import ROOT, compilations

NAME = '<b>$T$ "x" \\ \x1b\n[mpc]'


def recording(seed=0, gain=0.8, **names):
    """Gain 0.8, lag 20, dead time 4."""
    t, pole = np.arange(240.0), np.exp(-1 / 20)
    u = np.where((t >= 20) & (t < 130), 60.0, 30.0)
    y = 40 + lfilter([0] * 5 + [gain * (1 - pole)], [1, -pole], u - 30)
    return cj.Recording(t, u, y + np.random.default_rng(seed).normal(0, 0.1, t.size), **names)


@pytest.fixture(scope="module")
def fit():
    return cj.identify(recording(y_names=[NAME]), form="first_order", validate=recording(1))


def test_the_result_holds_the_truth_and_its_plant_rests_where_the_data_did(fit):
    for name, truth in {"gain": 0.8, "lag": 20, "delay": 4, "dead_time": 4}.items():
        low, high = getattr(fit, f"{name}_interval")
        assert low < getattr(fit, name) < high
        assert abs(getattr(fit, name) - truth) < high - low < 0.2 * truth
    assert fit.predicted.shape == (240, 1)
    assert fit.validation[0].rms == pytest.approx(0.1, rel=0.2)
    assert fit.plant.u_nominal == 30
    assert fit.plant.params["y_rest"] == pytest.approx(40, abs=0.1)
    assert "\x1b" not in repr(fit)


def test_the_scenario_steps_then_loads_and_takes_the_users_choices(fit):
    scenario = fit.scenario(setpoint=50)
    assert scenario.draw_params is fit.draw_params
    np.testing.assert_allclose(scenario.setpoint[[0, -1], 0], [40, 50], atol=0.1)
    np.testing.assert_allclose(scenario.disturbance["u"][[0, -1], 0], [0, 2.5], atol=0.1)
    assert 1 <= scenario.sample_time <= 3
    assert scenario.steps * scenario.sample_time > 6 * 24
    chosen = fit.scenario(50, load=-1, sample_time=4, steps=50, draw_params=None)
    assert (chosen.sample_time, chosen.steps, chosen.disturbance["u"][-1]) == (4, 50, -1)


def test_the_study_file_is_the_fits_scenario_and_text_stays_text(fit, tmp_path):
    tables = tomllib.loads(study_bytes(NAME, fit).decode())
    assert "mpc" not in tables
    assert tables["plant"]["y_signals"] == ['<b>$T$ "x" \\   [mpc]']
    (read,), own = read_study(tables, tmp_path / "study.toml")[1]["scenario"], fit.scenario()
    assert (read.draw_params, read.integrator) == (own.draw_params, own.integrator)
    for found, wanted in zip(jax.tree.leaves(read), jax.tree.leaves(own), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=5e-3, atol=1e-6)


def test_only_an_unedited_study_file_is_replaced(fit, tmp_path):
    written = study_bytes("a", fit)
    for content, name in ((written, "study.toml"), (written + b"# mine", "study-2.toml")):
        (tmp_path / "study.toml").write_bytes(content)
        assert free_study_name(tmp_path) == name


def test_a_model_that_fails_its_validation_gets_a_warning():
    with pytest.warns(UserWarning, match="misses y in validation recording 1"):
        cj.identify(recording(), form="first_order", validate=recording(1, gain=2))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ("step.csv", {}, "read_recording"),
        ([], {}, "empty"),
        (recording(), {"fit": ["k"]}, "both plant and fit"),
        (recording(), {"x0": 1}, "no argument 'x0'"),
        ([recording(time_unit="s"), recording(time_unit="min")], {}, "time units"),
    ],
)
def test_a_wrong_call_is_named(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cj.identify(data, **options)


@pytest.mark.slow
def test_the_command_compiles_nothing_and_keeps_the_users_study(tmp_path, capsys):
    text = (ROOT / "examples" / "step_test.csv").read_text(encoding="utf-8")
    (tmp_path / "a.csv").write_text(text.replace(",T1", ",<b>$T_$"), encoding="utf-8")
    (tmp_path / "study.toml").write_text("mine")
    command = ["fit", str(tmp_path / "a.csv"), "--u", "1", "--y", "<b>$T_$", "--out", str(tmp_path)]
    with compilations() as compiled:
        assert main([*command, "--form", "second_order"]) == 0
    assert not compiled
    assert "has your edits" in capsys.readouterr().err
    assert (tmp_path / "study.toml").read_text() == "mine"
    assert b'kind = "fitted"' in (tmp_path / "study-2.toml").read_bytes()
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<b>" not in report
    assert "Bad Input" in report
    low, high = np.ravel(json.loads((tmp_path / "results.json").read_bytes())["gain_interval"])
    assert low < 0.7 < high
    assert main([*command, "--time", "0", "--sample-time", "2"]) == 2
    assert "--time or --sample-time" in capsys.readouterr().err


def heater(t, x, u, p):
    """A curved valve, three lags and a wandering loss: none of the fit's forms."""
    heat = 20 + 0.6 * u[0] + 0.002 * u[0] ** 2 + x[3]
    return jnp.stack([(heat - x[0]) / 80, (x[0] - x[1]) / 20, (x[1] - x[2]) / 8, -x[3] / 200])


@pytest.mark.slow
def test_a_controller_from_a_recording_keeps_its_limit_and_margins_on_the_true_plant():
    true = cj.Plant(
        heater,
        lambda t, x, u, p: jnp.array([[0], [0], [0], [0.03]]),
        lambda t, x, p: x[2:3],
        measurement_cov=0.1**2,
        dead_time=7.0,
    )
    x0, t = np.array([39.8, 39.8, 39.8, 0]), np.arange(1000) * 2.0
    moves = np.select([t < 100, t < 600, t < 1100, t < 1550], [0, 25, 0, 20], 5.0)
    test = cj.Scenario(true, x0, 0, 2.0, 999, 4, u0=30, disturbance={"u": moves})
    run = cj.simulate(test, cj.PI(0.0, u_bias=30.0), 0)
    fit = cj.identify(cj.Recording(t, 30 + moves, run.y))

    scenario = fit.scenario(setpoint=50)
    design = cj.design(scenario, u_min=0, u_max=100, z_max=50.8, at_most=0.002, progress=False)

    real = scenario.replace(plant=true, x0=x0, substeps=20, integrator="euler", draw_params=None)
    outside = cj.TimeOutOfRange(z_max=50.8)
    pi, mpc = (cj.monte_carlo(real, each, outside, 1, 1000) for each in (design.pi, design.mpc))
    u = np.roots([0.002, 0.6, -30]).max()
    at_setpoint = cj.linearize(true, [50, 50, 50, 0], u, scenario.sample_time)
    margins = cj.stability_margins(at_setpoint, design.pi)
    print(fit, design, pi, mpc, margins)
    assert mpc.mean <= 0.002 < pi.mean / 5
    assert margins.peak_sensitivity < 1.6 * 1.05
    assert margins.gain > 2
    assert margins.phase > 45
