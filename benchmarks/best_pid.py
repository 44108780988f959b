"""The automatic PID, tuned on a setpoint step alone, against the best PID for a load step.

The reference is a global search by differential evolution on python-control's model, and uses
nothing of the package. Its filter time is free, down to none at all.
"""

import math
import sys
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution

from benchmarks.automatic import MOST_RATIO, automatic, least_error, load_errors
from benchmarks.processes import PROCESSES, Process, s
from benchmarks.robust import BOUND, sampled

_RANDOM = 12
_Z = np.exp(1j * np.geomspace(1e-4, np.pi, 1500))


def peaks(process: Process, response: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """For rows of (kp, ki, kd, filter time), from the plant's `response` at `_Z`."""
    (kp, ki, kd, lag), s = gains.T[..., None], (1 - 1 / _Z) / process.sample_time
    return 1 / np.abs(1 + response * (kp + ki / s + kd * s / (lag * s + 1))).min(axis=1)


def least_pid_error(process: Process, model: Any) -> float:
    response = model(_Z)

    def merit(places: np.ndarray) -> np.ndarray:
        kp, ki, kd = 10 ** places[:3]
        gains = np.transpose([kp, ki, kd, places[3] * kd / kp])
        excess = peaks(process, response, gains) - BOUND
        errors = np.minimum(load_errors(process, model, gains), 1e6)
        return np.log(errors) + np.where(excess > 0, 10 + 10 * np.minimum(excess, 10), 0)

    ranges = [(-2, 2.5), (-2, 3), (-3, 1.5), (0, 1)]
    options = {"vectorized": True, "updating": "deferred", "polish": False}
    found = differential_evolution(merit, ranges, rng=0, maxiter=120, tol=0, atol=2e-3, **options)
    return float(np.exp(found.fun))


def judged(process: Process) -> tuple[np.ndarray, float, float, float]:
    """Our gains, their error over the best PID's and over the best PI's, and their peak."""
    model = sampled(process)
    gains = automatic(process, model, derivative=True)[None]
    error, peak = load_errors(process, model, gains)[0], peaks(process, model(_Z), gains)[0]
    best_pid, best_pi = least_pid_error(process, model), least_error(process, model)
    return gains[0], error / best_pid, error / best_pi, peak


def random_processes() -> dict[str, Process]:
    """Two or three lags, perhaps with dead time and an inverse response."""
    rng, found = np.random.default_rng(0), {}
    for index in range(_RANDOM):
        lags = 10 ** rng.uniform(-1, 0.5, rng.integers(2, 4))
        delay, zero = (lags.sum() * rng.uniform(0, 0.6, 2) * (rng.random(2) < (0.7, 0.3))).round(2)
        tf = rng.uniform(0.5, 2) * (1 - zero * s) / math.prod(lag * s + 1 for lag in lags)
        found[f"random {index}"] = Process(tf, delay, round((lags.sum() + delay) / 15, 3), 240)
    return found


def main() -> int:
    print(f"\n## Error after a load step, over that of the best PID with a peak of {BOUND}\n")
    print("| Process | Gain | Integral time | Derivative time | Error | Over the best PI | Peak |")
    print("|---" * 7 + "|")
    missed = 0
    for name, process in (PROCESSES | random_processes()).items():
        (kp, ki, kd, _), ratio, of_pi, peak = judged(process)
        cells = (kp, kp / ki, kd / kp, ratio, of_pi, peak)
        print(f"| {name} |", " | ".join(f"{each:.3g}" for each in cells), "|", flush=True)
        missed += not (ratio <= MOST_RATIO and peak <= BOUND + 1e-3)
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
