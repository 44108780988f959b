import cvxpy as cp
import jax
import numpy as np
import pytest

import cstr_jax as cj
from benchmarks.condensed import feedback_form
from benchmarks.problems import first_moves
from cstr_jax.paper import setup
from tests.support import PI, lag, lag_mpc, paper_pi


def clarabel_move(mpc, state):
    """The paper's own problem, in Q, R, S and P. Its variables are in K and mL/s."""
    (A, B, _, Cz), cost, model = feedback_form(mpc), mpc.matched_cost(), mpc.model
    units = np.array([[0.105], [1e-3], [1e-3]])
    both = cp.multiply(units, cp.Variable((3, mpc.horizon + 1)))
    x, u, slack = both[:2], both[2:], cp.Variable(mpc.horizon, nonneg=True)
    stage = np.linalg.cholesky(np.block([[cost.Q, cost.S.T], [cost.S, cost.R]])).T
    total = cp.sum_squares(stage @ both[:, :-1]) + cp.quad_form(x[:, -1], cost.P)
    rules = [
        x[:, 0] == state,
        x[:, 1:] == A @ x[:, :-1] + B @ u[:, :-1],
        1e3 * (model.u + u) >= 0,
        1e3 * (model.u + u) <= 1e3 * setup.MOST_FLOW,
        model.z + (Cz @ x[:, 1:])[0] + slack >= mpc.z_min,
    ]
    problem = cp.Problem(cp.Minimize(total + 1e6 * (cp.sum_squares(slack) + cp.sum(slack))), rules)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-13, tol_feas=1e-12)
    return model.u + u.value[0, 0], slack.value.max()


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_moves_agree_with_clarabel_on_the_papers_form_from_cold_and_hot_starts(x64):
    kelvin = np.array([-58.8, -20, -6, -3, -1, -0.2, 0.5, 2, 5, 10.7, 20])
    states = np.array([(0.105 * k, integral) for k in kelvin for integral in (-2e-3, 3e-3)])
    mpc = setup.mpc(paper_pi("Φ2"))
    wanted, slacks = zip(*(clarabel_move(mpc, state) for state in states), strict=True)
    assert max(slacks) > 10 and min(slacks) < 1e-6
    moves, ok = first_moves(mpc, states)
    assert ok.all()
    np.testing.assert_allclose(moves, wanted, rtol=0, atol=1e-6 * setup.MOST_FLOW)


def test_on_the_noisy_reactor_it_is_the_pi_while_no_limit_is_in_reach(x64):
    pi = paper_pi("Φ2")
    runs = [cj.simulate(setup.scenario(), each, 0) for each in (pi, setup.mpc(pi, z_min=300))]
    assert runs[1].ok and np.ptp(runs[0].u) > 0.1 * setup.MOST_FLOW
    np.testing.assert_allclose(runs[1].u, runs[0].u, rtol=0, atol=1e-9 * setup.MOST_FLOW)


def stepped(plant, target, steps=120, **options):
    setpoint = np.where(np.arange(steps + 1)[:, None] < 5, 0.0, target)
    return cj.Scenario(plant, plant.x_nominal, setpoint, 1, steps, 4, **options)


def model_of(plant):
    return cj.linearize(plant, plant.x_nominal, plant.u_nominal, 1)


