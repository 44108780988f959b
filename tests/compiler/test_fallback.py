"""Where the compiler fails, or would be slower, XLA does the work."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import cstr_jax as cj
from benchmarks import crossover, plants
from cstr_jax.compiler import kernels, native, primitive
from cstr_jax.compiler.kernels import accelerated

RATES = np.array([0.1, 0.2, 0.3], np.float32)


def broken(*args, **options):
    raise RuntimeError("out of order")


def decay(rate, start):
    return lax.fori_loop(0, 4, lambda _, x: x - rate * x, start)


@pytest.mark.parametrize(
    ("module", "name"),
    [
        (kernels, "obstacles"),
        (kernels, "with_exact_divisions"),
        (kernels, "closed_over_constants"),
        (primitive, "_in_lanes"),
        (primitive, "moved_results"),
        (primitive, "closed_over_constants"),
        (native, "translate"),
        (native, "Assembly"),
        (native, "_loaded"),
    ],
)
def test_a_failure_at_any_stage_gives_a_warning_and_the_right_answer(module, name, monkeypatch):
    def total(rates, start):
        return jax.vmap(accelerated(decay), (0, None))(rates, start).sum()

    monkeypatch.setattr(module, name, broken)
    with pytest.warns(UserWarning, match="out of order.*through XLA"):
        value, (of_rates, of_start) = jax.jit(jax.value_and_grad(total, (0, 1)))(RATES, 2.0)
    np.testing.assert_allclose([value / 2, of_start], ((1 - RATES) ** 4).sum(), rtol=1e-5)
    np.testing.assert_allclose(of_rates, -8 * (1 - RATES) ** 3, rtol=1e-5)


def test_a_program_s_own_fault_is_raised_without_a_warning():
    def halved(x):
        return lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)

    with warnings.catch_warnings(action="error"), pytest.raises(ValueError, match="Reverse-mode"):
        jax.jit(jax.grad(accelerated(halved)))(5.0)


@pytest.mark.slow
def test_a_wide_network_goes_to_xla_and_a_narrow_one_does_not():
    def path(scenario):
        return cj.execution_path(scenario, crossover.PI)

    assert set(path(crossover.network(32, 2)).values()) == {"kernel"}
    wide = path(crossover.network(128, 2))
    assert "large matrices" in wide["substeps"] and wide["controller"] == "kernel"


@pytest.mark.parametrize(("shared", "in_a_kernel"), [(True, False), (False, True)])
def test_only_a_fixed_matrix_counts(shared, in_a_kernel):
    def loop(x):
        def turn(_, y):
            return jnp.outer(*[x if shared else y] * 2) @ y

        return lax.fori_loop(0, 3, turn, x)

    text = jax.make_jaxpr(accelerated(loop))(np.ones(200, np.float32)).pretty_print()
    assert ("kernel[" in text) == in_a_kernel


@pytest.mark.slow
def test_the_benchmark_plants_keep_their_kernels():
    for problem in (plants.column_a(), plants.shell(), plants.long_delay()):
        path = cj.execution_path(problem["scenario"], problem["controller"], problem["objective"])
        assert set(path.values()) == {"kernel"}
