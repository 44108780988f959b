import jax
import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax.designing.mpc_choice.choice import choose_mpc
from cstr_jax.designing.mpc_choice.diagnosis import explain
from cstr_jax.designing.mpc_choice.filter_and_back_off import Setting, _least_back_off
from cstr_jax.designing.mpc_choice.reach import Reach
from cstr_jax.designing.mpc_choice.settings import Candidates, MPCRequest, check_settings
from cstr_jax.designing.mpc_choice.trials import Outcome
from cstr_jax.evidence.comparison import compare
from cstr_jax.simulation.statistics import Estimate
from cstr_jax.tuning.problem import Problem

LAG = cj.LinearModel([[0.9]], [[0.1]], [[1.0]], 1.0, measurement_cov=1e-4)
PI = cj.PI(1.0, 0.1, 0.2, u_min=-5, u_max=5)
ONE = np.array([True])


def delayed(samples):
    A = np.eye(samples + 1, k=1)
    A[0, :2] = 0.9, 0.1
    return cj.LinearModel(A, np.eye(samples + 1)[-1], np.eye(samples + 1)[0], 1.0)


def test_the_horizon_is_the_usual_one_where_that_is_enough():
    assert Reach.of(LAG, PI, 200).horizon(ONE) == 20


@pytest.mark.parametrize("delay", [18, 60])
def test_the_horizon_passes_the_dead_time_but_not_by_far(delay):
    reach = Reach.of(delayed(delay), cj.PI(0.1, 0.3 / delay), 400)
    assert reach.first == delay + 1
    assert delay + 8 <= reach.horizon(ONE) <= 2 * delay


def test_the_horizon_passes_an_inverse_response():
    model = cj.LinearModel([[0.95, 0], [0.05, 0.95]], [[0.05], [0]], [[-1.0, 2.0]], 1.0)
    x, wrong_way = np.zeros(2), 0
    for _ in range(200):
        x = model.A @ x + model.B[:, 0]
        wrong_way += (model.C @ x)[0] < 0
    assert wrong_way > 20
    assert Reach.of(model, cj.PI(0.2, 0.008), 400).horizon(ONE) > 1.5 * wrong_way


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.slow
def test_the_inputs_share_a_departure_whatever_their_units(bounded, x64):
    def move(unit):
        B = np.array([[0.1, 0.06], [0.03, 0.1]]) / unit
        model = cj.LinearModel(0.9 * np.eye(2), B, np.eye(2), 1.0)
        limits = {"u_min": -50 * unit, "u_max": 50 * unit} if bounded else {}
        pi = cj.PI(unit, 0.1 * unit, 0.2, **limits)
        gamma = Reach.of(model, pi, 100).gamma
        mpc = cj.matched_mpc(model, pi, 3, z_max=[0.05, np.inf], Gamma=gamma)
        y, setpoint = np.zeros(2), np.ones(2)
        return np.asarray(mpc.step(mpc.init(y, setpoint, 1.0), y, setpoint).u) / unit

    plain = move(np.ones(2))
    assert np.all(np.abs(plain - 1.1) > 0.1)  # both leave the PI's move
    np.testing.assert_allclose(move(np.array([1.0, 1000.0])), plain, rtol=1e-6)


@pytest.mark.parametrize(
    ("limits", "settings", "message"),
    [
        (None, {"back_off": 0.1}, "back_off needs a limit"),
        (None, {"at_most": 0.1}, "at_most needs a limit"),
        ((0, 1), {"back_off": 0.6}, "leaves no room"),
        ((0, 1), {"back_off": -1}, "back_off"),
        ((0, 1), {"at_most": 5}, "for 1% give 0.01"),
        ((0, 1), {"at_most": 0}, "at_most"),
        ((0, 1), {"options": {"horizon": 0}}, "horizon"),
    ],
)
def test_bad_settings_are_named(limits, settings, message):
    with pytest.raises(ValueError, match=message):
        wanted = MPCRequest(limits and cj.TimeOutOfRange(*limits), None, None, {})
        check_settings(LAG, PI, wanted._replace(**settings), 1)


