import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax.design_file import schema
from cstr_jax.design_file.values import Place

K = np.arange(61)
PI = cj.PI(0.5, 0.05, 0.1, u_min=-5, u_max=5)


def model_of(plant, measured, sample_time=1.0):
    return cj.linearize(plant, plant.x_nominal, plant.u_nominal, sample_time, measured=measured)


def response(model, deviations):
    """The model's y and z for a row of measured deviations per sample, with no input."""
    effect, x, rows = model.measured, np.zeros(len(model.A)), []
    history = np.zeros(effect.B.shape[1:])
    for newest in deviations:
        history = np.vstack([newest, history[:-1]])
        y, z, push = (np.tensordot(each, history) for each in (effect.C, effect.Cz, effect.B))
        rows.append((model.C @ x + y, model.Cz @ x + z))
        x = model.A @ x + push
    return map(np.array, zip(*rows, strict=True))


def lag_step(t, gain, lag, delay):
    return np.array(gain) * -np.expm1(-np.maximum(t[:, None] - delay, 0) / lag)


def tank(**options):
    """Its one state is measured, through a sensor that feels the first disturbance at once."""
    return cj.Plant(
        lambda t, x, u, p: (u + p["d"] @ jnp.array([1.0, 2.0]) - x) / 5,
        measurement=lambda t, x, p: x + 0.1 * p["d"][0],
        output=lambda t, x, p: x + 0.05 * p["d"][1],
        params={"d": np.array([2.0, -1.0]), "idle": 1.0, "index": np.int32(1)},
        x_nominal=0,
        u_nominal=0,
        **options,
    )


def delayed():
    column = {"gain": 1, "lag": 3, "delay": 4.5}
    return cj.plants.gain_lag_delay(1, 10, 2, disturbances={"d": column}, measurement_cov=1e-6)


@pytest.mark.parametrize("sample_time", [0.1, 1.0, 2.5])
def test_step_responses_are_those_of_the_transfer_functions(sample_time):
    plant, t = cj.plants.wood_berry(), sample_time * np.arange(120)
    model = model_of(plant, ["feed", "u"], sample_time)
    feed, _ = response(model, np.tile([1, 0, 0], (120, 1)))
    np.testing.assert_allclose(feed, lag_step(t, [3.8, 4.9], [14.9, 13.2], [8.1, 3.4]), atol=1e-9)
    load, _ = response(model, np.tile([0, 1, 0], (120, 1)))
    np.testing.assert_allclose(load, lag_step(t, [12.8, 6.6], [16.7, 10.9], [1, 7]), atol=1e-9)
    plain = model_of(plant, (), sample_time)
    assert plain.measured is None
    np.testing.assert_equal(jax.tree.leaves(model.replace(measured=None)), jax.tree.leaves(plain))


def test_a_vector_reaches_y_and_z_directly_after_its_own_dead_times():
    model, t = model_of(tank(disturbance_dead_time={"d": [1.5, 3]}), "d"), np.arange(12.0)
    y, z = response(model, np.ones((12, 2)))
    x = lag_step(t, [1, 2], 5, [1.5, 3]).sum(axis=1)
    np.testing.assert_allclose(y[:, 0], x + 0.1 * (t >= 1.5), atol=1e-7)
    np.testing.assert_allclose(z[:, 0], x + 0.05 * (t >= 3), atol=1e-7)


@pytest.mark.slow
def test_it_acts_before_the_disturbance_shows_and_is_the_pi_away_from_limits():
    plant = delayed()
    step = {"d": 1.0 * (K >= 5)}
    scenario = cj.Scenario(
        plant, plant.x_nominal, 0, 1, 60, disturbance=step, integrator="exponential"
    )
    mpc = cj.matched_mpc(model_of(plant, "d"), PI, z_max=0.3, Gamma=1)
    run, far = (cj.simulate(scenario, each, 0) for each in (mpc, mpc.replace(z_max=9)))
    pi = cj.simulate(scenario, PI, 0)
    assert run.ok and pi.z.max() > 0.7
    assert run.z.max() == pytest.approx(0.3, abs=3e-3)
    assert abs(pi.z[9, 0]) < 3e-3 and run.u[9, 0] < -0.1
    np.testing.assert_allclose(far.u, pi.u, atol=1e-5)