LOOPS = {
    "PID on an integrator with dead time": (
        {"gain": 0.2, "lag": np.inf, "delay": 1.5},
        cj.PID(1.0, 0.1, 0.5, filter_time=1.0, kaw=0.3, u_min=-9, u_max=9, rate_max=9),
    ),
    "unstable": (
        {"gain": -1.0, "lag": -8.0, "delay": 0.5},
        cj.PI(3.0, 0.3, 0.3, u_min=-9, u_max=9),
    ),
    "two inputs and one output": (
        {"gain": [[1.0, 2.0]], "lag": [[4.0, 9.0]], "delay": [[0, 2]]},
        cj.PI([[0.5], [0.4]], [[0.2], [0.1]], 0.3, u_min=-9, u_max=9),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(("table", "law"), LOOPS.values(), ids=LOOPS)
def test_it_is_the_law_until_a_limit_matters_and_then_holds_it_on_a_wrong_model(x64, table, law):
    plant = cj.plants.gain_lag_delay(**table, input_noise=1e-3, measurement_cov=1e-6)
    wrong = cj.plants.gain_lag_delay(**table | {"gain": 1.2 * np.array(table["gain"])})
    scenario = stepped(plant, 1.0, disturbance={"u": 0.2 * (np.arange(121) > 40)})
    mpc = cj.matched_mpc(model_of(wrong), law, 10, z_max=50)
    by_law, free = (cj.simulate(scenario, each, 0) for each in (law, mpc))
    np.testing.assert_allclose(free.u, by_law.u, rtol=0, atol=1e-9 * 18)
    np.testing.assert_allclose(free.z[-20:], 1, atol=0.01)
    held = cj.simulate(scenario, mpc.replace(z_max=0.8), 0)
    assert held.ok
    np.testing.assert_allclose(held.z[-20:].mean(), 0.8, atol=0.01)


@pytest.mark.slow
def test_a_state_feedback_gain_is_applied_as_it_is():
    model = cj.LinearModel([[1, 0.5], [0, 1]], [0.1, 0.5], np.eye(2), 0.5)
    mpc = cj.matched_mpc(model, [[0.8, 1.2]], 5, u_min=-1, u_max=1)
    state = mpc.init([0, 0], 0, 0.5)
    assert mpc.step(state, [0.3, -0.1], 0).u == pytest.approx(-0.12, abs=1e-6)
    assert mpc.step(state, [9, 0], 0).u == -1


@pytest.mark.slow
def test_signals_in_units_a_million_apart_give_the_same_closed_loop():
    def outputs(u_unit, y_unit, **options):
        gain = np.array([[2.0, 0.5], [0.4, 1.5]]) * y_unit[:, None] / u_unit
        plant = cj.plants.gain_lag_delay(gain, [[4, 6], [5, 3]], measurement_cov=1e-8 * y_unit**2)
        ratio = u_unit / y_unit
        pi = cj.PI(0.6 * ratio, 0.4 * ratio, 0.5, u_min=-2 * u_unit, u_max=2 * u_unit)
        mpc = cj.matched_mpc(model_of(plant), pi, 8, z_max=[1.02, 0.9] * y_unit, **options)
        run = cj.simulate(stepped(plant, y_unit, 60), mpc, 0)
        z = np.asarray(run.z) / y_unit
        assert run.ok and (z.max(axis=0) < [1.03, 0.91]).all()
        return z

    u_unit, y_unit = np.array([1e-3, 1e3]), np.array([1e6, 1.0])
    plain = outputs(np.ones(2), np.ones(2), Gamma=np.ones(2))
    np.testing.assert_allclose(outputs(u_unit, y_unit, Gamma=u_unit**-2), plain, atol=1e-3)
    # The SDP's Gamma depends on the units, and with it how the free loop shares the sacrifice.
    np.testing.assert_allclose(outputs(u_unit, y_unit)[-1], [1, 0.9], atol=0.05)


@pytest.mark.parametrize(
    ("start", "limits", "end"),
    [
        (0, {"z_max": np.inf}, 1.0),
        (3, {"z_max": 1.05}, 1.0),
        (0, {"z_max": 0.7}, 0.7),
        (0, {"u_min": 0.6}, 1.2),
        (0, {"u_min": 0.25, "u_max": 0.25}, 0.5),
        (0, {"u_min": None, "u_max": None}, 1.0),
    ],
)
def test_awkward_limits_lead_to_the_right_steady_state(start, limits, end):
    run = cj.simulate(lag(x0=start, sigma=0, measurement_cov=0), lag_mpc(**limits), 0)
    assert run.ok and run.z[-1, 0] == pytest.approx(end, abs=0.02)


@pytest.mark.slow
def test_equal_output_limits_pin_the_output_and_absent_ones_leave_the_pi():
    pinned = lag_mpc(z_min=0.5, z_max=0.5)
    state = pinned.init(0.4, 1, 0.5)
    following = pinned.model.A * 0.4 + pinned.model.B * pinned.step(state, 0.4, 1).u
    assert following.item() == pytest.approx(0.5, abs=1e-4)
    free = lag_mpc(PI.replace(u_min=None, u_max=None), z_max=None)
    assert free.step(free.init(0, 9, 0.5), 0, 9).u == pytest.approx(9 * (1 + 0.5 * 0.3))


@pytest.mark.slow
def test_failed_solves_are_counted_in_the_run():
    run = cj.simulate(lag(), lag_mpc(z_max=0.7, max_iterations=0), 0)
    assert not run.ok and 0 < run.failed_steps <= 41
    np.testing.assert_allclose(run.u, cj.simulate(lag(), PI, 0).u, atol=1e-5)


def test_another_sample_time_is_refused_or_flagged_inside_a_trace():
    mpc = lag_mpc()
    with pytest.raises(ValueError, match="sample time 0.5 but is used at sample_time=1"):
        cj.simulate(lag(sample_time=1), mpc, 0)
    assert not jax.jit(lambda step: mpc.init(0, 0, step).law.usable)(1.0)


def test_new_gains_are_matched_again():
    changed, fresh = lag_mpc().replace(kp=2.0), lag_mpc(PI.replace(kp=2.0))
    assert changed.Gamma == fresh.Gamma != lag_mpc().Gamma


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"z_min": 2, "z_max": 1}, "z_min must not exceed z_max"),
        ({"z_max": [1, 2]}, r"z_max must be a scalar or have shape \(1,\)"),
        ({"horizon": 0}, "horizon must be at least 1"),
        ({"solver": "qpx"}, "did you mean 'qpax'"),
        ({"slack_linear": -1}, "slack_linear must be zero or more"),
        ({"Gamma": 0}, "Gamma must be positive definite"),
        ({"slack_linear": 0, "slack_quadratic": 0}, "no effect"),
        ({"umax": 1}, "did you mean 'u_max'"),
    ],
)
def test_bad_settings_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        lag_mpc(**options)
