"""What a controller is. Each level adds to the one before:

- `Controller`: `init` and `step`. It is all that a user's own controller needs. It may also have
  `u_bias`, the input at which it rests.
- `BuiltIn`: what the package's controllers offer besides, to be checked early and to run faster.
- `LinearLaw`: the equations of a law that can be analysed, and that an MPC can match.

Methods with an underscore are no part of the public interface, and only `control` calls them.
The other folders use the functions at the end of this file.
"""

from abc import abstractmethod
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import Array

from cstr_jax.host.aliases import Leaf, Numbers, PyTree
from cstr_jax.host.record import Record

Signal = TypeVar("Signal", Array, np.ndarray)


class Move(NamedTuple):
    """One step's result: the input `u` (nu,), the next `state`, and whether the step went well."""

    u: Array
    state: PyTree
    ok: Array | bool = True


class Controller(Protocol):
    """A pytree with a pure `init` and `step`. All signals are absolute, in the plant's units."""

    def init(
        self, y: Numbers, setpoint: Numbers, sample_time: Numbers, u: Numbers | None = None
    ) -> PyTree:
        """The state before the first step. `u` (nu,) is the input now applied, if known."""

    def step(self, state: PyTree, y: Numbers, setpoint: Numbers) -> Move:
        """The move for the measurement `y` (ny,) and `setpoint` (ny,)."""


class BuiltIn(Record):
    """A PI, a PID, a state feedback or an MPC."""

    @abstractmethod
    def _begin(
        self,
        y: Numbers,
        setpoint: Numbers,
        sample_time: Numbers,
        u: Numbers | None,
        may_change: bool,
    ) -> PyTree:
        """`init`. Unless `may_change`, the state has no room for other gains to take it over."""

    @abstractmethod
    def _require_sample_time(self, sample_time: Leaf) -> None:
        """Raise if the controller cannot work at this sample time. Traced numbers pass."""


class LinearLaw(BuiltIn):
    """A law that is affine in its memory and signals, followed by limits on the input:

        proposed, memory = _propose(memory, y, setpoint)
        applied = the nearest input that the limits allow, to `proposed` or to the MPC's choice
        memory = _track(memory, proposed, applied)

    Matching and the MPC's prediction differentiate these two methods, and know nothing else of a
    law. A subclass must write the abstract methods, and may write the others.
    """

    u_bias: Leaf
    u_min: Leaf
    u_max: Leaf
    rate_min: Leaf | None
    rate_max: Leaf | None
    u_safe: Leaf | None
    safe_after: Leaf | None

    @abstractmethod
    def _inputs(self, measurements: int) -> int:
        """The number of inputs, after checking that the gains fit this many measurements."""

    @abstractmethod
    def _start(self, y: Array, setpoint: Array, sample_time: Array, u: Array | None) -> Array:
        """The first memory."""

    @abstractmethod
    def _propose(
        self, memory: Array, y: Array, setpoint: Array, sample_time: Array
    ) -> tuple[Array, Array]:
        """The input before limits, and the memory after this measurement."""

    @abstractmethod
    def _track(self, memory: Array, proposed: Array, applied: Array, sample_time: Array) -> Array:
        """The memory after learning which input was applied."""

    @abstractmethod
    def _fits(self, sample_time: Array) -> Array:
        """`_require_sample_time` as a flag, for traced numbers."""

    @abstractmethod
    def _tuning(self, measurements: int) -> dict[str, Array]:
        """The gains whose change would make the input jump, each in its fullest shape."""

    def _absorb(self, memory: Array, jump: Array) -> tuple[Array, Array]:
        """The memory with as much of `jump` as integrators can take up, and what is left."""
        return memory, jump

    def _increment(
        self, memory: Array, y: Array, setpoint: Array, sample_time: Array
    ) -> Array | None:
        """What `_propose` adds to the memory, if that is a running sum to which `_track` adds."""
        return None

    def _coast(self, memory: Array, applied: Array) -> Array:
        """The memory after a sample without a reading."""
        return memory

    def _resume(
        self, memory: Array, y: Array, setpoint: Array, sample_time: Array, missed: Array | None
    ) -> Array:
        """The memory with which to meet `y`, which may be the first good reading for some time."""
        return memory

    def _times_gaps(self) -> bool:
        """Whether `_resume` needs `missed`, the number of samples since the last good reading."""
        return False

    def _followed(self, signal: Signal) -> Signal:
        """The entries of a vector over the measurements that the law acts on."""
        return signal

    def _structure(self) -> str:
        """What a running state must share with the law that takes it over, besides sizes."""
        return ""


def require_controller(controller: object, sample_time: Leaf) -> None:
    """Refuse now, in words, what inside a trace could only be reported as a failed run."""
    if isinstance(controller, type) or not all(
        callable(getattr(controller, name, None)) for name in ("init", "step")
    ):
        raise TypeError(f"controller must be an object with init and step, got {controller!r}")
    # JAX would see such an object as one constant, and miss any later change to its gains.
    if jax.tree_util.all_leaves([controller]) and getattr(controller, "__dict__", None):
        raise TypeError(
            f"controller must be a pytree, but JAX cannot see inside {type(controller).__name__}; "
            "make it a NamedTuple or an equinox.Module"
        )
    require_fit(controller, sample_time)


def require_fit(controller: object, sample_time: Leaf) -> None:
    """Let one of the package's own controllers refuse the sample time."""
    if isinstance(controller, BuiltIn):
        controller._require_sample_time(sample_time)


def bias_of(controller: Controller) -> Array | None:
    """Its `u_bias`, which stands for the input before the start where a scenario gives none."""
    return getattr(controller, "u_bias", None)


def inputs_of(law: LinearLaw, measurements: int) -> int:
    """The number of inputs. Raises if the gains do not fit this many measurements."""
    return law._inputs(measurements)


def followed_by(law: LinearLaw, measurements: int) -> np.ndarray:
    """The indices of the measurements that the law acts on: its pairing, or else all."""
    return law._followed(np.arange(measurements))


def first_proposal(law: LinearLaw, y: Array, setpoint: Array, sample_time: Array) -> Array:
    """The input before limits, for a law that has rested at `y` and is now given `setpoint`."""
    return law._propose(law._start(y, y, sample_time, None), y, setpoint, sample_time)[0]
