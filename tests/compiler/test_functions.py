"""The kernels' elementary functions: their error in ulps, and their awkward arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from cstr_jax.compiler.primitive import call_kernel
from tests.differential.direct import QUICK, kernels_only

# The function, its reference, and its most ulps. docs/inside-jax.md states the largest.
FUNCTIONS = {
    "exp": (lax.exp, np.exp, 1),
    "expm1": (lax.expm1, np.expm1, 2),
    "log": (lax.log, np.log, 1),
    "log1p": (lax.log1p, np.log1p, 1.5),
    "tanh": (lax.tanh, np.tanh, 3),
    "logistic": (lax.logistic, lambda x: 1 / (1 + np.exp(-x)), 3),
    "sin": (lax.sin, np.sin, 2),
    "cos": (lax.cos, np.cos, 2),
    "tan": (lax.tan, np.tan, 4),
    "sqrt": (lax.sqrt, np.sqrt, 0.5),
    "pow": (lax.pow, np.power, 1),
}
PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def every_function(x, y):
    return [f(x, y) if name == "pow" else f(x) for name, (f, *_) in FUNCTIONS.items()]


def in_a_kernel(x, y):
    jaxpr = jax.make_jaxpr(every_function)(x[0], y[0])
    with kernels_only():
        found = jax.jit(lambda *both: call_kernel(jaxpr, both, [True, True]))(x, y)
    return dict(zip(FUNCTIONS, map(np.asarray, found), strict=True))


def worst_errors(dtype, count):
    rng, numbers = np.random.default_rng(0), np.finfo(dtype)
    edge = np.log(numbers.max)
    sizes = [
        *(rng.uniform(0, top, count) for top in (1, 3, 20, edge, 1e5)),
        np.exp(rng.uniform(-edge + 2, edge - 0.01, count)),
        10 ** rng.uniform(-9, 13, count),
        1 + 10 ** rng.uniform(-9, 0, count) * rng.choice([-1, 1], count),
        np.round(10 ** rng.uniform(0, 12, count)) * (np.pi / 2),
        np.arange(1, count + 1) * (np.pi / 2),
    ]
    x = np.concatenate([*sizes, *(-size for size in sizes)]).astype(dtype)
    y = (rng.normal(size=x.size) * rng.choice([1, 30], x.size)).astype(dtype)
    found, worst = in_a_kernel(x, y), {}
    wide = np.float64 if dtype == np.float32 else np.longdouble
    for name, (_, reference, *_) in FUNCTIONS.items():
        with np.errstate(all="ignore"):
            exact = reference(*(v.astype(wide) for v in ([x, y] if name == "pow" else [x])))
        normal = (abs(exact) > 2 * numbers.tiny) & (abs(exact) < numbers.max)
        ulp = np.ldexp(wide(1), np.frexp(exact[normal])[1] - numbers.nmant - 1)
        worst[name] = float((abs(found[name][normal] - exact[normal]) / ulp).max())
    return worst


@PRECISIONS
def test_errors_in_ulps(dtype):
    if np.finfo(np.longdouble).eps >= np.finfo(dtype).eps:
        pytest.skip("this machine has no wider type to compare with")
    with jax.enable_x64(dtype == np.float64):
        worst = worst_errors(dtype, 3000)
    most = {name: row[2] for name, row in FUNCTIONS.items()}
    assert {name: error for name, error in worst.items() if not error <= most[name]} == {}


@PRECISIONS
def test_awkward_arguments_give_what_jax_gives(dtype):
    numbers = np.finfo(dtype)
    edge = np.log(numbers.max)
    sizes = [0, 0.5, 1, 2, 3, 1e-30, 1e30, edge - 0.01, edge + 0.01, 2 * edge, np.inf, np.nan]
    sizes = np.array([*sizes, numbers.max, 4 * numbers.tiny], dtype)
    x, y = (grid.ravel() for grid in np.meshgrid(*[np.concatenate([sizes, -sizes])] * 2))
    with jax.enable_x64(dtype == np.float64):
        found = in_a_kernel(x, y)
        plain = jax.jit(every_function, compiler_options=QUICK)(jnp.asarray(x), jnp.asarray(y))
    for name, wanted in zip(FUNCTIONS, map(np.asarray, plain), strict=True):
        np.testing.assert_allclose(found[name], wanted, rtol=100 * numbers.eps, err_msg=name)
        signed = ~np.isnan(wanted)
        assert (np.signbit(found[name]) == np.signbit(wanted))[signed].all(), name
