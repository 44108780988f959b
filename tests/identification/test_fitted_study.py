"""From a fit to a design and its C: disturbances, awkward shapes, and the fit's warnings."""

import json
import re
import tomllib
from dataclasses import replace

import jax
import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax.cli import main
from cstr_jax.identification.fitted_plant import plant_of
from cstr_jax.identification.verdict import Doubt
from cstr_jax.study_file.from_fit import study_bytes
from cstr_jax.study_file.plants import read_plant
from cstr_jax.study_file.sections import read_study, read_tables
from tests.export import tools
from tests.identification.by_hand import fit_of, independent, model_of
from tests.support import DATA, compilations, first_pi

USUAL = {"lag": 20, "delay": 3, "noise": 0.05, "y_rest": 20}
ROOM = model_of(
    [[0.2, 1], [0.1, -2]],
    disturbances=1,
    lag=[[20, 8], [10, 5]],
    delay=[[3, 2.5], [1, 6.25]],
    u_rest=[30, 5],
    y_rest=[20, 10],
)
ODD_TEXT = 'Außen */ int x; /* ??/ 温度 "\\\n\x1b<b> never settles, ' + "and so on " * 12 + "end."


def study_of(fit):
    return tomllib.loads(study_bytes("", fit).decode())


@pytest.mark.slow
def test_a_disturbance_reaches_each_output_through_its_own_lag_and_dead_time():
    plant, t = plant_of(ROOM, ["Outside"]), np.arange(21.0)
    options = {"u0": 30, "disturbance": {"Outside": 8 + 0 * t}, "integrator": "exponential"}
    run = cj.simulate(cj.Scenario(plant, plant.x_nominal, 0, 1, 20, 1, **options), idle(), 0)
    rise = 1 - np.exp(-np.maximum(t[:, None] - [2.5, 6.25], 0) / [8, 5])
    np.testing.assert_allclose(run.y, [20, 10] + 3 * np.array([1, -2]) * rise, atol=1e-4)


def idle():
    return cj.PI(0.0, u_bias=30.0, pairing=[0])


@pytest.mark.slow
def test_a_disturbances_dead_time_is_drawn():
    ramps = {"integrating": 1, "delay": [[0, 8]], "u_rest": [30, 0]}
    model = model_of([[1, 1]], disturbances=1, **ramps, **independent(delay=[[0, 2]]))
    scenario = fit_of(model).scenario(0, sample_time=1, steps=20, disturbance={"in1": np.ones(21)})
    delays = cj.monte_carlo(scenario, idle(), lambda run: 20 - run.y[-1, 0], 0, 2000).values
    np.testing.assert_allclose([np.mean(delays), np.std(delays)], [8, 2], rtol=0.05)


def test_dead_times_are_replaced_one_kind_at_a_time_and_taken_names_get_a_number():
    plant = plant_of(ROOM, ["gain"])
    assert plant.u_nominal.shape == (1,)
    assert plant.params["gain_2"] == 5
    assert plant.replace(dead_time=4).params["delay"].tolist() == [[4, 2.5], [4, 6.25]]
    changed = plant.replace(disturbance_dead_time={"gain_2": 7})
    assert changed.params["delay"].tolist() == [[3, 7], [1, 7]]


@pytest.mark.parametrize("seed", range(12))
def test_the_scenario_moves_each_disturbance_within_its_record_and_the_inputs_reach(seed):
    random = np.random.default_rng(seed)
    ny, nd, integrating = random.integers(1, 3), random.integers(1, 4), seed % 3 == 0
    gain = np.hstack(
        [np.eye(ny) + 0.2, random.normal(0, 1, (ny, nd)) * 10 ** random.uniform(-1, 1, nd)]
    )
    rest = random.choice([0, 30, 100] if seed % 3 else [30, 60], ny + nd)
    model = model_of(gain, disturbances=nd, integrating=integrating, u_rest=rest, **USUAL)
    scenario = fit_of(model).scenario()
    d = np.array([scenario.disturbance[f"in{j}"] for j in range(ny, ny + nd)])
    assert (d[:, 0] == rest[ny:]).all()
    assert ((d[:, -1] != d[:, 0]) & (d[:, -1] >= 0) & (d[:, -1] <= 100)).all()
    wanted = (scenario.setpoint - 20) * (not integrating) - (d.T - rest[ny:]) @ gain[:, ny:].T
    u = rest[:ny] + np.linalg.solve(gain[:, :ny], wanted.T).T - scenario.disturbance["u"]
    assert ((u > -1e-6) & (u < 100 + 1e-6)).all()


