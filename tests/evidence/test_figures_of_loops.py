"""Overshoot, settling, deviation, travel and departures, against other ways to get them."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax.control.departures import departures
from cstr_jax.evidence.comparison import compare
from cstr_jax.evidence.events import events_of
from cstr_jax.evidence.performance import Paths, figures_of_runs, performance_of
from cstr_jax.tuning.problem import Problem

K = np.arange(101)
LAG = cj.plants.gain_lag_delay(2, 5)


def events(setpoint, start=0.0, y=None, **options):
    scenario = cj.Scenario(LAG, 0, setpoint, 1, 100, **options)
    y = np.where(K == 0, start, setpoint) if y is None else y
    return events_of(scenario, np.array([0]), y.reshape(-1, 101, 1))


def figures(y, found, limits=None):
    y = np.asarray(y, float).reshape(-1, 101, 1)
    return figures_of_runs(Paths(y, 2 * y, y, y), found, limits, 0.5, np.zeros(1))


@pytest.mark.parametrize("damping", [0.25, 0.5, 0.9])
@pytest.mark.parametrize("size", [3.0, -0.01])
def test_overshoot_and_settling_are_those_of_python_control(damping, size):
    system, t = control.tf(1, [1, 2 * damping, 1]), 0.5 * K
    wanted = control.step_info(system, t, SettlingTimeThreshold=0.05)
    found = figures(size * control.step_response(system, t).y[0, 0], events(size + 0 * K))
    np.testing.assert_allclose(100 * found.overshoot, wanted["Overshoot"], atol=1e-6)
    assert found.settling_time == wanted["SettlingTime"]


def test_a_loop_that_swings_through_the_band_at_the_end_has_not_settled():
    swinging = 1 - np.cos(K * np.pi * 10.5 / 100)
    assert abs(swinging[-1] - 1) < 0.01
    assert np.isinf(figures(swinging, events(1.0 + 0 * K)).settling_time)


def test_each_change_is_judged_until_the_next():
    setpoint = np.select([K < 10, K < 60], [0, 2], 1.0)
    found = events(setpoint, disturbance={"u": 1.0 * (K >= 40)})
    assert found.steps == ((0, 2, 2, slice(10, 40)), (0, 1, -1, slice(60, 101)))
    assert np.flatnonzero(found.loaded).tolist() == list(range(40, 60))
    y = setpoint + 0.2 * (K == 20) + 0.7 * (K == 45) - 0.3 * (K == 70)
    run = figures(y, found, cj.TimeOutOfRange(z_max=2.5))
    np.testing.assert_allclose(np.ravel(run), [0.3, 5.5, 0.7, 1.2 / 101, 0.2, 2 * 5.4])


def test_a_ramp_is_one_step_and_a_swing_is_none():
    (ramp,) = events(np.clip(K - 10, 0, 20) / 10).steps
    assert ramp.size == pytest.approx(2) and ramp.window == slice(11, 101)
    assert events(np.sin(K / 5) * (K < 50)).steps == events(K / 10).steps == ()


def test_the_start_is_a_step_only_if_it_is_away_from_the_setpoint():
    assert events(300.0 + 0 * K, start=290).steps == ((0, 300, 10, slice(0, 101)),)
    assert events(300.0 + 0 * K, start=300.0001).steps == ()


def test_a_load_that_comes_with_a_step_is_no_load_response():
    assert not events(1.0 * (K >= 10), disturbance={"u": 1.0 * (K >= 10)}).loaded.any()


@pytest.mark.parametrize("rough", ["setpoint", "load", "drift"])
def test_a_recorded_schedule_has_the_events_of_the_clean_one(rough):
    noise = 0.005 * np.random.default_rng(0).normal(size=101)
    setpoint = 2.0 * (K >= 10) + noise * (rough == "setpoint")
    load = 0.5 * (K >= 60) + noise * (rough == "load") + K / 1000 * (rough == "drift")
    found = events(setpoint, disturbance={"u": load})
    (step,) = found.steps
    assert step.window == slice(10, 60) and step.size == pytest.approx(2, abs=0.02)
    assert np.flatnonzero(found.loaded).tolist() == list(range(60, 101))


def test_an_early_load_is_part_of_the_step_and_a_late_step_is_left_out():
    setpoint, y = 1.0 * (K >= 10) + (K >= 97), np.clip((K - 10) / 15, 0, 1)
    found = events(setpoint, y=y, disturbance={"u": 1.0 * (K >= 13)})
    assert found.steps == ((0, 1, 1, slice(10, 97)),) and not found.loaded.any()


def test_a_step_within_the_noise_is_left_out():
    y = np.random.default_rng(0).normal(0, 0.01, (64, 101))
    assert events(0.003 * (K >= 10), y=y).steps == ()
    assert len(events(0.3 * (K >= 10), y=y).steps) == 1


def test_a_run_counts_with_its_worst_scenario_and_not_if_it_failed_in_one():
    found, ok = events(1.0 + 0 * K), np.array([[True, True, True], [True, False, True]])
    first, second = (figures(np.outer(peaks, K > 0), found) for peaks in ([1.1, 9, 1.5], [1.3, 1]))
    whole = performance_of([first, second], ok)
    np.testing.assert_allclose([whole.overshoot.low, whole.overshoot.high], [[0.3], [0.5]])
    assert whole.failed == 1 and np.isnan(whole.load_deviation.median)


LIMITS = {"u_min": -1, "u_max": 1.2, "kaw": 0.4}
LAWS = {
    "rates": cj.PI([0.8, 0.5], [0.2, 0.01], rate_max=0.3, u_bias=0.1, **LIMITS),
    "matrix": cj.PI([[0.8, 0.1], [-0.2, 0.5]], 0.1, **LIMITS),
    "paired": cj.PID([0.5, 0.4], 0.1, [0.6, 0.2], filter_time=[0.3, 2], pairing=[1, 0], **LIMITS),
}


@pytest.mark.slow
@pytest.mark.parametrize("u0", [None, [0.3, -0.2]])
@pytest.mark.parametrize("name", LAWS)
def test_a_controllers_own_moves_are_no_departures_and_a_changed_one_is(name, u0):
    plant = cj.plants.gain_lag_delay([[1, 0.6], [0.7, 1]], 5, 1, measurement_cov=0.01)
    scenario = cj.Scenario(plant, plant.x_nominal, np.outer(K < 50, [2.5, -1]), 0.5, 100, u0=u0)
    run = cj.simulate(scenario, LAWS[name], 0)
    y, u = np.array(run.y)[None], np.array(run.u)[None]
    assert (u == np.float32(1.2)).any()
    assert not departures(LAWS[name], y, scenario.setpoint, u, 0.5, scenario.u0).any()
    u[0, -1, 1] += 0.01
    found = departures(LAWS[name], y, scenario.setpoint, u, 0.5, scenario.u0)
    assert np.flatnonzero(found).tolist() == [100]


@pytest.mark.slow
def test_the_comparison_agrees_with_objectives_and_with_an_mpc_stepped_by_hand():
    def output(t, x, p):
        return 2 * x

    plant = cj.Plant(
        lambda t, x, u, p: (u - x) / 4, lambda t, x, u, p: 0.02, output=output, measurement_cov=1e-4
    )
    scenario, key = cj.Scenario(plant, [0], 1, 1, 40), jax.random.key(3)
    pi = cj.PI(0.5, 0.5, 0.5, u_min=-2, u_max=2)
    mpc = cj.matched_mpc(cj.linearize(plant, [0], 0, 1), pi, z_max=2.2, saturation="follow")
    problem = Problem.of(scenario, pi, cj.TrackingCost(signal="y"), None)
    found = compare(problem, {"pi": pi, "mpc": mpc}, cj.TimeOutOfRange(z_max=2.2), key, 81, False)
    for name, objective in {
        "overshoot": lambda run: run.y_true.max() - 1,
        "excess": lambda run: run.z.max() - 2.2,
        "travel": lambda run: jnp.abs(jnp.diff(run.u[:-1, 0], prepend=0.0)).sum(),
    }.items():
        values = np.sort(cj.monte_carlo(scenario, pi, objective, key, 81).values)
        spread = getattr(found.performance["pi"], name)
        ours = np.ravel([spread.low, spread.median, spread.high])
        np.testing.assert_allclose(ours, values[[2, 40, 78]], rtol=1e-4)

    run, free = cj.simulate(scenario, mpc, 0), mpc.replace(z_max=1e3)
    state, differs = mpc.init(run.y[0], 1, 1), []
    for y in run.y:
        own = free.step(state, y, 1).u
        u, state, _ = mpc.step(state, y, 1)
        differs.append(abs(float((u - own)[0])) > 2e-3)
    replayed = departures(
        pi, np.array(run.y)[None], np.ones((41, 1)), np.array(run.u)[None], 1, None
    )
    assert replayed[0].tolist() == differs and 0 < sum(differs) < 15
    assert found.departures[0].max() == 1 and found.departures[0][-10:].max() < 0.2
