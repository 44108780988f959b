"""`design` gives an MPC that is no worse than its PI, or says that it is."""

import re
import warnings

import jax
import numpy as np
import pytest

import cstr_jax as cj
from benchmarks import census
from cstr_jax.designing.mpc_choice.saturation import does_better
from cstr_jax.designing.mpc_choice.trials import Outcome
from cstr_jax.simulation.statistics import estimate
from tests.support import COST, PI, lag

AS_GIVEN = {"tuning": {"tune": ()}, "runs": 256, "horizon": 6}


def outcome(cost, *shares):
    shares = np.resize(shares, 200)
    return Outcome(cost, estimate(shares), shares)


@pytest.mark.parametrize(
    ("better", "worse"),
    [
        (outcome(5, 0.09), outcome(1, 0.11)),  # only one is as good as the PI
        (outcome(5, 0.1), outcome(1, 0.0, 0.199)),  # the other only by chance
        (outcome(5, 0.02), outcome(1, 0.05)),  # only one does enough
        (outcome(1, 0.02), outcome(2, 0.0)),  # both do enough
        (outcome(1, 0.08), outcome(2, 0.07)),  # neither does, by about as much
        (outcome(5, 0.5), Outcome(np.inf, estimate(np.full(2, np.inf)))),
    ],
)
def test_limits_come_before_cost_until_they_are_kept(better, worse):
    pi = outcome(1, 0.1)
    assert does_better(better, worse, pi, enough=0.03)
    assert not does_better(worse, better, pi, enough=0.03)


@pytest.mark.slow
def test_the_worst_excess_is_that_of_the_worst_run_in_the_shown_unit(tmp_path):
    plant = lag().plant.replace(y_signals=[cj.Signal("Level", "mm", scale=1000, offset=50)])
    scenario = lag().replace(plant=plant)
    result = cj.design(scenario, PI, COST, z_max=1.1, back_off=0.1, saturation="follow", **AS_GIVEN)
    fresh = jax.random.split(jax.random.key(0))[1]
    peaks = cj.monte_carlo(scenario, PI, lambda run: run.z.max(), fresh, 256).values
    worst = result.comparison.worst_excess
    assert worst.pi == pytest.approx([peaks.max() - 1.1], rel=1e-4) and worst.mpc < worst.pi
    (line,) = (line for line in repr(result).splitlines() if line.startswith("Worst run"))
    assert line.split()[4:7] == ["Level,", "mm", f"{1000 * worst.pi[0]:.3g}"]

    result.save(tmp_path / "design.json")
    loaded = cj.load_design(tmp_path / "design.json")
    assert loaded.mpc.saturation == "follow" and repr(loaded) == repr(result)


@pytest.mark.slow
def test_a_setpoint_out_of_reach_is_reported_with_its_offset():
    options = AS_GIVEN | {"saturation": "follow"}
    quiet = lag(sigma=1e-3, measurement_cov=1e-6)
    with pytest.warns(UserWarning) as said:
        result = cj.design(quiet, PI, COST, z_max=1.1, back_off=0.3, **options)
    dearer, out_of_reach = (str(each.message) for each in said)
    assert dearer.startswith("The MPC costs more than the PI") and result.diagnosis
    assert re.match("The back-off puts the setpoint out of reach.*at least 0.2", out_of_reach)
    assert result.comparison.bands[0][1].z[1, -10:].mean() == pytest.approx(0.8, abs=0.01)
    beyond = cj.design(quiet, PI, COST, z_max=0.9, back_off=0.2, **options)
    assert beyond.choices[-1].startswith("z_max puts the setpoint out of reach")
    within = cj.design(quiet, PI, COST, z_max=1.2, back_off=0.05, **options)
    assert not any("out of reach" in sentence for sentence in within.choices)


@pytest.mark.slow
def test_an_mpc_that_would_ride_its_limit_for_longer_than_the_pi_overshoots_backs_off():
    scenario, windup = lag(sigma=0.01, measurement_cov=1e-6, steps=120), PI.replace(ki=1.0, kaw=0)
    options = AS_GIVEN | {"z_max": 1.03, "estimator": "auto"}
    with pytest.warns(UserWarning, match="The MPC is out of range"):
        riding = cj.design(scenario, windup, COST, back_off=0, **options).comparison.out_of_range
    assert riding.difference.interval[0] > 0
    with warnings.catch_warnings(action="ignore"):
        result = cj.design(scenario, windup, COST, **options)
    assert result.comparison.out_of_range.difference.mean < 0
    assert 1 < result.mpc.z_max < 1.03 and "The back-off is" in result.choices[-1]


def spent_on_one_loop(**options):
    """The first input cannot reach its setpoint, and the second could help it at its own cost."""
    plant = cj.plants.gain_lag_delay([[1, 0.8], [0.1, 1]], 8, measurement_cov=1e-6)
    scenario = cj.Scenario(plant, plant.x_nominal, [1.0, 0.0], 1, 80, 2)
    pi = cj.PI(1.5, 0.3, 0.3, u_min=-3, u_max=[0.8, 3])
    cost = cj.TrackingCost([1, 30])
    return cj.design(scenario, pi, cost, **AS_GIVEN | {"horizon": 10} | options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the input's limits cannot hold")
@pytest.mark.parametrize("limits", [{}, {"z_max": [None, 0.12]}])
def test_anticipation_that_harms_is_dropped_or_else_named(limits):
    with pytest.warns(UserWarning, match='costs more than the PI.*saturation="follow"'):
        forced = spent_on_one_loop(saturation="anticipate", **limits)
    cost = forced.comparison.cost
    assert cost.mpc.mean > 1.1 * cost.pi.mean and "Noise" not in " ".join(forced.diagnosis)
    chosen = spent_on_one_loop(**limits)
    assert chosen.mpc.saturation == "follow" and chosen.diagnosis == ()
    assert chosen.comparison.cost.mpc.mean == pytest.approx(cost.pi.mean, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(200, 206))
def test_on_a_random_plant_the_mpc_is_no_worse_than_its_pi(seed):
    verdict = census.judge(census.random_case(seed), runs=256)[1]
    assert not verdict.more_often_out and not verdict.dearer
