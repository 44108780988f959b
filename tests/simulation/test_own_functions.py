"""A user's functions: their derivatives are never lost or stale, and JAX's checks reach them."""

import dataclasses
import operator
import pickle
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import cstr_jax as cj
from tests.simulation.transformations import MANY, SWITCHES, each, mesh_of, slope_of
from tests.support import compilations

slow = pytest.mark.slow
PI = cj.PI(0.8, 0.3)


def by_hand(push=0.0, offset=0.0, start=0.0, kp=0.8):
    x, integral = start, 0.0
    for _ in range(3):
        integral += 0.3 * (1 - x - offset)
        u = kp * (1 - x - offset) + integral
        for _ in range(2):
            x += ((2 * u - x) / 5 + push) / 2
    return x


def drift(t, x, u, p, push=0.0):
    return (2 * u - x) / 5 + push


def scenario_of(plant, **options):
    return cj.Scenario(plant, [0.0], 1.0, 1.0, 3, 2, **options)


def last(plant, controller=PI, **options):
    return cj.simulate(scenario_of(plant, **options), controller, 0).x[-1, 0]


class Field(eqx.Module):
    push: jax.Array
    squash: object = operator.pos  # a leaf that is not an array, as in a network

    def __call__(self, t, x, u, p):
        return drift(t, x, u, p, self.squash(self.push))

    def sensor(self, t, x, p):
        return x + self.push

    def start(self, key, nominal):
        return nominal + self.push

    def spread(self, t, x, u, p):
        return self.push * jnp.ones((1, 1))


@dataclasses.dataclass
class NoPytree:
    push: object

    def __call__(self, t, x, u, p):
        return drift(t, x, u, p, self.push)


@dataclasses.dataclass(slots=True)
class Slotted:
    push: object

    def drift(self, t, x, u, p):
        return drift(t, x, u, p, self.push)


HELD, KEPT, SLOTTED = {}, NoPytree(0.0), Slotted(0.0)


def reads_a_global(t, x, u, p):
    return drift(t, x, u, p, HELD["push"])


def after_storing(push):
    HELD["push"] = push
    return reads_a_global


def after_assigning(push):
    KEPT.push = push
    return KEPT.__call__


def after_filling_a_slot(push):
    SLOTTED.push = push
    return SLOTTED.drift


@pytest.mark.parametrize(
    "holding",
    [
        Field,
        pytest.param(lambda push: jax.tree_util.Partial(drift, push=push), marks=slow),
        pytest.param(NoPytree, marks=slow),
        pytest.param(after_storing, marks=slow),
        pytest.param(after_assigning, marks=slow),
        pytest.param(after_filling_a_slot, marks=slow),
    ],
)
def test_a_drift_that_has_been_simulated_keeps_its_gradient(holding):
    def f(push):
        return last(cj.Plant(holding(push)))

    assert f(jnp.zeros(())) == pytest.approx(by_hand(), rel=1e-5)
    assert jax.grad(f)(jnp.zeros(())) == pytest.approx(slope_of(by_hand)(0.0), rel=1e-4)


@slow
def test_what_a_drift_keeps_of_its_arguments_compiles_nothing():
    seen = []
    plant = cj.Plant(lambda t, x, u, p: seen.append(x) or drift(t, x, u, p))
    last(plant)
    with compilations() as compiled:
        last(plant)
    assert seen and not compiled


@slow
def test_every_function_of_a_scenario_may_hold_weights():
    def f(field):
        plant = cj.Plant(drift, field[0].spread, field[1].sensor, field[2].sensor)
        scenario = scenario_of(plant, draw_x0=field[3].start)
        noise = cj.Noise(np.full((3, 2, 1), 0.5**0.5), key=0)  # which acts as a push
        return cj.simulate(scenario, PI, noise).z[-1, 0]

    fields = [Field(jnp.zeros(()))] * 4
    f(fields)
    found = [field.push for field in eqx.filter_grad(f)(fields)]
    changed = (by_hand, lambda v: by_hand(offset=v), lambda v: v, lambda v: by_hand(start=v))
    np.testing.assert_allclose(found, [slope_of(one)(0.0) for one in changed], rtol=1e-4)


