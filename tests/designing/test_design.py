import dataclasses
import json

import clarabel
import jax
import numpy as np
import pytest

import cstr_jax as cj
from tests.support import COST, DATA, PI, lag

OPTIONS = {"z_max": 1.1, "back_off": 0.1, "runs": 256, "horizon": 6}


@pytest.fixture(scope="module")
def design():
    return cj.design(lag(), PI, COST, tuning={"runs": 256, "fresh_runs": 256}, **OPTIONS)


def moves(mpc):
    state, applied = mpc.init(0.0, 1.0, 0.5), []
    for y in (0.0, 0.5, 0.9, 1.2, 1.0):
        u, state, _ = mpc.step(state, y, 1.0)
        applied.append(float(u[0]))
    return applied


def test_one_call_tunes_matches_and_compares(design):
    comparison, shares = design.comparison, design.comparison.out_of_range
    assert design.mpc.controller.kp == design.pi.kp != PI.kp and design.mpc.z_max == 1.0
    assert shares.mpc.mean < shares.pi.mean / 5 and shares.difference.interval[1] < 0
    alone = cj.monte_carlo(lag(), design.pi, COST, 9, 256)
    assert abs(comparison.cost.pi.mean - alone.mean) < 6 * alone.stderr
    assert "Time out of range" in repr(design) and "<table>" in design._repr_html_()


@pytest.mark.slow
def test_thin_margins_are_reported():
    with pytest.warns(UserWarning, match="thin stability margins.*max_sensitivity"):
        cj.design(lag(), PI.replace(kp=6), COST, tuning={"tune": ()}, **(OPTIONS | {"z_max": 9}))


def test_the_start_and_the_sensitivity_are_shown_beside_the_result(design):
    assert design.comparison.cost.start.mean > design.comparison.cost.pi.mean
    widths = {line.get_label(): line.get_linewidth() for line in design.plot()[0].lines}
    assert widths["PI"] > 2 * widths["MPC"] and "Start" in widths
    peak = design.margins.peak_sensitivity[0]
    assert design.sensitivity.plot().lines[0].get_ydata().max() == pytest.approx(peak, rel=1e-3)


def test_a_limit_that_no_run_breaks_gets_an_upper_bound():
    result = cj.design(lag(), PI, COST, tuning={"tune": ()}, **(OPTIONS | {"z_max": 9}))
    assert result.comparison.out_of_range.mpc.interval == (0, 3 / 256)
    assert "under 1.2" in repr(result) and "0 ± 0" not in repr(result)


@pytest.mark.slow
def test_margins_are_those_of_the_worst_setpoint():
    scenario = lag(growth=-0.5, setpoint=np.where(np.arange(41) < 20, 0.0, 1.4))
    with pytest.warns(UserWarning, match="margins at setpoint 0:"):
        result = cj.design(scenario, cj.PI(0.2, 1.2), COST, tuning={"tune": ()}, runs=8)
    at_zero = cj.stability_margins(cj.linearize(scenario.plant, 0, 0, 0.5), result.pi)
    assert result.margins.peak_sensitivity == pytest.approx(at_zero.peak_sensitivity)


@pytest.mark.slow
def test_the_plant_and_its_limits_are_enough(capsys, tmp_path):
    with pytest.warns(UserWarning, match="The back-off puts the setpoint out of reach"):
        result = cj.design(
            lag(), key=1, u_min=-3, u_max=3, z_max=1.15, at_most=0.01, runs=256, horizon=6
        )
    assert "Tuning starts at gain" in capsys.readouterr().out
    assert result.pi.u_max == 3 and result.margins.peak_sensitivity[0] <= 1.6
    assert result.comparison.out_of_range.mpc.mean <= 0.01
    result.save(tmp_path / "design.json")
    assert repr(cj.load_design(tmp_path / "design.json")) == repr(result)


def test_a_start_with_the_wrong_sign_ends_at_the_same_gains(design):
    tuning = {"runs": 256, "fresh_runs": 256}
    mended = cj.design(lag(), PI.replace(kp=-0.5, ki=-0.1), COST, tuning=tuning, **OPTIONS)
    np.testing.assert_allclose(mended.pi.ki, design.pi.ki, rtol=0.05)


def test_an_output_that_is_not_the_measurement_is_not_tracked_in_silence():
    scenario = lag().replace(plant=lag().plant.replace(output=lambda t, x, p: 2 * x))
    with pytest.raises(UserWarning, match='signal="y"'):
        cj.design(scenario, PI, COST, **OPTIONS)


def test_a_design_with_jax_arrays_saves(design, tmp_path):
    dataclasses.replace(design, pi=jax.device_put(design.pi)).save(tmp_path / "design.json")
    assert cj.load_design(tmp_path / "design.json").pi.kp == np.float32(design.pi.kp)


def test_a_loaded_design_is_whole_and_solves_no_sdp(design, tmp_path, monkeypatch):
    design.save(tmp_path / "design.json")
    monkeypatch.setattr(clarabel, "DefaultSolver", None)
    loaded = cj.load_design(tmp_path / "design.json")
    assert moves(loaded.mpc) == moves(design.mpc) and repr(loaded) == repr(design)
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == (tmp_path / "design.json").read_bytes()


def test_a_stored_design_of_format_1_gives_the_moves_it_gave():
    loaded = cj.load_design(DATA / "design-format-1.json")
    wanted = json.loads((DATA / "design-format-1-moves.json").read_text())
    np.testing.assert_allclose(moves(loaded.mpc), wanted, atol=1e-5)
    assert loaded.tuning.costs.shape == (8,) and len(loaded.plot()) == 2


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda text: text[:-50], "damaged"),
        (lambda text: text.replace('"format": 1', '"format": 99'), "has format 99"),
        (lambda text: text.replace('"type": "PI"', '"type": "Popen"'), "damaged"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(tmp_path, edit, words):
    (tmp_path / "design.json").write_text(edit((DATA / "design-format-1.json").read_text()))
    with pytest.raises(ValueError, match=words):
        cj.load_design(tmp_path / "design.json")


@pytest.mark.slow
def test_the_tuners_are_judged_on_the_same_fresh_noise():
    grid = {"kp": np.linspace(0.2, 3, 15), "ki": np.linspace(0.05, 1, 20)}
    compared = cj.compare_tuners(lag(), PI.replace(ki=0.9), COST, 0, grid, 512, fresh_runs=2000)
    swept, gradient = compared.in_turn, compared.gradient
    assert (swept.simulated, compared.joint.simulated) == (35 * 512, 225 * 512)
    assert swept.excess.mean == pytest.approx(swept.cost.mean - gradient.cost.mean, abs=1e-5)
    assert swept.excess.interval[0] > 0 and swept.excess.stderr < swept.cost.stderr
    assert len(compared.plot()) == 2 and "Joint grid" in repr(compared)
