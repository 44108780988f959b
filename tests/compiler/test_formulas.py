import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from cstr_jax.compiler import unrolling
from cstr_jax.compiler.formulas import OPERATIONS, Formulas, Step
from cstr_jax.compiler.unrolling import NoFormulasError, as_formulas

POINTS = np.random.default_rng(0).uniform(-2, 2, (60, 3))
KNOTS = np.linspace(-1.5, 1.5, 11)


def elementary(v):
    names = "exp expm1 sin cos tan arctan sinh cosh tanh arcsinh cbrt exp2 floor ceil rint sign"
    of_positive = (jnp.log, jnp.log1p, jnp.log2, jnp.log10, jnp.sqrt, lax.rsqrt)
    return jnp.stack([
        *(getattr(jnp, name)(v[0]) for name in names.split()),
        *(function(abs(v[1])) for function in of_positive),
        jnp.arcsin(v[0] / 3), jnp.arccos(v[0] / 3), jnp.arctanh(v[0] / 3), jnp.arccosh(3 + v[0]),
        abs(v[0]) ** v[1], v[0] ** -3, jnp.arctan2(v[0], v[1]), v[0] % v[1], v[0] // 0.3,
        lax.erf(v[2]), lax.erfc(v[2]), lax.round(v[2]), jax.nn.sigmoid(v[2]), jax.nn.softplus(v[2]),
        jnp.hypot(v[0], v[1]), jnp.trunc(v[0]),
    ])  # fmt: skip


def choices(v):
    flags, whole = v > 0, (5 * v).astype(int)
    return jnp.hstack([
        jnp.where(flags[0] & ~flags[1] | (flags[2] ^ flags[0]), v[0], v[1]), flags.sum(),
        jnp.clip(v, -1, 0.5), v.max(), v.argmin(), jnp.sort(v), whole // 3, whole % 3,
        lax.cond(flags[0], jnp.sin, jnp.cos, v[1]), lax.switch(whole[0], [jnp.sin, abs], v[1]),
        jnp.nan_to_num(jnp.log(v[0])), whole[1].astype(bool),
    ])  # fmt: skip


def tables(v):
    place = (2 * abs(v[0])).astype(int)
    looked_up = jnp.interp(v, KNOTS.copy(), np.cos(3 * KNOTS))
    written = jnp.zeros(150).at[40 * place].set(v[1])[::40]
    return jnp.hstack([looked_up, v[place], v.at[place].add(1), written])


def loops(v):
    newton = lax.fori_loop(0, 5, lambda _, r: (r + (3 + v[0]) / r) / 2, 1.0)
    counted = lax.while_loop(lambda c: c[0] < 4, lambda c: (c[0] + 1, jnp.sin(c[1])), (0, v[1]))
    stacked = lax.scan(lambda total, each: (total * each, total), 1.0, v, reverse=True)[1]
    wide = jnp.tanh(np.cos(np.arange(360.0)).reshape(120, 3) @ v)
    return jnp.hstack([newton, counted[1], stacked, jnp.cumsum(v), wide.sum()])


@pytest.mark.parametrize("function", [elementary, choices, tables, loops])
def test_formulas_give_what_the_function_gives_at_other_points(function, x64):
    formulas, wanted = as_formulas(function, POINTS[:1]), jax.jit(jax.vmap(function))(POINTS)
    np.testing.assert_allclose(formulas.in_numpy(POINTS), wanted, rtol=1e-11, atol=1e-13)
    in_jax = jax.jit(jax.vmap(lambda v: jnp.stack(formulas.in_jax(list(v)))))
    np.testing.assert_allclose(in_jax(POINTS), wanted, rtol=1e-11, atol=1e-13)


def test_equal_work_is_shared_and_needless_work_is_dropped():
    def function(v):
        return jnp.stack([jnp.exp(v[0]) * v[1], v[1] * jnp.exp(v[0] + 0) + 0 * jnp.log(v[2]), 0.1])

    formulas = as_formulas(function, POINTS[:3])
    assert formulas == Formulas(3, (0.1,), (Step("exp", (0,)), Step("mul", (1, 4))), (5, 5, 3))
    assert formulas.picked([2]) == Formulas(3, (0.1,), (), (3,))
    assert {formulas: 1}[pickle.loads(pickle.dumps(formulas))]


def test_formulas_with_nan_equal_their_like():
    one, other = (as_formulas(lambda v: jnp.where(v > 0, v, jnp.nan), POINTS[:1]) for _ in "ab")
    assert one == other and np.isnan(one.in_numpy(-np.ones((1, 3)))).all()


def test_a_loop_that_works_only_in_float32_is_traced_so():
    start = jnp.ones(3, jnp.float32)
    formulas = as_formulas(lambda v: lax.fori_loop(0, 2, lambda _, c: c * v, start), POINTS[:2])
    np.testing.assert_allclose(formulas.in_numpy(POINTS), POINTS**2)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda v: lax.while_loop(lambda c: c[0] < 9, lambda c: c + 1, v), "a while loop whose"),
        (lambda v: jax.pure_callback(np.sin, v, v), "pure_callback"),
        (lambda v: jnp.linalg.solve(jnp.diag(v), v), "lu"),
        (lambda v: lax.lgamma(v), "lgamma"),
        (lambda v: 1.0 * (v.astype(int) & 5), "bitwise_and"),
        (lambda v: jnp.copysign(1.0, v), "copysign"),
        (lambda v: 1.0 * ((60 * v).astype(np.int8) * 100), "overflow of an integer"),
        (lambda v: lax.fori_loop(0, 10**9, lambda _, c: jnp.sin(c), v), "is too large"),
    ],
)
def test_what_has_no_formulas_is_refused_by_name(function, words, monkeypatch):
    monkeypatch.setattr(unrolling, "_MOST_WORK", 10_000)
    with pytest.raises(NoFormulasError, match=re.escape(words)):
        as_formulas(function, POINTS[:3])


def test_a_mistranslation_is_caught(monkeypatch):
    monkeypatch.setitem(OPERATIONS, "sin", (1, np.cos))
    with pytest.raises(NoFormulasError, match="same arithmetic on reals gives"):
        as_formulas(jnp.sin, POINTS[:3])
