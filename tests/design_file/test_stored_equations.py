import dataclasses
import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax import cli
from cstr_jax.cli import run_command
from cstr_jax.control.nonlinear.plant_model import PlantEquations, plant_model
from cstr_jax.design_file import schema
from cstr_jax.design_file.stored_equations import start_of, stored_equations
from cstr_jax.design_file.values import Place
from cstr_jax.host.arrays import as_jax
from cstr_jax.identification.fitted_plant import plant_of
from tests.design_file.test_saved import array, loaded_with
from tests.identification.by_hand import model_of
from tests.support import DATA

NONLINEAR = DATA / "design-format-4-nonlinear.json"


def tank():
    """The plant of that file."""

    def drift(t, x, u, p):
        valve = jnp.interp(u[0], jnp.array([0.0, 1, 2, 3]), jnp.array([0.0, 0.8, 2, 2.6]))
        return jnp.stack(
            [x[1] + p["feed"] - p["k"] * jnp.sqrt(jnp.maximum(x[0], 0.01)), valve - x[1]]
        )

    return cj.Plant(
        drift,
        lambda t, x, u, p: jnp.array([[0.0], [0.02]]) * x[1],
        lambda t, x, p: x[:1],
        params={"k": 0.8, "feed": 0.0},
        measurement_cov=1e-4,
        dead_time=0.7,
    )


def with_own_slopes():
    def drift(t, x, u, p):
        return jax.lax.stop_gradient(x) * u + jax.nn.relu(x) * jnp.sin(t)

    return cj.Plant(drift, x_nominal=[1.0], u_nominal=[1.0])


def curved(at):
    slopes = [[0.05, 20, 1, 0.3]]
    curve = (at, [[10.0, 30, 60, 90]], [slopes] if at == "input" else slopes)
    return plant_of(model_of(-0.5, curve=curve, u_rest=20, y_rest=40, lag=6, delay=1.3))


PLANTS = {
    "cstr": (cj.plants.cstr, ["feed_temperature"]),
    "quadruple_tank": (cj.plants.quadruple_tank, []),
    "wood_berry": (cj.plants.wood_berry, ["feed", "u"]),
    "gain_lag_delay": (lambda: cj.plants.gain_lag_delay(2, 5, 1.5, input_noise=0.1), []),
    "discrete": (lambda: cj.plants.state_space([[0.5]], [[2.0]], sample_time=1), []),
    "input curve": (lambda: curved("input"), []),
    "output curve": (lambda: curved("output"), []),
    "own slopes": (with_own_slopes, []),
}


def model_named(name):
    make, measured = PLANTS[name]
    plant = make()
    return plant_model(plant, 1.0, plant.x_nominal, plant.u_nominal, measured, None)[0]


def values_and_slopes(equations, states, points):
    def values(v):
        parts = v[0], v[1 : 1 + states], v[1 + states :]
        return jnp.hstack([equations.rate(*parts), equations.signals(*parts)])

    def everything(v):
        intensity = equations.intensity(v[0], v[1 : 1 + states], v[1 + states :])
        return values(v), jax.jacfwd(values)(v), intensity

    return jax.jit(jax.vmap(everything))(points)


@pytest.mark.parametrize("name", PLANTS)
def test_stored_equations_are_the_plants(name, x64):
    model = model_named(name)
    text = json.dumps(schema._PLANT_MODEL.write(model), allow_nan=False)
    loaded = schema._PLANT_MODEL.read(json.loads(text), Place("model", 4))
    assert loaded.equations == stored_equations(model) and loaded.taps == model.taps
    start = start_of(model)
    draws = np.random.default_rng(1).uniform(-0.9, 0.9, (30, start.size))
    points = start + np.where(start == 0, 30, start) * draws
    found = values_and_slopes(loaded.equations, model.x.size, points)
    wanted = values_and_slopes(as_jax(model.equations), model.x.size, points)
    for one, other in zip(found, wanted, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-12)


