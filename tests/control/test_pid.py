import control
import numpy as np
import pytest

import cstr_jax as cj
from tests.support import lag


def moves(controller, ys, setpoint=0.0, sample_time=0.5, u=None):
    state, applied = controller.init(ys[0], setpoint, sample_time, u), []
    for y in ys:
        move = controller.step(state, y, setpoint)
        state = move.state
        applied.append(move.u)
    return np.squeeze(applied)


def test_the_pi_follows_the_papers_equations_through_saturation():
    ys, integral, wanted = 3 * np.sin(np.arange(40) / 4), 0.0, []
    for y in ys:
        integral += 0.5 * 0.4 * -y
        free = 0.2 + 0.7 * -y + integral
        wanted.append(np.clip(free, -1, 2))
        integral += 0.5 * 0.6 * (wanted[-1] - free)
    assert {-1, 2} <= set(wanted)
    np.testing.assert_allclose(moves(cj.PI(0.7, 0.4, 0.6, 0.2, -1, 2), ys), wanted, atol=1e-5)


def test_the_pid_is_its_transfer_function_under_backward_euler():
    ys = np.r_[0, np.random.default_rng(0).normal(size=30)]
    s = control.tf([1, -1], [0.5, 0], dt=0.5)
    law = 0.7 + 0.4 / s + 1.5 * s / (0.8 * s + 1)
    found = moves(cj.PID(0.7, 0.4, 1.5, filter_time=0.8), ys)
    np.testing.assert_allclose(found, control.forced_response(law, None, -ys).outputs, atol=1e-5)


def test_without_integral_action_saturation_leaves_no_bias():
    found = moves(cj.PI(kp=1, ki=0, kaw=1, u_bias=0.3, u_min=-1, u_max=1), [-9, -9, 0])
    np.testing.assert_allclose(found, [1, 1, 0.3])


def test_input_limits_may_exclude_zero_and_the_bias_or_be_equal():
    np.testing.assert_allclose(moves(cj.PI(1, u_min=2, u_max=5), [0, -3, -9]), [2, 3, 5])
    np.testing.assert_allclose(moves(cj.PI(1, u_min=2, u_max=2), [0, -3, -9]), 2)
    np.testing.assert_allclose(moves(cj.PI(1, u_min=-np.inf, u_max=None), [9, -9]), [-9, 9])


def test_the_rate_limit_is_per_time_unit_and_starts_from_the_present_input():
    found = moves(cj.PI(10, rate_min=-4, rate_max=1), [0, -5, -5, 5], u=2)
    np.testing.assert_allclose(found, [2, 2.5, 3, 1])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"kp": np.nan}, "kp must be finite"),
        ({"kp": 1, "ki": np.inf}, "ki must be finite"),
        ({"kp": 1, "kaw": -1}, "kaw must be zero or more"),
        ({"kp": 1, "u_min": 2, "u_max": 1}, "u_min must not exceed u_max"),
        ({"kp": 1, "u_min": np.nan}, "u_min must not be NaN"),
        ({"kp": 1, "u_min": np.inf}, "u_min is inf"),
        ({"kp": 1, "rate_min": 1}, "rate_min <= 0"),
        ({"kp": [1, 2], "ki": [1, 2, 3]}, "same loops"),
        ({"kp": [1, 2], "u_max": [1, 2, 3]}, r"u_max.*\(2,\)"),
        ({"kp": "1"}, "kp must be a number"),
    ],
)
def test_bad_settings_are_named(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        cj.PI(**arguments)


def test_an_unstable_anti_windup_is_refused():
    with pytest.raises(ValueError, match=r"sample_time \* kaw must be below 2"):
        cj.simulate(lag(), cj.PI(1, 1, kaw=4), 0)
