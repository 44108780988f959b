"""How the time of a warm `design` grows with ten times the draws, the steps or the runs."""

import time
import warnings
from unittest.mock import patch

import numpy as np

import cstr_jax as cj
from benchmarks.harness import heading, row
from benchmarks.release import CHECKOUT
from cstr_jax.designing.pipeline import carry_out
from cstr_jax.designing.request import as_request
from cstr_jax.tuning import operating_points

_ROUNDS = 3


def main() -> None:
    fit = cj.identify(cj.read_recording(CHECKOUT / "examples" / "step_test.csv", u="Q1", y="T1"))

    def seconds(draws: int = 1, steps: int = 1, runs: int = 1) -> float:
        scenario = fit.scenario(50, sample_time=10, steps=120 * steps)
        tuning = {"runs": 1024 * runs, "fresh_runs": 10_000 * runs}
        limits = {"u_min": 0, "u_max": 100, "z_max": 50.5, "at_most": 0.002}
        request = as_request(scenario, runs=2000 * runs, tuning=tuning, progress=False, **limits)
        with patch.object(operating_points, "DRAWS", draws * operating_points.DRAWS):
            started = time.perf_counter()
            carry_out(request)
            return time.perf_counter() - started

    cases = {"usual": {}, "draws": {"draws": 10}, "steps": {"steps": 10}, "runs": {"runs": 10}}
    with warnings.catch_warnings(action="ignore"):
        rounds = [[seconds(**case) for case in cases.values()] for _ in range(1 + _ROUNDS)]
    usual, *larger = np.transpose(rounds[1:])  # the first round compiles
    heading("A design of the fitted step test, with a limit and at_most")
    row("200 draws, 120 steps, 2,000 runs", usual, "s")
    for name, times in zip(list(cases)[1:], larger, strict=True):
        row(f"Ten times the {name} take", times / usual, "×", most=10)


if __name__ == "__main__":
    main()