def test_an_integrator_that_rests_at_an_end_of_the_range_gets_a_load_that_can_be_cancelled():
    assert fit_of(model_of(0.01, integrating=1, **USUAL)).scenario().disturbance["u"][-1] < 0


def test_fault_codes_in_an_input_set_neither_its_limits_nor_the_scenario():
    fit = fit_of(ROOM)
    data, false = fit.recordings[0], np.zeros((240, 2), bool)
    false[[50, 90], [0, 1]] = True
    u, d = np.where(false, -9999, data._inputs).T
    names = {"u_names": "in0", "disturbance_names": "in1", "y_names": data.y_names}
    faulty = replace(
        fit,
        recordings=(cj.Recording(data.t, u, data.y, disturbances=d, **names),),
        _estimation=replace(fit._estimation, false_inputs=(false,)),
    )
    assert study_of(faulty) == study_of(fit)


def shape(gain, **given):
    return model_of(gain, **USUAL | given)


# Each model, the signals of its study, and what the user is told of the others.
SHAPES = {
    "more inputs": (shape([[0.2, 1]]), "in0 out0", "holds in1 .* measured.* disturbances="),
    "more outputs": (shape([[1], [2]]), "in0 out0 out1", None),
    "weak output": (shape([[0.1], [2]], **independent(gain=[[0.2], [0]])), "in0 out0 out1", None),
    "idle input": (shape([[0, 1], [0, 2]]), "in1 out0 out1", "no effect of in0"),
    "idle output": (shape([[0, 0], [1, 2]], disturbances=1), "in0 in1 out1", "leaves out out0"),
    "idle disturbance": (shape([[1, 0]], disturbances=1), "in0 in1 out0", None),
    "ramps": (shape([[0.01, 0.01]], disturbances=1, integrating=1), "in0 in1 out0", None),
    "runaway": (shape([[1, 0.01]], disturbances=1, integrating=[0, 1]), "in0 out0", "a ramp"),
    "two integrators": (shape([[0.01], [0.02]], integrating=1), "in0 out0", "out1 integrates"),
    "instant": (shape(3, lag=1e-3, delay=0), "in0 out0", None),
    "open dead time": (shape(1, **independent(delay=450)), "in0 out0", None),
    "open zero": (
        shape(1, lag=15, second_lag=5, zero=16.6, delay=1, **independent(zero=30, lag=1.5)),
        "in0 out0",
        None,
    ),
    "alike inputs": (
        shape([[1, 1], [1, 1.02]], **independent(gain=np.full((2, 2), 0.02))),
        "in0 out0 out1",
        "sign of the effect of in1",
    ),
}


@pytest.mark.parametrize("name", SHAPES)
def test_the_study_has_the_signals_that_can_be_given_loops_and_names_the_others(name):
    model, signals, told = SHAPES[name]
    tables = study_of(fit_of(model))
    plant = tables["plant"]
    assert (
        plant["u_signals"] + plant.get("disturbances", []) + plant["y_signals"] == signals.split()
    )
    assert len(plant.get("warnings", [])) == bool(told)
    assert told is None or re.search(told, plant["warnings"][0])
    assert tables["scenario"]["steps"] < 1000


