"""How `design` chooses what the MPC predicts with, and what it does with a forecast."""

import json
import shutil

import numpy as np
import pytest

import cstr_jax as cj
from benchmarks.nonlinear_plants import PROBLEMS
from cstr_jax.cli import main
from cstr_jax.control.nonlinear.nonlinear_mpc import NonlinearMPC
from cstr_jax.study_file.sections import read_study, read_tables
from tests.support import PI, ROOT, lag

slow = pytest.mark.slow
QUICK = {"runs": 256, "progress": False}


def designed(name, **options):
    problem = PROBLEMS[name]()
    return cj.design(problem.scenario(), **problem.limits | QUICK | options)


def test_mistakes_are_named_before_any_tuning():
    scenario = lag()
    model = cj.linearize(scenario.plant, 0, 0, scenario.sample_time)
    mistakes = {
        "prediction": {"prediction": "exact"},
        "needs equations": {"prediction": "nonlinear", "model": model},
        "reserve is for": {"prediction": "linear", "reserve": 0.1},
        "below 0.5": {"reserve": 0.7},
        "steps \\+ 1 samples": {"z_max": np.ones((scenario.steps, 1))},
        "Sun": {"preview": ["Sun"]},
        "horizon": {"prediction": "nonlinear", "horizon": 0},
    }
    for message, options in mistakes.items():
        with pytest.raises(ValueError, match=message):
            cj.design(scenario, PI, cj.TrackingCost(), **{"z_max": 2} | options)


@slow
def test_the_linear_mpc_stays_where_it_does_the_job_unless_the_other_is_asked_for(capsys):
    result = designed("conical_tank")
    assert type(result.mpc) is cj.MPC and "one linear model" in capsys.readouterr().out
    asked = designed("conical_tank", prediction="nonlinear", reserve=0.2, substeps=3)
    assert (asked.mpc.reserve, asked.mpc.model.substeps) == (0.2, 3)
    assert asked.comparison.out_of_range.mpc.mean < 0.01 < asked.comparison.out_of_range.pi.mean


@slow
def test_a_wrong_model_is_what_the_mpc_predicts_with():
    result = designed("unstable_cstr", model=PROBLEMS["unstable_cstr"]().plant(k0=0.85))
    assert result.mpc.model.equations.plant.params["k0"] == 0.85
    assert result.comparison.out_of_range.mpc.mean < 0.01
    with pytest.warns(UserWarning, match="out of range"):
        assert type(designed("unstable_cstr", prediction="linear").mpc) is cj.MPC


@slow
def test_a_plant_that_never_rests_gets_the_nonlinear_mpc():
    result = designed("semi_batch")
    assert isinstance(result.mpc, NonlinearMPC) and "no steady state" in " ".join(result.choices)
    assert result.comparison.out_of_range.mpc.mean < 0.01


@slow
def test_a_fitted_plant_with_a_curve_predicts_through_it():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.permutation(np.linspace(5, 95, 16)), 50)
    y = [u[0] ** 2 / 100]
    for heat in np.r_[u[0], u[0], u[:-3]] ** 2 / 100:
        y.append(0.9 * y[-1] + 0.1 * heat)
    data = cj.Recording(np.arange(800.0), u, np.array(y) + 0.1 * rng.normal(size=800))
    scenario = cj.identify(data, curve="input").scenario(70)
    pi = cj.PI(0.5, 0.12, 0.3, u_min=0, u_max=100)
    options = {"z_max": 72, "back_off": 0.5, "tuning": {"tune": ()}, "max_sensitivity": 9}
    result = cj.design(scenario, pi, prediction="nonlinear", **options | QUICK)
    shares = result.comparison.out_of_range
    assert shares.mpc.mean < 0.1 * shares.pi.mean and shares.pi.mean > 0.01


@slow
def test_the_start_up_example_exports_without_its_python_file(tmp_path, capsys):
    for ending in ("toml", "py"):
        shutil.copy(ROOT / "examples" / f"start_up.{ending}", tmp_path)
    assert main(["run", str(tmp_path / "start_up.toml"), "--out", str(tmp_path)]) == 0
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["mpc"]["prediction"] == "nonlinear" and not results["warnings"]
    assert results["worst_excess"]["pi"][0] > 100 and results["out_of_range"]["mpc"]["mean"] < 1e-3
    (tmp_path / "start_up.py").unlink()
    assert main(["export", str(tmp_path / "design.json")]) == 0
    assert "exp(" in (tmp_path / "loop.c").read_text()


@slow
def test_the_heated_room_keeps_its_band_only_with_the_forecast(tmp_path):
    path = ROOT / "examples" / "heated_room.toml"
    assert main(["run", str(path), "--out", str(tmp_path)]) == 0
    result = cj.load_design(tmp_path / "design.json")
    (scenario,) = read_study(read_tables(path), path)[1]["scenario"]
    seeing, blind = (
        cj.monte_carlo(scenario, mpc, result.limits, 7, 256).mean
        for mpc in (result.mpc, result.mpc.replace(preview=None))
    )
    assert seeing <= 0.005 and blind > 0.1
    assert np.ndim(result.limits.z_min) == 2
