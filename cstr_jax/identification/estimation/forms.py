"""The forms of one path from an input to an output, and their coordinates for the optimiser."""

from typing import NamedTuple

import numpy as np

FORMS = ("none", "first_order", "second_order", "underdamped", "with_zero", "integrating")
_DAMPING = {"second_order": (1.0001, 100), "underdamped": (0.01, 0.9999), "with_zero": (0.01, 100)}


class Path(NamedTuple):
    """What enters a response nonlinearly. Any `damping` but 0 means two poles around 1 / `lag`."""

    form: str
    delay: float = 0.0
    lag: float = 0.0
    damping: float = 0.0

    @property
    def coefficients(self) -> int:
        """How many numbers enter linearly: the gain, and the gain times the zero."""
        return {"none": 0, "with_zero": 2}.get(self.form, 1)

    @property
    def size(self) -> int:
        return (self.form != "none") + bool(self.lag) + bool(self.damping)

    def shown_in(self, duration: float) -> bool:
        """Whether a record can show both poles: most of the settling, or two swings."""
        if not self.damping:
            return True
        lags = self.damping if self.damping > 1 else min(1 / self.damping, np.pi)
        return self.delay + 4 * lags * self.lag < duration

    def coordinates(self, step: float) -> np.ndarray:
        """The delay in samples, then the logarithms of the lag in samples and of the damping."""
        logs = np.log([each for each in (self.lag / step, self.damping) if each])
        return np.append(self.delay / step, logs)[: self.size]

    def at(self, x: np.ndarray, step: float) -> "Path":
        lag = step * np.exp(x[1]) if self.lag else 0.0
        damping = np.exp(x[2]) if self.damping else 0.0
        return Path(self.form, x[0] * step, lag, damping) if self.size else self

    def bounds(self, step: float, duration: float) -> np.ndarray:
        damping = np.log(_DAMPING.get(self.form, (1, 1)))
        samples = duration / step
        return np.array([(0, 0.8 * samples), np.log([0.05, 10 * samples]), damping])[: self.size]


def seeds(form: str, delays: np.ndarray, lags: np.ndarray, near: Path) -> list[list[Path]]:
    """Starting points for each variant of a form. `near` is the best first-order path."""
    if form == "none":
        return [[Path(form)]]
    if form == "first_order":
        return [[Path(form, delay, lag) for delay in delays for lag in lags]]
    shorter = near.delay * np.array([0, 0.5, 0.9])
    if form == "integrating":
        return [
            [Path(form, delay) for delay in (*delays, near.delay)],
            [Path(form, delay, lag) for delay in shorter for lag in lags],
        ]
    found = []
    if form != "underdamped":
        for delay in shorter:  # a second lag takes over part of the dead time
            second = max(near.delay - delay, 0.03 * near.lag)
            for first in (near.lag, near.lag / 2):
                lag = np.sqrt(first * second)
                found.append(Path(form, delay, lag, max((first + second) / (2 * lag), 1.05)))
    if form != "second_order":
        periods = (*lags, *(max(near.lag, near.delay / 2) * np.array([0.5, 0.75, 1.1, 1.6, 2.4])))
        found += [Path(form, d, lag, z) for d in shorter for lag in periods for z in (0.2, 0.7)]
    return [found]
