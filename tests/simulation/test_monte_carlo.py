from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax.paper import setup
from cstr_jax.simulation import blocks
from tests.support import COST, PI, compilations, lag, lag_mpc, paper_pi

# From an independent float64 NumPy program: Φ1, Φ2 with their standard errors, and % too cold.
REFERENCE = {
    (-1e-3, 0, 0): ((310.2, 0.3), (4248, 2), 1.56),
    (-1e-3, -1e-4, 0.1): ((218.0, 0.2), (4858, 2), 0.62),
    (-2.0455e-3, -2.0909e-4, 0.11111): ((158.1, 0.1), (37318, 21), 0.42),
    (-4e-4, -4.9091e-5, 0.11636): ((671.9, 0.8), (1318, 1), 8.39),
    (-1.54e-3, -3.81e-4, 0.11): ((145.6, 0.1), (19288, 10), 0.26),
    (-3.07e-4, -8.7e-5, 0.11): ((707.4, 0.9), (1242, 1), 9.15),
}


def assert_reproduces(controller, reference, runs, share_error):
    scenario, objectives = setup.scenario(), (*setup.OBJECTIVES.values(), setup.OUT_OF_RANGE)
    wanted = (*reference[:2], (reference[2] / 100, share_error / 100))
    for objective, (mean, stderr) in zip(objectives, wanted, strict=True):
        found = cj.monte_carlo(scenario, controller, objective, 0, runs)
        assert abs(found.mean - mean) < 4 * np.hypot(found.stderr, stderr)


@pytest.mark.parametrize("gains", REFERENCE)
def test_the_reactors_costs_are_within_four_standard_errors_of_the_reference(gains):
    assert_reproduces(setup.pi(*gains), REFERENCE[gains], 8192, share_error=0.005)


@pytest.mark.slow
def test_so_are_those_of_its_mpc():
    assert_reproduces(setup.mpc(paper_pi("Φ2")), ((479, 3), (3154, 13), 0.27), 4096, 0.01)


@pytest.mark.parametrize(
    "make", [lambda: PI, pytest.param(lag_mpc, marks=pytest.mark.slow)], ids=["PI", "MPC"]
)
def test_run_i_is_simulate_with_the_key_folded_by_i(make):
    key, controller = jax.random.key(3), make()
    values = cj.monte_carlo(lag(), controller, COST, key, 600).values
    for i in (0, 511, 512, 599):
        alone = COST(cj.simulate(lag(), controller, jax.random.fold_in(key, i)))
        assert values[i] == pytest.approx(float(alone), rel=1e-4)


def test_the_block_size_changes_nothing(monkeypatch):
    usual = cj.monte_carlo(lag(), PI, COST, 0, 300).values
    monkeypatch.setattr(blocks, "_runs_a_block", lambda *_: 7)
    np.testing.assert_allclose(cj.monte_carlo(lag(), PI, COST, 0, 100).values, usual[:100], 1e-5)


def test_new_gains_parameters_and_run_counts_compile_nothing():
    cj.monte_carlo(lag(), PI, COST, 0, 10)
    with compilations() as compiled:
        cj.monte_carlo(lag(gain=3), PI.replace(kp=2), cj.TrackingCost(2, 3), 5, 1000)
        cj.tune_grid(lag(), PI, COST, 1, {"kp": [0.1, 1, 4]}, 700)
        assert not compiled
        jax.jit(lambda x: x + 1)(0.0)
        assert compiled


def test_bands_are_the_quantiles_of_the_runs():
    bands = cj.monte_carlo(lag(), PI, COST, 0, 200, bands=True).bands
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), jnp.arange(200))
    runs = jax.vmap(lambda key: cj.simulate(lag(), PI, key))(keys)
    for found, paths in ((bands.z, runs.z), (bands.u, runs.u)):
        np.testing.assert_allclose(found, np.quantile(paths, [0.025, 0.5, 0.975], 0), atol=1e-4)


def test_failed_runs_are_counted_and_cost_infinity():
    with pytest.warns(UserWarning, match="of 200 runs diverged"):
        stats = cj.monte_carlo(lag(growth=1, sigma=0.5, setpoint=0), cj.PI(0.1), COST, 0, 200)
    assert 0 < stats.failed == np.isinf(stats.values).sum() < 200
    assert stats.mean == stats.stderr == np.inf and len(stats.values) == 200


def test_parameters_and_the_start_are_drawn_for_each_run():
    scenario = lag(
        sigma=0,
        draw_x0=lambda key, x0: x0 + jax.random.normal(key, x0.shape),
        draw_params=lambda key, p: p | {"gain": 2 + 0.5 * jax.random.normal(key)},
    )
    hold = cj.PI(0.0, u_bias=1)
    stats = cj.monte_carlo(scenario, hold, lambda run: run.x[-1, 0] - run.x[0, 0], 0, 4000)
    assert stats.mean == pytest.approx(2, abs=0.07)
    assert stats.values.std() == pytest.approx(np.hypot(1, 0.5), rel=0.05)


class Relay(NamedTuple):
    size: float

    def init(self, y, setpoint, sample_time, u=None):
        return ()

    def step(self, state, y, setpoint):
        return cj.Move(self.size * jnp.sign(setpoint - y), state)


def test_a_users_controller_can_be_swept():
    swept = cj.tune_grid(lag(), Relay(1.0), cj.TrackingCost(), 0, {"size": [0.1, 1.0, 30.0]}, 64)
    assert swept.controller == Relay(1.0)


def test_one_run_has_no_standard_error_and_none_is_refused():
    one = cj.monte_carlo(lag(), PI, COST, 0, runs=1)
    assert np.isfinite(one.mean) and one.stderr == np.inf
    with pytest.raises(ValueError, match="runs must be at least 1"):
        cj.monte_carlo(lag(), PI, COST, 0, runs=0)


def test_a_request_that_cannot_fit_is_refused_with_its_size_and_the_way_out():
    with pytest.raises(ValueError, match=r"need [\d,.]+ GB.*use fewer runs"):
        cj.monte_carlo(lag(), PI, COST, 0, runs=4 * 10**9)
    with pytest.raises(ValueError, match=r"need [\d,.]+ GB.*use fewer runs or candidates"):
        cj.tune_grid(lag(), PI, COST, 0, dict.fromkeys(["kp", "ki", "kaw"], np.ones(200)))
    with pytest.raises(ValueError, match=r"need [\d,.]+ GB.*use fewer steps"):
        cj.simulate(lag(steps=10**8, substeps=10**4), PI, 0)


def test_an_objective_must_give_a_scalar():
    with pytest.raises(ValueError, match=r"objective must return a scalar, got shape \(41, 1\)"):
        cj.monte_carlo(lag(), PI, lambda run: run.z, 0, 10)


def test_an_objective_that_jax_cannot_trace_is_told_what_to_change():
    with pytest.raises(TypeError, match="objective selects entries.*jnp.where"):
        cj.monte_carlo(lag(), PI, lambda run: run.y[run.t > 10].sum(), 0, 10)
