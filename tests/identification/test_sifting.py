"""Faults in the data: each is found, and a real response is not taken for one."""

import numpy as np
import pytest
from scipy.signal import lfilter

from cstr_jax.identification.estimation import estimate
from cstr_jax.identification.estimation.logged_rows import readings_of
from cstr_jax.identification.reading import read_recording
from cstr_jax.identification.recording import Recording

T = np.arange(450.0)
U = np.select([T < 50, T < 200, T < 325], [30.0, 50.0, 30.0], 45.0)
NOISE = np.random.default_rng(0).normal(0, 0.1, T.size)


def lagged(u, lag=20.0, delay=5):
    kept = np.exp(-1 / lag)
    return lfilter([0] * (delay + 1) + [1 - kept], [1, -kept], u - u[0])


Y = 60 + 0.8 * lagged(U)


def fitted(t=T, u=U, y=Y + NOISE, form="first_order", **options):
    return estimate([Recording(t, u, y, u_names="valve", y_names="heat")], form=form, **options)


def assert_true(fit):
    """Gain 0.8, lag 20 and dead time 5."""
    assert fit.model.gain[0, 0] == pytest.approx(0.8, rel=0.02)
    assert fit.model.lag[0, 0] == pytest.approx(20, rel=0.06)
    low, high = np.ravel(fit.intervals["delay"])
    assert low - 0.3 < 5 < high + 0.3 and high - low < 3


def during(first, end, value, signal):
    return np.where((first <= T) & (end > T), value, signal)


@pytest.mark.parametrize("code", [-127, 0, 85, 32767, 4095 + NOISE])
def test_a_fault_code_in_the_output_is_left_out_however_long(code):
    fit = fitted(y=during(120, 160, code, Y + NOISE))
    assert_true(fit)
    assert np.flatnonzero(fit.false_readings[0]).tolist() == list(range(120, 160))


@pytest.mark.parametrize("code", [0, -9999, 255])
def test_a_fault_code_in_the_input_is_bridged(code):
    fit = fitted(u=during(120, 130, code, U))
    assert_true(fit)
    assert np.flatnonzero(fit.false_inputs[0]).tolist() == list(range(120, 130))
    assert any("valve taken as fault codes" in note for note in fit.notes)


def test_an_input_that_really_drops_to_zero_is_believed():
    u = during(120, 130, 0, U)
    fit = fitted(u=u, y=60 + 0.8 * lagged(u) + NOISE)
    assert_true(fit)
    assert not fit.false_inputs[0].any()


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize("fault", ["pegged", "frozen"])
def test_a_sensor_that_stands_still_is_left_out(fault, rounded):
    y = np.round(2 * (Y + NOISE)) / 2 if rounded else Y + NOISE
    fit = fitted(y=np.minimum(y, 71) if fault == "pegged" else during(210, 270, y[209], y))
    assert_true(fit)
    assert fit.false_readings[0][150 if fault == "pegged" else 250]


def test_a_slow_sensor_adds_no_dead_time():
    fit = fitted(y=(Y + NOISE)[np.arange(450) // 7 * 7])
    assert_true(fit)
    assert not fit.false_readings[0].any()


def test_only_the_corners_of_joined_readings_count():
    corners = np.union1d([0, 449], np.random.default_rng(1).choice(450, 60))
    y = np.interp(T, T[corners], (Y + 3 * NOISE)[corners]).round(4)
    assert np.flatnonzero(readings_of(T, y).fresh).tolist() == corners.tolist()
    assert readings_of(T, np.round(Y + NOISE)).fresh.all()


def test_a_gap_that_hides_a_move_breaks_the_record_and_a_quiet_one_does_not():
    for first, end, breaks in ((170, 230, True), (130, 200, False)):
        kept = (first > T) | (end <= T)
        fit = fitted(T[kept], U[kept], (Y + NOISE)[kept])
        assert_true(fit)
        assert any("Gaps" in note for note in fit.notes) == breaks


def test_a_gap_that_hides_the_only_step_is_a_warning():
    u, kept = np.where(T < 100, 30, 50), (T < 80) | (T > 115)
    fit = fitted(T[kept], u[kept], (lagged(u) + NOISE)[kept])
    assert any("during a gap" in doubt.text for doubt in fit.doubts)


def test_a_fast_rise_from_the_first_row_is_no_fault():
    fit = fitted(u=0 * T + 50, y=50 * lagged(1.0 * (T > 0), 2, 0) + NOISE, u_before=0)
    assert fit.model.gain[0, 0] == pytest.approx(1, rel=0.01)
    assert not fit.false_readings[0].any()


def test_the_answer_to_a_lone_pulse_is_no_spike():
    u = during(200, 202, 40, 30.0)
    fit = fitted(u=u, y=lagged(u, 0.5, 1) + NOISE)
    assert fit.model.gain[0, 0] == pytest.approx(1, rel=0.05)


def test_a_brief_inverse_response_is_no_spike():
    y = 2 * lagged(U, 3, 2) - lagged(U, 0.8, 2) + NOISE
    fit = fitted(y=y, form=None)
    assert fit.form[0, 0] == "with_zero" and not fit.false_readings[0].any()
    assert fit.model.zero[0, 0] == pytest.approx(2 * 0.8 - 3, rel=0.1)


def test_a_smooth_upset_is_not_false():
    assert not fitted(y=Y + NOISE + 3 * np.exp(-(((T - 150) / 4) ** 2))).false_readings[0].any()


@pytest.mark.parametrize("rows", [0, 1])
def test_a_response_within_a_row_has_its_gain_and_a_short_dead_time(rows):
    fit = fitted(y=3 * np.r_[U[:rows], U[: 450 - rows]] + NOISE, form=None)
    assert fit.model.gain[0, 0] == pytest.approx(3, rel=0.01)
    assert fit.intervals["delay"][1][0, 0] < 1.2 and fit.rms[0] < 0.11 and not fit.doubts


@pytest.mark.parametrize("from_file", [False, True])
def test_an_input_outside_its_valid_range_may_hide_a_move(from_file, tmp_path):
    u, valid = during(180, 230, -9999, U), {"u": (0, 100)}
    data = Recording(T, u, Y + NOISE, valid=valid)
    if from_file:
        rows = np.c_[T, u, Y + NOISE]
        np.savetxt(tmp_path / "a.csv", rows, "%.4f", ",", header="time,u,y", comments="")
        data = read_recording(tmp_path / "a.csv", u="u", y="y", valid=valid)
    assert_true(estimate([data], form="first_order"))
