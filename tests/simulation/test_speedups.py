import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax.identification.draws import draw_params
from cstr_jax.identification.process_model import PARAMETERS
from cstr_jax.simulation.blocks import Blocks
from cstr_jax.simulation.preflight import is_integrated_exactly
from cstr_jax.simulation.randomness import is_random
from cstr_jax.simulation.run_draws import Drawer, Draws, drawn_params
from cstr_jax.simulation.statistics import quantiles_of
from tests.support import COST, PI, lag, lag_mpc


def with_diffusion(diffusion, **changes):
    scenario = lag(measurement_cov=0, sigma=0, **changes)
    return scenario.replace(plant=scenario.plant.replace(diffusion=diffusion))


@pytest.mark.parametrize(
    ("diffusion", "random"),
    [
        (None, False),
        (lambda t, x, u, p: p["sigma"] * u * jnp.sqrt(x), False),
        (lambda t, x, u, p: x, True),
        (lambda t, x, u, p: jnp.where(x > 0.5, 1.0, 0.0), True),
        (lambda t, x, u, p: jnp.maximum(t - 5, 0), True),
    ],
)
def test_only_noise_that_is_zero_everywhere_counts_as_none(diffusion, random):
    assert is_random(with_diffusion(diffusion), PI) is random


def test_scheduled_noise_and_draws_are_random():
    rising = {"sigma": np.linspace(0, 1, 41)}
    assert is_random(lag(measurement_cov=0, sigma=0, disturbance=rising), PI)
    assert is_random(with_diffusion(None, draw_x0=lambda key, x: x), PI)


@pytest.mark.slow
def test_a_scenario_without_randomness_is_simulated_once():
    scenario, seen = with_diffusion(None), []

    def counted(run):
        jax.debug.callback(lambda z: seen.append(z), run.z[-1])
        return COST(run)

    found = cj.monte_carlo(scenario, PI, counted, 0, 1000)
    assert len(seen) == 1 and found.values.shape == (1000,)
    assert found.mean == pytest.approx(float(COST(cj.simulate(scenario, PI, 0))), rel=1e-5)
    once, nearly = (cj.tune_gradient(s, PI, COST, 0) for s in (scenario, lag(2, 0, 1e-9, 0)))
    assert once.simulated < 200 and once.cost == pytest.approx(nearly.cost, rel=1e-3)


def test_a_user_can_ask_which_path_runs_and_why(monkeypatch):
    assert set(cj.execution_path(lag(), PI, COST).values()) == {"kernel"}
    path = cj.execution_path(with_diffusion(lambda t, x, u, p: jax.lax.lgamma(x)), lag_mpc())
    assert "lgamma" in path["substeps"] and path["controller"] == "kernel"
    assert path["measurement"] == "kernel"
    monkeypatch.setenv("CSTR_JAX_KERNELS", "0")
    assert cj.execution_path(lag(), PI)["substeps"] == "XLA: CSTR_JAX_KERNELS is 0"


def test_what_all_runs_share_is_not_mapped():
    def times(key):
        return cj.simulate(lag(), PI, key).t

    shared = jax.vmap(times, out_axes=None)(jax.random.split(jax.random.key(0), 3))
    np.testing.assert_allclose(shared, 0.5 * np.arange(41))


@pytest.mark.parametrize(
    ("drift", "diffusion", "exact"),
    [
        (lambda t, x, u, p: (2 * u - x) / p["lag"], lambda t, x, u, p: p["sigma"], True),
        (lambda t, x, u, p: u - jnp.sign(x), None, False),  # its Jacobian is constant too
        (lambda t, x, u, p: u * x, None, False),
        (lambda t, x, u, p: u / (1 + x), None, False),
        (lambda t, x, u, p: u - x.astype(int), None, False),
        (lambda t, x, u, p: u - x + jnp.sin(t), None, False),
        (lambda t, x, u, p: u - p["gain"] * x, None, False),  # the gain has a schedule
        (lambda t, x, u, p: u - x, lambda t, x, u, p: x, False),
        (lambda t, x, u, p: u - 1e7 * x, None, False),
    ],
)
def test_the_step_goes_unmeasured_only_where_it_cannot_matter(drift, diffusion, exact):
    scenario = lag(integrator="exponential", disturbance={"gain": np.linspace(1, 2, 41)})
    scenario = scenario.replace(plant=scenario.plant.replace(drift=drift, diffusion=diffusion))
    assert is_integrated_exactly(scenario, PI) == exact
    assert not is_integrated_exactly(scenario.replace(integrator="euler"), PI)


def test_a_block_has_a_row_only_for_what_is_drawn():
    def draw(key, p):
        return p | {"gain": jax.random.uniform(key), "lag": 3.0}

    scenario, key = lag(draw_params=draw), jax.random.key(5)
    own, shared = Blocks(scenario, PI, key).of(np.array([7, 2])).drawn
    assert [row is not None for row in own] == [False, True, False, False, False]
    keys = [jax.random.fold_in(jax.random.fold_in(key, run), 1) for run in (7, 2)]
    assert own[1][:2].tolist() == [jax.random.uniform(each) for each in keys] and shared[3] == 3
    keys = jax.random.split(jax.random.key(0), 3)
    assert drawn_params(scenario, 3)["gain"].tolist() == jax.vmap(jax.random.uniform)(keys).tolist()


def test_remembered_draws_serve_only_the_same_numbers_key_and_runs():
    nominal = dict.fromkeys(PARAMETERS, np.ones((1, 1)))
    nominal["spread"] = np.full((len(PARAMETERS), 1, 1, 1), 0.1)

    def gains(gain, seed, run):
        draws = Draws(
            (np.zeros(1), nominal | {"gain": np.full((1, 1), 1.0 * gain)}), None, draw_params
        )
        own = Drawer(draws).for_runs(np.array([0, seed], "u4"), np.array([run], "u4")).own
        return own[1 + sorted(nominal).index("gain")].item()

    found = [gains(*case) for case in ((1, 0, 0), (2, 0, 0), (1, 1, 0), (1, 0, 1), (1, 0, 0))]
    assert len(set(found)) == 4 and found[0] == found[-1] == pytest.approx(found[1] - 1)


@pytest.mark.parametrize("runs", [1, 2, 41, 500])
def test_quantiles_are_numpys(runs):
    values, levels = np.random.default_rng(0).normal(size=(runs, 3)), np.array([0.025, 0.5, 1])
    np.testing.assert_allclose(quantiles_of(values, levels), np.quantile(values, levels, axis=0))
