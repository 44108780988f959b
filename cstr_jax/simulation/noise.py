"""The noise of a run, and how the closed loop reads and scales it."""

from typing import Any, NamedTuple, Protocol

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
    extra: int = 0  # draws a substep for the path between its ends, which Euler's method ignores

    @property
    def columns(self) -> int:
        return self.measurements + self.substeps * (self.sources + self.extra)


class NoiseSource(Protocol):
    """Standard normal scalars for one run."""

    @property
    def key(self) -> Array | None: ...

    def measurement(self, shape: NoiseShape, sample: Array) -> list[Array]: ...

    def process(self, shape: NoiseShape, sample: Array, substep: Array) -> list[Array]: ...


class NoiseTable(NamedTuple):
    """A row for each sample: the measurements' draws, each substep's in turn, then the extra ones.

    For a block of runs, `values` has a last axis over them and `lane` is mapped over it.
    """

    values: Array
    lane: Array | None
    key: Array | None

    def measurement(self, shape: NoiseShape, sample: Array) -> list[Array]:
        return [self.read(sample, i) for i in range(shape.measurements)]

    def process(self, shape: NoiseShape, sample: Array, substep: Array) -> list[Array]:
        first = shape.measurements + substep * shape.sources
        draws = [self.read(sample, first + i) for i in range(shape.sources)]
        first = shape.measurements + shape.substeps * shape.sources + substep * shape.extra
        return draws + [self.read(sample, first + i) for i in range(shape.extra)]

    def read(self, sample: Array, column: Any) -> Array:
        start = [sample, jnp.asarray(column, sample.dtype), jnp.zeros_like(sample)]
        sizes = (1, 1, *self.values.shape[2:])
        entry = lax.dynamic_slice(
            self.values, start[: len(sizes)], sizes, allow_negative_indices=False
        ).reshape(sizes[2:])
        return entry if self.lane is None else _own_lane(entry, self.lane)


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
