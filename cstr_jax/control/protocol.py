"""What every controller provides."""

from typing import Any, NamedTuple, Protocol

import jax
from jax import Array


class Move(NamedTuple):
    """One step's result: the input `u` (nu,), the next `state`, and whether the step went well."""

    u: Array
    state: Any
    ok: Array | bool = True


class Controller(Protocol):
    """A pytree with a pure `init` and `step`. All signals are absolute, in the plant's units."""

    def init(self, y: Any, setpoint: Any, sample_time: Any, u: Any = None) -> Any:
        """The state before the first step. `u` (nu,) is the input now applied, if known."""

    def step(self, state: Any, y: Any, setpoint: Any) -> Move:
        """The move for the measurement `y` (ny,) and `setpoint` (ny,)."""


def require_controller(controller: Any, sample_time: Any) -> None:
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


def require_fit(controller: Any, sample_time: Any) -> None:
    """Let one of the package's own controllers refuse the sample time."""
    if hasattr(type(controller), "_require_sample_time"):
        type(controller)._require_sample_time(controller, sample_time)
