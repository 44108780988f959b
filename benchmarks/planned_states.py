"""The problems that a nonlinear MPC met in closed loop, and the plans that it made for them."""

import inspect
from functools import partial
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import cstr_jax as cj
from cstr_jax.control.fixed import fixed_controller
from cstr_jax.control.nonlinear import nonlinear_step
from cstr_jax.control.nonlinear.planning import best_plan
from cstr_jax.control.nonlinear.prices import free_departures, prices_of
from cstr_jax.control.nonlinear.rollout import rollout

_AGREEMENT = 1e-4  # of an input's span


class Sample(NamedTuple):
    """One sample, or rows of them. A plan `v` costs `|v @ scale.T - free|²/2` and its slacks."""

    estimate: np.ndarray  # the plant's state, and then the load on each input
    integral: np.ndarray  # the PI's, after this measurement
    proposed: np.ndarray  # the PI's move before limits
    setpoint: np.ndarray
    free: np.ndarray
    v: np.ndarray  # the departures from the PI over the horizon
    needed: np.ndarray  # whether the PI's own future broke a limit
    ok: np.ndarray
    y: np.ndarray
    u: np.ndarray

    def rows(self, index: object) -> "Sample":
        return Sample(*(part[index] for part in self))


def planned_samples(scenario: cj.Scenario, mpc: cj.MPC, runs: int) -> Sample:
    """Every sample of the first runs of `monte_carlo` with seed 0, one run after another."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), jnp.arange(runs))
    loops = jax.vmap(cj.simulate, (None, None, 0))(scenario, mpc, keys)

    def one_sample(mpc, state, signals):
        seen = []

        def watched(mpc, now, last, wanted):
            planned = best_plan(mpc, now, last, wanted)
            free = free_departures(prices_of(mpc), now, rollout(mpc, now, jnp.zeros_like(last)))
            seen.extend([now.estimate, now.memory, now.proposed, now.setpoint, free, *planned])
            return planned.v[0], planned

        with mock.patch.object(nonlinear_step, "first_departure", watched):
            move = inspect.unwrap(nonlinear_step.next_move)(mpc, state, *signals, None, None)
        return move.state, Sample(*seen, signals[0], move.u)

    @jax.jit
    def replay(mpc, y, setpoint):
        first = fixed_controller(mpc).init(y[0], setpoint[0], scenario.sample_time, scenario.u0)
        return jax.lax.scan(partial(one_sample, mpc), first, (y, setpoint))[1]

    replays = map(partial(replay, mpc), loops.y, loops.setpoint)
    samples = Sample(*map(np.concatenate, zip(*replays, strict=True)))
    error = np.max(np.abs(samples.u - np.concatenate(loops.u)) / mpc.input_scale)
    if not error <= _AGREEMENT:
        raise RuntimeError(f"the replay differs from the closed loop by {error:.3g} of the span")
    return samples


def hard_samples(samples: Sample, most: int) -> Sample:
    """Evenly from those at which the PI's future broke a limit."""
    index = np.flatnonzero(samples.needed)
    return samples.rows(index[np.linspace(0, len(index) - 1, min(most, len(index)), dtype=int)])
