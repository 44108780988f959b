"""Each kind of plant survives pickling and JAX's strict promotion, as do fits and designs."""

import pickle
from contextlib import contextmanager
from functools import cache

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import cstr_jax as cj
from tests.support import COST, PI, lag


@contextmanager
def strictly():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def copied(thing):
    return pickle.loads(pickle.dumps(thing))


@cache
def recording():
    u, pole = np.repeat([0.0, 1.0, -1.0, 0.5], 40), np.exp(-1 / 4)
    noise = np.random.default_rng(0).normal(0, 0.02, u.size)
    return cj.Recording(np.arange(u.size), u, lfilter([0, 2 - 2 * pole], [1, -pole], u) + noise)


def at_rest(plant, **options):
    return cj.Scenario(plant, plant.x_nominal, 0.1, 0.5, 4, 3, u0=plant.u_nominal, **options)


def python_control():
    return cj.plants.from_control(pytest.importorskip("control").tf([1, 2], [3, 1]), dead_time=0.7)


SCENARIOS = {
    "reactor": lambda: at_rest(cj.plants.cstr()),
    "tanks": lambda: at_rest(cj.plants.quadruple_tank()),
    "table": lambda: at_rest(cj.plants.wood_berry(), disturbance={"feed": np.ones(5)}),
    "matrices": lambda: at_rest(
        cj.plants.state_space(-np.eye(2), np.eye(2), diffusion=np.eye(2)), integrator="exponential"
    ),
    "python-control": lambda: at_rest(python_control()),
    "fitted": lambda: cj.identify(recording(), form="first_order").scenario(steps=4),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SCENARIOS)
def test_a_copy_runs_alike_under_strict_promotion(kind):
    scenario = SCENARIOS[kind]()
    pid = cj.PID(1e-5, 1e-6, 1e-6, filter_time=1, rate_max=1)
    cost = cj.TrackingCost(np.ones(cj.simulate(scenario, pid, 0).y.shape[1]))
    wanted = float(cost(cj.simulate(scenario, pid, 0)))
    with strictly():
        found = cost(cj.simulate(*copied((scenario, pid)), 0))
    assert float(found) == pytest.approx(wanted, rel=1e-5)


def test_a_used_fit_can_be_pickled():
    fit = cj.identify(recording(), form="first_order")
    scenario = fit.scenario()
    other, its_scenario = copied((fit, scenario))
    assert other.gain == pytest.approx(2, rel=0.02)
    assert jax.tree.structure(its_scenario) == jax.tree.structure(scenario)  # so nothing compiles


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_design_under_strict_promotion_can_be_pickled():
    options = {"u_min": -3, "u_max": 3, "z_max": 1.3, "runs": 32, "progress": False}
    with strictly():
        result = cj.design(lag(), PI, COST, tuning={"runs": 16, "fresh_runs": 32}, **options)
    moves = [cj.simulate(lag(), each.mpc, 0).u for each in (result, copied(result))]
    np.testing.assert_array_equal(*moves)
    assert repr(copied(result)) == repr(result)
