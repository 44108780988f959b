"""Each JAX transformation and debugging switch, as a check of a function of one number.

A check takes `f`, written in JAX, and `exact`, the same function in NumPy. It returns what JAX
found and what it should have found.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import checkify
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

AT = 0.9
MANY = np.array([0.6, 0.9, 1.2, 1.5], np.float32)
CHECKS = {}


def check(function):
    CHECKS[function.__name__] = function
    return function


def each(exact, values=MANY):
    return np.vectorize(lambda value: exact(float(value)))(values)


def slope_of(exact, step=1e-5):
    return lambda value: (exact(value + step) - exact(value - step)) / (2 * step)


def mesh_of(kind):
    return jax.make_mesh((jax.device_count(),), ("runs",), axis_types=(kind,))


@check
def plain(f, exact):
    return f(AT), exact(AT)


@check
def jit(f, exact):
    return jax.jit(f)(AT), exact(AT)


@check
def vmap(f, exact):
    return jax.vmap(f)(MANY), each(exact)


@check
def vmap_of_vmap(f, exact):
    return jax.jit(jax.vmap(jax.vmap(f)))(MANY.reshape(2, 2)), each(exact).reshape(2, 2)


@check
def scan(f, exact):
    return lax.map(f, MANY), each(exact)


@check
def cond(f, exact):
    return jax.jit(lambda value: lax.cond(value > 0, f, jnp.negative, value))(AT), exact(AT)


@check
def jvp(f, exact):
    return jax.jvp(f, (AT,), (1.0,)), (exact(AT), slope_of(exact)(AT))


@check
def grad(f, exact):
    return jax.grad(f)(AT), slope_of(exact)(AT)


@check
def linearize(f, exact):
    along = jax.linearize(f, AT)[1]
    return (along(1.0), *jax.linear_transpose(along, AT)(1.0)), [slope_of(exact)(AT)] * 2


@check
def vmap_of_grad(f, exact):
    return jax.jit(jax.vmap(jax.grad(f)))(MANY), each(slope_of(exact))


@check
def grad_of_vmap(f, exact):
    return jax.jit(jax.grad(lambda values: jax.vmap(f)(values).sum()))(MANY), each(slope_of(exact))


@check
def hessian(f, exact):
    return jax.jit(jax.hessian(f))(AT), slope_of(slope_of(exact), 1e-3)(AT)


@check
def checkpoint(f, exact):
    return jax.jit(jax.grad(jax.checkpoint(f)))(AT), slope_of(exact)(AT)


@check
def ahead_of_time(f, exact):
    shape = jax.eval_shape(f, AT)
    return jax.jit(f).lower(shape).compile()(jnp.asarray(AT, shape.dtype)), exact(AT)


@check
def export(f, exact):
    at = jnp.asarray(AT, float)
    stored = jax.export.export(jax.jit(jax.value_and_grad(f)))(at)
    assert "cstr_jax_" not in stored.mlir_module()
    return stored.call(at), (exact(AT), slope_of(exact)(AT))


@check
def export_for_any_number_of_runs(f, exact):
    runs = jax.ShapeDtypeStruct(jax.export.symbolic_shape("runs"), MANY.dtype)
    return jax.export.export(jax.jit(jax.vmap(f)))(runs).call(MANY), each(exact)


@check
def checkify_all(f, exact):
    error, value = jax.jit(checkify.checkify(f, checkify.all_checks))(AT)
    error.throw()
    return value, exact(AT)


@check
def checkify_of_grad(f, exact):
    error, value = jax.jit(checkify.checkify(jax.grad(f), checkify.all_checks))(AT)
    error.throw()
    return value, slope_of(exact)(AT)


@check
def vmap_of_checkify(f, exact):
    error, values = jax.jit(jax.vmap(checkify.checkify(f, checkify.all_checks)))(MANY)
    error.throw()
    return values, each(exact)


@check
def mesh_pmap(f, exact):
    values = MANY[: jax.device_count()]
    return jax.pmap(f)(values), each(exact, values)


@check
def mesh_shard_map(f, exact):
    spread = jax.shard_map(jax.vmap(f), mesh=mesh_of(AxisType.Auto), **_BY_RUNS)
    return jax.jit(spread)(MANY), each(exact)


@check
def mesh_shard_map_without_jit(f, exact):
    return jax.shard_map(jax.vmap(f), mesh=mesh_of(AxisType.Auto), **_BY_RUNS)(MANY), each(exact)


@check
def mesh_grad_of_shard_map(f, exact):
    """What the devices share gets the sum of their slopes."""

    def total(shift, values):
        def share(values):
            return lax.psum(jax.vmap(f)(values + shift).sum() + f(AT + shift), "runs")

        mesh = mesh_of(AxisType.Auto)
        return jax.shard_map(share, mesh=mesh, in_specs=P("runs"), out_specs=P())(values)

    of_shift, of_values = jax.jit(jax.grad(total, (0, 1)))(0.0, MANY)
    slopes, shared = each(slope_of(exact)), jax.device_count() * slope_of(exact)(AT)
    return [of_shift, *np.asarray(of_values)], [slopes.sum() + shared, *slopes]


def _sharded(kind, f, exact):
    values = jax.device_put(MANY, NamedSharding(mesh_of(kind), P("runs")))
    found = jax.jit(jax.vmap(jax.value_and_grad(f)))(values)
    return found, (each(exact), each(slope_of(exact)))


@check
def mesh_automatic(f, exact):
    return _sharded(AxisType.Auto, f, exact)


@check
def mesh_explicit(f, exact):
    return _sharded(AxisType.Explicit, f, exact)


@check
def mesh_explicit_and_set(f, exact):
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        (values, slopes), wanted = _sharded(AxisType.Explicit, f, exact)
        return np.append([values, slopes], f(AT)), np.append(wanted, exact(AT))


@check
def disable_jit(f, exact):
    with jax.disable_jit():
        return f(AT), exact(AT)


@check
def disable_jit_and_grad(f, exact):
    with jax.disable_jit():
        return jax.grad(f)(AT), slope_of(exact)(AT)


@check
def switched_precision(f, exact):
    found = []
    for x64 in (False, True, False):
        with jax.enable_x64(x64):
            found.append(jax.jit(jax.grad(f))(AT))
            assert found[-1].dtype == (np.float64 if x64 else np.float32)
    np.testing.assert_allclose(float(found[1]), slope_of(exact)(AT), rtol=1e-5)
    return found, [slope_of(exact)(AT)] * 3


@check
def enable_checks(f, exact):
    """Without derivatives: JAX fails its own check on those of a loop under `checkpoint`."""
    with jax.enable_checks(True):
        return jax.vmap(f)(MANY), each(exact)


def _under(switch, f, exact):
    with switch():
        value, slopes = f(AT), jax.jit(jax.vmap(jax.grad(f)))(MANY)
    return [value, *slopes], [exact(AT), *each(slope_of(exact))]


_BY_RUNS = {"in_specs": P("runs"), "out_specs": P("runs")}
SWITCHES = {
    "strict_dtypes": partial(jax.numpy_dtype_promotion, "strict"),
    "strict_ranks": partial(jax.numpy_rank_promotion, "raise"),
    "debug_nans": partial(jax.debug_nans, True),
    "debug_infs": partial(jax.debug_infs, True),
    "check_tracer_leaks": partial(jax.check_tracer_leaks, True),
    "debug_key_reuse": partial(jax.debug_key_reuse, True),
    "highest_matmul_precision": partial(jax.default_matmul_precision, "highest"),
}
CHECKS |= {name: partial(_under, switch) for name, switch in SWITCHES.items()}
