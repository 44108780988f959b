"""Standard normal noise, as a pure function of a run's key and of where it is used.

The generator is Threefry-2x32 with 20 rounds (Salmon et al., 2011), the one JAX uses. It is
written out because JAX's CPU version loops over the rounds, which is several times slower.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap


class Noise(NamedTuple):
    """Standard normal draws for one run. The simulation scales them.

    `process` is (steps, substeps, nw) and `measurement` is (steps + 1, ny); None means zeros.
    `key` is needed only where the scenario draws its initial state or parameters.
    """

    process: Any = None
    measurement: Any = None
    key: Any = None


class NoiseShape(NamedTuple):
    steps: int
    substeps: int
    sources: int
    measurements: int

    @property
    def columns(self) -> int:
        return self.measurements + self.substeps * self.sources


class NoiseTable(NamedTuple):
    """A row for each sample: the measurements' draws, then those of each substep in turn.

    For a block of runs, `values` has a last axis over them and `lane` is mapped over it.
    """

    values: Array
    lane: Array | None
    key: Array | None

    def read(self, sample: Array, column: Any) -> Array:
        start = [sample, jnp.asarray(column, sample.dtype), jnp.zeros_like(sample)]
        sizes = (1, 1, *self.values.shape[2:])
        entry = lax.dynamic_slice(
            self.values, start[: len(sizes)], sizes, allow_negative_indices=False
        ).reshape(sizes[2:])
        return entry if self.lane is None else _own_lane(entry, self.lane)


def draw(keys: Array, shape: NoiseShape) -> tuple[Array, Array]:
    """The table (steps + 1, columns, runs) for runs with these keys, and a spare key for each."""
    noise_keys, spare_keys = jax.vmap(jax.random.split, out_axes=1)(keys)
    words = jax.vmap(lambda key: jax.random.bits(key, (2,), jnp.uint32), out_axes=1)(noise_keys)
    column = jnp.arange(shape.columns, dtype=jnp.uint32)[:, None]

    def row(sample: Array) -> Array:
        first, second = threefry((words[0], words[1]), (sample, column))
        return _normal(first ^ second)

    return lax.map(row, jnp.arange(shape.steps + 1, dtype=jnp.uint32)), spare_keys


def table_of(noise: Noise, shape: NoiseShape) -> Array:
    wanted = {"process": shape[:3], "measurement": (shape.steps + 1, shape.measurements)}
    parts = {}
    for name, size in wanted.items():
        given = getattr(noise, name)
        unused = given is None or (0 in size and np.shape(given)[:2] == size[:2])
        parts[name] = jnp.zeros(size) if unused else jnp.asarray(given, dtype=float)
        if parts[name].shape != size:
            raise ValueError(f"Noise.{name} must have shape {size}, got {parts[name].shape}")
    process = jnp.pad(parts["process"].reshape(shape.steps, -1), ((0, 1), (0, 0)))
    return jnp.hstack([parts["measurement"], process])


def threefry(key: tuple[Array, Array], counter: tuple[Array, Array]) -> tuple[Array, Array]:
    schedule = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = counter[0] + schedule[0], counter[1] + schedule[1]
    for group in range(1, 6):
        for shift in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a = a + b
            b = a ^ ((b << shift) | (b >> (32 - shift)))
        a, b = a + schedule[group % 3], b + (schedule[(group + 1) % 3] + group)
    return a, b


def _normal(bits: Array) -> Array:
    """By inversion, from 24 bits, which both precisions hold exactly: they get the same noise."""
    odd = (lax.bitcast_convert_type(bits, jnp.int32) >> 7) | 1
    return 2.0**0.5 * lax.erf_inv(odd.astype(float) * 2.0**-24)


def covariance_factor(covariance: Array) -> Array:
    """Standard deviations, or for a matrix its Cholesky factor. Zero variance is allowed."""

    def root(variance: Array) -> Array:
        # The derivative of sqrt at 0 is infinite, and would turn others' zeros into NaN.
        return jnp.where(variance == 0, 0.0, jnp.sqrt(jnp.where(variance == 0, 1.0, variance)))

    if covariance.ndim < 2:
        return root(covariance)
    left, columns = covariance, []
    for j in range(len(covariance)):
        negligible = jnp.abs(left[j, j]) <= 100 * jnp.finfo(left.dtype).eps * covariance[j, j]
        pivot = root(jnp.where(negligible, 1.0, left[j, j]))
        below = jnp.arange(len(covariance)) >= j
        columns.append(jnp.where(below & ~negligible, left[:, j] / pivot, 0.0))
        left = left - jnp.outer(columns[-1], columns[-1])
    return jnp.stack(columns, axis=1)


@custom_vmap
def _own_lane(entries: Array, lane: Array) -> Array:
    return entries[lane]


@_own_lane.def_vmap
def _all_lanes(size: int, mapped: Any, entries: Array, lanes: Array) -> tuple[Array, bool]:
    # Lanes come in order, so nothing needs gathering, and `vmap` never transposes the table.
    return entries, True
