"""What a controller is told: measurements, setpoints, measured disturbances and spare sensors."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.control.by_hand import called_by_hand
from cstr_jax.control.protocol import LinearLaw, followed_by
from cstr_jax.host.aliases import Leaf, Numbers
from cstr_jax.host.checks import is_traced
from cstr_jax.model.linearization import LinearModel

if TYPE_CHECKING:
    from cstr_jax.control.mpc import MPC
    from cstr_jax.control.nonlinear.plant_model import PlantModel
MeasuredValues = Mapping[str, Numbers] | Numbers | None  # by name, or as one vector
# No law acts on these readings, so only their size can tell an overload value such as 9.9e37.
_OVERLOAD = 1e30


class Effects(NamedTuple):
    """What measured disturbances add to the estimator's next state, and to the present y and z."""

    state: Array | float = 0.0
    y: Array | float = 0.0
    z: Array | float = 0.0


def effects_of(mpc: "MPC", history: Array | None) -> Effects:
    if history is None or (measured := mpc.model.measured) is None:
        return Effects()
    state, y, z = (jnp.tensordot(each, history) for each in (measured.B, measured.C, measured.Cz))
    return Effects(jnp.pad(state, (0, len(mpc.estimator.A) - state.size)), y, z)


def as_floats(value: Numbers) -> Leaf:
    """In the session's precision. A reading that is too large for it becomes infinite."""
    precision = jax.dtypes.canonicalize_dtype(float)
    if not called_by_hand() and is_traced(value):
        return jnp.array(value, precision)
    # Outside a trace, each of JAX's own operations would cost more than the step.
    with np.errstate(over="ignore"):
        if isinstance(value, np.ma.MaskedArray):  # a masked reading is a lost one
            return np.ma.filled(value.astype(precision), np.nan)
        return np.array(value, precision)


def as_signals(y: Numbers, setpoint: Numbers) -> tuple[Leaf, Leaf]:
    y, setpoint = as_floats(y), as_floats(setpoint)
    y = y if y.ndim else y[None]
    if y.ndim != 1 or setpoint.shape not in ((), y.shape):
        raise ValueError(
            f"y and setpoint must be vectors of one size, got shapes {y.shape} and {setpoint.shape}"
        )
    return y, setpoint if setpoint.ndim else setpoint[None].repeat(y.size)


def as_measured(model: "LinearModel | PlantModel", given: MeasuredValues) -> Leaf | None:
    if model.measured is None:
        if given is not None and not (isinstance(given, dict | list | tuple) and not given):
            raise ValueError(
                "this MPC's model has no measured disturbances; name them in "
                "measured= of linearize, or of matched_mpc for a Plant"
            )
        return None
    if given is None:
        raise ValueError(
            f"this MPC predicts with measured {', '.join(model.measured.names)}: give init and "
            f"step their present values, as in measured={{{model.measured.names[0]!r}: value}}"
        )
    return as_floats(model.measured.flat(given))


def first_history(model: LinearModel, values: Array | None) -> Array | None:
    """As if the values had always held."""
    if model.measured is None or values is None:
        return None
    deviation = jnp.where(is_good(values), values - model.measured.values, 0.0)
    return jnp.broadcast_to(deviation, model.measured.B.shape[1:])


def next_history(
    model: LinearModel, history: Array | None, values: Array | None
) -> tuple[Array | None, Array | bool]:
    """The history one sample on, and whether all `values` were good. A bad one is held."""
    wanted = None if model.measured is None else model.measured.B.shape[1:]
    if wanted != (None if history is None else history.shape):
        raise ValueError("the state is from an MPC with other measured disturbances; call init")
    if model.measured is None or history is None or values is None:
        return None, True
    good = is_good(values)
    newest = jnp.where(good, values - model.measured.values, history[0])
    return jnp.concatenate([newest[None], history[:-1]]), good.all()


def held(history: Array | None, newest: Array | None = None) -> Array | None:
    """The history one sample on. Without a `newest` row, nothing changes."""
    if history is None:
        return None
    return jnp.concatenate([history[:1] if newest is None else newest[None], history[:-1]])


def spare_sensors(law: LinearLaw, measurements: int) -> np.ndarray:
    """For each measurement, whether the law's pairing leaves it out."""
    spare = np.ones(measurements, bool)
    spare[followed_by(law, measurements)] = False
    return spare


def lost_spares(law: LinearLaw, y: Array) -> Array:
    return spare_sensors(law, y.size) & ~is_good(y)


def with_lost_spares_replaced(
    mpc: "MPC", y: Array, prior: Array, effects: Effects
) -> tuple[Array, Array | bool]:
    """A lost spare sensor reads what the model expects, so it corrects nothing. Also: none is."""
    if not spare_sensors(mpc.controller, y.size).any():
        return y, True
    lost = lost_spares(mpc.controller, y)
    return jnp.where(lost, mpc.model.y + mpc.estimator.C @ prior + effects.y, y), ~lost.any()


def is_good(readings: Leaf) -> Array:
    return jnp.abs(readings) < _OVERLOAD
