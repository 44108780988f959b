import itertools

import jax
import numpy as np
import optax
import pytest

import cstr_jax as cj
from benchmarks import robust
from benchmarks.processes import PROCESSES
from cstr_jax.tuning.operating_points import operating_points
from cstr_jax.tuning.problem import Problem
from cstr_jax.tuning.robustness import PeakSensitivity

LAG = PROCESSES["lag dominant"]
SCENARIO = robust.load_step(LAG)
COST = cj.TrackingCost(1, robust.MOVE_WEIGHT)
QUICK = {"runs": 1, "fresh_runs": 1, "progress": False, "max_sensitivity": 1.6}
SWEEP = {"runs": 1, "progress": False, "max_sensitivity": 1.6}


def peak(scenario, controller):
    plant = scenario.plant
    model = cj.linearize(plant, plant.x_nominal, plant.u_nominal, scenario.sample_time)
    return cj.stability_margins(model, controller).peak_sensitivity.max()


def assert_best_within_the_bound(process, start, **options):
    outcome = robust.against_brute_force(process, start, **options)
    assert 0.99 < outcome.ratio < 1.02
    assert outcome.peak <= 1.6
    assert outcome.result.peak_sensitivity == pytest.approx(outcome.peak, abs=1e-3)
    assert outcome.result.converged


def test_an_unstable_start_reaches_the_best_gains_within_the_bound():
    assert_best_within_the_bound(LAG, cj.PI(100, 100))


@pytest.mark.slow
@pytest.mark.parametrize("gains", [(0.01, 1e-4), (8, 1), (-1, -0.1), (1, -0.1), (0, 0)])
def test_any_start_reaches_the_best_gains_within_the_bound(gains):
    assert_best_within_the_bound(LAG, cj.PI(*gains))


@pytest.mark.slow
def test_an_optimizer_keeps_the_bound():
    assert_best_within_the_bound(LAG, cj.PI(1, 0.1), optimizer=optax.adam(0.1))


@pytest.mark.slow
def test_bounds_hold_as_well():
    tuned = cj.tune_gradient(SCENARIO, cj.PI(9, 3), COST, 0, bounds={"kp": (0, 2)}, **QUICK)
    assert tuned.parameters["kp"] == pytest.approx(2)
    assert 1.59 < peak(SCENARIO, tuned.controller) <= 1.6


@pytest.mark.slow
def test_the_most_fragile_scenario_decides():
    stronger = SCENARIO.with_params(B=2 * SCENARIO.plant.params["B"])
    tuned = cj.tune_gradient([stronger, SCENARIO], cj.PI(3, 0.5), COST, 0, **QUICK)
    assert peak(SCENARIO, tuned.controller) < 1.59 < peak(stronger, tuned.controller) <= 1.6


@pytest.mark.slow
def test_a_bound_out_of_reach_says_how_near_it_came():
    with pytest.warns(UserWarning, match=r"not met: the nearest .* input 0 at setpoint 0"):
        tuned = cj.tune_gradient(SCENARIO, cj.PI(9, 3), COST, 0, bounds={"kp": (6, 20)}, **QUICK)
    assert tuned.peak_sensitivity == pytest.approx(peak(SCENARIO, cj.PI(6)), rel=0.01)
    assert not tuned.converged


@pytest.mark.slow
def test_without_a_load_ki_does_not_cross_into_instability():
    scenario = SCENARIO.replace(x0=1, disturbance={"u": np.zeros(LAG.steps + 1)})
    tuned = cj.tune_gradient(scenario, cj.PI(1, 0.1), COST, 0, **QUICK)
    assert 1.59 < peak(scenario, tuned.controller) <= 1.6


@pytest.mark.slow
def test_an_unstable_plant_is_stabilised_first():
    unstable = LAG._replace(tf=1 / (10 * robust.control.tf("s") - 1))
    assert_best_within_the_bound(unstable, cj.PI(0.1, 0.1))


