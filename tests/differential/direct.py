"""Compare a kernel with plain JAX on random programs, without a plant around them."""

from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cstr_jax.compiler import indexing, primitive, reductions, tensors, translation
from cstr_jax.compiler.kernels import accelerated, left_to_xla
from tests.differential.programs import as_function, random_points

QUICK = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    QUICK["xla_cpu_use_fusion_emitters"] = False
# XLA's own algebra changes some results, such as x / h, so JAX without it is as good a reference.
LITERAL = QUICK | {"xla_disable_hlo_passes": "algsimp,fusion"}
WEIGHTS = np.array([1.0, -0.5, 0.25])
LAYOUTS = ("lanes", "shared", "nested", "alone")


@contextmanager
def kernels_only():
    """Fails unless machine code is compiled, and no kernel is handed back to XLA."""
    native = mock.patch.object(primitive, "call_native", wraps=primitive.call_native)
    by_xla = mock.patch.object(primitive, "_by_xla", wraps=primitive._by_xla)
    with native as compiled, by_xla as handed_back:
        yield
    assert compiled.called and not handed_back.called, "a kernel did not run"


def by_coverage(sources):
    """The programs that a kernel covers, and the others."""
    point = next(random_points(np.random.default_rng(0), 1))
    arguments = [0.5, *(point[name] for name in "xaehi")]
    covered = [each for each in sources if not left_to_xla(as_function(each), *arguments)]
    return covered, [each for each in sources if each not in covered]


def derivative(function, kind):
    """`function(x, p)` has a row for each program and a row of `x` for each; so has this."""

    def slope(f):
        return lambda x, p: jax.jvp(lambda x: f(x, p), (x,), (x * 0 + WEIGHTS[::-1],))[1]

    def gradient(x, p):
        return jax.grad(lambda x: (function(x, p) * np.array(WEIGHTS)).sum())(x)

    kinds = {"value": function, "jvp": slope(function), "grad": gradient, "second": slope(gradient)}
    return kinds[kind]


def compare(sources, points, kind="value", layout="lanes"):
    """A tally, and a description of each failure. Every program must be covered."""
    functions = [as_function(source) for source in sources]

    def plain(x, p, functions=functions):
        rest = [p[name] for name in "aehi"]
        pairs = zip(functions, x, strict=True)
        return jnp.stack([f(jnp.asarray(0.5), own, *rest).astype(float) for f, own in pairs])

    def in_a_loop(x, p, functions=functions):  # of one turn, in which the parameters are fixed
        return lax.scan(lambda x, _: (plain(x, p, functions), None), x, length=1)[0]

    points = (
        [point | {"a": points[2]["a"], "h": points[2]["h"]} for point in points]
        if (layout == "shared")
        else points
    )
    cases = [
        (jnp.asarray(np.tile(point["x"], (len(sources), 1))), jax.tree.map(_fresh, point))
        for point in points
    ]
    with kernels_only(), _with_48_entries_large():
        found = _laid_out(derivative(accelerated(in_a_loop), kind), cases, layout)

    def reference(options, rows=slice(None)):
        # A scan makes JAX forget custom rules for second derivatives, with or without a kernel.
        function = in_a_loop if kind == "second" else plain
        function = derivative(partial(function, functions=functions[rows]), kind)
        function = jax.jit(function, compiler_options=options)
        return np.array([function(np.array(x)[rows], p) for x, p in cases])

    wanted = reference(QUICK)
    right = _agree(found, wanted, kind)
    tally = Counter({kind: right[..., 0].size})
    for k in np.flatnonzero(~right.all((0, 2))):
        tally["programs that need another reference"] += 1
        for options in (LITERAL, {}):  # optimised, XLA fuses products with sums as a kernel does
            with suppress(jax.errors.JaxRuntimeError):  # some operations need XLA's algebra
                right[:, k] |= _agree(found[:, k], reference(options, slice(k, k + 1))[:, 0], kind)
    wrong = {k: n for n, k in np.argwhere(~right.all(-1))}
    return tally, [
        f"{kind} ({layout}, {found.dtype}) gives {found[n, k]}, plain JAX {wanted[n, k]}\n"
        f"at { {name: np.asarray(v).tolist() for name, v in points[n].items()} }, for\n{sources[k]}"
        for k, n in wrong.items()
    ]


@contextmanager
def _with_48_entries_large():
    """So that the programs reach the code for large arrays, wherever the limit is set."""
    with ExitStack() as stack:
        for module in (indexing, reductions, tensors, translation):
            stack.enter_context(mock.patch.object(module, "SMALL", 40))
        yield


def _fresh(value):
    return jnp.asarray(np.array(value))


def _laid_out(function, cases, layout):
    if layout == "alone":
        function = jax.jit(function, compiler_options=QUICK)
        return np.array([function(*case) for case in cases])
    x, p = jax.tree.map(lambda *leaves: np.stack(leaves), *cases)
    if layout == "nested":
        x, p = jax.tree.map(lambda v: v.reshape(2, -1, *v.shape[1:]), (x, p))
        found = jax.jit(jax.vmap(jax.vmap(function)), compiler_options=QUICK)(x, p)
        return np.array(found).reshape(-1, *found.shape[2:])
    axes = {name: None if layout == "shared" and name in "ah" else 0 for name in p}
    p = {name: value[0] if axes[name] is None else value for name, value in p.items()}
    return np.array(jax.jit(jax.vmap(function, (0, axes)), compiler_options=QUICK)(x, p))


def _agree(found, wanted, kind):
    tolerance = 1e-9 if found.dtype == np.float64 else 2e-4
    with np.errstate(invalid="ignore", over="ignore"):
        near = abs(found - wanted) <= tolerance * (1 + abs(wanted))
    same = (found == wanted) | (np.isnan(found) & np.isnan(wanted))
    if kind != "value":  # which kind of failure a derivative has depends on the order of sums
        same |= ~np.isfinite(found) & ~np.isfinite(wanted)
    return np.where(np.isfinite(wanted), near, same)
