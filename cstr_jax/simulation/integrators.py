"""How far the state moves in one substep: by Euler-Maruyama, or by the exponential method."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from cstr_jax.compiler.jaxprs import is_affine, prune
from cstr_jax.compiler.translation import known_finite
from cstr_jax.host.aliases import PyTree
from cstr_jax.model.curved_drift import CurvedDrift
from cstr_jax.model.local import jacobians
from cstr_jax.model.parameters import set_parameters
from cstr_jax.model.plant import Plant, diffusion_at, drift_at
from cstr_jax.simulation.inputs import Held, Substeps
from cstr_jax.simulation.noise import covariance_factor
from cstr_jax.simulation.scenario import Scenario

Forcing = tuple[Held, dict[str, Held]]  # the input, and the scheduled parameters
Levels = tuple[Array, dict[str, Array]]  # their means over a substep
_Doubled = tuple[Array, Array, Array | None]

# A substep is built up from one this many halvings shorter, so a mode may be a million times
# faster than the substep.
_DOUBLINGS = 20


class State(NamedTuple):
    """The plant's state, and in float32 what rounding has `lost` of it."""

    x: Array
    lost: Array | None

    @classmethod
    def of(cls, scenario: Scenario) -> "State":
        compensated = scenario._compensated and scenario.x0.dtype == jnp.float32
        return cls(jnp.asarray(scenario.x0), jnp.zeros_like(scenario.x0) if compensated else None)

    def plus(self, change: Array) -> "State":
        """By Kahan's sum: a slow state at a high level would otherwise round every step away."""
        if self.lost is None:
            return State(self.x + change, None)
        change += self.lost
        x = self.x + change
        return State(x, lax.stop_gradient(change - (x - self.x)))


class Euler(NamedTuple):
    """`change = f dt + σ √dt w`."""

    plant: Plant
    substeps: Substeps

    def change(self, t: Array, dt: Array, j: Array, x: Array, forcing: Forcing, w: Array) -> Array:
        """For substep `j` of the sample that starts at `t`."""
        at = _arguments(self.plant, t + j * dt, x, _levels(forcing, j, self.substeps))
        change = dt * drift_at(*at)
        dw = known_finite(covariance_factor(dt) * w)
        return change + diffusion_at(*at) @ dw if w.size else change


class _Propagator(NamedTuple):
    hold: Array  # the integral of exp(J s) over the substep
    spread: Array | None  # (nx, nw + nx): from the Wiener increments, then from the extra draws


