"""A controller at rest, and how it is run through a list of samples."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cstr_jax.compiler.programs import Program, run_briefly
from cstr_jax.control.fixed import Fixed, law_of
from cstr_jax.control.input_limits import rate_limits
from cstr_jax.control.law import LinearController
from cstr_jax.control.law_step import LinearState
from cstr_jax.control.mpc import MPC
from cstr_jax.control.preview import Ahead, previewed_disturbances
from cstr_jax.control.protocol import Move, first_proposal
from cstr_jax.export.tables import Exportable, State
from cstr_jax.host.aliases import Keywords
from cstr_jax.host.arrays import as_session

_NO_EFFECT = 1e-9  # of the strongest setpoint's effect on the law


class Signals(NamedTuple):
    """What a controller is given, for `repeats` samples on end."""

    y: np.ndarray
    setpoint: np.ndarray
    measured: np.ndarray
    repeats: int = 1
    ahead: Ahead | None = None

    def has_nan(self) -> bool:
        return any(np.isnan(part).any() for part in jax.tree.leaves(self))


@dataclass(frozen=True, eq=False)
class Loop:
    """A controller, and the point where it rests. `measured` is empty if it is told nothing."""

    controller: Exportable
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
        present = signals._replace(ahead=None)
        return run_briefly(_started, self.controller, present, self.sample_time, u)

    def stepper(self) -> Callable[[State, Signals], tuple[np.ndarray, State, bool]]:
        """It gives the last move, the state after it, and whether all moves were `ok`."""
        program = Program(_repeated, self.controller)

        def step(state: State, signals: Signals) -> tuple[np.ndarray, State, bool]:
            u, state, ok = program(None, state, as_session(signals))
            return np.asarray(u, float), state, bool(ok)

        return step

    def spans(self) -> np.ndarray:
        """For each input, the size of a large move."""
        law = self.law
        reaches = [law.u_max - law.u_min, 2 * (law.u_max - self.u), 2 * (self.u - law.u_min)]
        span = np.ones(self.u.size)
        for reach in (np.abs(self.u), *reversed(reaches)):
            span = _usable_or(reach, span)
        return span

    @cached_property
    def slopes(self) -> np.ndarray:
        """(nu, ny): how the law's first proposal answers to a step of the setpoints."""
        setpoints = self.y + np.eye(self.y.size + 1, self.y.size)  # the last is at rest
        proposals = np.asarray(
            run_briefly(_proposals, self.law, self.y, setpoints, self.sample_time)
        )
        return (proposals[:-1] - proposals[-1]).T

    def setpoint_unit(self) -> np.ndarray:
        """For each setpoint, the step that makes the law move some input by its whole range.

        An input with only a rate limit has ten samples at that rate for its range.
        """
        span, law = self.spans(), self.law
        for rate in rate_limits(law):
            unlimited = np.isinf(law.u_min) & np.isinf(law.u_max)
            span = _usable_or(np.where(unlimited, 10 * self.sample_time * np.abs(rate), 0), span)
        strength = np.abs(self.slopes.T / span).max(axis=1)
        return 1 / np.where(strength > _NO_EFFECT * strength.max(), strength, strength.max() or 1.0)


def _usable_or(size: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(size) & (size > 0), size, otherwise)


def _told(measured: np.ndarray) -> Keywords:
    return {"measured": measured} if measured.size else {}


def _by_name(mpc: MPC, ahead: Ahead) -> Keywords:
    rows = {"setpoint": ahead.setpoint, "z_min": ahead.z_min, "z_max": ahead.z_max}
    if ahead.measured is None or mpc.model.measured is None:
        return rows
    columns = mpc.model.measured.by_name(ahead.measured.T)
    return rows | {name: columns[name].T for name in previewed_disturbances(mpc.preview)}


def _proposals(law: LinearController, y: Array, setpoints: Array, sample_time: Array) -> Array:
    return jax.vmap(lambda setpoint: first_proposal(law, y, setpoint, sample_time))(setpoints)


def _started(controller: Exportable, signals: Signals, sample_time: Array, u: Array) -> State:
    y, setpoint, measured = signals[:3]
    return Fixed(controller).init(y, setpoint, sample_time, u, **_told(measured))


def _repeated(controller: Exportable, state: State, signals: Signals) -> Move:
    told = _told(signals.measured)
    if signals.ahead is not None and isinstance(controller, MPC):
        told = {**told, "ahead": _by_name(controller, signals.ahead)}

    def one_more(_: Array, last: Move) -> Move:
        move = controller.step(last.state, signals.y, signals.setpoint, **told)
        return move._replace(ok=move.ok & last.ok)

    u = (state if isinstance(state, LinearState) else state.law).u
    return lax.fori_loop(0, signals.repeats, one_more, Move(u, state, jnp.bool_(True)))
