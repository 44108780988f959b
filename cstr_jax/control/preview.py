"""What an MPC is told of the future: setpoints, measured disturbances and output limits."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.control.readings import as_floats, is_good
from cstr_jax.host.aliases import Leaf, Numbers
from cstr_jax.host.checks import is_traced, one_of
from cstr_jax.model.measured import MeasuredNames

if TYPE_CHECKING:
    from cstr_jax.control.mpc import MPC
SETPOINT, LIMITS = "setpoint", ("z_min", "z_max")
Preview = str | Sequence[str] | None
Forecasts = Mapping[str, Numbers | None] | None  # rows by name


class Ahead(NamedTuple):
    """A row for each sample of the horizon, from the next one on. None where nothing is told."""

    setpoint: Leaf | None = None
    measured: Leaf | None = None
    z_min: Leaf | None = None
    z_max: Leaf | None = None

    def next_limits(self) -> tuple[Leaf | None, ...]:
        return tuple(None if rows is None else rows[0] for rows in (self.z_min, self.z_max))


def preview_names(given: object) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) else [] if given is None else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise TypeError(f'preview must be a list of names, such as ["setpoint"], got {given!r}')
    return tuple(dict.fromkeys(names))


def previewed_disturbances(preview: object) -> list[str]:
    return [name for name in preview_names(preview) if name not in (SETPOINT, *LIMITS)]


def require_measured(preview: Sequence[str], measured: MeasuredNames | None) -> None:
    known = (SETPOINT, *LIMITS, *(() if measured is None else measured.names))
    for name in previewed_disturbances(preview):
        if name not in known:
            raise ValueError(
                f"preview names {name!r}, but can have only {', '.join(known)}"
                ". For a disturbance, name it in linearize(..., measured=...) too"
            )


def has_schedule(mpc: "MPC") -> bool:
    return any(limit is not None and limit.ndim == 2 for limit in (mpc.z_min, mpc.z_max))


def as_ahead(mpc: "MPC", given: Forecasts, setpoint: Leaf, measured: Leaf | None) -> Ahead | None:
    """None without preview. A setpoint or disturbance that is not given keeps its present value."""
    if not isinstance(given, Mapping | None):
        raise TypeError(f'ahead must be a dict, such as {{"setpoint": rows}}, got {given!r}')
    told = {name: rows for name, rows in (given or {}).items() if rows is not None}
    if not mpc.preview:
        if told:
            raise ValueError(
                f"this MPC does not look ahead; make it with preview={list(told)} to give it ahead="
            )
        return None
    limited = LIMITS if mpc.z_min is not None or mpc.z_max is not None else ()
    for name in told:
        if name in LIMITS and not limited:
            raise ValueError(f"ahead has {name}, but the MPC has no output limit; give it {name}=")
        one_of(
            "name in ahead (see the MPC's preview)", name, dict.fromkeys((*mpc.preview, *limited))
        )

    def rows(name: str, present: Leaf) -> Leaf:
        return _rows(name, told.get(name, present[None]), mpc.horizon, present.size)

    forecast = None
    if previewed_disturbances(mpc.preview):
        assert mpc.model.measured is not None and measured is not None
        parts = [rows(name, part) for name, part in mpc.model.measured.by_name(measured).items()]
        forecast = (jnp if is_traced(parts) else np).hstack(parts)
    low, high = (rows(name, mpc.model.z) if name in told else None for name in LIMITS)
    return Ahead(rows(SETPOINT, setpoint) if SETPOINT in mpc.preview else None, forecast, low, high)


def _rows(name: str, given: Numbers, horizon: int, size: int) -> Leaf:
    try:
        rows = as_floats(given)
    except (TypeError, ValueError) as error:
        raise ValueError(f"ahead[{name!r}] must be rows of numbers, got {given!r}") from error
    shape = rows.shape
    if rows.ndim < 2:
        rows = rows.reshape(-1, 1) if size == 1 else rows.reshape(1, -1)
        rows = rows if shape else rows.repeat(size, axis=1)
    if not len(rows) or rows.size != len(rows) * size:
        raise ValueError(
            f"ahead[{name!r}] must have at least one row, and {size} entries in each; got shape "
            f"{shape}"
        )
    xp = jnp if is_traced(rows) else np
    rows = rows.reshape(-1, size)[:horizon]
    return xp.concatenate([rows, rows[-1:].repeat(horizon - len(rows), axis=0)])


def future(
    mpc: "MPC", ahead: Ahead | None, sample: Array | None, setpoint: Array, measured: Array | None
) -> tuple[Ahead, Array]:
    """With both limits, and whether all that was told is usable.

    A bad entry gives way to the present `setpoint` or `measured` value, or to the MPC's own limit.
    """
    told, flags = ahead or Ahead(), [jnp.bool_(True)]

    def screened(rows: Leaf | None, otherwise: Array | None) -> Array | None:
        if rows is None or otherwise is None:
            return None
        flags.append(is_good(rows).all())
        # A bad present value spoils the sample anyway, but must not spoil a derivative.
        return jnp.where(is_good(rows), rows, jnp.where(is_good(otherwise), otherwise, 0.0))

    own = own_limits(mpc, sample)
    room = 0.0 if mpc.back_off is None else mpc.back_off
    low = own[0] if told.z_min is None else told.z_min + room
    high = own[1] if told.z_max is None else told.z_max - room
    if told.z_min is not None or told.z_max is not None:
        sound = (low <= high) & (low < jnp.inf) & (high > -jnp.inf)
        low, high = jnp.where(sound, low, own[0]), jnp.where(sound, high, own[1])
        flags.append(sound.all())
    known = Ahead(screened(told.setpoint, setpoint), screened(told.measured, measured), low, high)
    return known, jnp.stack(flags).all()


def own_limits(mpc: "MPC", sample: Array | None) -> tuple[Array, Array]:
    """Over the horizon. Without preview, the MPC knows only the present row of a schedule."""
    shape = (mpc.horizon, mpc.model.z.size)

    def rows(limit: Leaf | None, absent: float) -> Array:
        if limit is None or limit.ndim < 2:
            return jnp.broadcast_to(absent if limit is None else limit, shape)
        if sample is None:
            raise ValueError("the state is from an MPC whose limits were no schedule; call init")
        later = 1 + jnp.arange(mpc.horizon, dtype=sample.dtype) if mpc.preview else 0
        return jnp.broadcast_to(
            jnp.asarray(limit)[jnp.minimum(sample + later, len(limit) - 1)], shape
        )

    return rows(mpc.z_min, -jnp.inf), rows(mpc.z_max, jnp.inf)


def windows(schedule: Leaf, horizon: int) -> Array:
    """For each row of a schedule, those that follow it. The last row holds."""
    samples = len(schedule)
    later = sum(jax.lax.broadcasted_iota(jnp.int32, (samples, horizon), axis) for axis in (0, 1))
    return jnp.asarray(schedule).reshape(samples, -1)[jnp.minimum(later + 1, samples - 1)]
