import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cstr_jax as cj
from benchmarks import batch_plants
from benchmarks.nonlinear_plants import GAINS, PROBLEMS
from cstr_jax.control.feedback_form import is_stable_loop
from cstr_jax.designing.first_pi.opening import choose_start
from cstr_jax.designing.operation import find_operation
from cstr_jax.designing.request import as_request
from cstr_jax.designing.tuned_pi import tune_pi


def _filling(t, x, u, p):
    return jnp.array([(u[0] * (p["hot"] - x[0]) - p["loss"] * (x[0] - 20)) / x[1], u[0]])


def _first(t, x, p):
    return x[0]


# Hot water holds the temperature of a tank that loses heat. 50 takes a flow of 0.75 for ever.
TANK = cj.Plant(_filling, None, _first, params={"hot": 90.0, "loss": 1.0}, measurement_cov=0.01)
FILLING = cj.Scenario(TANK, [20, 1], 50, 0.1, 60, u0=0)
LIMITS = {"u_min": 0, "u_max": 3}


def stages(scenario, controller=None, **options):
    request = as_request(scenario, controller, progress=False, **options)
    operation = find_operation(request)
    return request, operation, choose_start(request, operation)


def operation_of(scenario, **options):
    return find_operation(as_request(scenario, **LIMITS, **options))


def mean_error(scenario, pi):
    runs = [cj.simulate(scenario, pi, seed) for seed in range(4)]
    return np.mean([np.abs(run.y_true - run.setpoint) for run in runs])


@pytest.mark.slow
def test_the_points_are_the_plant_frozen_on_its_way():
    operation = operation_of(FILLING, measured=["hot"])
    assert not operation.rests and operation.model.measured.names == ("hot",)
    assert len(operation.survey.points) == 5 and not operation.model.offset.any()
    for point in operation.survey.points:
        model, volume = point.model, point.model.x[1]
        assert point.name.startswith("t = ") and point.name.endswith(" on the trajectory")
        assert (model.y[0], model.u[0]) == pytest.approx((50, 0.75), rel=0.05)
        # The temperature's own pole is untouched, and the volume leaks over the run's 6 units.
        rates = np.sort(np.log(np.linalg.eigvals(model.A))) / 0.1
        assert rates[0] == pytest.approx(-(1 + model.u[0]) / volume, rel=1e-3)
        assert rates[1] == pytest.approx(-1 / 6, rel=0.2)


@pytest.mark.slow
def test_a_setpoint_out_of_reach_is_still_refused():
    with pytest.raises(ValueError, match="cannot hold the measurements at their setpoints"):
        operation_of(FILLING.replace(setpoint=95))


def test_a_linear_plant_is_still_refused():
    plant = cj.Plant(lambda t, x, u, p: jnp.array([u[0] - x[0], x[0]]), None, _first)
    with pytest.raises(ValueError, match=r"x\[1\] grows without bound"):
        operation_of(cj.Scenario(plant, [0, 0], 1, 0.1, 60))


@pytest.mark.slow
def test_the_notes_say_what_the_margins_mean_and_name_what_is_not_reached():
    _, operation, start = stages([FILLING, FILLING.replace(setpoint=95)], **LIMITS)
    assert "a guide, not proof of stability" in start.notes[0]
    assert "The input's limits cannot hold scenario 2, setpoint 95 from t = 0." in start.notes
    assert operation.sensitivity.worst(start.controller).margins.at.startswith("scenario 1, t = ")


@pytest.mark.slow
@pytest.mark.parametrize("kp", [0.05, -0.05])
def test_a_given_controller_is_judged_at_the_same_points_however_poor(kp):
    _, operation, start = stages(FILLING, cj.PI(kp, kp, **LIMITS))
    names = [[point.name for point in o.survey.points] for o in (operation, operation_of(FILLING))]
    assert not operation.rests and names[0] == names[1] and "guide" in start.notes[0]
    assert np.isfinite(operation.sensitivity(start.controller)) == (kp > 0)


@pytest.mark.slow
def test_the_model_may_be_another_plant():
    own, wrong = operation_of(FILLING), TANK.replace(params={"hot": 80.0, "loss": 1.0})
    ratio = operation_of(FILLING, model=wrong).model.B[0] / own.model.B[0]
    assert ratio == pytest.approx(30 / 40, rel=0.02)

    def with_valve(t, x, u, p):
        return jnp.append(_filling(t, x, x[2:], p), (u[0] - x[2]) / 0.1)

    larger = operation_of(FILLING, model=TANK.replace(drift=with_valve, x_nominal=[20, 1, 0]))
    assert not larger.rests and larger.model.x.size == 3
    assert larger.model.y == pytest.approx(50, abs=1.5)
    simpler = TANK.replace(drift=lambda t, x, u, p: 40 * u - (x - 20), x_nominal=[20])
    assert operation_of(FILLING, model=simpler).rests
    given = operation_of(FILLING, model=own.model)
    assert given.rests and given.model is own.model and given.trajectory


@pytest.mark.slow
def test_the_clock_schedules_and_loads_are_those_of_the_moment():
    plant = TANK.replace(
        drift=lambda t, x, u, p: _filling(t, x, u, p | {"loss": p["loss"] + t / 6}),
        diffusion=lambda t, x, u, p: jnp.array([[0.1], [0.0]]),
    )
    schedules = {"hot": np.full(61, 110.0), "u": np.full(61, 0.2)}
    scenario = FILLING.replace(plant=plant, disturbance=schedules, integrator="exponential")
    operation = operation_of(scenario)
    moment, model = operation.trajectory.moments[-1], operation.survey.points[-1].model
    loss = 1 + moment.time / 6
    assert model.u == pytest.approx(loss * 30 / 60, rel=0.05)
    assert np.log(model.A[0, 0]) / 0.1 == pytest.approx(-(loss + model.u[0]) / model.x[1], 1e-3)


@pytest.mark.slow
def test_drawn_parameters_count():
    def draw(key, params):
        return params | {"hot": params["hot"] + 10 * jax.random.normal(key)}

    _, nominal, start = stages(FILLING, **LIMITS)
    drawn = operation_of(FILLING.replace(draw_params=draw))
    assert nominal.sensitivity(start.controller) < drawn.sensitivity(start.controller) < np.inf


@pytest.mark.slow
def test_a_spare_sensor_is_not_steered():
    scenario = FILLING.replace(plant=TANK.replace(measurement=None), setpoint=[50, 0], u0=[0])
    assert stages(scenario, **LIMITS)[2].controller.pairing == (0,)


@pytest.mark.slow
@pytest.mark.parametrize("make", batch_plants.BATCHES)
def test_the_automatic_pi_is_near_the_best_of_a_grid(make):
    assert batch_plants.cost_ratios(make(7))[0] < 1.15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the cost compares")
@pytest.mark.parametrize("name", PROBLEMS)
def test_each_nonlinear_plant_gets_a_pi(name):
    scenario, limits = PROBLEMS[name]().scenario(), PROBLEMS[name]().limits
    request, operation, start = stages(scenario, **limits)
    pi = tune_pi(request, operation, start).pi
    assert operation.rests == (name != "semi_batch")
    assert is_stable_loop(operation.model, start.controller) and operation.sensitivity(pi) <= 1.6
    kp, ki, kaw = GAINS[name]
    listed = pi.replace(kp=kp, ki=ki, kaw=kaw)
    assert mean_error(scenario, pi) < 1.35 * mean_error(scenario, listed)
