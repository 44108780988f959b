"""The automatic pairing, first gains and objective."""

import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax.designing.first_pi.load_error import load_errors
from cstr_jax.designing.first_pi.loop_gains import Gains
from cstr_jax.designing.first_pi.pairing import is_controllable, ranked_pairings
from tests.support import first_pi

ANY_COST = cj.TrackingCost()
WOOD_BERRY = ([[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]])


def table(gain, lag, delay=1.0, setpoint=1.0, **options):
    plant = cj.plants.gain_lag_delay(gain, lag, delay, **options)
    return cj.Scenario(plant, plant.x_nominal, setpoint, 0.5, 100)


def model_of(scenario):
    plant = scenario.plant
    return cj.linearize(plant, plant.x_nominal, plant.u_nominal, scenario.sample_time)


def peak(scenario, pi):
    return cj.stability_margins(model_of(scenario), pi).peak_sensitivity.max()


def lags(gain):
    return cj.LinearModel(0.9 * np.eye(len(gain)), 0.1 * np.array(gain), np.eye(len(gain)), 1.0)


@pytest.mark.parametrize(("kp", "ki"), [(0.5, 0.001), (1.0, 0.5), (4.0, 2.0)])
def test_the_load_error_is_that_of_a_plain_simulation(kp, ki):
    y = integral = total = 0.0
    for _ in range(30_000):
        integral, total = integral - ki * y, total + abs(y)
        y = 0.9 * y + 0.1 * (integral - kp * y + 1)
    found = load_errors(lags([[1.0]]), [0], [0], Gains.of(cj.PI(kp, ki)))
    np.testing.assert_allclose(found, total, rtol=2e-3)
    assert np.isinf(load_errors(lags([[-1.0]]), [0], [0], Gains.of(cj.PI(kp, ki))))


def test_pairing_follows_the_relative_gains_in_any_units():
    gain = np.array(WOOD_BERRY[0])[::-1] * [[1e3], [1e-2]] * [1e-3, 50]
    best = ranked_pairings(lags(gain), (0, 1))[0]
    assert best.measurements == (1, 0)
    np.testing.assert_allclose(best.relative_gains, 2.01, atol=0.005)  # the published value
    assert is_controllable(lags(gain), (0, 1))
    assert not is_controllable(lags([[1.0, 2.0], [2.0, 4.0]]), (0, 1))


def test_a_zero_at_rest_cannot_be_held():
    assert not is_controllable(cj.LinearModel(np.diag([0.5, 0]), [0.5, 1], [1, -1], 1.0), (0,))


@pytest.mark.parametrize(("gain", "lag"), [(2.0, 10.0), (-1e-4, np.inf), (1.0, -20.0)])
def test_the_start_is_stable_and_uses_the_whole_bound(gain, lag):
    scenario = table(gain, lag)
    pi = first_pi(scenario, objective=ANY_COST).controller
    assert 1.58 < peak(scenario, pi) <= 1.6
    assert 2 < pi.integral_time < 20
    assert 0 < pi.kaw * scenario.sample_time <= 1


def test_noise_holds_the_gain_down():
    scenario, limits = table(2.0, 10.0, measurement_cov=0.01), {"u_min": -1, "u_max": 1}
    start = first_pi(scenario, objective=ANY_COST, **limits)
    assert 0.1 * start.bounds["kp"][1] == pytest.approx(0.02 * 2, rel=0.2)
    assert any("noise" in note for note in start.notes)


def test_what_cannot_be_done_is_named():
    with pytest.raises(ValueError, match="2 inputs but only 1 measurements"):
        first_pi(table([[1.0, 2.0]], 10.0))
    with pytest.raises(ValueError, match="above 1"):
        first_pi(table(2.0, 10.0), max_sensitivity=1)


@pytest.mark.slow
def test_an_unstable_plant_with_a_long_delay_comes_near_or_is_refused():
    scenario = table(1.0, -3.0)
    start = first_pi(scenario, objective=ANY_COST)
    least = min(peak(scenario, cj.PI(-kp)) for kp in np.linspace(1.2, 2, 17))
    assert 1.6 < least < peak(scenario, start.controller) < 1.08 * least
    assert any("within the bound" in note for note in start.notes)
    with pytest.raises(ValueError, match="no PI was found that is stable"):
        first_pi(table(1.0, -0.8), objective=ANY_COST)


@pytest.mark.slow
def test_each_of_several_loops_keeps_the_bound_alone():
    scenario = table(*WOOD_BERRY, setpoint=[1, 0])
    pi = first_pi(scenario, objective=ANY_COST).controller
    for closed in ([1, 1], [1, 0], [0, 1]):
        assert peak(scenario, cj.PI(pi.kp * closed, pi.ki * closed)) <= 1.601


@pytest.mark.slow
def test_the_cost_ignores_units_and_spare_sensors():
    costs = []
    for unit, spare in ((1.0, 3.0), (1e3, 50.0)):
        scenario = table([[spare], [0.02 * unit**2]], [[2.0], [9.0]], setpoint=[0, unit])
        start = first_pi(scenario)
        assert start.controller.pairing == (1,)
        slower = start.controller.replace(kp=start.controller.kp / 2)
        costs.append(start.problem.figures.objectives[0](cj.simulate(scenario, slower, 0)))
        # A given controller is kept, and its gains do not change the cost.
        given = first_pi(scenario, controller=slower)
        assert given.controller is slower
        np.testing.assert_allclose(
            given.problem.figures.objectives[0].move_weight,
            start.problem.figures.objectives[0].move_weight,
            1e-3,
        )
    np.testing.assert_allclose(*costs, rtol=0.01)