def test_a_faster_filter_is_the_one_that_its_disturbance_cov_gives():
    candidates = Candidates(LAG, PI, cj.TimeOutOfRange(None, 1), np.zeros(1), {"Gamma": 1})
    assert candidates.reads_state
    slow, fast = (candidates.mpc(speed, np.array([0.25])) for speed in (1.0, 10.0))
    by_hand = cj.matched_mpc(LAG, PI, Gamma=1, disturbance_cov=candidates.disturbance_cov(10.0))
    np.testing.assert_allclose(fast.estimator.gain, by_hand.estimator.gain)
    assert fast.estimator.gain[1] > 3 * slow.estimator.gain[1]
    assert fast.z_max == 0.75
    assert fast.z_min is None


@pytest.mark.parametrize("options", [{"disturbance_cov": 1e-3}, {"estimator": "auto"}])
def test_a_filter_that_the_user_set_is_not_searched(options):
    limits = cj.TimeOutOfRange(None, 1)
    assert not Candidates(LAG, PI, limits, np.zeros(1), {"Gamma": 1} | options).filter_is_open


@pytest.mark.parametrize("guess", [0.0, 1.0, 9.0])
@pytest.mark.parametrize("most", [np.inf, 2.0])
def test_the_back_off_is_the_least_that_is_enough_or_the_most_there_is_room_for(guess, most):
    def attempt(room):
        return Setting(1.0, room, Outcome(1 + room[0], Estimate(np.exp(-room[0]), 0.0)))

    def good(outcome):
        return outcome.share.mean <= 0.01

    found = _least_back_off(attempt, good, np.array([0.5]), np.array([most]), np.array([guess]))
    exact = min(np.log(100), most)
    assert exact <= found.room[0] <= 1.01 * exact


def designed(
    load=0.5, x0=0.0, noise=0.02, pi=PI, z_max=0.2, back_off=0.05, at_most=None, **options
):
    """A lag with a load that its model does not know. All of these share their programs."""
    plant = cj.plants.state_space([[-0.1]], [[0.1]], diffusion=[[noise]], measurement_cov=1e-6)
    schedule = {"u": load * (np.arange(81) >= 10)}
    scenario = cj.Scenario(plant, [x0], 0, 1, 80, 2, disturbance=schedule)
    model = cj.linearize(plant, [0], [0], 1)
    limits, (key, fresh) = cj.TimeOutOfRange(None, z_max), jax.random.split(jax.random.key(0))
    problem = Problem.of(scenario, pi, cj.TrackingCost(), None)
    wanted = MPCRequest(limits, back_off, at_most, {"horizon": 4} | options)
    choice = choose_mpc(problem, model, pi, wanted, key, runs=512, progress=False)
    comparison = compare(problem, {"pi": pi, "mpc": choice.mpc}, limits, fresh, 512, False)
    why = explain(problem, model, choice.mpc, wanted, comparison, fresh)
    return choice, comparison.out_of_range, why


@pytest.mark.slow
def test_a_state_that_is_read_gets_a_filter_only_where_a_load_calls_for_it():
    choice, shares, why = designed(load=0.0, noise=1e-3)
    assert (choice.mpc.estimator.process_cov, choice.notes, why) == (None, (), ())
    choice, shares, why = designed(load=1.0, noise=1e-3, back_off=0.01)
    assert "Kalman filter" in choice.notes[0]
    assert shares.mpc.mean < 0.3 * shares.pi.mean
    assert why == ()


@pytest.mark.slow
def test_at_most_holds_on_fresh_noise_with_little_to_spare():
    choice, shares, why = designed(z_max=0.05, back_off=None, at_most=0.02)
    assert 0.012 < shares.mpc.mean <= 0.02
    assert choice.mpc.z_max < 0.05
    assert why == ()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"load": 1.0, "pi": PI.replace(u_min=-0.5), "noise": 1e-3}, "An input is at its limit"),
        ({"load": 0.0, "z_max": 0.0, "back_off": 0.0, "at_most": 1e-3}, "Noise carries"),
        ({"load": 1.0, "noise": 1e-3, "back_off": 0.01, "estimator": "auto"}, "The model"),
        ({"load": 0.0, "x0": 0.5, "noise": 1e-3, "at_most": 1e-3}, "starts outside"),
    ],
)
def test_the_cause_that_was_planted_is_named_first(settings, cause):
    verdict, first, *_ = designed(**settings)[2]
    assert "out of range" in verdict
    assert cause in first
