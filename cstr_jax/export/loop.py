"""A controller at rest, and how it is run through a list of samples."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cstr_jax.control.fixed import Fixed
from cstr_jax.control.law import LinearController, LinearState
from cstr_jax.control.mpc import MPC
from cstr_jax.control.mpc_step import MPCState
from cstr_jax.control.protocol import Move, first_proposal
from cstr_jax.export.tables import law_of, rate_limits
from cstr_jax.host.arrays import as_session

State = LinearState | MPCState
_NO_EFFECT = 1e-9  # of the strongest setpoint's effect on the law


class Signals(NamedTuple):
    """What a controller is given, for `repeats` samples on end."""

    y: np.ndarray
    setpoint: np.ndarray
    measured: np.ndarray
    repeats: int = 1


class Loop(NamedTuple):
    """A controller, and the point where it rests. `measured` is empty if it is told nothing."""

    controller: LinearController | MPC
    sample_time: float
    y: np.ndarray
    u: np.ndarray
    measured: np.ndarray

    @property
    def law(self) -> LinearController:
        return law_of(self.controller)

    def at_rest(self) -> Signals:
        return Signals(self.y, self.y, self.measured)

    def init(self, signals: Signals, u: np.ndarray) -> State:
        y, setpoint, measured, _ = as_session(signals)
        return Fixed(self.controller).init(y, setpoint, self.sample_time, u, **_told(measured))

    def step(self, state: State, signals: Signals) -> tuple[np.ndarray, State, bool]:
        """The last move, the state after it, and whether all moves were `ok`."""
        u, state, ok = _repeated(*as_session((self.controller, state, signals)))
        return np.asarray(u, float), state, bool(ok)

    def spans(self) -> np.ndarray:
        """For each input, the size of a large move."""
        law = self.law
        reaches = [law.u_max - law.u_min, 2 * (law.u_max - self.u), 2 * (self.u - law.u_min)]
        span = np.ones(self.u.size)
        for reach in (np.abs(self.u), *reversed(reaches)):
            span = _usable_or(reach, span)
        return span

    def slopes(self) -> np.ndarray:
        """(nu, ny): how the law's first proposal answers to a step of the setpoints."""
        time, y = jnp.asarray(self.sample_time), jnp.asarray(self.y)

        def proposal(step: np.ndarray | float) -> np.ndarray:
            return np.asarray(first_proposal(self.law, y, y + step, time))

        return np.array([proposal(one) - proposal(0.0) for one in np.eye(y.size)]).T

    def setpoint_unit(self) -> np.ndarray:
        """For each setpoint, the step that makes the law move some input by its whole range.

        An input with only a rate limit has ten samples at that rate for its range.
        """
        span, law = self.spans(), self.law
        for rate in rate_limits(law):
            unlimited = np.isinf(law.u_min) & np.isinf(law.u_max)
            span = _usable_or(np.where(unlimited, 10 * self.sample_time * np.abs(rate), 0), span)
        strength = np.abs(self.slopes().T / span).max(axis=1)
        return 1 / np.where(strength > _NO_EFFECT * strength.max(), strength, strength.max() or 1.0)


def _usable_or(size: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(size) & (size > 0), size, otherwise)


def _told(measured: np.ndarray) -> Mapping[str, np.ndarray]:
    return {"measured": measured} if measured.size else {}


@jax.jit
def _repeated(controller: LinearController | MPC, state: State, signals: Signals) -> Move:
    def one_more(_: Array, last: Move) -> Move:
        move = controller.step(last.state, signals.y, signals.setpoint, **_told(signals.measured))
        return move._replace(ok=move.ok & last.ok)

    u = (state.law if isinstance(state, MPCState) else state).u
    return lax.fori_loop(0, signals.repeats, one_more, Move(u, state, jnp.bool_(True)))
