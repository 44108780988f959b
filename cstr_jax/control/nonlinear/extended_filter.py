"""An extended Kalman filter of the state, the inputs' loads and the spare sensors' offsets."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.control.nonlinear.plant_model import PlantModel, value_and_slopes
from cstr_jax.host.aliases import Leaf, Numbers
from cstr_jax.host.checks import covariance_matrix
from cstr_jax.model.local import Local
from cstr_jax.model.scaling import pseudo_inverse, rank

# Standard deviations. A sample's change of a load, as a share of the input's span, and of an
# offset, as a share of its sensor's noise:
_LOAD_STEP, _OFFSET_STEP = 0.01, 0.5
# As shares of a value: how well the start is known, and the least noise in a state or a reading.
START_DOUBT, LEAST_NOISE = 1e-3, 1e-5
START_SAMPLES = 10  # for which the disturbances may have drifted before the start


class Belief(NamedTuple):
    """`mean` has the plant's state and then the disturbances, all absolute."""

    mean: Array
    covariance: Array


class ExtendedFilter(NamedTuple):
    """Covariances are per sample. The disturbances are the loads, and then the offsets."""

    process_cov: Leaf | None  # None for the plant's diffusion at the estimate
    measurement_cov: Leaf  # (ny,): the readings are taken in turn, as independent ones
    disturbance_cov: Leaf
    offsets: Leaf  # (ny + nz, disturbances): what each adds to y and z

    def signals(self, model: PlantModel, t: Array, mean: Array, history: Array) -> Array:
        x, disturbances = jnp.split(mean, [model.x.size])
        signals = model.signals(t, x, history, disturbances[: model.u.size])
        return (
            signals + self.offsets @ disturbances if disturbances.size > model.u.size else signals
        )

    def first(self, model: PlantModel) -> Belief:
        mean = jnp.pad(model.x, (0, len(self.disturbance_cov)))
        drifted = jnp.pad(START_SAMPLES * self.disturbance_cov, (model.x.size, 0))
        return Belief(mean, jnp.diag((START_DOUBT * mean) ** 2) + drifted)

    def corrected(
        self, model: PlantModel, prior: Belief, C: Array, surprise: Array, read: Array, first: Array
    ) -> Belief:
        """By the readings that are marked as `read`. `C` has their slopes at the prior.

        At the `first` sample, a surprise means that the plant is not where it was taken to start.
        """
        change, P = jnp.zeros_like(prior.mean), prior.covariance
        for j in range(surprise.size):
            c = jnp.where(read[j], C[j], 0.0)
            error = jnp.where(read[j], surprise[j], 0.0) - c @ change
            way = jnp.pad(c[: model.x.size], (0, c.size - model.x.size))
            way *= jnp.where(first, error, 0.0) / jnp.where(way @ way > 0, way @ way, 1.0)
            P += jnp.outer(way, way)
            noise = self.measurement_cov[j]
            spread = c @ P @ c + noise
            gain = P @ c / jnp.where(spread > 0, spread, 1.0)
            change += gain * error
            # Joseph's form, which rounding cannot make indefinite.
            P -= jnp.outer(gain, c @ P)
            P += jnp.outer(noise * gain - P @ c, gain)
        return Belief(prior.mean + change, (P + P.T) / 2)

    def within_the_model(
        self, model: PlantModel, t: Array, belief: Belief, prior: Belief, history: Array
    ) -> Belief:
        """Noise can take a state to where the equations fail, as below an empty tank's floor."""
        x, loads = belief.mean[: model.x.size], belief.mean[model.x.size :][: model.u.size]
        holds = jnp.isfinite(model.equations.rate(t, x, model.drive(history, loads).newer)).all()
        return Belief(*(jnp.where(holds, *pair) for pair in zip(belief, prior, strict=True)))

    def predicted(self, model: PlantModel, t: Array, belief: Belief, history: Array) -> Belief:
        states, inputs, size = model.x.size, model.u.size, belief.mean.size

        def advance(point: Array) -> Array:
            return model.advance(t, point[:states], model.drive(history, point[states:]))

        x, slopes = value_and_slopes(advance, belief.mean[: states + inputs])

        def carried(P: Array) -> Array:
            return jnp.vstack([slopes @ P[: states + inputs], P[states:]])

        noise = self.process_cov
        if noise is None:
            levels = model.drive(history, belief.mean[states : states + inputs]).newer
            noise = model.sample_time * model.equations.intensity(t, belief.mean[:states], levels)
        noise = jnp.pad(noise + jnp.diag((LEAST_NOISE * x) ** 2), (0, size - states))
        noise += jnp.pad(self.disturbance_cov, (states, 0))
        mean = jnp.concatenate([x, belief.mean[states:]])
        return Belief(mean, carried(carried(belief.covariance).T) + noise)


def design_filter(
    model: PlantModel,
    start: Local,
    spares: np.ndarray,
    input_scale: Leaf,
    process_cov: Numbers | None,
    measurement_cov: Numbers,
    disturbance_cov: Numbers | None,
) -> ExtendedFilter:
    """`spares` marks the measurements that no loop follows."""
    noise = covariance_matrix("measurement_cov", measurement_cov, model.y.size).diagonal()
    noise = noise + (LEAST_NOISE * model.y) ** 2
    if disturbance_cov is None:
        steps = jnp.concatenate if isinstance(input_scale, Array) else np.concatenate
        disturbance_cov = steps([(_LOAD_STEP * input_scale) ** 2, _OFFSET_STEP**2 * noise[spares]])
    if process_cov is not None:
        process_cov = covariance_matrix("process_cov", process_cov, model.x.size)
    # A sensor's offset belongs to the outputs that are combinations of measurements.
    C, Cz = (np.nan_to_num(slopes, posinf=0, neginf=0) for slopes in (start.C, start.Cz))
    read = np.array([rank(np.vstack([C, row])) == rank(C) for row in Cz])
    mixture = np.eye(len(C)) if np.array_equal(C, Cz) else read[:, None] * Cz @ pseudo_inverse(C)
    offsets = np.pad(np.vstack([np.eye(len(C)), mixture])[:, spares], ((0, 0), (model.u.size, 0)))
    drift = covariance_matrix("disturbance_cov", disturbance_cov, offsets.shape[1])
    return ExtendedFilter(process_cov, noise, drift, offsets)
