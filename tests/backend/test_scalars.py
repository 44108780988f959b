import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cstr_jax.backend.cells import join, split
from cstr_jax.backend.kernel import with_loops_as_kernels
from cstr_jax.backend.scalars import scalarized
from cstr_jax.backend.thrift import thrifty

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