@pytest.mark.slow
@pytest.mark.parametrize("name", SHAPES)
def test_a_stable_pi_is_found_for_the_study_of_every_shape(name, tmp_path):
    arguments = read_study(study_of(fit_of(SHAPES[name][0])), tmp_path / "study.toml")[1]
    limits = {name: arguments[name] for name in ("u_min", "u_max")}
    start = first_pi(arguments["scenario"], objective=cj.TrackingCost(), **limits)
    assert (start.controller.ki > 0).all()
    assert not any("cannot hold" in note or "No PI" in note for note in start.notes)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (shape([[0, 1]], disturbances=1), "no effect of in0"),
        (shape(0.8, **independent(gain=0.5)), "sign of the effect of in0"),
    ],
)
def test_no_study_is_written_where_no_loop_can_work(model, message):
    with pytest.raises(ValueError, match=message):
        study_of(fit_of(model))


def test_design_names_the_remedy_for_a_spare_input():
    with pytest.raises(ValueError, match="none is left for in1.* disturbances="):
        cj.design(fit_of(shape([[0.2, 1]])).scenario())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"disturbances": ["a", "b"]}, "leaves no input"),
        ({"disturbances": "a"}, "list of texts"),
        ({"disturbances": ["u"]}, "is taken"),
        ({"d": 1}, "give their names"),
        ({"verdict": "fine"}, "doubtful"),
        ({"warnings": [1]}, "list of texts"),
    ],
)
def test_a_mistake_in_the_disturbances_or_the_verdict_is_named(keys, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_plant({"kind": "fitted", "gain": [1, 2], "lag": 5} | keys, tmp_path)


def test_the_commented_warning_of_an_older_study_is_read():
    path = DATA / "study-format-1-fitted.toml"  # written by 0.2.0
    findings = read_study(read_tables(path), path)[1]["scenario"][0].plant._findings
    (warning,) = findings.warnings
    assert findings.verdict == "doubtful"
    assert re.fullmatch("The test is too short: .* to settle. Record for longer.", warning)


def test_other_warnings_compile_nothing():
    good, poor = (fit_of(ROOM, doubts=each).plant for each in ([], [Doubt("Bad.", True)]))
    rest = jax.jit(lambda plant: plant.u_nominal + 1)
    rest(good)
    with compilations() as compiled:
        rest(poor)
    assert not compiled
    assert jax.tree.map(np.copy, poor).replace(time_unit="s")._findings.warnings == ("Bad.",)


@pytest.mark.slow
def test_disturbances_and_warnings_follow_the_model_into_the_report_and_the_c(tmp_path, capsys):
    tools.require("cc")
    model = shape([[0.2, 1, 0]], disturbances=2, delay=[[1, 6, 0]])
    fit = fit_of(model, doubts=[Doubt(ODD_TEXT, True)], names=["Heater", "Außen */", "Idle"])
    text = study_bytes("", fit).replace(b"format = 2", b"format = 2\nruns = 64")
    (tmp_path / "study.toml").write_bytes(text)
    assert main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path), "--no-cache"]) == 0
    assert "model is poor.\n\nWarnings of the fit\n- Außen */" in capsys.readouterr().out
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert report.count("&lt;b&gt; never settles") == 1
    results = json.loads((tmp_path / "results.json").read_bytes())
    assert (results["model_verdict"], len(results["model_warnings"])) == ("poor", 1)
    assert results["mpc"]["measured"] == ["Außen */", "Idle"]

    def check_header(name):
        header = re.sub(r"(\n \*)+", "", (tmp_path / f"{name}.h").read_text("ascii"))
        assert "The fitted model is poor. WARNING: Au" in header
        assert "and so on end." in header
        tools.run(tmp_path, "cc", *tools.STRICT, f"{name}.c", f"{name}_test.c", "-lm", "-o", name)
        tools.run(tmp_path, tmp_path / name)
        return header

    assert main(["export", str(tmp_path / "design.json"), "--pi", "--name", "alone"]) == 0
    check_header("alone")
    with pytest.warns(UserWarning, match="the fitted model is poor: Außen"):
        design = cj.design(fit.scenario(), u_min=0, u_max=100, runs=64, progress=False)
    with pytest.warns(UserWarning, match="the fitted model is poor: Außen"):
        cj.export_c(design, tmp_path)
    assert "measured[1]  Idle" in check_header("loop")
    assert design.model_warnings == (ODD_TEXT,)
