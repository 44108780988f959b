"""Costs of one run."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.compiler.boundary import own_code
from cstr_jax.host.aliases import Leaf, Numbers
from cstr_jax.host.arrays import as_jax
from cstr_jax.host.checks import as_covariance, as_limits, one_of
from cstr_jax.host.record import Record
from cstr_jax.simulation.run import Run


class TrackingCost(Record):
    """`Σ |z - setpoint|²` in `output_weight`, plus `Σ |u - previous u|²` in `move_weight`.

    The sums run over all `steps + 1` samples and all `steps` moves, in the plant's units. With
    no move weight this is the paper's Φ1, and with one its Φ2. It is differentiable.

    Args:
        output_weight, move_weight: a scalar, a vector or a positive semidefinite matrix.
        signal: what should follow the setpoint: "z", or "y" for the measurement without its
            noise. The default is z if it has the setpoint's size, and y if not.
    """

    output_weight: np.ndarray
    move_weight: np.ndarray
    signal: str | None = eqx.field(static=True)

    def __init__(
        self, output_weight: Numbers = 1.0, move_weight: Numbers = 0.0, *, signal: str | None = None
    ) -> None:
        self.output_weight = as_covariance("output_weight", output_weight)
        self.move_weight = as_covariance("move_weight", move_weight)
        self.signal = None if signal is None else one_of("signal", signal, ("z", "y"))

    @own_code
    def __call__(self, run: Run) -> Array:
        fits = run.z.shape == run.setpoint.shape
        if self.signal == "z" and not fits:
            raise ValueError(
                f"z has {run.z.shape[-1]} entries and the setpoint {run.setpoint.shape[-1]}; "
                'use signal="y"'
            )
        tracked = run.z if fits and self.signal != "y" else run.y_true
        errors = _weighted_squares("output_weight", self.output_weight, tracked - run.setpoint)
        return errors + _weighted_squares("move_weight", self.move_weight, jnp.diff(run.u, axis=-2))


class TimeOutOfRange(Record):
    """The share of samples, from 0 to 1, at which some output is below `z_min` or above `z_max`.

    Limits are scalars, `(nz,)` or schedules `(steps + 1, nz)`, in the plant's units; None means no
    limit. It is a count, so its derivative is zero: to tune for it by gradient, use it in a
    `ChanceConstraint`.
    """

    z_min: np.ndarray
    z_max: np.ndarray

    def __init__(self, z_min: Numbers | None = None, z_max: Numbers | None = None) -> None:
        if z_min is None and z_max is None:
            raise ValueError("TimeOutOfRange needs z_min, z_max or both")
        self.z_min, self.z_max = as_limits("z", z_min, z_max, axes=2)

    @own_code
    def __call__(self, run: Run) -> Array:
        low, high = self._limits(run)
        return (~((run.z >= low) & (run.z <= high)).all(axis=-1)).astype(float).mean(axis=-1)

    def _smooth(self, run: Run) -> Array:
        """The share with each limit blurred over a part of the output's own movement."""
        moves, spread = jnp.diff(run.z, axis=0) ** 2, run.z.var(axis=0)
        width = jnp.sqrt(0.05 * moves.mean(axis=0) + 0.002 * spread + 1e-20)
        low, high = self._limits(run)
        beyond = jnp.zeros_like(run.z)
        for limit, side in ((low, -1), (high, 1)):
            finite = jnp.isfinite(limit)
            distance = side * (run.z - jnp.where(finite, limit, 0.0)) / width
            beyond += jnp.where(finite, jax.nn.sigmoid(jnp.clip(distance, -50, 50)), 0.0)
        return jnp.sum(beyond) / len(run.z)

    def _limits(self, run: Run) -> tuple[Leaf, Leaf]:
        samples, outputs = run.z.shape[-2:]

        def checked(name: str, limit: Leaf) -> Leaf:
            if limit.shape == (samples,) and outputs == 1:
                return limit[:, None]
            if limit.shape not in ((), (outputs,), (samples, outputs)):
                raise ValueError(
                    f"{name} must be a scalar or have shape ({outputs},), or as a schedule a row "
                    f"for each of steps + 1 samples, ({samples}, {outputs}); got {limit.shape}"
                )
            return limit

        return as_jax((checked("z_min", self.z_min), checked("z_max", self.z_max)))


def _weighted_squares(name: str, weight: np.ndarray, rows: Array) -> Array:
    size = rows.shape[-1]
    if weight.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{name} must be a scalar or have shape ({size},) or ({size}, {size}), "
            f"got {weight.shape}"
        )
    weight = as_jax(weight)
    return jnp.sum(rows * (rows @ weight if weight.ndim == 2 else rows * weight), axis=(-2, -1))
