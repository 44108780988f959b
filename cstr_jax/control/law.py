"""A linear law as a controller: `init` and `step`, with the checks of what they are given."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.control import outage
from cstr_jax.control.by_hand import called_by_hand, with_fixed
from cstr_jax.control.law_step import LinearState, first_state, next_move
from cstr_jax.control.protocol import LinearLaw, Move
from cstr_jax.control.readings import as_signals
from cstr_jax.host.aliases import Numbers
from cstr_jax.host.arrays import as_jax, as_session
from cstr_jax.host.checks import as_numbers, as_positive, is_traced
from cstr_jax.host.record import OncePerRecord

# What bounds a law's input without changing its loop, so a match does not depend on it.
SAFETY = ("u_safe", "safe_after")
INPUT_LIMITS = ("u_min", "u_max", "rate_min", "rate_max", *SAFETY)


class LinearController(LinearLaw):
    """A `LinearLaw` that runs by itself, as a `Controller`."""

    def init(
        self, y: Numbers, setpoint: Numbers, sample_time: Numbers, u: Numbers | None = None
    ) -> LinearState:
        """The state before the first step. Given the present input `u`, the start is bumpless."""
        return self._begin(y, setpoint, sample_time, u, may_change=True)

    def step(self, state: LinearState, y: Numbers, setpoint: Numbers) -> Move:
        """The move for `y` (ny,) and `setpoint` (ny,).

        For a NaN or an overload in a sensor that a loop follows, `ok` is False, and the input is
        held, or after `safe_after` goes to `u_safe`. `state` may come from before a `replace`: the
        new gains and limits take over without a bump.
        """
        signals = as_signals(y, setpoint)
        if not called_by_hand():
            if not is_traced(self, state):
                self._require_sample_time(np.asarray(state.sample_time))
            return next_move(as_session(self), state, *signals)
        by_hand, sample_time = _by_hand(self), np.asarray(state.sample_time)
        if sample_time.item() != by_hand.sample_time:
            self._require_sample_time(sample_time)
            by_hand.sample_time = sample_time.item()
        state, ok = by_hand.step(state, *signals)
        return Move(state.u, state, ok)

    def _begin(
        self,
        y: Numbers,
        setpoint: Numbers,
        sample_time: Numbers,
        u: Numbers | None,
        may_change: bool,
    ) -> LinearState:
        sample_time = as_positive("sample_time", sample_time)
        self._require_sample_time(sample_time)
        outage.require_countable(self.safe_after, sample_time)
        for name, signal in {"y": self._needed(y), "setpoint": setpoint, "u": u}.items():
            if signal is not None:
                as_numbers(name, signal)
        present = None if u is None else jnp.asarray(u, dtype=float)
        signals = as_signals(y, setpoint)
        return first_state(as_jax(self), *signals, as_jax(sample_time), present, may_change)

    def _needed(self, y: Numbers) -> Numbers:
        """`_followed` for a reading as the user gave it."""
        return y


class _ByHand:
    def __init__(self, law: LinearLaw) -> None:
        self.step = with_fixed(_next_state, law)
        self.sample_time = np.nan  # the last that was checked


def _next_state(
    law: LinearLaw, state: LinearState, y: Array, setpoint: Array
) -> tuple[LinearState, Array]:
    return next_move(law, state, y, setpoint)[1:]  # the state has the move too


_by_hand = OncePerRecord(_ByHand)