def test_stored_equations_have_second_derivatives_in_reverse_mode():
    model = model_named("quadruple_tank")

    def curvature(equations):
        total = lambda x: equations.rate(jnp.zeros(()), x, jnp.asarray(model.u)).sum()  # noqa: E731
        return jax.jit(jax.jacrev(jax.jacfwd(total)))(jnp.asarray(model.x))

    wanted = curvature(as_jax(model.equations))
    np.testing.assert_allclose(curvature(stored_equations(model)), wanted, rtol=1e-4, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("name", ["nonlinear", "preview"])
def test_a_file_of_format_4_gives_the_moves_it_gave(name, wide):
    record = json.loads((DATA / f"design-format-4-{name}-moves.json").read_text())
    with jax.enable_x64(wide):
        mpc, state = cj.load_design(DATA / f"design-format-4-{name}.json").mpc, None
        for sample in record["samples"]:
            signals, told = (sample["y"], sample["setpoint"]), {"measured": sample["measured"]}
            state = state or mpc.init(*signals, mpc.model.sample_time, **told)
            u, state, ok = mpc.step(state, *signals, **told, ahead=sample["ahead"])
            np.testing.assert_allclose(u, sample["mpc"], atol=1e-3)
            assert ok


@pytest.mark.slow
def test_a_loaded_mpc_runs_and_differentiates_as_the_one_that_was_saved(tmp_path):
    pi = cj.PI(1.5, 0.5, 0.5, 1.0, 0, 3)
    mpc = cj.matched_mpc(tank(), pi, 8, sample_time=0.5, x0=[1.0, 0.8], z_max=2.05)
    design = dataclasses.replace(cj.load_design(NONLINEAR), pi=pi, mpc=mpc, tuning=None)
    design.save(tmp_path / "design.json")
    loaded = cj.load_design(tmp_path / "design.json").mpc
    scenario = cj.Scenario(tank(), [1.0, 0.8], 2.0, 0.5, 30, u0=1.0)

    def cost(limit, controller):
        run = cj.simulate(scenario, controller.replace(z_max=limit), jax.random.key(0))
        return jnp.square(run.z - 2).sum(), run.u

    (_, u), slope = jax.value_and_grad(cost, has_aux=True)(2.05, loaded)
    (_, wanted_u), wanted = jax.value_and_grad(cost, has_aux=True)(2.05, mpc)
    np.testing.assert_allclose(u, wanted_u, atol=1e-3)
    assert wanted != 0 and float(slope) == pytest.approx(float(wanted), rel=0.02)


def tap(source, delay):
    return {"type": "Tap", "fields": {"source": source, "delay": delay}}


RATES = "mpc.model.equations.rates"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({f"{RATES}.steps": [["eval", 0]]}, "rates: steps[0] has the unknown operation 'eval'"),
        ({f"{RATES}.steps": [["exp", 0, 1]]}, "rates: steps[0] is exp, which takes 1"),
        ({f"{RATES}.steps": [["exp", 999]]}, "rates: steps[0] has an operand that does not come"),
        ({f"{RATES}.steps": [["exp", -1]]}, "rates.steps[0][1] must be a whole number"),
        ({f"{RATES}.steps": [["exp", 0]] * 50_001}, "rates: it has 50,001 steps, and the limit"),
        ({f"{RATES}.results": [9999]}, "rates: results[0] is 9999, and there is no such value"),
        ({f"{RATES}.results": [0]}, "equations.rates must have 5 inputs and 12 results"),
        ({f"{RATES}.inputs": 10**15}, "equations.rates must have 5 inputs"),
        (
            {f"{RATES}.constants": [], f"{RATES}.steps": [["nan"]], f"{RATES}.results": [5] * 12},
            "equations.rates are not finite",
        ),
        ({"mpc.model.taps": [tap(0, 1), tap(2, 0)]}, "taps[1].source must be below 2"),
        ({"mpc.model.taps": [tap(0, 1e9), tap(1, 0)]}, "taps[0].delay must be from 0 to"),
        ({"mpc.model.taps": [tap(1, 0), tap(0, 0)]}, "taps must begin with those of the inputs"),
        ({"mpc.model.measured.sizes": [2]}, "mpc.model: measured needs distinct names"),
        ({"mpc.model.sample_time": array(0.0)}, "mpc.model: sample_time must be"),
        ({"mpc.estimator.measurement_cov": array([-1.0])}, "estimator: measurement_cov must be"),
        ({"mpc.estimator.offsets": array([[0.0]])}, "estimator.offsets must have a row for each"),
        ({"mpc.horizon": 3}, "design.mpc: response has"),
        ({"mpc.reserve": array(0.7)}, "design.mpc: reserve"),
        ({"mpc.preview": ["rain"]}, "design.mpc: preview names 'rain'"),
        ({"mpc.back_off": array(-1.0)}, "design.mpc: back_off"),
        ({"mpc.z_max": array(np.ones((4, 2)))}, "design.mpc.z_max has shape (4, 2)"),
    ],
)
def test_damage_is_refused_with_its_place(tmp_path, changes, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        loaded_with(tmp_path, changes, NONLINEAR)


def test_a_single_outputs_schedule_may_be_a_vector(tmp_path):
    design = loaded_with(tmp_path, {"limits.z_max": array(np.ones(25))}, NONLINEAR)
    assert design.limits.z_max.shape == (25,)


def test_a_plant_that_closes_over_numpy_arrays_still_works_in_float32_afterwards():
    weights = np.array([0.1, 0.7])
    plant = cj.Plant(lambda t, x, u, p: u - weights * x)
    model = plant_model(plant, 1.0, [1.0, 2.0], np.ones(1), [], 1)[0]
    rate = jax.jit(lambda x: model.equations.rate(0.0, x, jnp.ones(1)))
    before = rate(jnp.ones(2))
    assert {0.1, 0.7} <= set(stored_equations(model).rates.constants)
    np.testing.assert_array_equal(jax.vmap(rate)(jnp.ones((1, 2)))[0], before)


def test_an_earlier_format_has_no_schedules(tmp_path):
    with pytest.raises(ValueError, match=r"mpc.z_max must be of shape \(\) or \(nz\)"):
        loaded_with(tmp_path, {"mpc.z_max": array(np.ones((4, 2)))})


@pytest.fixture
def unstorable():
    design = cj.load_design(NONLINEAR)
    plant = tank().replace(drift=lambda t, x, u, p: jax.lax.lgamma(x) + u)
    model = design.mpc.model.replace(equations=PlantEquations(plant, (1,), (("feed", ()),)))
    return dataclasses.replace(design, mpc=dataclasses.replace(design.mpc, model=model))


def test_saving_names_the_operation_that_cannot_be_stored(tmp_path, unstorable):
    with pytest.raises(ValueError, match="the plant's drift uses lgamma"):
        unstorable.save(tmp_path / "design.json")
    assert not list(tmp_path.iterdir())


def test_run_then_writes_its_report_and_no_design(tmp_path, unstorable, monkeypatch, capsys):
    monkeypatch.setattr(run_command, "run_study", lambda _: ("Tank", unstorable))
    monkeypatch.setattr(
        run_command, "study_files", lambda _, __, said: {"report.html": said[0].encode()}
    )
    (tmp_path / "design.json").write_text("an earlier one")
    assert cli.main(["run", "tank.toml", "--out", str(tmp_path)]) == 0
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]
    assert "lgamma" in (tmp_path / "report.html").read_text()
    assert "warning: there is no design.json" in capsys.readouterr().err
