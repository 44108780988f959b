"""The limits and the setpoint that the user of `cstr-jax fit` gives for its study."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cstr_jax.drawing.text import numbers
from cstr_jax.host.warning import warn
from cstr_jax.identification.process_model import ProcessModel
from cstr_jax.identification.recording import Recording
from cstr_jax.identification.trial_scenario import Extent, Trial, plan_trial

_OPEN = {"u_min": -np.inf, "u_max": np.inf, "rate_max": np.inf, "z_min": -np.inf, "z_max": np.inf}
_INSIDE = 0.05  # of the recorded range, for an assumed setpoint that was beyond a limit
_OF_INPUTS = ("u_min", "u_max", "rate_max")

Given = Sequence[float | None]  # one value for all signals, or one for each; None is no limit


class Wishes(NamedTuple):
    """An entry for each input or output, or None for what was not given."""

    u_min: np.ndarray | None = None
    u_max: np.ndarray | None = None
    rate_max: np.ndarray | None = None
    z_min: np.ndarray | None = None
    z_max: np.ndarray | None = None
    setpoint: np.ndarray | None = None
    at_most: float | None = None

    @classmethod
    def checked(cls, given: Mapping[str, Given], at_most: float | None, of: Recording) -> "Wishes":
        rows = {name: _row(name, values, of) for name, values in given.items() if values}
        for low, high in (("u_min", "u_max"), ("z_min", "z_max")):
            if np.any(rows.get(low, -np.inf) >= rows.get(high, np.inf)):
                raise ValueError(f"{_flag(low)} must be below {_flag(high)}")
        if np.any(rows.get("rate_max", 1) <= 0):
            raise ValueError("--rate-max must be positive")
        if at_most is not None and not 0 < at_most < 1:
            raise ValueError(f"--at-most is a share between 0 and 1, such as 0.001; got {at_most}")
        limited = any(np.isfinite(rows.get(name, np.inf)).any() for name in ("z_min", "z_max"))
        if at_most is not None and not limited:
            raise ValueError("--at-most needs an output limit: give --z-min or --z-max")
        setpoint = rows.get("setpoint", np.nan)
        if np.any((setpoint < rows.get("z_min", -np.inf)) | (setpoint > rows.get("z_max", np.inf))):
            warn("--setpoint is outside --z-min and --z-max, so the MPC will stop short of it")
        return cls(**rows, at_most=at_most)

    def restricted(self, outputs: Sequence[int], inputs: Sequence[int]) -> "Wishes":
        rows = {
            name: value[list(inputs if name in _OF_INPUTS else outputs)]
            for name, value in self._asdict().items()
            if isinstance(value, np.ndarray)
        }
        return Wishes(**rows, at_most=self.at_most)

    def trial(self, model: ProcessModel, extent: Extent) -> Trial:
        """Within both the recorded range and the limits, unless a setpoint is given."""
        extent = self._within_limits(extent, slice(model.inputs))
        trial = plan_trial(model, extent, self.setpoint)
        last = trial.setpoint.values[-1]
        low = last - np.inf if self.z_min is None else self.z_min
        high = last + np.inf if self.z_max is None else self.z_max
        if self.setpoint is not None or (kept := (low < last) & (last < high)).all():
            return trial
        room = np.minimum(_INSIDE * extent.y_span, (high - low) / 2)
        return plan_trial(model, extent, np.where(kept, last, last.clip(low + room, high - room)))

    def _within_limits(self, extent: Extent, inputs: slice) -> Extent:
        low, high = extent.u_min.copy(), extent.u_max.copy()
        if self.u_min is not None:
            low[inputs] = np.maximum(low[inputs], self.u_min)
        if self.u_max is not None:
            high[inputs] = np.minimum(high[inputs], self.u_max)
        if ((low >= high) & (extent.u_min < extent.u_max)).any():
            raise ValueError(
                "the input's limits leave out all that was recorded, from "
                f"{numbers(extent.u_min[inputs])} to {numbers(extent.u_max[inputs])}; check them"
            )
        return extent._replace(u_min=low, u_max=high)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _row(name: str, values: Given, of: Recording) -> np.ndarray:
    signals = of.u_names if name in _OF_INPUTS else of.y_names
    if len(values) not in (1, len(signals)):
        each = f", or one for each of {', '.join(signals)}" * (len(signals) > 1)
        raise ValueError(f"{_flag(name)} takes one value{each}; got {len(values)}")
    open_end = _OPEN.get(name, np.nan)
    row = np.array([open_end if value is None else value for value in values], float)
    if not (np.isfinite(row) | (row == open_end)).all():
        none = ", or none for no limit" * (name in _OPEN)
        raise ValueError(f"{_flag(name)} takes finite numbers{none}")
    return row + np.zeros(len(signals))
