"""A kernel gives what plain JAX gives, however it is mapped and differentiated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from cstr_jax.compiler.kernels import accelerated, left_to_xla, why_no_kernels
from cstr_jax.compiler.probe import SWITCH
from tests.differential.direct import LAYOUTS, by_coverage, compare, kernels_only
from tests.differential.programs import (
    FAMILIES,
    FORWARD_ONLY,
    LARGE,
    random_points,
    random_program,
)


def require_agreement(family, kind, layout, x64, count, forms=None):
    rng = np.random.default_rng([list(FAMILIES).index(family), x64, len(kind)])
    sources = [random_program(rng, family, 2) for _ in range(count)]
    sources += [random_program(rng, family, 1, [form]) for form in forms or ()]
    with jax.enable_x64(x64):
        covered, _ = by_coverage(sources)
        tally, failures = compare(covered, list(random_points(rng, 10)), kind, layout)
    assert not failures, "\n".join(failures)
    assert tally[kind] >= 5 * len(sources)


@pytest.mark.parametrize(
    ("family", "kind", "layout", "x64"),
    [
        ("general", "value", "lanes", False),
        ("large", "value", "nested", True),
        ("forward only", "jvp", "shared", True),
        ("reverse only", "grad", "shared", False),
        ("smooth", "second", "alone", True),
    ],
)
def test_random_programs(family, kind, layout, x64):
    require_agreement(family, kind, layout, x64, 3)


def test_the_gradient_of_a_switch_runs_in_a_kernel():
    require_agreement("general", "grad", "lanes", False, 0, ["lax.switch(i[0], [jnp.exp, abs], V)"])


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS[:2])
def test_every_large_array_and_while_loop(layout):
    forms = (LARGE + FORWARD_ONLY)[LAYOUTS.index(layout) :: 2]
    require_agreement("large", "value", layout, layout == "shared", 0, forms)


def decay(x, rate):
    return lax.scan(lambda x, _: (x - rate * jnp.tanh(x[::-1]), x.sum()), x, length=5)[1]


@pytest.mark.parametrize("runs", [1, 2, 67])
def test_runs_need_not_fill_the_vectors(runs):
    x = np.random.default_rng(0).normal(size=(runs, 2))
    with kernels_only():
        found = jax.jit(jax.vmap(accelerated(decay), (0, None)))(x, 0.1)
    np.testing.assert_allclose(found, jax.vmap(decay, (0, None))(x, 0.1), atol=1e-5)


def test_no_runs_give_no_results():
    found = jax.jit(jax.vmap(accelerated(decay), (0, None)))(np.zeros((0, 2)), 0.1)
    assert found.shape == (0, 5)


def test_a_shared_argument_gets_the_slopes_of_all_runs(x64):
    x = np.random.default_rng(0).normal(size=(5, 2))

    def curvature(function):
        return jax.jit(jax.hessian(lambda r: (jax.vmap(function, (0, None))(x, r) ** 2).sum()))

    with kernels_only():
        found = curvature(accelerated(decay))(np.array([0.1, 0.2]))
    np.testing.assert_allclose(found, curvature(decay)(np.array([0.1, 0.2])), rtol=1e-10)


def test_a_result_that_nothing_moves_has_no_slope():
    def both(rate):
        return lax.scan(lambda c, _: ((c[0] * rate, c[1] / 2), None), (1.0, 0.0), length=2)[0]

    def cost(rate):
        grown, still = accelerated(both)(rate)
        return grown + jnp.sqrt(still)

    assert jax.jit(jax.jacfwd(cost))(3.0) == 6


@pytest.mark.parametrize(("kernels", "covered"), [("1", True), ("1", False), ("0", True)])
@pytest.mark.parametrize("x64", [False, True])
def test_a_full_tank_has_no_inflow(kernels, covered, x64, monkeypatch):
    monkeypatch.setenv(SWITCH, kernels)

    def fill(x, height):
        step = jax.checkpoint(lambda x: x + jnp.sqrt(1 - x / height))
        return lax.fori_loop(0, 3, lambda _, x: step(x if covered else lax.nextafter(x, x)), x)

    with jax.enable_x64(x64):
        for axes in [(0, None), (0, 0)]:
            function = jax.jit(jax.vmap(accelerated(fill), axes))
            for height in [41.0, 47.0, 49.0, 55.0, 61.0, 98.0]:
                heights = height if axes[1] is None else np.full(5, height)
                assert (function(np.full((5, 2), height), heights) == height).all()


def test_a_loop_that_is_not_reached_need_not_end():
    def halvings(x):
        return lax.while_loop(lambda c: c[0] != 0, lambda c: (c[0] / 2, c[1] + 1), (x, 0))[1]

    def guarded(x):
        chosen = lax.cond(jnp.isfinite(x), halvings, lambda _: -1, x)
        entered = lax.while_loop(lambda n: (n < 1) & jnp.isfinite(x), lambda n: halvings(x), 0)
        return chosen, entered

    assert jax.jit(accelerated(guarded))(np.inf) == (-1, 0)


def test_what_no_kernel_covers_is_named_and_left_to_xla():
    def mixed(x):
        return lax.scan(lambda x, _: (decay(lax.lgamma(x), 0.1)[:2] + 3, None), x, length=2)[0]

    x = np.array([[1.5, 2.5], [3.0, 4.0]])
    assert left_to_xla(mixed, x[0]) == ["lgamma"]
    with kernels_only():
        found = jax.jit(jax.vmap(accelerated(mixed)))(x)
    np.testing.assert_allclose(found, jax.vmap(mixed)(x), rtol=1e-5)


def test_the_switch_turns_kernels_off(monkeypatch):
    def has_kernel():
        return "cstr_jax_" in jax.jit(accelerated(decay)).lower(np.ones(2), 0.1).as_text()

    assert has_kernel()
    monkeypatch.setenv(SWITCH, "0")
    assert not has_kernel() and SWITCH in why_no_kernels()