def test_the_grid_simulates_only_what_keeps_the_bound():
    grid = {"kp": np.linspace(1, 7, 7), "ki": [0.2, 0.7, 3.0]}
    swept = cj.tune_grid(SCENARIO, cj.PI(1, 1), COST, 0, grid, **SWEEP)
    model = robust.sampled(LAG)
    gains = np.array(list(itertools.product(*grid.values(), [0])))
    inside = np.array([robust.peak_by_control(LAG, model, each) <= 1.6 for each in gains])
    np.testing.assert_array_equal(swept.runs.ravel(), inside)
    best = gains[inside][robust.costs(LAG, model, gains[inside]).argmin()]
    assert list(swept.parameters.values()) == list(best[:2])
    assert swept.peak_sensitivity == pytest.approx(peak(SCENARIO, swept.controller))


def test_a_grid_outside_the_bound_gives_its_nearest_candidate():
    with pytest.warns(UserWarning, match="not met|edge") as caught:
        swept = cj.tune_in_turn(SCENARIO, cj.PI(1, 0.1), COST, 0, {"kp": [7, 9, 50]}, **SWEEP)
    assert any("not met" in str(each.message) for each in caught)
    assert swept.controller.kp == 7


def test_hopeless_requests_are_refused():
    with pytest.raises(ValueError, match="every candidate of the grid is unstable"):
        cj.tune_grid(SCENARIO, cj.PI(1, 0.1), COST, 0, {"kp": [50, 60]}, **SWEEP)
    with pytest.raises(ValueError, match="make the loop stable at setpoint 0"):
        cj.tune_gradient(SCENARIO, cj.PI(50, 1), COST, 0, "ki", **QUICK)
    with pytest.raises(ValueError, match="max_sensitivity must be above 1"):
        cj.tune_gradient(SCENARIO, cj.PI(1, 1), COST, 0, max_sensitivity=1)


@pytest.mark.slow
def test_a_pid_is_as_good_as_brute_force():
    process = PROCESSES["inverse response"]
    assert_best_within_the_bound(process, cj.PID(1, 1, 0.1, filter_time=process.sample_time))


@pytest.mark.slow
def test_two_loops_beat_a_random_search_and_matrix_gains_beat_them():
    plant = cj.plants.wood_berry()
    scenario = cj.Scenario(
        plant, plant.x_nominal, 0, 2, 100, 2, disturbance={"u": np.ones((101, 2))}
    )
    cost = cj.TrackingCost(1, 1)
    tuned = cj.tune_gradient(scenario, cj.PI([1, 1], [0.1, 0.1]), cost, 0, **QUICK)
    assert peak(scenario, tuned.controller) <= 1.6
    pi, rng = tuned.controller, np.random.default_rng(0)
    quick = PeakSensitivity(operating_points([scenario], pi))
    factors = np.exp(0.2 * rng.normal(size=(200, 2, 2)))
    others = [cj.PI(pi.kp * a, pi.ki * b) for a, b in factors]
    problem = Problem.of(scenario, pi, cost, None)
    inside = [each for each in others if quick(each) <= 1.6]
    assert tuned.cost < 1.02 * problem.measure(inside, jax.random.key(0), range(1)).min()
    full = cj.tune_gradient(scenario, cj.PI(np.diag(pi.kp), np.diag(pi.ki)), cost, 0, **QUICK)
    assert full.cost < 0.9 * tuned.cost
    assert peak(scenario, full.controller) <= 1.6


@pytest.mark.slow
def test_an_mpc_with_a_spare_sensor_keeps_the_bound_and_a_chance_constraint():
    plant = cj.plants.state_space(
        -0.2, 0.4, [[0.5], [1]], Cz=1, diffusion=0.1, dead_time=1, measurement_cov=1e-3
    )
    scenario = cj.Scenario(plant, 0, 0, 1, 60, 2, disturbance={"u": np.full(61, 0.1)})
    pi = cj.PI([2], [0.05], 0.1, pairing=[1])
    mpc = cj.matched_mpc(cj.linearize(plant, 0, 0, 1), pi, horizon=3, z_max=2)
    goal = cj.ChanceConstraint(cj.TrackingCost(1, 10), cj.TimeOutOfRange(z_max=0.3), 0.06)
    options = QUICK | {"runs": 256, "fresh_runs": 2048}
    tuned = cj.tune_gradient(scenario, mpc, goal, 0, **options)
    assert 0.04 < tuned.out_of_range <= 0.06
    assert peak(scenario, tuned.controller.controller) <= 1.6
