import json

import jax
import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax.cli import main
from cstr_jax.study_file.sections import read_study, read_tables
from tests.support import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=["reactor", "quadruple_tank", "wood_berry"])
def example(request, tmp_path_factory):
    path, folder = ROOT / "examples" / f"{request.param}.toml", tmp_path_factory.mktemp("out")
    assert main(["run", str(path), "--out", str(folder)]) == 0
    (scenario,) = read_study(read_tables(path), path)[1]["scenario"]
    results = json.loads((folder / "results.json").read_text())
    return scenario, cj.load_design(folder / "design.json"), results


def test_the_mpc_spends_at_most_a_fifth_of_the_pis_time_beyond_the_limit(example):
    shares, results = example[2]["out_of_range"], example[2]
    assert shares["pi"]["mean"] > 0.02 and shares["mpc"]["mean"] <= shares["pi"]["mean"] / 5
    assert not results["warnings"] and results["tuning"]["converged"]


def test_the_mpc_is_the_pi_with_limits_out_of_reach(example, x64):
    scenario, design, _ = example
    span = design.pi.u_max - design.pi.u_min
    wide = {"u_min": -9 * span, "u_max": 9 * span, "rate_max": 9 * span}
    mpc = design.mpc.replace(z_min=-1e3, z_max=1e3, **wide)
    by_pi, by_mpc = (cj.simulate(scenario, each, 0) for each in (design.pi.replace(**wide), mpc))
    assert by_mpc.ok
    np.testing.assert_allclose(by_mpc.u, by_pi.u, rtol=0, atol=1e-9 * span)


@pytest.mark.parametrize("factor", [0.8, 1.2])
def test_the_mpc_tracks_without_offset_when_the_models_gains_are_off(example, x64, factor):
    scenario, design, _ = example
    mpc, model = design.mpc, design.mpc.model
    # Scaling what the measurements and outputs show scales the gain of every path, delayed or not.
    wrong = model.replace(C=factor * model.C, Cz=factor * model.Cz)
    mpc = cj.matched_mpc(wrong, design.pi, mpc.horizon, mpc.z_min, mpc.z_max, estimator="kalman")
    # Off the model's own operating point, where a wrong gain would not show.
    start = scenario.setpoint[0] if scenario.setpoint.ndim == 2 else model.y - 1
    target = model.y + 0.3 * (start - model.y) * (1 if scenario.setpoint.ndim == 2 else -1)
    held = jax.tree.map(lambda rows: np.full(1001, rows[-1]), scenario.disturbance)
    run = cj.simulate(
        scenario.replace(setpoint=target, steps=1000, disturbance=held), mpc, cj.Noise()
    )
    assert run.ok
    np.testing.assert_allclose(run.y[-1], target, rtol=0, atol=1e-6)


def test_a_baseline_in_a_study_file_is_compared(example):
    _, design, results = example
    assert (design.baseline is not None) == (results["title"] == "Wood-Berry column")
    assert ("baseline" in results["performance"]) == (design.baseline is not None)
