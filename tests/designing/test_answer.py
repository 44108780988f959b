"""What a design says first, the baseline, and the automatic PID."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

import cstr_jax as cj
from benchmarks import best_pid
from benchmarks.processes import PROCESSES
from cstr_jax.designing.baseline import completed_baseline
from cstr_jax.designing.first_pi.load_error import load_errors
from cstr_jax.designing.first_pi.loop_gains import Gains
from cstr_jax.designing.request import as_request
from cstr_jax.designing.summary.answer import answer
from cstr_jax.designing.summary.gain_words import installation
from cstr_jax.model.signals import Labels
from cstr_jax.report.design_report import study_files
from cstr_jax.simulation.statistics import Estimate
from tests.support import DATA, first_pi

SIGNALS = {
    "u_signals": cj.Signal("Flow", "mL/min", scale=1000),
    "y_signals": cj.Signal("Water", "°C", offset=20),
    "time_unit": "s",
}
INSTALLED = cj.PI.from_times(0.1, 40)
QUICK = {"runs": 64, "tuning": {"runs": 64, "fresh_runs": 64}, "progress": False}


def heater(noise=1e-4):
    plant = cj.plants.state_space([[-0.1, 0], [0.25, -0.25]], [0.2, 0], [0, 1], dead_time=1.0)
    plant = plant.replace(measurement_cov=noise, **SIGNALS)
    return cj.Scenario(plant, [0, 0], 1, 0.5, 200, disturbance={"u": -0.1 * (np.arange(201) > 120)})


@pytest.fixture(scope="module")
def result():
    return cj.design(heater(), u_min=0, u_max=3, z_max=1.03, baseline=INSTALLED, **QUICK)


def test_gains_are_given_as_times_and_in_display_units():
    labels = Labels((SIGNALS["u_signals"],), (SIGNALS["y_signals"],), time_unit="s")
    assert installation(cj.PID.from_times(-2.5, 120, 8), labels, 1) == [
        "Install a PID with gain -2500 mL/min per °C, integral time 120 s, derivative time 8 s "
        "and a derivative filter of 0.8 s."
    ]
    _, second = installation(cj.PI([1, 0], [0, 3], pairing=[2, 0]), Labels(), 3)
    assert second == "Install a PI that moves u[1] to hold y[0], with gain 0 and integral gain 3."


def test_a_controller_prints_its_numbers():
    assert repr(cj.PI([2.0], 0.1, u_max=5)) == "PI(kp=2, ki=0.1, u_bias=0, u_max=5, kaw=0)"


@pytest.mark.parametrize("name", ["1", "1-pid", "1-matrix", "2-automatic", "2-measured"])
def test_a_design_of_an_earlier_format_still_answers(name):
    design = cj.load_design(DATA / f"design-format-{name}.json")
    assert repr(design).startswith("Install ") and "worth having" in design._repr_html_()


@pytest.mark.slow
def test_every_view_opens_with_the_answer_and_a_saved_design_gives_the_same(result, tmp_path):
    files, text = study_files("Heater", result, []), repr(result)
    first = text.splitlines()[0]
    shown = re.match(r"Install a PI with gain (\d+) mL/min per °C and integral time (.*) s", first)
    wanted = [1000 * result.pi.kp[0], result.pi.integral_time[0]]
    np.testing.assert_allclose(np.array(shown.groups(), float), wanted, rtol=0.005)
    for view in (text, result._repr_html_(), files["report.html"].decode()):
        order = [view.index(each) for each in (first, "worth having", "Overshoot", "Cost")]
        assert order == sorted(order) and "[0." not in view.partition("<img")[0]
    stored = json.loads(files["results.json"])
    assert stored["summary"][0] == first and stored["baseline"]["kp"] == 0.1
    assert stored["performance"]["mpc"]["overshoot"]["median"][0] < 0.04
    assert "A PID would be much better" in stored["advice"][0]
    result.save(tmp_path / "design.json")
    assert repr(cj.load_design(tmp_path / "design.json")) == text


@pytest.mark.slow
@pytest.mark.parametrize(
    "pi, mpc, failed, said",
    [
        (0.1, 0.001, (0, 0), "The MPC is worth having over the PI."),
        (0.1, 0.05, (0, 0), "though it does not keep the limits either"),
        (0.1, 0.2, (0, 0), "not worth having over the PI, as it does not keep"),
        (0.001, 0.0, (0, 0), "not worth having over the PI."),
        (0.1, np.inf, (0, 3), "Do not install the MPC: 3 of its 64 runs fail."),
        (np.inf, 0.0, (3, 0), "Do not install the PI alone: it fails in 3 of 64 runs. The design"),
    ],
)
def test_the_verdict_follows_the_evidence(result, pi, mpc, failed, said):
    old = result.comparison
    estimates = (Estimate(each, 1e-5) for each in (pi, mpc, mpc - pi))
    shares = replace(
        old.out_of_range, **dict(zip(("pi", "mpc", "difference"), estimates, strict=True))
    )
    comparison = replace(old, out_of_range=shares, failed=failed)
    assert said in " ".join(answer(replace(result, comparison=comparison)))


@pytest.mark.slow
def test_the_baseline_is_judged_like_the_same_gains_given_as_the_controller(result):
    kept = {**QUICK, "tuning": {"tune": ()}}
    alone = cj.design(heater(), result.baseline, cj.TrackingCost(), z_max=1.03, **kept)
    ours, theirs = result.comparison.performance["baseline"], alone.comparison.performance["pi"]
    for name in ("mean_error", "load_deviation", "travel"):
        np.testing.assert_allclose(getattr(ours, name).high, getattr(theirs, name).high, rtol=1e-4)
    assert np.isnan(ours.load_deviation.median)  # it is still on its way when the load comes
    np.testing.assert_allclose(result.baseline_margins.gain, alone.margins.gain)
    assert "Against the baseline, the PI's mean error is" in repr(result)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_warnings_are_kept_whatever_the_filters_and_an_unstable_baseline_is_named():
    given = {"baseline": cj.PI(-1e3, -1e3), "z_max": 5, **QUICK, "tuning": {"tune": ()}}
    result = cj.design(heater(), cj.PI(2.2, 0.4), cj.TrackingCost(), **given)
    (warning,) = result.warnings
    assert "thin stability margins" in warning
    assert repr(result).index(warning) < repr(result).index("Overshoot")
    assert "The baseline's loop is unstable" in repr(result)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_answer_names_a_setpoint_out_of_reach():
    scenario = heater().replace(setpoint=9.0 * (np.arange(201) > 5))
    said = " ".join(answer(cj.design(scenario, u_min=0, u_max=3, **QUICK)))
    assert "limits cannot hold setpoint 9" in said and "load cause" not in said


def test_a_baseline_takes_only_what_it_leaves_open():
    own = cj.PI([1.0], [1.0], [1.0], [0.7], 0, 3, rate_max=2)
    taken, notes = completed_baseline(as_request(heater(), baseline=INSTALLED), own)
    assert (taken.u_min, taken.u_max, taken.rate_max, taken.u_bias) == (0, 3, 2, 0.7)
    assert taken.kaw == pytest.approx(2 / 40) and len(notes) == 2
    whole = cj.PI(1, 1, 0.3, 0.2, -1, 1, rate_max=1)
    taken, notes = completed_baseline(as_request(heater(), baseline=whole), own)
    assert repr(taken) == repr(whole) and not notes


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ({"baseline": (2, 60)}, "baseline must be a PI or a PID"),
        ({"derivative": 0.5}, "derivative must be true or false"),
        ({"derivative": True, "controller": INSTALLED}, "have no derivative"),
    ],
)
def test_a_mistake_names_its_argument(arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        cj.design(heater(), **arguments)


def test_a_pids_load_error_and_noise_gain_are_those_of_a_plain_simulation():
    model, y, filtered, integral, total = cj.LinearModel(0.9, 0.1, 1.0, 1.0), 0.0, 0.0, 0.0, 0.0
    for _ in range(2000):
        slope, integral, total = (y - filtered) / 1.5, integral - 0.4 * y, total + abs(y)
        filtered, y = filtered + slope, 0.9 * y + 0.1 * (integral - 2 * y - 3 * slope + 1)
    gains = Gains.of(cj.PID(2, 0.4, 3, filter_time=0.5))
    np.testing.assert_allclose(load_errors(model, [0], [0], gains), total, rtol=2e-3)
    pulse = np.append(2 + 3 / 1.5, -3 / 1.5 * (2 / 3) * (1 / 3) ** np.arange(50))
    np.testing.assert_allclose(gains._replace(ki=0.0).noise_gain(1.0), np.linalg.norm(pulse))


@pytest.mark.slow
def test_the_automatic_pid_is_near_the_best_of_a_global_search():
    _, of_best_pid, of_best_pi, peak = best_pid.judged(PROCESSES["lag dominant"])
    assert of_best_pid < 1.25 and of_best_pi < 0.8 and peak < 1.601


@pytest.mark.slow
def test_the_filter_keeps_noise_off_the_valve():
    scenario = heater(noise=2e-4)
    result = cj.design(scenario, u_min=-1, u_max=2, derivative=True, **QUICK)
    held = scenario.replace(setpoint=0, disturbance=None, steps=4000)
    assert 0.01 < np.std(cj.simulate(held, result.pi, 0).u) / 3 < 0.025
    light = result.pi.replace(filter_time=result.pi.derivative_time / 20)
    assert np.std(cj.simulate(held, light, 0).u) / 3 > 0.025
    assert repr(result).startswith("Install a PID") and not result.advice
    assert set(result.tuning.parameters) == {"kp", "ki", "kd"}


@pytest.mark.slow
def test_a_pid_with_a_spare_sensor_is_saved(tmp_path):
    plant = cj.plants.state_space([[-0.1, 0], [0.25, -0.25]], [0.2, 0], measurement_cov=1e-6)
    scenario = cj.Scenario(plant, [0, 0], [0, 1], 0.5, 60)
    result = cj.design(scenario, u_min=-5, u_max=5, pairing=[1], derivative=True, **QUICK)
    result.save(tmp_path / "design.json")
    assert cj.load_design(tmp_path / "design.json").pi.filter_time == result.pi.filter_time > 0


@pytest.mark.slow
def test_a_pid_holds_a_double_integrator_that_no_pi_can():
    scenario = cj.Scenario(
        cj.plants.state_space([[0, 1], [0, 0]], [0, 1], [1, 0]), [0, 0], 1, 0.1, 99
    )
    with pytest.raises(ValueError, match="derivative=True"):
        first_pi(scenario)
    pid = first_pi(scenario, derivative=True).controller
    model = cj.linearize(scenario.plant, [0, 0], 0, 0.1)
    assert cj.stability_margins(model, pid).peak_sensitivity < 1.601
