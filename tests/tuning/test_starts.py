"""Operating points and designs from an empty tank, a shut valve or a cold reactor."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cstr_jax as cj
from benchmarks.start_plants import FAMILIES, random_case
from benchmarks.starts import outcome
from cstr_jax.tuning.operating_points import model_at, operating_points, survey
from tests.support import first_pi

ANY_COST = cj.TrackingCost()
# At rest, the level is the square of the input.
TANK = cj.Plant(lambda t, x, u, p: (u - jnp.sqrt(jnp.maximum(x, 0))) / 5, measurement_cov=1e-4)
SHUT = cj.PI(1.0, 0.2, u_min=0, u_max=3)
# The feed warms the vessel, and fills it.
BATCH = cj.Plant(
    lambda t, x, u, p: jnp.array([(u[0] * (90 - x[0]) - (x[0] - 20)) / x[1], u[0]]),
    measurement=lambda t, x, p: x[0],
)
COLD = 0.105 * np.array([0.8, 1.2, 273.65])
QUICK = ("dead zone and saturation", "adiabatic reactor", "washed-out fermenter", "four tanks")


def filling(setpoint, **options):
    return cj.Scenario(TANK, 0, setpoint, 1, 9, **options)


@pytest.mark.parametrize("name", QUICK)
def test_the_known_steady_state_is_found(name):
    assert [outcome(random_case(name, seed)) for seed in (1, 2, 4)] == ["found"] * 3


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_the_known_steady_state_is_found_in_every_family(name):
    assert [outcome(random_case(name, seed)) for seed in range(5, 9)] == ["found"] * 4


def test_steady_state_needs_no_good_guess():
    assert cj.steady_state(TANK, u=2, x_guess=0).x == pytest.approx(4)
    assert cj.steady_state(TANK, y=4, x_guess=0, u_guess=0).u == pytest.approx(2)
    rest = cj.steady_state(cj.plants.cstr(), y=332.454339, x_guess=COLD, u_guess=0)
    assert rest.u == pytest.approx(0.0105)


def test_a_setpoint_beyond_the_limits_is_named_with_what_they_hold():
    with pytest.warns(UserWarning, match=r"cannot hold setpoint 16 \(it needs u = 4;.* 0 to 9\)"):
        (point,) = operating_points([filling(16)], SHUT)
    assert point.model.u == pytest.approx(4)
    assert survey([filling(16, disturbance={"u": np.full(10, 1.5)})], SHUT).holds_any


def test_a_later_setpoint_of_a_linear_plant_is_checked_against_the_limits_too():
    scenario = cj.Scenario(cj.plants.gain_lag_delay(2, 5, 1), 0, [1] * 5 + [10] * 5, 1, 9)
    assert survey([scenario], SHUT).beyond_limits == (
        "setpoint 10 (it needs u = 5; they hold from 0 to 6)",
    )


def test_a_root_with_negative_amounts_is_no_steady_state():
    case = random_case("washed-out fermenter", 0)  # the feed makes at most 1.6 of biomass
    points, (gap,), *_ = survey([case.scenario.replace(setpoint=1.8)], case.pi)
    assert not points and gap.endswith("from 0 to 1.6)")


def test_an_idle_setpoint_is_skipped():
    scenario = filling([0] * 3 + [4] * 3 + [0] * 4)
    with pytest.warns(UserWarning, match="setpoint 0 .*a slope is 0 or infinite"):
        assert [point.name for point in operating_points([scenario], SHUT)] == ["setpoint 4"]
    assert model_at(TANK, scenario, 0, SHUT).u == pytest.approx(2)


def test_a_plant_that_never_rests_is_refused_with_that_reason():
    scenario = cj.Scenario(BATCH, [20, 1], 95, 0.1, 20, u0=0)
    for controller in ({"u_min": 0, "u_max": 3}, {"controller": SHUT, "objective": ANY_COST}):
        with pytest.raises(ValueError, match=r"no steady state .*x\[1\] grows without bound"):
            cj.design(scenario, **controller)
    with pytest.raises(ValueError, match=r"x\[1\] grows without bound"):
        cj.steady_state(BATCH, u=1, x_guess=[20, 1])


def test_a_conserved_amount_does_not_make_a_steady_state_degenerate():
    plant = cj.Plant(
        lambda t, x, u, p: (u[0] * x[0] - x[1] ** 2) * jnp.array([-1, 1]),
        measurement=lambda t, x, p: x[1],
    )
    (point,) = operating_points([cj.Scenario(plant, [1, 1], 1.1, 1, 9)], SHUT.replace(u_bias=1))
    assert point.model.u * point.model.x[0] == pytest.approx(1.1**2)


@pytest.mark.slow
def test_the_gains_suit_the_branch_that_the_loop_reaches():
    for seed in (0, 6, 12, 18):  # mid-range is beyond the peak of the yield
        case = random_case("two flows for one yield", seed)
        limits = {"u_min": 0, "u_max": case.pi.u_max}
        pi = first_pi(case.scenario, objective=ANY_COST, **limits).controller
        run = cj.simulate(case.scenario.replace(steps=1000), pi, 0)
        np.testing.assert_allclose(run.u[-1], case.u, rtol=1e-2)


@pytest.mark.slow
def test_a_loop_that_cannot_leave_its_start_gets_a_warning():
    case = random_case("washed-out fermenter", 0)
    limits = {"u_min": 0, "u_max": case.pi.u_max}
    with pytest.warns(UserWarning, match=r"does not move measurements \[0\]"):
        first_pi(case.scenario, **limits)
    first_pi(case.scenario.replace(x0=[0.1, 4]), **limits)


@pytest.mark.slow
def test_every_draw_has_a_point_from_a_cold_start():
    def draw(key, params):
        return params | {"k0": params["k0"] * jax.random.uniform(key, minval=0.8, maxval=1.2)}

    plant = cj.plants.cstr().replace(x_nominal=None, u_nominal=None)
    scenario = cj.Scenario(plant, COLD, 332.454339, 1, 9, draw_params=draw)
    (point,) = operating_points([scenario], cj.PI(-1e-3, -1e-4, u_min=0, u_max=1 / 60))
    flows = point.drawn.u[:, 0] / 0.0105  # in proportion to k0
    assert len(flows) == 200 and 0.799 < flows.min() < 0.82 and 1.18 < flows.max() < 1.201


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("controller", [{"controller": SHUT}, {"u_min": 0, "u_max": 3}])
def test_design_fills_an_empty_tank(controller):
    scenario, tuning = cj.Scenario(TANK, 0, 4, 1, 80), {"runs": 16, "fresh_runs": 32}
    result = cj.design(scenario, **controller, runs=32, tuning=tuning, progress=False)
    assert result.mpc.model.u == pytest.approx(2)
    assert result.margins.peak_sensitivity.max() <= 1.6
    assert cj.simulate(scenario, result.mpc, 0).y_true[-1] == pytest.approx(4, rel=0.02)


@pytest.mark.slow
def test_tuning_from_an_empty_tank_ends_as_from_a_nearly_empty_one():
    options = {"runs": 16, "fresh_runs": 32, "progress": False}
    cost, scenario = cj.TrackingCost(move_weight=0.5), cj.Scenario(TANK, 0, 1, 1, 60)
    empty, nearly = (
        cj.tune_gradient(scenario.replace(x0=x0), SHUT, cost, 0, **options) for x0 in (0, 1e-9)
    )
    assert empty.parameters == pytest.approx(nearly.parameters, rel=0.02)


def test_the_exponential_method_fills_an_empty_tank():
    scenario = cj.Scenario(TANK, 0, 1, 1, 60, integrator="exponential")
    assert cj.simulate(scenario, SHUT, 0).y_true[-1] == pytest.approx(1, rel=0.02)


def test_design_names_a_totaliser_as_the_reason():
    plant = cj.Plant(
        lambda t, x, u, p: jnp.array([u[0] - x[0], x[0]]), measurement=lambda t, x, p: x[0]
    )
    with pytest.raises(ValueError, match=r"x\[1\] grows without bound"):
        cj.design(cj.Scenario(plant, [0, 0], 1, 1, 9), u_min=0, u_max=2)
