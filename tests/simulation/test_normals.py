import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from cstr_jax.compiler.kernels import accelerated
from cstr_jax.simulation.normals import normal_table, run_key, threefry, words_of


def table(runs, rows, columns):
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), jnp.arange(runs))
    draw = accelerated(lambda key: normal_table(words_of(key), rows, columns))
    return np.asarray(jax.jit(jax.vmap(draw, out_axes=-1))(keys), float)


@pytest.fixture(scope="module")
def draws():
    return table(1000, 200, 10)


def test_the_generator_is_threefry():
    zero = np.zeros(1, np.uint32)
    assert np.ravel(threefry((zero, zero), (zero, zero))).tolist() == [0x6B200159, 0x99BA4EFE]
    key, counters = np.split(np.random.default_rng(0).integers(2**32, size=202, dtype="u4"), [2])
    ours = threefry((key[:1], key[1:]), np.split(counters, 2))
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counters))


def test_draws_are_standard_normal_into_the_tails(draws):
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    assert stats.normaltest(draws.ravel()).pvalue > 1e-3
    for beyond in (3, 4):
        count = int((np.abs(draws) > beyond).sum())
        assert stats.binomtest(count, draws.size, 2 * stats.norm.sf(beyond)).pvalue > 1e-3


@pytest.mark.parametrize("axis", [0, 1, 2], ids=["samples", "substeps", "runs"])
@pytest.mark.parametrize("lag", [1, 2, 5])
def test_draws_are_independent(draws, axis, lag):
    along = np.moveaxis(draws, axis, 0)
    a, b = along[:-lag].ravel(), along[lag:].ravel()
    for power in (1, 2):
        assert abs(np.corrcoef(a**power, b**power)[0, 1]) < 4 / np.sqrt(a.size)
    edges = stats.norm.ppf(np.linspace(1e-12, 1 - 1e-12, 17))
    assert stats.chi2_contingency(np.histogram2d(a, b, [edges, edges])[0]).pvalue > 1e-4


def test_a_runs_key_is_jaxs_fold_in():
    key, run = jax.random.key(7), jnp.uint32(2**32 - 5)
    assert run_key(words_of(key), run) == words_of(jax.random.fold_in(key, run))


def test_both_precisions_draw_the_same_numbers(draws):
    with jax.enable_x64():
        np.testing.assert_allclose(table(1000, 200, 10), draws, atol=2e-4)
