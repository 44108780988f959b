import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cstr_jax.compiler.cells import join, split
from cstr_jax.compiler.float64 import on_host_in_float64
from cstr_jax.compiler.scalars import scalarized
from cstr_jax.compiler.thrift import thrifty
from cstr_jax.compiler.xla_loops import with_loops_as_kernels

MATRIX = np.random.default_rng(0).normal(size=(3, 3))
SPELLINGS = {
    "unpacked": lambda x: jnp.array([x[1] * x[2], -x[0], jnp.exp(x[-1])]),
    "matrix": lambda x: MATRIX @ x + x @ MATRIX.T @ jnp.diag(x),
    "updates": lambda x: jnp.zeros(3).at[0].set(x[2]).at[1:].add(x[:2]).at[2].multiply(2.0),
    "repeated index": lambda x: jnp.zeros(3).at[jnp.array([0, 0, 2])].add(x),
    "index from data": lambda x: x[jnp.argmax(x)] * x,
    "index out of range": lambda x: x.at[jnp.array([0, 7, 1])].get(mode="fill", fill_value=5.0),
    "moves": lambda x: jnp.roll(jnp.pad(x, 1)[::-1], 2)[::2] + jnp.tile(x, 2)[1:4],
    "reductions": lambda x: jnp.outer(x, x).sum(0) * x.prod() + x.max() - jnp.cumsum(x),
    "choices": lambda x: jnp.where(x > 0, x**2, jnp.clip(x, -0.5, 0)) + jax.nn.relu(x),
    "branch": lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
    "solve": lambda x: jnp.linalg.solve(MATRIX + 4 * jnp.eye(3), x),
    "table": lambda x: jnp.interp(x, jnp.linspace(-3, 3, 100), jnp.linspace(0, 2, 100) ** 2),
}


@pytest.mark.parametrize("function", SPELLINGS.values(), ids=SPELLINGS)
def test_splitting_into_scalars_keeps_values_and_derivatives(function):
    def rewritten(x):
        return join(scalarized(function)(split(x)))

    def both(x):
        return [jax.jvp(each, (x,), (x[::-1],)) for each in (rewritten, function)]

    found, wanted = jax.jit(jax.vmap(both))(np.random.default_rng(1).normal(size=(16, 3)))
    np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("function", SPELLINGS.values(), ids=SPELLINGS)
def test_thrift_keeps_values_and_derivatives(function):
    def step(x, size):
        shared = jnp.exp(x[0] / size) * x[1] * x[2] / size + 1 / size
        return function(x / size) + shared * jnp.array([1, 2, 3]) + (x > 0) // 1

    def rewritten(x, size):
        return join(thrifty(lambda x: scalarized(step)(x, size), split(x), size / size))

    def both(*arguments):
        return [jax.jvp(each, arguments, arguments) for each in (rewritten, step)]

    found, wanted = jax.jit(both)(jnp.array([0.3, -1.2, 0.8]), 0.7)
    np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-5)


def test_a_loop_as_one_kernel_gives_the_same_numbers():
    def loop(x, unused):
        return jax.lax.scan(lambda c, _: (jnp.sin(c) + x, c), x, length=100)[1].sum(0)

    x = jnp.linspace(0, 1, 64)
    np.testing.assert_allclose(jax.jit(with_loops_as_kernels(loop))(x, x), loop(x, x), rtol=1e-5)


EDGES = {
    "apply": lambda x: x.at[2].apply(jnp.sqrt),
    "zero times NaN": lambda x: np.array([0.0, 1.0, 0.0]) * jnp.log(x - 1),
    "zero entry times infinity": lambda x: np.eye(3) @ (1 / x),
    "negative zero plus zero": lambda x: jnp.arctan2(-x + np.array([0.0, 1.0, 0.0]), -1.0),
    "saturating conversion": lambda x: x + jnp.array([1e20, -1e20, jnp.nan]).astype(jnp.int32),
    "integer overflow": lambda x: x + jnp.arange(3, dtype=jnp.int8) * 100,
    "short floats": lambda x: jax.lax.dot(*[(x + 0.1).astype(jnp.bfloat16)] * 2).astype(float),
    "slope of three that tie": jax.grad(lambda x: (x * x * (x - 4)).max()),
}


@pytest.mark.parametrize("function", EDGES.values(), ids=EDGES)
def test_splitting_into_scalars_keeps_edge_cases(function):
    x = jnp.array([0.0, 0.0, 4.0])
    found = jax.jit(lambda x: join(scalarized(function)(split(x))))(x)
    np.testing.assert_allclose(found, jax.jit(function)(x), rtol=1e-6)


def test_a_sum_starts_from_positive_zero():
    angle = scalarized(lambda x: jnp.arctan2((-x).sum(), -1.0))
    assert jax.jit(lambda x: join(angle(split(x))))(jnp.zeros(3)) == np.float32(np.pi)


def test_a_maximum_shares_its_derivative_evenly_among_ties():
    slope = jax.jit(jax.grad(lambda x: join(scalarized(jnp.max)(split(x)))))(jnp.ones(3))
    np.testing.assert_allclose(slope, 1 / 3, rtol=1e-6)


@pytest.mark.parametrize(
    "step",
    [
        lambda x, full: x + jnp.sqrt(abs(1 - x / full)),
        lambda x, full: x + (x / full < 1),
        lambda x, full: x + jnp.tanh(1 / (1 - x / full)) - 1,
        lambda x, full: x + 1e6 * (1 - x / full) + jnp.sqrt(abs(full - x)),
    ],
    ids=["root", "comparison", "pole", "root in the next step"],
)
def test_a_full_tank_stays_exactly_full_in_every_lane(step):
    def rewritten(x, full):
        return join(thrifty(lambda x: scalarized(step)(x, full), split(x), full / full))

    lanes = jax.jit(jax.vmap(rewritten, (0, None)))
    for full in np.arange(1, 101, dtype=np.float32):
        np.testing.assert_allclose(lanes(np.full((8, 2), full), full), full, rtol=1e-6)


def test_a_divisor_is_inverted_where_only_smooth_operations_follow():
    def step(x, volume):
        return thrifty(lambda x: x + jnp.exp(-1 / (x / volume)), x, jnp.ones(()))

    jaxpr = jax.make_jaxpr(step)(jnp.ones(()), 2.0).jaxpr
    assert not any(e.primitive.name == "div" and e.invars[0] is jaxpr.invars[0] for e in jaxpr.eqns)


def test_widening_keeps_every_digit_through_updates_and_integers():
    def function(x, i):
        return jnp.sort(x.at[i].add(x[:2]).at[0].multiply(x[i[1] - 1]).at[1].apply(jnp.sqrt))

    x, i = np.array([0.1, 0.2, 0.3]), np.array([2, 2])
    found = on_host_in_float64(function, x, i)(x, i)
    np.testing.assert_allclose(found, [0.02, 0.2**0.5, 0.6], rtol=1e-14)
