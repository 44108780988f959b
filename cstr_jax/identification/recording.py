"""A record of what was done to a plant and of what it did."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
from numpy.typing import ArrayLike

from cstr_jax.identification.valid_ranges import Range, hold_inputs, without_invalid


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Recording:
    """Inputs and outputs against time, as read-only copies of what was given.

    Args:
        t: (n,) times that never decrease. Dates and durations become seconds from the first row.
        u: (n,) or (n, nu) inputs. Each holds until the next row, so none may be missing.
        y: (n,) or (n, ny) outputs, with NaN for no reading.
        disturbances: (n,) or (n, nd) inputs that are measured, but that no controller can move.
        u_names, y_names, disturbance_names: a name for each column; by default those of pandas
            columns.
        valid: `(low, high)` by a signal's name, with None for an open end. Outside it, an output
            has no reading, and an input or a disturbance keeps the value before.
        time_unit: the unit of `t`, for labels.
        notes: what was skipped or assumed on the way here.
    """

    t: np.ndarray
    u: np.ndarray
    y: np.ndarray
    disturbances: np.ndarray
    u_names: tuple[str, ...]
    y_names: tuple[str, ...]
    disturbance_names: tuple[str, ...]
    time_unit: str
    notes: tuple[str, ...]
    _invalid: np.ndarray  # (n, nu + nd): inputs that were held since `valid` ruled them out

    def __init__(
        self,
        t: ArrayLike | Sequence[date | timedelta],
        u: ArrayLike,
        y: ArrayLike,
        *,
        disturbances: ArrayLike | None = None,
        u_names: Sequence[str] = (),
        y_names: Sequence[str] = (),
        disturbance_names: Sequence[str] = (),
        valid: Mapping[str, Range] | None = None,
        time_unit: str = "",
        notes: Sequence[str] = (),
        _invalid: np.ndarray | None = None,
    ) -> None:
        times, known_unit = _times(t)
        inputs, outputs = _columns("u", u, len(times)), _columns("y", y, len(times))
        loads = np.zeros((len(times), 0))
        if disturbances is not None and _floats("disturbances", disturbances).size:
            loads = _columns("disturbances", disturbances, len(times))
        _refuse(~np.isfinite(inputs), "u is missing or infinite", "repeat the value before it")
        _refuse(~np.isfinite(loads), "a disturbance is missing", "repeat the value before it")
        _refuse(np.isinf(outputs), "y is infinite", "use NaN for no reading")
        u_names = _names("u", u_names, u, inputs.shape[1])
        y_names = _names("y", y_names, y, outputs.shape[1])
        disturbance_names = _names("disturbance", disturbance_names, disturbances, loads.shape[1])
        if both := [name for name in disturbance_names if name in (*u_names, *y_names)]:
            raise ValueError(
                f"{both[0]!r} is in disturbances= and also in u= or y=: give it one role."
            )
        remarks, driving = list(_texts(notes)), (*u_names, *disturbance_names)
        columns = [*inputs.T, *loads.T, *outputs.T]
        table = np.column_stack(without_invalid(columns, (*driving, *y_names), valid, remarks))
        first, held = hold_inputs(table[:, : len(driving)], driving, remarks)
        times, outputs = times[first:], table[first:, len(driving) :].copy()
        inputs, loads = (part.copy() for part in np.hsplit(held, [len(u_names)]))
        if times[-1] == times[0]:
            raise ValueError("t never advances: give the time of each row.")
        for name, readings in zip(y_names, outputs.T, strict=True):
            if np.isnan(readings).all():
                raise ValueError(f"The output {name!r} has no reading at all: leave it out.")
        for array in (times, inputs, outputs, loads):
            array.flags.writeable = False
        vars(self).update(
            t=times,
            u=inputs,
            y=outputs,
            disturbances=loads,
            u_names=u_names,
            y_names=y_names,
            disturbance_names=disturbance_names,
            time_unit=known_unit or time_unit,
            notes=tuple(remarks),
            _invalid=np.isnan(table[first:, : len(driving)]) if _invalid is None else _invalid,
        )

    @property
    def _inputs(self) -> np.ndarray:
        """All that drives the plant: `u`, then the disturbances."""
        return np.hstack([self.u, self.disturbances])

    @property
    def _input_names(self) -> tuple[str, ...]:
        return (*self.u_names, *self.disturbance_names)

    def __repr__(self) -> str:
        span = f"{self.t[-1] - self.t[0]:g} {self.time_unit}".strip()
        signals = f"u={self.u_names}, y={self.y_names}"
        if self.disturbance_names:
            signals += f", disturbances={self.disturbance_names}"
        return f"Recording({len(self.t)} rows over {span}, {signals})"


def _refuse(wrong: np.ndarray, fault: str, remedy: str) -> None:
    if wrong.any():
        raise ValueError(f"{fault} in row {np.argwhere(wrong)[0, 0]}: {remedy}.")


def _floats(name: str, values: object) -> np.ndarray:
    try:
        if np.asarray(values).dtype.kind in "cmM":
            raise TypeError("it holds dates or complex numbers")
        if hasattr(values, "iloc") and hasattr(
            values, "astype"
        ):  # pandas has a missing value of its own
            values = values.astype(float).to_numpy()
        return np.array(np.ma.asarray(values, dtype=float).filled(np.nan))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold real numbers ({error}): convert it, or use read_recording on a file."
        ) from None


def _times(t: object) -> tuple[np.ndarray, str]:
    stamps, unit = np.asarray(t), ""
    if stamps.ndim == 2 and stamps.shape[1] == 1:
        t = stamps = stamps[:, 0]
    if stamps.ndim != 1 or len(stamps) < 2:
        raise ValueError(f"t must have shape (n,) with at least 2 rows, not {stamps.shape}.")
    if stamps.dtype.kind in "mM":
        t, unit = (stamps - stamps[0]) / np.timedelta64(1, "s"), "s"
    elif hasattr(stamps[0], "total_seconds") or hasattr(stamps[0], "toordinal"):
        try:
            if getattr(stamps[0], "tzinfo", None):  # subtraction would ignore a change of clocks
                t = [stamp.timestamp() - stamps[0].timestamp() for stamp in stamps]
            else:
                t = [(stamp - stamps[0]).total_seconds() for stamp in stamps]
        except (TypeError, ValueError, AttributeError):
            raise ValueError("t mixes dates with something else: drop those rows.") from None
        unit = "s"
    times = _floats("t", t)
    _refuse(~np.isfinite(times), "t is missing or infinite", "drop that row")
    _refuse(np.r_[False, times[1:] < times[:-1]], "t goes back", "sort the rows by time")
    return times, unit


def _columns(name: str, values: object, rows: int) -> np.ndarray:
    array = _floats(name, values)
    if array.ndim not in (1, 2) or len(array) != rows or not array.size:
        raise ValueError(
            f"{name} has shape {array.shape} but t has {rows} rows: "
            f"give ({rows},) or ({rows}, n{name[0]}), with a column for each signal."
        )
    return array.reshape(rows, -1)


def _texts(given: Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(map(str, given))


def _names(name: str, given: Sequence[str], values: object, count: int) -> tuple[str, ...]:
    if len(given):
        if len(names := _texts(given)) != count:
            raise ValueError(f"{name}_names has {len(names)} names but {name} has {count} columns.")
        return names
    if hasattr(values, "columns"):
        return _texts(values.columns)
    if (own := getattr(values, "name", None)) is not None:
        return (str(own),)
    return (name,) if count == 1 else tuple(f"{name}{i}" for i in range(count))
