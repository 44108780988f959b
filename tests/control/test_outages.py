"""Lost readings: the derivative across them, the safe input, and the way back."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax.control.fixed import fixed_controller
from cstr_jax.study_file.sections import read_controller
from tests.support import COST, PI, compilations, lag, lag_mpc

SAFE = {"u_safe": -1.0, "safe_after": 2.0}
PID = cj.PID(1.0, 0.3, 0.2, filter_time=0.5, kaw=0.5, u_min=-3, u_max=3)
slow = pytest.mark.slow


@jax.jit
def replay(controller, ys, sample_time=0.5, setpoint=1.0, u=0.2):
    def one(state, y):
        u, state, ok = controller.step(state, y, setpoint)
        return state, (u[0], ok)

    return jax.lax.scan(one, controller.init(ys[0], setpoint, sample_time, u), ys)[1]


def with_gap(bad=np.nan, count=24, gap=slice(3, 15)):
    ys = np.linspace(0.5, 0.8, count)
    ys[gap] = bad
    return ys


def feedback(**options):
    return cj.matched_mpc(lag_mpc().model, [[0.5]], 6, u_min=-3, u_max=3, **options)


@pytest.mark.parametrize("lost", [slice(40, 41), slice(30, 90), slice(30, 90, 2)])
@pytest.mark.parametrize("filter_time", [0.0, 1.0])
def test_the_derivative_of_a_ramp_is_its_slope_across_lost_readings(lost, filter_time):
    ys = 20 + 0.05 * np.arange(100)
    ys[lost] = np.nan
    u, ok = replay(cj.PID(0, 0, 20, filter_time=filter_time), ys, 1.0, u=0.0)
    np.testing.assert_array_equal(ok, np.isfinite(ys))
    np.testing.assert_allclose(u[25:], -20 * 0.05, rtol=1e-3)


def test_a_new_derivative_gain_straight_after_a_gap_gives_no_kick():
    pid = cj.PID(0, 0, 20, filter_time=0.0)
    state = pid.init(0.0, 0.0, 1.0)
    for y in [0.0, 0.1, *[np.nan] * 8, 1.0]:
        state = pid.step(state, y, 0.0).state
    assert pid.replace(kd=40).step(state, 1.1, 0.0).u[0] == pytest.approx(-2, abs=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda: PI.replace(**SAFE), id="PI"),
        pytest.param(lambda: fixed_controller(PID.replace(**SAFE)), id="fixed PID"),
        pytest.param(lambda: PI.replace(ki=0, **SAFE), id="P"),
        pytest.param(lambda: lag_mpc(**SAFE), id="MPC", marks=slow),
        pytest.param(lambda: feedback(estimator="kalman").replace(**SAFE), id="K", marks=slow),
    ],
)
def test_the_input_is_held_then_safe_and_control_resumes_from_there(make):
    controller = make()
    u, ok = replay(controller, with_gap())
    np.testing.assert_array_equal(ok, np.isfinite(with_gap()))
    assert u[2] > 0 and list(u[3:15]) == [u[2]] * 3 + [-1] * 9
    assert u[15] == pytest.approx(-1, abs=1e-5) and u[23] > -0.95
    np.testing.assert_array_equal(replay(controller, with_gap(9.9e37)), (u, ok))


def test_a_pi_resumes_as_if_it_were_started_from_the_safe_input():
    u = replay(PI.replace(**SAFE), with_gap())[0]
    fresh = replay(PI.replace(**SAFE), np.resize(with_gap()[15:], 24), u=-1.0)[0]
    np.testing.assert_allclose(u[15:], fresh[:9], atol=1e-6)


def test_without_an_integrator_the_way_back_ends_at_the_law():
    ys = np.r_[0.5, [np.nan] * 9, [0.5] * 80]
    u = replay(fixed_controller(cj.PI(2.0, **SAFE)), ys, u=None)[0]
    np.testing.assert_allclose([u[0], u[9], u[10], u[-1]], [1, -1, -1, 1], atol=1e-5)


def test_a_good_reading_starts_the_count_again():
    ys = with_gap(gap=np.arange(24) % 4 > 0)
    np.testing.assert_array_equal(replay(PI.replace(**SAFE), ys)[0], replay(PI, ys)[0])


def test_the_way_to_the_safe_input_keeps_the_rate_limit():
    u = replay(PI.replace(rate_max=0.5, **SAFE), with_gap())[0]
    np.testing.assert_allclose(u[5:15], np.maximum(u[2] - 0.25 * np.arange(10), -1), atol=1e-6)


@pytest.mark.parametrize(("after", "samples"), [(0, 1), (0.3, 3), (0.31, 4), (0.7, 7), (1.2, 12)])
def test_the_time_is_rounded_up_to_samples_and_compiles_nothing(after, samples):
    replay(PI.replace(**SAFE), with_gap(), 0.1)
    with compilations() as compiled:
        u = replay(PI.replace(u_safe=-2, safe_after=after), with_gap(), 0.1)[0]
    assert not compiled and np.argmax(np.asarray(u) == -2) == 2 + samples


@slow
def test_the_count_is_right_after_more_samples_than_a_float_can_count():
    pi = fixed_controller(PI.replace(u_safe=0, safe_after=2**15))

    def one(carry):
        u, state, _ = pi.step(carry[1], jnp.nan, 1.0)
        return u[0], state, carry[2] + 1

    first = (1.0, pi.init(1.0, 1.0, 2**-10, 1.0), 0)
    assert jax.lax.while_loop(lambda c: (c[0] != 0) & (c[2] < 2**26), one, first)[2] == 2**25


def test_a_running_controller_can_be_given_a_safe_input():
    state = PI.step(PI.init(1.0, 1.0, 0.5, u=0.2), np.nan, 1.0).state
    assert PI.replace(u_safe=0, safe_after=1).step(state, np.nan, 1.0).u == 0


@pytest.mark.parametrize("change", [{"safe_after": 100}, {"u_safe": None, "safe_after": None}])
def test_the_return_has_no_bump_after_a_change_during_the_outage(change):
    pi = PI.replace(u_safe=-1, safe_after=0)
    state = pi.step(pi.init(1.0, 1.0, 0.5, u=0.2), np.nan, 1.0).state
    changed, moves = pi.replace(**change), []
    for y in [np.nan, 0.0, 0.0]:
        u, state, _ = changed.step(state, y, 1.0)
        moves.append(u[0])
    np.testing.assert_allclose(moves, [-1, -1, -1 + 0.5 * pi.ki], atol=1e-6)


@pytest.mark.parametrize("name", SAFE)
def test_a_traced_nan_in_the_safe_settings_holds_the_input(name):
    broken = eqx.tree_at(lambda pi: getattr(pi, name), PI.replace(**SAFE), np.array(np.nan))
    u, ok = replay(broken, with_gap())
    assert not ok.any() and (u[3:15] == u[2]).all() and u[23] > u[15]


def test_a_traced_start_without_a_reading_waits_for_one():
    ys = with_gap(gap=slice(3))
    u, ok = replay(PI.replace(**SAFE), ys)
    np.testing.assert_array_equal(ok, np.isfinite(ys))
    np.testing.assert_allclose(
        u[:4], 0.2 + np.r_[0, 0, 0, (PI.kp + 0.5 * PI.ki) * (1 - ys[3])], 1e-6
    )


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda: fixed_controller(PI), id="PI"),
        pytest.param(lambda: PID.replace(kp=4, filter_time=0.1, **SAFE), id="PID", marks=slow),
        pytest.param(lambda: feedback(estimator="kalman").controller, id="K", marks=slow),
        pytest.param(lambda: fixed_controller(lag_mpc(**SAFE)), id="MPC", marks=slow),
        pytest.param(lambda: lag_mpc(estimator="kalman", **SAFE), id="filter", marks=slow),
    ],
)
def test_bad_samples_leave_the_reverse_derivative_right(make):
    controller, ys = make(), with_gap()
    ys[[0, 4, 5, 18]] = np.nan, np.inf, 9.9e37, -9.9e37

    def total(scale):
        scaled = jax.tree.map(lambda leaf: scale * leaf, finite)
        return replay(eqx.combine(scaled, rest), ys, 0.5 * scale)[0].sum()

    def varies(path, leaf):
        reads_the_state = jax.tree_util.keystr(path) == ".controller.estimator.gain"
        return bool(np.isfinite(leaf).all()) and not reads_the_state

    finite, rest = eqx.partition(controller, jax.tree.map_with_path(varies, controller))
    found = jax.jit(jax.grad(total))(1.0)
    assert found == pytest.approx(float(total(1.002) - total(0.998)) / 0.004, rel=0.01)


@slow
@pytest.mark.parametrize(
    ("estimator", "alone"), [("kalman", True), ("kalman", False), ("auto", False)]
)
def test_an_unstable_models_estimate_recovers_from_a_long_outage(estimator, alone):
    model = cj.LinearModel([[1.5]], [[1.0]], [[1.0]], 0.5, measurement_cov=1e-4)
    mpc = cj.matched_mpc(model, [[1.0]], 4, u_min=-3, u_max=3, estimator=estimator, Gamma=1.0)
    ys = np.r_[0.1, 0.3, [np.nan] * 400, 0.0, 0.0]
    u, ok = replay(mpc.controller if alone else mpc, ys, setpoint=0.0)
    assert ok[-2:].all() and abs(u[-2]) < 1e-3


@slow
def test_a_state_feedbacks_estimate_follows_the_model_through_a_gap():
    law = feedback(estimator="kalman").controller
    model, y, state = lag_mpc().model, 0.0, law.init(0.0, 1.0, 0.5, 0.0)
    for k in range(12):
        u, state, _ = law.step(state, np.nan if 2 <= k < 11 else y, 1.0)
        seen, y = y, model.A[0, 0] * y + model.B[0, 0] * float(u[0])
    assert u[0] == pytest.approx(0.5 + 0.5 * (1 - seen), abs=1e-4)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"u_safe": 0}, "both u_safe and safe_after"),
        ({"safe_after": 1}, "both u_safe and safe_after"),
        ({"u_safe": 4, "safe_after": 1}, "outside the hard limits"),
        ({"u_safe": np.nan, "safe_after": 1}, "u_safe must be finite"),
        ({"u_safe": 0, "safe_after": -1}, "safe_after must be zero or more"),
        ({"u_safe": [0, 0], "safe_after": 1}, r"u_safe must be a scalar or have shape \(1,\)"),
        ({"u_safe": 0, "safe_after": 1e10}, "more than 2,000,000,000 samples"),
    ],
)
def test_bad_settings_are_named(settings, words):
    with pytest.raises(ValueError, match=words):
        PI.replace(**settings).init(0.0, 0.0, 0.5)


@slow
@pytest.mark.parametrize(
    "start",
    [
        {"controller": PI.replace(**SAFE)},
        {"controller": PI, **SAFE},
        {"u_min": -3, "u_max": 3, **SAFE},
    ],
)
def test_a_design_keeps_the_safe_input(start):
    tuning = {"runs": 16, "fresh_runs": 16}
    result = cj.design(lag(), objective=COST, tuning=tuning, runs=16, horizon=6, **start)
    for law in (result.pi, result.mpc.controller):
        assert (law.u_safe, law.safe_after) == (-1, 2) and law.kp != result.start.kp


def test_a_study_file_gives_the_safe_input_with_or_without_gains():
    assert read_controller(dict(SAFE), lag().plant) == SAFE
    law = read_controller({"gain": 2, "derivative_time": 1, **SAFE}, lag().plant)["controller"]
    assert (law.u_safe, law.safe_after) == (-1, 2)


@slow
@pytest.mark.parametrize("pairing", [None, [1, 0]])
def test_strict_promotion_changes_no_move(pairing):
    pid = PID.replace(kp=[1.0, 2.0], rate_max=1, pairing=pairing, **SAFE)
    ys = np.stack([with_gap()] * 2, 1)
    wanted = replay(pid, ys)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        np.testing.assert_array_equal(replay(pid, ys), wanted)


def test_a_masked_reading_is_a_lost_one():
    pi = cj.PI(1.0, 0.1)
    good = pi.step(pi.init(0, 1, 1), 0.5, 1)
    lost = pi.step(good.state, np.ma.masked_array([5], [True]), 1)
    assert not lost.ok and lost.u == good.u
