"""Loops that follow chosen measurements, and gains given as times."""

import jax
import numpy as np
import pytest

import cstr_jax as cj

KP, KI, KD = np.array([2.0, -1.0]), np.array([0.3, -0.1]), np.array([0.5, -0.2])
PICK = np.eye(3)[[2, 0]]
READINGS = np.random.default_rng(0).normal(size=(8, 3))


def moves(law, readings, change=lambda law: law):
    state, found = law.init(readings[0], 0.5, 0.5, u=[0.1, 0.2]), []
    for k, y in enumerate(readings):
        u, state, ok = (change(law) if k > 3 else law).step(state, y, 0.5)
        assert ok
        found.append(u)
    return np.array(found)


def paired():
    return cj.PID(KP, KI, KD, filter_time=[1, 2], kaw=0.5, u_max=2, pairing=[2, 0])


def test_a_pairing_acts_as_the_matrix_that_picks_its_measurements_also_across_new_gains():
    matrices = (gain[:, None] * PICK for gain in (KP, KI, KD))
    full = cj.PID(*matrices, filter_time=[2, 0, 1], kaw=0.5, u_max=2)

    def doubled(law):
        return law.replace(kp=2 * law.kp)

    expected = moves(full, READINGS, doubled)
    np.testing.assert_allclose(moves(paired(), READINGS, doubled), expected, atol=1e-5)


@pytest.mark.parametrize("fault", [np.nan, np.inf, 9.9e37])
def test_only_a_followed_sensor_can_stop_the_loops(fault):
    law, faulty = paired(), READINGS.copy()
    faulty[[0, 3, 4], 1] = fault
    np.testing.assert_array_equal(moves(law, faulty), moves(law, READINGS))
    state = law.init(READINGS[0], 0.5, 0.5, u=[0.1, 0.2])
    assert not law.step(state, [0, 0, fault], 0.5).ok


def test_a_running_state_refuses_another_pairing():
    with pytest.raises(ValueError, match="pairing"):
        moves(paired(), READINGS, lambda law: law.replace(pairing=[0, 2]))


def test_a_pairing_adds_no_leaf():
    assert len(jax.tree.leaves(cj.PI(1, pairing=[1]))) == len(jax.tree.leaves(cj.PI(1)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cj.PI(1, pairing=[-1]), "whole numbers"),
        (lambda: cj.PI(1, pairing=[0.5]), "whole numbers"),
        (lambda: cj.PI(1, pairing=[]), "whole numbers"),
        (lambda: cj.PI([1, 2, 3], pairing=[0, 1]), r"kp must be a scalar or have shape \(2,\)"),
        (lambda: cj.PI(np.eye(2), pairing=[0, 1]), "kp must be a scalar"),
        (lambda: cj.PI(1, pairing=[2]).init([0, 0], 0, 1), "names measurement 2"),
        (lambda: cj.PI.from_times(1, 0), "integral_time must be positive"),
        (lambda: cj.PI.from_times([1, 2], [1, 2, 3]), "integral_time must be a scalar"),
        (lambda: cj.PID.from_times(1, 1, -1), "derivative_time"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_times_are_those_of_the_standard_form():
    law = cj.PID.from_times([2, -3], [4, np.inf], [0.5, 0], u_max=1)
    np.testing.assert_allclose([law.ki, law.kd, law.filter_time], [[0.5, 0], [1, 0], [0.05, 0]])
    np.testing.assert_allclose([law.integral_time, law.derivative_time], [[4, np.inf], [0.5, 0]])
    assert cj.PI.from_times(2, 8).ki == 0.25
    assert cj.PI(0.0).integral_time == np.inf
    assert jax.grad(lambda kp: cj.PI(kp, 0.5).integral_time)(1.0) == 2


@pytest.mark.slow
def test_margins_and_the_mpc_follow_the_pairing():
    plant = cj.plants.gain_lag_delay([[3.0], [2.0]], [[2.0], [9.0]], 1.0, measurement_cov=1e-4)
    scenario = cj.Scenario(plant, plant.x_nominal, [0, 1], 1, 30)
    law = cj.PI(0.8, 0.1, pairing=[1])
    model = cj.linearize(plant, plant.x_nominal, [0.0], 1.0)
    margins = (cj.stability_margins(model, c) for c in (law, cj.PI([[0, 0.8]], [[0, 0.1]])))
    np.testing.assert_allclose(*(each.peak_sensitivity for each in margins), rtol=1e-6)
    runs = (cj.simulate(scenario, c, 0).u for c in (law, cj.matched_mpc(model, law, z_max=100)))
    np.testing.assert_allclose(*runs, atol=1e-4)
