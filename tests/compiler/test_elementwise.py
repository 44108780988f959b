"""Integers and conversions at the ends of their ranges give exactly what XLA gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from cstr_jax.compiler.primitive import call_kernel
from tests.differential.direct import QUICK, kernels_only

TYPES = [bool, np.int8, np.uint8, np.int32, np.uint32, np.int64, np.uint64, np.float32, np.float64]
TABLE = np.arange(50) ** 2


def operations(a, b):
    found = [lax.convert_element_type(a, dtype) for dtype in TYPES]
    found += [f(a, b) for f in (lax.max, lax.min, lax.lt, lax.ge, lax.eq, lax.ne)]
    both = jnp.stack([a, b, a])
    found += [both.max(), both.argmin(), both.argsort(), jnp.tile(both, 50)[(a > b) * 43]]
    if a.dtype.kind in "biu":
        found += [a & b, a | b, a ^ b, ~a]
    if a.dtype.kind in "iuf":
        found += [f(a, b) for f in (lax.add, lax.sub, lax.mul, lax.div, lax.rem)]
        found += [-a, lax.sign(a), abs(a), jnp.round(a), jnp.floor(a)]
    if a.dtype.kind in "iu":
        shifts = (lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic)
        found += [f(a, b) for f in shifts]
        found += [lax.dynamic_slice(TABLE, [a], [2], allow_negative_indices=False), a**3]
    return found


def ends_of(dtype):
    if dtype is bool:
        return np.array([False, True])
    if np.dtype(dtype).kind == "f":
        sizes = np.array([0, 0.5, 1.5, 2.5, 200, 2.0**31, 2.0**32, 2.0**64, np.inf, np.nan], dtype)
        return np.concatenate([sizes, -sizes])
    limits = np.iinfo(dtype)
    small = np.array([0, 1, -1, 2, 7, -7, limits.bits - 1, limits.bits]).astype(dtype)
    return np.concatenate([small, np.array([limits.min, limits.max, limits.max - 1], dtype)])


def quick_or_slow(dtype):
    quick = dtype in (np.int32, np.float32)
    return pytest.param(dtype, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize("dtype", list(map(quick_or_slow, TYPES)))
def test_every_pair_of_awkward_values(dtype, x64):
    a, b = (grid.ravel() for grid in np.meshgrid(ends_of(dtype), ends_of(dtype)))
    jaxpr = jax.make_jaxpr(operations)(a[0], b[0])
    with kernels_only():
        run = jax.jit(lambda *both: call_kernel(jaxpr, both, [True, True]), compiler_options=QUICK)
        found = run(a, b)
    wanted = jax.jit(jax.vmap(operations, out_axes=-1), compiler_options=QUICK)(a, b)
    for number, (mine, plain) in enumerate(zip(found, wanted, strict=True)):
        np.testing.assert_array_equal(mine, plain, f"result {number}", strict=True)