@pytest.mark.parametrize("estimator", ["auto", pytest.param("kalman", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_estimate_is_exact_and_the_output_rides_its_limit(estimator):
    mpc = cj.matched_mpc(
        model_of(tank(), ["d", "u"]), PI, 8, z_max=0.2, Gamma=1, estimator=estimator
    )
    x, outputs = 0.0, []
    state = mpc.init(0.2, 0.2, 1, u=0, measured=[2, -1, 0])
    for k in range(30):
        d, load = np.array([2.0 + (k >= 3), -1 + 0.5 * (k >= 3)]), 0.5 * (k >= 8)
        outputs.append(x + 0.05 * d[1])
        u, state, ok = mpc.step(state, x + 0.1 * d[0], 0.2, {"u": load, "d": d})
        x += -np.expm1(-0.2) * (float(u[0]) + load + d @ [1, 2] - x)
        assert ok
        np.testing.assert_allclose(state.prior, np.eye(len(state.prior))[0] * x, atol=2e-5)
    assert max(outputs) == pytest.approx(0.2, abs=1e-4)


@pytest.fixture(scope="module")
def running():
    mpc = cj.matched_mpc(model_of(tank(), ["d", "u"]), PI, 8, z_max=0.2, Gamma=1)
    return mpc, mpc.init(0.2, 0.2, 1, u=0, measured={"d": [2, -1], "u": 0})


@pytest.mark.parametrize("bad", [np.nan, -np.inf, 9.9e37])
def test_a_bad_value_is_held_and_reported(running, bad):
    mpc, state = running
    state = mpc.step(state, 0.2, 0.2, [2, 0.5, 0]).state
    lost, held = (mpc.step(state, 0.2, 0.2, [2, value, 0]) for value in (bad, 0.5))
    assert held.ok and not lost.ok and held.u < -0.1
    np.testing.assert_array_equal(lost.u, held.u)
    assert mpc.step(lost.state, 0.2, 0.2, [2, 0.5, 0]).ok


def test_a_replaced_limit_applies_to_a_running_state(running):
    mpc, state = running
    for limit in (0.2, 0.1):
        u = mpc.replace(z_max=limit).step(state, 0.2, 0.2, [2, 0.5, 0]).u
        assert -np.expm1(-0.2) * (u[0] + 3) + 0.025 <= limit + 1e-4


@pytest.mark.slow
def test_jit_vmap_and_grad(running, x64):
    mpc = running[0].replace(horizon=1)
    state = mpc.init(0.2, 0.2, 1, u=0, measured=[2, -1, 0])

    def move(d):
        return mpc.step(state, 0.2, 0.2, {"d": jnp.array([2.0, d]), "u": 0.0}).u[0]

    slopes = jax.jit(jax.vmap(jax.grad(move)))(jnp.array([-1.0, 0.5, jnp.nan]))
    np.testing.assert_allclose(slopes, [0, -2 + 0.05 / np.expm1(-0.2), 0], atol=1e-4)


@pytest.mark.slow
def test_the_loop_tells_a_drawn_parameter():
    def draw(key, params):
        return params | {"d": params["d"] + jax.random.uniform(key, (2,), minval=0.5)}

    plant = tank()
    scenario = cj.Scenario(plant, 0, 0.2, 1, 20, draw_params=draw, integrator="exponential")
    run = cj.simulate(scenario, cj.matched_mpc(model_of(plant, "d"), PI, z_max=0.2, Gamma=1), 3)
    assert run.ok and run.z.max() == pytest.approx(0.2, abs=1e-4)


def test_a_stored_mpc_keeps_its_measured_disturbances(running):
    stored = json.loads(json.dumps(schema._MODEL.write(running[0].model)))
    model = schema._MODEL.read(stored, Place("model", schema.FORMAT))
    assert (model.measured.names, model.measured.sizes) == (("d", "u"), (2, 1))
    np.testing.assert_equal(jax.tree.leaves(model), jax.tree.leaves(running[0].model))
    stored["fields"]["measured"]["fields"]["sizes"] = [1, 1]
    with pytest.raises(ValueError, match="must have shapes"):
        schema._MODEL.read(stored, Place("model", schema.FORMAT))


@pytest.mark.parametrize(
    ("names", "message"),
    [("D", "did you mean 'd'"), (["d", "d"], "twice"), ("idle", "no effect"), ("index", "a flag")],
)
def test_bad_names_are_refused(names, message):
    with pytest.raises(ValueError, match=message):
        model_of(tank(), names)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (None, "predicts with measured d, u"),
        ({"d": [2, -1]}, "no value for 'u'"),
        ({"d": [2, -1], "u": 0, "e": 0}, "unknown measured disturbance"),
        ({"d": [2, -1, 0], "u": 0}, "3 entries"),
        ([2, -1], r"shape \(3,\)"),
    ],
)
def test_missing_values_are_refused(running, values, message):
    mpc, state = running
    with pytest.raises(ValueError, match=message):
        mpc.step(state, 0.2, 0.2, values)
    with pytest.raises(ValueError, match=message):
        mpc.init(0.2, 0.2, 1, measured=values)


def test_an_mpc_and_a_plant_or_state_that_do_not_fit_are_refused(running):
    mpc, state = running
    plain = dataclasses.replace(mpc, model=mpc.model.replace(measured=None))
    with pytest.raises(ValueError, match="has no measured disturbances"):
        plain.step(state, 0.2, 0.2, [2, -1, 0])
    with pytest.raises(ValueError, match="other measured disturbances"):
        plain.step(state, 0.2, 0.2)
    with pytest.raises(ValueError, match="measured must be finite"):
        mpc.init(0.2, 0.2, 1, measured=[2, np.nan, 0])
    with pytest.raises(ValueError, match="measures 'd', but the scenario's plant has no such"):
        cj.simulate(cj.Scenario(cj.plants.gain_lag_delay(1, 5), 0, 0, 1, 5), mpc, 0)
