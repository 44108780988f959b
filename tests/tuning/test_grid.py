import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax.paper import setup
from tests.support import COST, PI, lag, lag_mpc

KPS, KIS = [0.3, 1.0, 3.0], [0.02, 0.1, 0.3, 2.0]


def test_each_candidate_of_a_product_costs_what_monte_carlo_says_on_the_same_noise():
    swept = cj.tune_grid(lag(), PI, COST, 0, {"kp": KPS, "ki": KIS}, 300)
    wanted = [
        [cj.monte_carlo(lag(), PI.replace(kp=kp, ki=ki), COST, 0, 300).mean for ki in KIS]
        for kp in KPS
    ]
    np.testing.assert_allclose(swept.costs, wanted, rtol=1e-6)
    i, j = np.unravel_index(np.argmin(wanted), (3, 4))
    assert (swept.controller.kp, swept.controller.ki, swept.simulated) == (KPS[i], KIS[j], 3600)


def test_one_gain_after_another_finds_the_papers_gains():
    grid = {"kp": np.linspace(-2.6e-3, -1.4e-3, 25), "ki": np.linspace(-3.5e-4, -1e-4, 26)}
    found = cj.tune_in_turn(setup.scenario(), setup.pi(0), cj.TrackingCost(), 0, grid, 1024)
    assert found.controller.kp == pytest.approx(-2.0455e-3, rel=0.05)
    assert found.controller.ki == pytest.approx(-2.0909e-4, rel=0.15)


def test_weighted_scenarios_add_their_costs():
    scenarios = [lag(), lag(gain=1, setpoint=-2)]
    swept = cj.tune_grid(scenarios, PI, COST, 0, {"kp": [1.0]}, 300, weights=[2, 0.5])
    means = [cj.monte_carlo(each, PI, COST, 0, 300).mean for each in scenarios]
    assert swept.cost == pytest.approx(np.dot([2, 0.5], means), rel=1e-6)


def test_a_race_picks_as_well_as_the_full_sweep_with_a_tenth_of_the_runs():
    arguments = (lag(), PI, COST, 0, {"kp": np.linspace(0.1, 3, 100)}, 10_000)
    full, raced = cj.tune_grid(*arguments), cj.tune_grid(*arguments, race=True)
    assert raced.cost <= 1.0005 * full.cost and raced.simulated <= full.simulated / 10
    np.testing.assert_allclose(raced.costs, full.costs, rtol=0.03)


@pytest.mark.slow
def test_mpc_candidates_are_matched_to_their_own_gains():
    with pytest.warns(UserWarning, match="1 candidates are not valid.*does not stabilise"):
        swept = cj.tune_grid(lag(), lag_mpc(), COST, 0, {"kp": [-2, 0.7, 3]}, 256)
    fresh = lag_mpc(PI.replace(kp=0.7))
    assert swept.controller.Gamma == fresh.Gamma and swept.costs[0] == np.inf
    assert swept.cost == pytest.approx(cj.monte_carlo(lag(), fresh, COST, 0, 256).mean)


def test_the_edge_of_the_grid_and_an_idle_parameter_are_reported():
    with pytest.warns(UserWarning, match="best kp, 0.2, is on the edge"):
        assert cj.tune_grid(lag(), PI, COST, 0, {"kp": [0.1, 0.2]}, 64).at_edge == ("kp",)
    with pytest.warns(UserWarning, match="kaw has no effect"):
        cj.tune_grid(lag(), PI, COST, 0, {"kaw": [0.1, 0.2]}, 64)


@pytest.mark.parametrize("race", [False, True])
def test_a_candidate_with_failed_runs_never_wins(race):
    risky = lag(growth=1, sigma=0.3, setpoint=0)
    grid = {"kp": [-3, -0.2, 1.0, 1.5, 6]}
    with pytest.warns(UserWarning, match="2 candidates had failed runs"):
        swept = cj.tune_grid(risky, PI, cj.TrackingCost(1, 0.05), 0, grid, 600, race=race)
    assert swept.controller.kp > 0 and np.isinf(swept.costs[:2]).all()
    with pytest.raises(ValueError, match="every candidate.*diverged"):
        cj.tune_grid(risky, PI, COST, 0, {"kp": [-3, -2]}, 600, race=race)


@pytest.mark.parametrize(
    ("grid", "words"),
    [
        ({}, "grid is empty"),
        ({"kp": []}, r"grid\['kp'\] is empty"),
        ({"kp": [1, np.nan]}, "must be finite"),
        ({"Kp": [1]}, "did you mean 'kp'"),
        ({"kp[1]": [1]}, "not an entry of kp"),
        ({"rate_max": [1]}, "give it a starting value"),
        ({"kaw": [-1]}, "kaw must be zero or more"),
        ({"kaw": [5]}, "anti-windup unstable"),
    ],
)
def test_a_bad_grid_is_named(grid, words):
    with pytest.raises(ValueError, match=words):
        cj.tune_grid(lag(), PI, COST, 0, grid, 10)
