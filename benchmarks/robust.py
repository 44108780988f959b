"""The tuner under a bound on the peak sensitivity, against a brute-force search in NumPy.

The search and the check of the bound use python-control's model, and nothing of the package.
"""

import sys
import time
from typing import Any, NamedTuple

import control
import numpy as np

import cstr_jax as cj
from benchmarks.processes import PROCESSES, Process

BOUND = 1.6
MOVE_WEIGHT = 0.1
_ANGLES = np.geomspace(1e-4, np.pi, 1500)


class Outcome(NamedTuple):
    """The tuned `gains`, their cost over the search's best, and their peak by python-control."""

    gains: np.ndarray
    ratio: float
    peak: float
    result: Any


def sampled(process: Process) -> Any:
    """The process with a held input. A fraction of a sample of dead time splits the hold."""
    step, system = process.sample_time, control.ss(process.tf)
    whole, fraction = divmod(round(process.dead_time / step, 9), 1)
    full, late = (control.c2d(system, part * step) for part in (1, 1 - fraction))
    newer, older = (control.ss(full.A, B, full.C, 0, step) for B in (late.B, full.B - late.B))
    delay = control.ss(control.tf(1, [1, 0], step))
    # One copy of the plant's states, fed by the two inputs that act within a sample.
    model = control.ss(full.A, np.hstack([newer.B, older.B]), full.C, 0, step)
    model *= control.ss(0, 1, [[0], [1]], [[1], [0]], step)
    for _ in range(int(whole)):
        model *= delay
    return model


def costs(process: Process, model: Any, gains: np.ndarray) -> np.ndarray:
    """After a unit load step, for rows of (kp, ki, kd). The filter time is one sample."""
    (kp, ki, kd), step = gains.T, process.sample_time
    x, (integral, filtered, total) = np.zeros((model.nstates, len(kp))), np.zeros((3, len(kp)))
    before = np.zeros(len(kp))
    for _ in range(process.steps + 1):
        y = model.C[0] @ x
        slope = (y - filtered) / (2 * step)
        integral, filtered = integral - step * ki * y, filtered + step * slope
        u = integral - kp * y - kd * slope
        total += y**2 + MOVE_WEIGHT * (u - before) ** 2
        x, before = model.A @ x + model.B * (u + 1), u
    return total


def brute_force(process: Process, model: Any, derivative: bool) -> float:
    """The least cost within the bound, on logarithmic grids that close in on their best point."""
    z, step = np.exp(1j * _ANGLES[::2]), process.sample_time
    terms = model(z) * np.array([z**0, step * z / (z - 1), (z - 1) / (step * (2 * z - 1))])
    size, count = (3, 15) if derivative else (2, 41)
    centre, width, least = np.full(size, -0.5), 2.0, np.inf
    for _ in range(9 if derivative else 5):
        axes = [np.linspace(middle - width, middle + width, count) for middle in centre]
        logs = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, size)
        gains = np.pad(10**logs, ((0, 0), (0, 3 - size)))
        inside = np.abs(1 + gains @ terms).min(axis=1) >= 1 / BOUND
        with np.errstate(all="ignore"):  # an unstable loop can keep its distance from -1 too
            found = np.nan_to_num(costs(process, model, gains[inside]), nan=np.inf)
        if found.min() < least:
            least, centre = found.min(), logs[inside][found.argmin()]
        width /= 2 if derivative else 3
    return float(least)


def peak_by_control(process: Process, model: Any, gains: np.ndarray) -> float:
    (kp, ki, kd), step = gains, process.sample_time
    z = control.tf([1, 0], 1, step)
    law = kp + ki * step * z / (z - 1) + kd * (z - 1) / (step * (2 * z - 1))
    sensitivity = control.feedback(1, model * control.ss(law))
    stable = np.abs(sensitivity.poles()).max() < 1
    return float(np.abs(sensitivity(np.exp(1j * _ANGLES))).max()) if stable else np.inf


def load_step(process: Process, states: int = 0) -> cj.Scenario:
    """With `states`, the sampled model padded to that size, so that processes share a program."""
    if states:
        model = sampled(process)
        spare = (0, states - model.nstates)
        A, B, C = np.pad(model.A, spare), np.pad(model.B[:, 0], spare), np.pad(model.C[0], spare)
        plant = cj.plants.state_space(A, B[:, None], C[None], sample_time=process.sample_time)
    else:
        plant = cj.plants.from_control(process.tf, dead_time=process.dead_time or None)
    timing, load = (process.sample_time, process.steps, 1), {"u": np.ones(process.steps + 1)}
    integrator = "euler" if states else "exponential"
    return cj.Scenario(plant, 0, 0, *timing, disturbance=load, integrator=integrator)


def against_brute_force(process: Process, start: Any, states: int = 0, **options: Any) -> Outcome:
    names = ("kp", "ki", "kd") if isinstance(start, cj.PID) else ("kp", "ki")
    cost = cj.TrackingCost(1, MOVE_WEIGHT)
    options = {"runs": 1, "fresh_runs": 1, "progress": False, "max_sensitivity": BOUND} | options
    result = cj.tune_gradient(load_step(process, states), start, cost, 0, names, **options)
    gains = np.array([result.parameters.get(name, 0.0) for name in ("kp", "ki", "kd")])
    model = sampled(process)
    ratio = costs(process, model, gains[None])[0] / brute_force(process, model, "kd" in names)
    return Outcome(gains, ratio, peak_by_control(process, model, gains), result)


def main() -> int:
    print(f"\n## Tuning within a peak sensitivity of {BOUND}, from kp = ki = 1 and kd = 0.1\n")
    print("| process | law | kp, ki, kd | cost / brute force | peak | steps | CPU s |")
    print("|---" * 7 + "|")
    missed, states = 0, max(sampled(process).nstates for process in PROCESSES.values())
    for name, process in PROCESSES.items():
        for start in (cj.PI(1, 1), cj.PID(1, 1, 0.1, filter_time=process.sample_time)):
            began = time.process_time()
            gains, ratio, peak, result = against_brute_force(process, start, states)
            missed += not (ratio <= 1.02 and peak <= BOUND)
            cells = [name, type(start).__name__, ", ".join(f"{gain:.3g}" for gain in gains)]
            cells += [f"{ratio:.4f}", f"{peak:.4f}", str(len(result.history) - 1)]
            print("|", " | ".join(cells), f"| {time.process_time() - began:.1f} |", flush=True)
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