class Exponential(NamedTuple):
    """`change = ∫ exp(J s) ds f + ∫ exp(J s) σ dw`, with `J` the drift's Jacobian at `x`.

    This is the exponential Rosenbrock-Euler method, with the exact noise of the linearised plant.
    """

    plant: Plant
    substeps: Substeps
    fixed: _Propagator | None  # for a linear plant, where it never changes
    switches: Array | None  # (nx, delayed signals): what their mean over a substep leaves out

    @classmethod
    def of(cls, scenario: Scenario, substeps: Substeps, forcing: Forcing) -> "Exponential":
        """`forcing` gives the shapes of the held signals, and when the delayed ones switch."""
        plant, dt = scenario.plant, scenario.sample_time / substeps

        def slopes(t: Array, x: Array, levels: Levels) -> tuple[tuple[Array, Levels], Array]:
            def rate(x: Array, levels: Levels) -> Array:
                return drift_at(*_arguments(plant, t, x, levels))

            spread = diffusion_at(*_arguments(plant, t, x, levels))
            return jacobians(rate, x, levels), spread

        start = (jnp.zeros(()), jnp.asarray(scenario.x0), _levels(forcing, 0, substeps))
        if _reads_its_arguments(slopes, *start):
            return cls(plant, substeps, None, None)
        (J, to_levels), spread = slopes(*start)
        fixed, switches = _propagator(J, spread, dt), None
        delayed = [
            (B.reshape(len(J), -1), held.switch.ravel())
            for held, B in zip(_signals(forcing), jax.tree.leaves(to_levels), strict=True)
            if held.switch is not None
        ]
        if delayed:

            def left_out(column: Array, share: Array) -> Array:
                return (_propagator(J, None, share * dt).hold - share * fixed.hold) @ column

            columns, times = (jnp.hstack(parts) for parts in zip(*delayed, strict=True))
            switches = jax.vmap(left_out, (1, 0), 1)(columns, 1 - times * substeps % 1)
        return cls(plant, substeps, fixed, switches)

    def change(self, t: Array, dt: Array, j: Array, x: Array, forcing: Forcing, w: Array) -> Array:
        """As for `Euler`; `w` has the extra draws after the Wiener increments."""
        levels = _levels(forcing, j, self.substeps)

        def rate(x: Array) -> Array:
            return drift_at(*_arguments(self.plant, t + (j + 0.5) * dt, x, levels))

        step = self.fixed
        if step is None:
            spread = diffusion_at(*_arguments(self.plant, t + j * dt, x, levels))
            # Where a slope is not finite, as at an empty tank, the step is Euler's.
            J = jacobians(rate, x)[0]
            step = _propagator(jnp.where(jnp.isfinite(J), J, 0.0), spread, dt)
        change = step.hold @ rate(x)
        if self.switches is not None:
            jumps = [
                (held.newer - held.older) * (jnp.floor(held.switch * self.substeps) == j)
                for held in _signals(forcing)
                if held.switch is not None and held.older is not None
            ]
            change += self.switches @ ravel_pytree(jumps)[0]
        return change if step.spread is None else change + step.spread @ w


class BehindCurve(NamedTuple):
    """Passes the held input through a `drift`'s curve, and then integrates the rest of it."""

    drift: CurvedDrift
    inner: Euler | Exponential

    def change(self, t: Array, dt: Array, j: Array, x: Array, forcing: Forcing, w: Array) -> Array:
        (u, scheduled), params = forcing, self.inner.plant.params
        older = None if u.older is None else self.drift.curve(u.older, params)
        curved = Held(self.drift.curve(u.newer, params), older, u.switch)
        return self.inner.change(t, dt, j, x, (curved, scheduled), w)


def integrator_for(
    scenario: Scenario, substeps: Substeps, forcing: Forcing
) -> Euler | Exponential | BehindCurve:
    if (behind := _behind_its_curve(scenario, forcing)) is None:
        return _method(scenario, substeps, forcing)
    return BehindCurve(behind[0], _method(behind[1], substeps, forcing))


def is_exact(scenario: Scenario, forcing: Forcing) -> bool:
    """Whether the step's length changes nothing, as the exponential method meets a linear plant."""
    if not is_exponential(scenario):
        return False
    plant = (_behind_its_curve(scenario, forcing) or (None, scenario))[1].plant
    t, x, levels = jnp.zeros(()), jnp.asarray(scenario.x0), _levels(forcing, 0, 1)
    return (
        not _reads_its_arguments(lambda *at: diffusion_at(*_arguments(plant, *at)), t, x, levels)
        and not _reads_its_arguments(lambda t: drift_at(*_arguments(plant, t, x, levels)), t)
        and is_affine(
            jax.make_jaxpr(lambda *at: drift_at(*_arguments(plant, t, *at)))(x, levels),
            [True] * len(jax.tree.leaves((x, levels))),
        )
    )


def _behind_its_curve(scenario: Scenario, forcing: Forcing) -> tuple[CurvedDrift, Scenario] | None:
    drift = scenario.plant.drift
    if not isinstance(drift, CurvedDrift) or not _curve_stands_apart(scenario, drift, forcing):
        return None
    straight = scenario.plant.replace(drift=drift.behind)
    return drift, eqx.tree_at(lambda s: s.plant, scenario, straight)


