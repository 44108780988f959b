"""Measure the integrator's error along the trajectory, by repeating a few runs with half the step.

The number of substeps is data here, so one small program also finds a number that is enough.

An MPC is checked through its PI. The runs are left out only where the step is provably exact: the
exponential method, an affine drift that does not read `t`, and a constant diffusion.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.compiler.kernels import accelerated
from cstr_jax.compiler.programs import Program
from cstr_jax.control.fixed import law_of
from cstr_jax.control.protocol import Controller
from cstr_jax.host.machine import worker_devices
from cstr_jax.host.warning import warn
from cstr_jax.simulation.closed_loop import closed_loop
from cstr_jax.simulation.noise import NoiseShape, entries
from cstr_jax.simulation.preflight import is_integrated_exactly, is_too_stiff
from cstr_jax.simulation.run_draws import drawn
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.simulation.start import noise_shape

_TOLERATED, _ADVISED = 0.1, 0.02  # relative errors of a signal's mean square
_FIRST_RUNS, _CONFIRMING_RUNS = 2, 16
_MOST_WORK = 3e7  # substeps times states in one run, while looking for advice
_POOL = 2**15


def warn_if_inaccurate(scenario: Scenario, controller: Controller) -> None:
    """Warn if the step changes the closed loop's variances by a tenth, and say what is enough."""
    if scenario.plant.sample_time is not None or is_integrated_exactly(scenario, controller):
        return
    # An MPC's law visits much the same states, and compiles in a fraction of the time.
    law = law_of(controller)
    program, substeps = Program(_mean_squares, scenario, law), scenario.substeps
    error = _error(program, substeps, _TOLERATED)
    if error <= _TOLERATED or is_too_stiff(scenario, law):  # which has its own warning
        return
    enough, left = substeps, error
    while not left <= _ADVISED:
        enough *= 2
        too_long = enough * scenario.steps * scenario.x0.size > _MOST_WORK
        if too_long or (np.isnan(left) and enough > 64 * substeps):
            break
        left = _error(program, enough, _ADVISED)
    if np.isnan(left):
        return  # the loop diverges whatever the step, and its runs are reported as failed
    size = f"about {error:.0%}" if error < 1 else "100% or more"
    advice = f"Use substeps={enough}" + ("" if left <= _ADVISED else " or more")
    if scenario.integrator == "euler":
        advice += ', or integrator="exponential", which is exact for a linear plant'
    warn(
        f"the integrator's step is too long: with substeps={substeps}, the variance of an output "
        f"or input is wrong by {size}. {advice}"
    )


def _error(program: Program[Array], substeps: int, tolerated: float) -> float:
    """The largest relative error that is beyond doubt. NaN if the finer runs fail too."""
    device, pairs = worker_devices()[0], []
    for run in range(_CONFIRMING_RUNS):
        pool = np.random.default_rng(run).standard_normal(_POOL, np.float32)
        counts = (np.int32(substeps), np.int32(2 * substeps))
        pairs.append([program(device, pool, np.uint32(run), n, n == substeps) for n in counts])
        coarse, fine = np.moveaxis(np.array(pairs, float), 1, 0)
        if not np.isfinite(fine).all():
            return np.nan
        if not np.isfinite(coarse).all():
            return np.inf
        # Halving the step of a first-order method takes away half of its error.
        size = np.minimum(coarse, fine).mean(axis=0) + 1e-12 * fine.max() + 1e-300
        errors = 2 * (coarse - fine) / size
        if run + 1 == _FIRST_RUNS and np.abs(errors).max() <= tolerated:
            break
    # A relay or an ignition makes single runs differ by chance, whatever the step.
    doubt = 2.5 * errors.std(axis=0, ddof=1) / np.sqrt(len(errors))
    bias = np.abs(errors.mean(axis=0))
    return float(np.where(bias > doubt, bias, 0.0).max())


class _OnePath(NamedTuple):
    """The same Brownian path at two resolutions: a `coarse` increment sums two fine ones."""

    shape: NoiseShape
    substeps: Array
    pool: Array
    coarse: Array

    @property
    def rows(self) -> Array:
        return jnp.arange(self.shape.steps + 1, dtype=jnp.int32)

    def measurement(self, row: Array) -> Array:
        return self._draws(row, 0, self.shape.measurements)

    def process(self, row: Array, substep: Array) -> Array:
        count, stride = self.shape.sources + self.shape.extra, jnp.where(self.coarse, 2, 1)
        fine = (row * self.substeps + substep) * stride
        first, second = (self._draws(fine + half, 1, count) for half in (0, 1))
        return jnp.where(self.coarse, (first + second) * 0.5**0.5, first)

    def _draws(self, turn: Array, stream: int, count: int) -> Array:
        first = turn.astype(jnp.uint32) * count + stream * (_POOL // 3)
        return entries(self.pool, first & (_POOL - 1), count)


def _mean_squares(
    scenario: Scenario, law: Controller, pool: Array, run: Array, substeps: Array, coarse: Array
) -> Array:
    shape = noise_shape(scenario, law)
    scenario = drawn(scenario, jax.random.key(run))

    def figures() -> Array:
        path = _OnePath(shape, substeps, pool.astype(float), coarse)
        loop = closed_loop(scenario, law, path, substeps)
        pairs = ((loop.z, loop.z.mean(0)), (loop.u, loop.u.mean(0)), (loop.y_true, loop.setpoint))
        # Movement at the level of rounding says nothing about the step.
        rounding = 1000 * jnp.finfo(loop.z.dtype).eps
        squares = ((signal - centre) ** 2 + (rounding * signal) ** 2 for signal, centre in pairs)
        return jnp.concatenate([each.mean(axis=0) for each in squares])

    return accelerated(figures)()
