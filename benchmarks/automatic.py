"""The automatic PI, tuned on a setpoint step alone, against the best PI for a load step.

The search, the errors and the peaks use python-control's model, and nothing of the package.
"""

import sys
from typing import Any

import numpy as np

import cstr_jax as cj
from benchmarks.processes import PROCESSES, Process
from benchmarks.robust import BOUND, peak_by_control, sampled
from cstr_jax.designing.first_pi.opening import choose_start
from cstr_jax.designing.operation import find_operation
from cstr_jax.designing.request import as_request
from cstr_jax.designing.tuned_pi import tune_pi

MOST_RATIO = 1.25
_STATES = 22
_LONGER = 4  # than the scenario, so that a slow tail counts


def load_errors(process: Process, model: Any, gains: np.ndarray) -> np.ndarray:
    """`∫ |y| dt` after a unit load step, for rows of (kp, ki) or (kp, ki, kd, filter time)."""
    kp, ki, kd, lag = np.pad(gains, ((0, 0), (0, 4 - gains.shape[1]))).T
    x, (integral, filtered, total) = np.zeros((model.nstates, len(kp))), np.zeros((3, len(kp)))
    step = process.sample_time
    with np.errstate(all="ignore"):  # an unstable loop can keep its distance from -1 too
        for _ in range(_LONGER * process.steps):
            y = model.C[0] @ x
            integral, total = integral - step * ki * y, total + step * np.abs(y)
            slope = (y - filtered) / (lag + step)
            filtered = filtered + step * slope
            x = model.A @ x + model.B * (integral - kp * y - kd * slope + 1)
    return np.where(np.isfinite(total), total, np.inf)


def least_error(process: Process, model: Any) -> float:
    """Within the bound, on logarithmic grids of positive gains that close in on their best."""
    z = np.exp(1j * np.geomspace(1e-4, np.pi, 750))
    terms = model(z) * np.array([z**0, process.sample_time * z / (z - 1)])
    centre, width, least = np.full(2, -0.5), 2.0, np.inf
    for _ in range(4):
        logs = centre + width * np.mgrid[-1:1:41j, -1:1:41j].reshape(2, -1).T
        logs = logs[np.abs(1 + 10**logs @ terms).min(axis=1) >= 1 / BOUND]
        found = load_errors(process, model, 10**logs)
        least, centre, width = min(least, found.min()), logs[found.argmin()], width / 3
    return float(least)


def simc(process: Process) -> np.ndarray | None:
    """Skogestad's (2003) PI, by the half rule, with the closed loop's time equal to the delay."""
    poles, zeros = process.tf.poles(), process.tf.zeros()
    if (np.abs(poles.imag) > 0.1 * np.abs(poles)).any():  # repeated poles split by less
        return None  # the rule does not cover oscillation
    numerator, denominator = process.tf.num[0][0], np.trim_zeros(process.tf.den[0][0], "b")
    gain, integrates = numerator[-1] / denominator[-1], (poles == 0).any()
    lags = [np.inf] * int(integrates) + sorted((1 / np.abs(poles[poles != 0])).round(6))[::-1]
    if len(lags) > 2 and np.ptp(lags) < 0.1 * lags[0]:
        lags = [denominator[-2] / denominator[-1] / len(lags)] * len(lags)
    first, second, *others = [*lags, 0.0]
    delay = process.dead_time + second / 2 + sum(others) + (1 / zeros.real).sum()
    delay += process.sample_time / 2
    lag = first + second / 2
    kp = (1.0 if integrates else lag) / (gain * 2 * delay)
    return np.array([kp, kp / min(lag, 8 * delay)])


def _drift(t: Any, x: Any, u: Any, p: Any) -> Any:
    return p["A"] @ x + p["B"] @ u


def _measurement(t: Any, x: Any, p: Any) -> Any:
    return p["C"] @ x


def automatic(process: Process, model: Any, derivative: bool = False) -> np.ndarray:
    # Idle states give every process the same shapes, to share what is compiled.
    idle = (0, _STATES - model.nstates)
    A, B, C = np.pad(model.A, idle), np.pad(model.B, (idle, (0, 0))), np.pad(model.C[0], idle)
    step = process.sample_time
    params = {"A": (A - np.eye(_STATES)) / step, "B": B / step, "C": C[None]}
    plant = cj.Plant(_drift, measurement=_measurement, params=params, sample_time=step)
    scenario = cj.Scenario(plant, np.zeros(_STATES), 1, step, process.steps)
    options = {"tuning": {"runs": 1, "fresh_runs": 1}, "derivative": derivative}
    request = as_request(scenario, **options, progress=False)
    operation = find_operation(request)
    tuned = tune_pi(request, operation, choose_start(request, operation)).pi
    return np.ravel([tuned.kp, tuned.ki, *((tuned.kd, tuned.filter_time) if derivative else ())])


def main() -> int:
    print(f"\n## Error after a load step, over that of the best PI with a peak of {BOUND}\n")
    print("| Process | Gain | Integral time | Error | Peak | SIMC's error | SIMC's peak |")
    print("|---" * 7 + "|")
    missed = 0
    for name, process in PROCESSES.items():
        model = sampled(process)
        ours, rule = automatic(process, model), simc(process)
        least, cells = least_error(process, model), [f"{ours[0]:.3g}", f"{ours[0] / ours[1]:.3g}"]
        for gains in (ours, rule):
            if gains is None:
                cells += ["no rule", ""]
                continue
            ratio = load_errors(process, model, gains[None])[0] / least
            peak = peak_by_control(process, model, np.append(gains, 0.0))
            cells += [f"{ratio:.2f}", f"{peak:.2f}"]
            missed += gains is ours and not (ratio <= MOST_RATIO and peak <= BOUND + 1e-3)
        print(f"| {name} |", " | ".join(cells), "|", flush=True)
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
