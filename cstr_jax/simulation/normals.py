"""Standard normal draws, as a pure function of a run's key and of where each is used.

Bits come from Threefry-2x32 with 20 rounds (Salmon et al., 2011), which is JAX's generator, and
become normals by the Box-Muller transform. Both are written out, because on a CPU JAX loops over
the rounds, discards half of the bits, and computes sines one at a time.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cstr_jax.compiler.xla_loops import as_one_kernel

Pair = tuple[Array, Array]


def normal_table(keys: Array, rows: int, columns: int, one_kernel: bool = False) -> Array:
    """(rows, columns rounded up to even, keys). Both precisions get the same draws, to rounding."""
    words = jax.random.key_data(keys)
    fill = partial(_fill, rows, columns)
    table = (as_one_kernel(fill) if one_kernel else fill)((words[:, 0], words[:, 1]))
    return table.reshape(rows, -1, len(keys))


def _fill(rows: int, columns: int, key: Pair) -> Array:
    runs = len(key[0])
    pairs = jnp.arange((columns + 1) // 2, dtype=jnp.uint32)[:, None]
    is_sine = jnp.array([False, True])[:, None]

    # XLA repeats work that two results share. One complex number, kept for a turn of the loop,
    # makes it run the generator once for each pair of draws.
    def one_row(row: Array, carry: Pair) -> Pair:
        table, polar = carry
        draws = polar.real[:, None] * _cosine_or_sine(polar.imag[:, None], is_sine)
        table = lax.dynamic_update_index_in_dim(table, draws, jnp.maximum(row - 1, 0), 0)
        # Counters start at 1: JAX's own `split` and `fold_in` of the same key use 0.
        return table, lax.complex(*_polar(threefry(key, (row.astype(jnp.uint32) + 1, pairs))))

    start = jnp.zeros((rows, len(pairs), 2, runs)), jnp.zeros((len(pairs), runs), complex)
    return lax.fori_loop(jnp.int32(0), jnp.int32(rows + 1), one_row, start)[0]


def threefry(key: Pair, counter: Pair) -> Pair:
    schedule = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = counter[0] + schedule[0], counter[1] + schedule[1]
    for group in range(1, 6):
        for shift in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a = a + b
            b = a ^ ((b << shift) | (b >> (32 - shift)))
        a, b = a + schedule[group % 3], b + (schedule[(group + 1) % 3] + group)
    return a, b


def _polar(bits: Pair) -> Pair:
    """A radius of either sign, up to 6.56, and an angle within a quarter turn of zero."""

    def odd(word: Array) -> Array:
        return (lax.bitcast_convert_type(word, jnp.int32) | 1).astype(float)

    radius = jnp.sqrt(-2 * jnp.log(odd(bits[0] >> 1) * 2.0**-31))
    return jnp.where(bits[0] & 1, radius, -radius), odd(bits[1]) * (math.pi * 2.0**-32)


def _cosine_or_sine(angle: Array, is_sine: Array) -> Array:
    """By Taylor series, long enough to be exact to rounding within a quarter turn."""
    series = jnp.zeros(())
    for n in reversed(range(7 if angle.dtype == jnp.float32 else 11)):
        sine, cosine = ((-1) ** n / math.factorial(2 * n + odd) for odd in (1, 0))
        series = series * (angle * angle) + jnp.where(is_sine, sine, cosine)
    return jnp.where(is_sine, angle * series, series)
