"""The noise of a run, and how the closed loop reads and scales it."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cstr_jax.host.aliases import Leaf, Numbers, Seed
from cstr_jax.simulation.normals import Pair, normal_table


class Noise(NamedTuple):
    """Standard normal draws for one run. The simulation scales them.

    `process` is (steps, substeps, nw) and `measurement` is (steps + 1, ny); None means zeros.
    `key` is needed only where the scenario draws its initial state or parameters.
    """

    process: Numbers | None = None
    measurement: Numbers | None = None
    key: Seed | None = None


class NoiseShape(NamedTuple):
    steps: int
    substeps: int
    sources: int
    measurements: int
    extra: int = 0  # draws a substep for the path between its ends, which Euler's method ignores

    @property
    def columns(self) -> int:
        return self.measurements + self.substeps * (self.sources + self.extra)


class NoiseSource(Protocol):
    """The standard normal draws of one run, from `rows`, which has one for each sample."""

    @property
    def rows(self) -> Array: ...

    def measurement(self, row: Array) -> Array: ...

    def process(self, row: Array, substep: Array) -> Array: ...


class NoiseTable(NamedTuple):
    """In each row: the measurements' draws, each substep's in turn, then the extra ones."""

    shape: NoiseShape
    rows: Array

    @classmethod
    def drawn(cls, shape: NoiseShape, key: Pair) -> "NoiseTable":
        return cls(shape, normal_table(key, shape.steps + 1, shape.columns))

    def measurement(self, row: Array) -> Array:
        return row[: self.shape.measurements]

    def process(self, row: Array, substep: Array) -> Array:
        _, substeps, sources, first, extra = self.shape
        spans = ((first, sources), (first + substeps * sources, extra))
        return jnp.concatenate([entries(row, at + substep * size, size) for at, size in spans])


def entries(row: Array, first: Array, count: int) -> Array:
    return lax.dynamic_slice_in_dim(row, first, count, allow_negative_indices=False)


def table_of(noise: Noise, shape: NoiseShape) -> Array:
    wanted = {"process": shape[:3], "measurement": (shape.steps + 1, shape.measurements)}
    parts = {}
    for name, size in wanted.items():
        given = getattr(noise, name)
        unused = given is None or (0 in size and np.shape(given)[:2] == size[:2])
        parts[name] = jnp.zeros(size) if unused else jnp.asarray(given, dtype=float)
        if parts[name].shape != size:
            raise ValueError(f"Noise.{name} must have shape {size}, got {parts[name].shape}")
    process = jnp.pad(
        parts["process"].reshape(shape.steps, -1), ((0, 1), (0, shape.substeps * shape.extra))
    )
    return jnp.hstack([parts["measurement"], process])


def covariance_factor(covariance: Leaf) -> Array:
    """Standard deviations, or for a matrix its Cholesky factor. Zero variance is allowed."""

    def root(variance: Leaf) -> Array:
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
