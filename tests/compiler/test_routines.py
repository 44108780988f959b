"""A routine is Python, so Python itself says what it must give."""

import ctypes
from math import inf, sqrt
from typing import cast

import numpy as np
import pytest

from cstr_jax.compiler import native
from cstr_jax.compiler.loading import load, symbols_of
from cstr_jax.compiler.routine_types import Floats, Integers, Singles, Vector
from cstr_jax.compiler.routines import routine_source
from cstr_jax.qp.native.lanes import solve_lanes

pytestmark = pytest.mark.skipif(native.this_processor() is None, reason="there are no kernels")


def noted(counts: Integers, value: float) -> bool:
    counts[0] += 1
    return value > 0


def scalars(x: Floats, counts: Integers) -> None:
    low, high, i = inf, -inf, 0
    while i < 16 and not x[i] > 2.5:
        low, high, i = min(low, x[i]), max(high, x[i]), i + 1
    for j in range(2, 16):
        if j % 3 == 0 or (x[j] < 0 and noted(counts, x[j - 1])):
            continue
        elif x[j] < -2:
            break
        x[j], x[j - 1] = x[j - 1], sqrt(abs(x[j])) if noted(counts, x[j]) else -x[j] / (j // 2)
        counts[1] |= (j >> 1) + (x[j] != low)
    x[0], x[1] = low, high


def vectors(x: Floats, counts: Integers) -> None:
    a, b = x.wide[0], (x + 8).wide[0]
    counts[0], counts[1] = ((a < b) | (a > 1.0)).bits(), (abs(a) <= 2.0).all()
    x.wide[0] = (a >= 0.0).where(a / 2.0, b).at_least(cast(Singles, x + 16).widened(1))
    x[8], x[9] = (a - b).sum(), (a + cast(Vector, 1)).max()


def compiled(function):
    processor = native.this_processor()
    text = f"{routine_source(function).text}\n{native._attributes(processor)}"
    address = load(native.object_code(text, processor), "entry", native.machine_for(processor))
    call = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(address)
    return lambda *arrays: call(*(array.ctypes.data for array in arrays))


def test_scalars_branches_and_loops_do_what_python_does():
    routine, rng = compiled(scalars), np.random.default_rng(0)
    for x in rng.normal(0, 1.3, (200, 16)):
        found, wanted = ((x.copy(), np.zeros(2, np.int64)) for _ in range(2))
        routine(*found)
        scalars(*wanted)
        np.testing.assert_equal(found, wanted)


def test_vectors_do_what_numpy_does():
    routine, rng = compiled(vectors), np.random.default_rng(1)
    for a, b, singles in rng.normal(size=(50, 3, 8)):
        packed = np.pad(singles, (1, 1)).astype(np.float32)
        x, counts = np.concatenate([a, b, packed.view(float)]), np.zeros(2, np.int64)
        routine(x, counts)
        assert list(counts) == [((a < b) | (a > 1)) @ 2 ** np.arange(8), (abs(a) <= 2).all()]
        np.testing.assert_equal(x[:8], np.maximum(np.where(a >= 0, a / 2, b), packed[1:9]))
        np.testing.assert_allclose(x[8:10], [(a - b).sum(), a.max() + 1])


def changes_type(x: Floats) -> None:
    total = 0
    total += x[0]


def has_a_list(x: Floats) -> None:
    x[0] = [1.0]


@pytest.mark.parametrize(
    ("function", "message"),
    [(changes_type, "float where it needs int"), (has_a_list, r"cannot have `\[1.0\]`")],
)
def test_what_is_no_routine_is_refused(function, message):
    with pytest.raises(TypeError, match=message):
        routine_source(function)


@pytest.mark.parametrize(
    "processor",
    [
        native.Processor("aarch64-unknown-linux-gnu", "generic", "+neon", 16),
        native.Processor("arm64-apple-darwin23", "apple-m1", "+neon", 16),
        native.Processor("x86_64-pc-windows-msvc", "haswell", "+avx2,+fma", 32),
    ],
    ids=lambda processor: processor.triple,
)
def test_the_solver_needs_nothing_from_outside_on_other_systems(processor):
    text = f"{routine_source(solve_lanes).text}\n{native._attributes(processor)}"
    symbols = list(symbols_of(native.object_code(text, processor)))
    assert "entry" in {symbol.name for symbol in symbols} and all(s.defined for s in symbols)
