"""Names and display units. They reach plots and reports, never a calculation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cstr_jax.host.aliases import Numbers

LOAD = "u"  # among the names of disturbances, a load that is added to the input


@dataclass(frozen=True)
class Signal:
    """How one signal is shown: `shown = scale * value + offset`, in `unit`.

    `Signal("Temperature", "°C", offset=-273.15)` shows a value in kelvin as degrees Celsius.
    """

    name: str
    unit: str = ""
    scale: float = 1.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not isinstance(self.unit, str):
            raise TypeError(f"a signal's name and unit must be text, got {self!r}")
        numeric = all(isinstance(value, int | float) for value in (self.scale, self.offset))
        if not (numeric and math.isfinite(self.scale + self.offset) and self.scale > 0):
            raise ValueError(f"a signal needs a positive scale and a finite offset, got {self!r}")

    def show(self, value: Numbers) -> np.ndarray:
        """`value`, of any shape and in the plant's units, in display units."""
        return self.scale * np.asarray(value, dtype=float) + self.offset

    @property
    def label(self) -> str:
        """The name with its unit, for an axis."""
        return f"{self.name} [{self.unit}]" if self.unit else self.name


@dataclass(frozen=True)
class Labels:
    """A plant's signals, as results carry them."""

    u: tuple[Signal, ...] = ()
    y: tuple[Signal, ...] = ()
    z: tuple[Signal, ...] = ()
    time_unit: str = ""
    z_is_y: bool = True

    def signal(self, kind: str, index: int) -> Signal:
        given = getattr(self, kind)
        return given[index] if index < len(given) else Signal(f"{kind}[{index}]")


Signals = str | Signal | Sequence[str | Signal]


def as_signals(name: str, value: object) -> tuple[Signal, ...]:
    entries = [value] if isinstance(value, str | Signal) else value
    if not isinstance(entries, list | tuple) or not all(
        isinstance(entry, str | Signal) for entry in entries
    ):
        raise TypeError(f"{name} must be a list of names or Signals, got {value!r}")
    return tuple(Signal(entry) if isinstance(entry, str) else entry for entry in entries)
