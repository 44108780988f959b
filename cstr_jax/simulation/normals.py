"""Standard normal draws, as a pure function of a run's key and of where each is used.

Bits come from Threefry-2x32 with 20 rounds (Salmon et al., 2011), which is JAX's generator, and
become normals by the Box-Muller transform. Both are written out in plain arithmetic, so that a
kernel covers them and no release of JAX changes a run's noise.
"""

import math
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cstr_jax.compiler.translation import known_positive

Pair = tuple[Array, Array]
Words = TypeVar("Words", Array, np.ndarray)


def words_of(key: Array) -> Pair:
    first, second = jax.random.key_data(key)
    return first, second


def run_key(key: tuple[Words, Words], run: Words) -> tuple[Words, Words]:
    """What `jax.random.fold_in(key, run)` gives."""
    return threefry(key, (0 * run, run))


@partial(jax.jit, static_argnums=(1, 2))  # so that it is traced once for all programs
def normal_table(key: Pair, rows: int, columns: int) -> Array:
    """(rows, columns rounded up to even). Both precisions get the same draws, to rounding."""

    def one_pair(drawn: tuple[Pair, Array]) -> Array:
        radius, angle = _polar(*drawn)
        return radius * jnp.stack([_taylor(angle, 0), angle * _taylor(angle, 1)])

    def one_row(row: Array) -> Array:
        pairs = jnp.arange((columns + 1) // 2, dtype=jnp.uint32)
        # As short loops, each fits in the registers, and the processor overlaps its turns.
        bits = lax.map(lambda pair: threefry(key, (row, pair)), pairs)
        return lax.map(one_pair, (bits, lax.map(_squared_radius, bits[0])))

    # Counters start at 1: JAX's own `split` and `fold_in` of the same key use 0.
    return lax.map(one_row, 1 + jnp.arange(rows, dtype=jnp.uint32)).reshape(rows, -1)


def threefry(key: tuple[Words, Words], counter: tuple[Words, Words]) -> tuple[Words, Words]:
    schedule = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = counter[0] + schedule[0], counter[1] + schedule[1]
    for group in range(1, 6):
        for shift in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a = a + b
            b = a ^ ((b << shift) | (b >> (32 - shift)))
        a, b = a + schedule[group % 3], b + (schedule[(group + 1) % 3] + group)
    return a, b


def _odd(word: Array) -> Array:
    return (lax.bitcast_convert_type(word, jnp.int32) | 1).astype(float)


def _squared_radius(word: Array) -> Array:
    return -2 * jnp.log(known_positive(_odd(word >> 1) * 2.0**-31))


def _polar(bits: Pair, squared_radius: Array) -> Pair:
    """A radius of either sign, up to 6.56, and an angle within a quarter turn of zero."""
    radius = jnp.sqrt(squared_radius)
    return jnp.where(bits[0] & 1, radius, -radius), _odd(bits[1]) * (math.pi * 2.0**-32)


def _taylor(angle: Array, odd: int) -> Array:
    """The cosine, or with `odd` the sine over the angle: exact to rounding in a quarter turn."""
    last = 6 if angle.dtype == jnp.float32 else 10
    *terms, series = [(-1) ** n / math.factorial(2 * n + odd) for n in range(last + 1)]
    square = angle * angle
    for term in reversed(terms):
        series = series * square + term
    return series