@slow
@pytest.mark.filterwarnings("ignore:the integrator")
def test_a_module_s_weights_are_leaves_of_the_plant():
    plants = [cj.Plant(Field(jnp.float32(push))) for push in (0.0, 0.1)]
    slopes = jax.jit(jax.grad(last))(plants[0])
    assert slopes.drift.push == pytest.approx(slope_of(by_hand)(0.0), rel=1e-4)

    def results(plant):
        mean = cj.monte_carlo(scenario_of(plant), PI, final_state, 0, 2).mean
        return last(plant), mean, cj.steady_state(plant, u=0.0, x_guess=[0.0]).x[0]

    results(plants[0])
    with compilations() as compiled:
        found = results(plants[1])
    assert not compiled
    np.testing.assert_allclose(found, [by_hand(0.1), by_hand(0.1), 0.5], rtol=1e-5)


def final_state(run):
    return run.x[-1, 0]


def test_a_plant_gives_back_its_functions():
    field = Field(jnp.ones(()))
    plant = pickle.loads(pickle.dumps(cj.Plant(drift, measurement=field.sensor)))
    assert jax.tree.map(lambda leaf: leaf, plant).drift is drift
    assert plant.replace(measurement_cov=1).measurement(0, 2.0, None) == 3
    assert eqx.tree_at(lambda p: p.drift.push, cj.Plant(field), 5.0).drift.push == 5


@slow
def test_clearing_jax_s_caches_clears_all_of_ours():
    rate = [0.5]
    plant = cj.Plant(lambda t, x, u, p: u - rate[0] * x)
    scenario, idle = cj.Scenario(plant, [1.0], 0.0, 0.01, 1, 1), cj.PI(0.0)
    for rate[0] in (0.5, 2.0):
        jax.clear_caches()
        found = [
            (1 - cj.simulate(scenario, idle, 0).x[-1, 0]) / 0.01,
            (1 - cj.monte_carlo(scenario, idle, final_state, 0, 2).mean) / 0.01,
            -np.log(cj.linearize(plant, 0, 0, 1.0).A[0, 0]),
            1 / cj.steady_state(plant, u=1.0, x_guess=[0.0]).x[0],
        ]
        np.testing.assert_allclose(found, rate[0], rtol=1e-4)


@slow
def test_a_closed_over_numpy_array_follows_the_precision():
    push = np.array([0.1])
    plant = cj.Plant(lambda t, x, u, p: drift(t, x, u, p, push))
    for x64 in (False, True, False):
        with jax.enable_x64(x64):
            assert float(last(plant)) == pytest.approx(by_hand(0.1), rel=1e-13 if x64 else 1e-5)
            assert cj.steady_state(plant, u=0.0, x_guess=[0.0]).x[0] == pytest.approx(0.5)


@slow
def test_an_objective_s_numpy_array_follows_the_precision():
    weight, scenario = np.array([0.1]), cj.Scenario(cj.Plant(drift), 0, 1, 1, 3)
    for x64 in (False, True):
        with jax.enable_x64(x64):
            found = cj.monte_carlo(scenario, PI, lambda run: (weight * run.t[1]).sum(), 0, 2).mean
        assert found == pytest.approx(0.1, rel=1e-14 if x64 else 1e-6)


class Proportional(NamedTuple):
    gain: float

    def init(self, y, setpoint, sample_time, u=None):
        return jnp.zeros(1)

    def step(self, integral, y, setpoint):
        integral += 0.3 * (setpoint - y)
        return cj.Move(self.gain * (setpoint - y) + integral, integral)


@slow
def test_mesh_values_that_a_drift_closes_over():
    def one(shared, own):
        return last(cj.Plant(lambda *args: drift(*args, shared + own)), Proportional(0.8))

    def total(shared, own):
        share = jax.vmap(one, (None, 0))
        options = {"in_specs": (P(), P("runs")), "out_specs": P("runs")}
        return jax.shard_map(share, mesh=mesh_of(AxisType.Auto), **options)(shared, own).sum()

    of_shared, of_own = jax.jit(jax.grad(total, (0, 1)))(0.0, MANY)
    np.testing.assert_allclose(of_own, each(slope_of(by_hand)), rtol=1e-4)
    assert of_shared == pytest.approx(each(slope_of(by_hand)).sum(), rel=1e-4)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        push, own = jnp.full(1, 0.1), jax.device_put(MANY, P("runs"))
        plant = cj.Plant(lambda *args: drift(*args, push))
        found = jax.jit(jax.vmap(lambda kp: last(plant, Proportional(kp))))(own)
        pole = cj.linearize(cj.Plant(drift), 0, 0, 1.0).A[0, 0]
    np.testing.assert_allclose(found, each(lambda kp: by_hand(0.1, kp=kp)), rtol=1e-5)
    assert pole == pytest.approx(np.exp(-0.2))