def _method(scenario: Scenario, substeps: Substeps, forcing: Forcing) -> Euler | Exponential:
    if is_exponential(scenario):
        return Exponential.of(scenario, substeps, forcing)
    return Euler(scenario.plant, substeps)


def _curve_stands_apart(scenario: Scenario, drift: CurvedDrift, forcing: Forcing) -> bool:
    """Whether no schedule changes the curve, and the diffusion does not need the plain input."""
    plant, (u, scheduled) = scenario.plant, _levels(forcing, 0, 1)

    def reading(plain: Array, levels: dict[str, Array]) -> tuple[Array, Array]:
        spread = diffusion_at(plant, jnp.zeros(()), scenario.x0, plain, plant.params)
        return spread, drift.curve(u, set_parameters(plant.params, levels))

    return not _reads_its_arguments(reading, u, scheduled)


def is_exponential(scenario: Scenario) -> bool:
    """One Euler step is exact for a discrete-time plant."""
    return scenario.integrator == "exponential" and scenario.plant.sample_time is None


def _signals(forcing: Forcing) -> list[Held]:
    return jax.tree.leaves(forcing, is_leaf=lambda node: isinstance(node, Held))


def _levels(forcing: Forcing, j: Array | int, substeps: Substeps) -> Levels:
    u, scheduled = forcing
    levels = {name: held.mean_over(j, substeps) for name, held in scheduled.items()}
    return u.mean_over(j, substeps), levels


def _arguments(
    plant: Plant, t: Array, x: Array, levels: Levels
) -> tuple[Plant, Array, Array, Array, PyTree]:
    return plant, t, x, levels[0], set_parameters(plant.params, levels[1])


def _reads_its_arguments(function: Callable[..., object], *args: object) -> bool:
    jaxpr = prune(jax.make_jaxpr(function)(*args).jaxpr)
    read = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    arguments = jaxpr.invars[-len(jax.tree.leaves(args)) :]
    return not set(map(id, arguments)).isdisjoint(map(id, read))


@jax.jit  # so that it is traced once for all programs
def _propagator(J: Array, diffusion: Array | None, dt: Array) -> _Propagator:
    """By doubling a tiny step. Carrying `exp(J s) - I` keeps the digits of slow modes."""
    identity, short = jnp.eye(len(J)), dt / 2**_DOUBLINGS
    series = identity + short / 2 * J @ (identity + short / 3 * J @ (identity + short / 4 * J))
    noisy = diffusion is not None and diffusion.size > 0

    # `unexplained` is the covariance that is left once the Wiener increment is known, over `dt`.
    def double(carry: _Doubled, length: Array) -> tuple[_Doubled, None]:
        growth, mean, unexplained = carry
        if diffusion is not None and unexplained is not None:
            transition, tilt = identity + growth, growth @ mean @ diffusion
            unexplained += transition @ unexplained @ transition.T + length / 2 * tilt @ tilt.T
        return (2 * growth + growth @ growth, mean + growth @ mean / 2, unexplained), None

    start = (short * J @ series, series, 0 * identity if noisy else None)
    (_, mean, unexplained), _ = lax.scan(double, start, 2.0 ** jnp.arange(-_DOUBLINGS, 0))
    if diffusion is None or unexplained is None:
        return _Propagator(dt * mean, None)
    spread = jnp.hstack([mean @ diffusion, covariance_factor(_safely_definite(unexplained))])
    return _Propagator(dt * mean, covariance_factor(dt) * spread)


def _safely_definite(covariance: Array) -> Array:
    """Neither rounding nor underflow may leave a negative pivot."""
    variances, numbers = jnp.diag(covariance), jnp.finfo(covariance.dtype)
    floor = jnp.where(variances.max() > 0, numbers.tiny / numbers.eps, 0.0)
    return covariance + jnp.diag((200 + 4 * len(variances)) * numbers.eps * variances + floor)
