"""Standard test processes for PI tuning, of the kinds in Skogestad (2003) and Åström's batch."""

from typing import NamedTuple

import control


class Process(NamedTuple):
    """A continuous transfer function with its dead time, and a run in which a load step settles."""

    tf: control.TransferFunction
    dead_time: float
    sample_time: float
    steps: int


s = control.tf("s")

PROCESSES = {
    "lag dominant": Process(1 / (10 * s + 1), 1.0, 0.25, 240),
    "balanced": Process(1 / (s + 1), 1.0, 0.1, 240),
    "delay dominant": Process(1 / (0.2 * s + 1), 2.0, 0.1, 240),
    "two lags": Process(1 / ((s + 1) * (0.2 * s + 1)), 0.0, 0.025, 240),
    "two lags and delay": Process(2 / ((5 * s + 1) * (2 * s + 1)), 1.0, 0.4, 240),
    "integrating": Process(1 / s, 1.0, 0.25, 240),
    "integrating with lag": Process(1 / (s * (s + 1)), 0.0, 0.25, 240),
    "inverse response": Process((1 - 2 * s) / (s + 1) ** 3, 0.0, 0.3, 240),
    "mild inverse response": Process((1 - 0.5 * s) / (s + 1) ** 3, 0.0, 0.2, 240),
    "fourth order": Process(1 / (s + 1) ** 4, 0.0, 0.25, 240),
    "eighth order": Process(1 / (s + 1) ** 8, 0.0, 0.5, 240),
    "underdamped": Process(1 / (s**2 + 0.6 * s + 1), 0.5, 0.25, 240),
}