def turns_nan(t, x, u, p):
    return jnp.log(1.2 - t) * u


def asserting(t, x, u, p):
    checkify.check(x[0] < 0.3, "too full")
    return drift(t, x, u, p)


@pytest.mark.parametrize(
    ("faulty", "checks", "message"),
    [
        (lambda t, x, u, p: u - jnp.zeros(2)[t.astype(int)], checkify.index_checks, "bounds"),
        pytest.param(turns_nan, checkify.nan_checks, "log", marks=slow),
        pytest.param(lambda t, x, u, p: u / (t - 1), checkify.div_checks, "zero", marks=slow),
        pytest.param(asserting, checkify.user_checks, "too full", marks=slow),
    ],
)
def test_checkify_finds_a_fault_that_comes_late(faulty, checks, message):
    assert message in checkify.checkify(last, checks)(cj.Plant(faulty))[0].get()


@pytest.mark.parametrize(
    ("switch", "faulty", "message"),
    [
        ("strict_ranks", lambda t, x, u, p: (jnp.ones((1, 1)) * u)[0], "rank_promotion"),
        ("strict_dtypes", lambda t, x, u, p: jnp.arange(1) * u, "promotion"),
        pytest.param("debug_nans", turns_nan, "nan", marks=slow),
        pytest.param("debug_infs", lambda t, x, u, p: u / (t - 2.5), "inf", marks=slow),
    ],
)
def test_a_switch_still_finds_the_user_s_mistake(switch, faulty, message):
    with SWITCHES[switch](), pytest.raises((ValueError, FloatingPointError), match=message):
        last(cj.Plant(faulty))


@slow
def test_without_jit_a_drift_sees_numbers():
    times = []

    def watched(t, x, u, p):
        times.append(float(t))
        return drift(t, x, u, p) if x[0] < 10 else -x

    with jax.disable_jit():
        assert last(cj.Plant(watched)) == pytest.approx(by_hand(), rel=1e-5)
    assert times[:4] == [0, 0.5, 1, 1.5]


@jax.custom_vjp
def squashed(value):
    return jnp.tanh(value)


squashed.defvjp(lambda v: (squashed(v),) * 2, lambda result, slope: (slope * (1 - result**2),))


def leaking(squash, t, x, u, p):
    return (p["gain"] * u - squash(x)) / 5


def valve(squash):
    options = {"params": {"gain": 2.0}, "measurement_cov": 1e-4, "x_nominal": 0, "u_nominal": 0}
    return cj.Plant(partial(leaking, squash), **options)


@slow
def test_a_reverse_rule_is_enough_to_tune():
    def tuned(squash):
        scenario, cost = cj.Scenario(valve(squash), 0, 0.5, 1, 20), cj.TrackingCost(1, 1)
        return cj.tune_gradient(scenario, PI, cost, 0, runs=16, fresh_runs=16).parameters

    assert tuned(squashed) == pytest.approx(tuned(jnp.tanh), rel=1e-2)


@slow
@pytest.mark.filterwarnings("ignore:The residuals")
def test_a_reverse_rule_is_enough_to_fit():
    u, y = np.repeat([0.3, -0.3, 0.2], 15), [0.0]
    for level in u[:-1]:
        y.append(y[-1])
        for _ in range(500):
            y[-1] += (1.5 * level - np.tanh(y[-1])) / 5 / 500
    data = cj.Recording(np.arange(u.size), u, y)
    fit = cj.identify(data, plant=valve(squashed), fit=["gain"], u_before=0)
    assert fit.parameters["gain"] == pytest.approx(1.5, rel=2e-3)
    assert pickle.loads(pickle.dumps(fit.scenario().draw_params)) == fit.draw_params
