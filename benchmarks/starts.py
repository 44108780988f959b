"""How often the search finds the known steady state of a random plant from a degenerate start."""

import sys
import time
import warnings

import numpy as np

from benchmarks.start_plants import FAMILIES, Case, random_case
from cstr_jax.tuning.operating_points import operating_points

CASES = 30  # of each family
LEAST_SHARE = 0.98


def outcome(case: Case) -> str:
    with warnings.catch_warnings(action="ignore"):
        points = operating_points([case.scenario], case.pi)
    if not points:
        return "none"
    model, units = points[0].model, case.scenario.plant.params["x_unit"]
    right = np.allclose(model.x / units, case.x / units, rtol=1e-4, atol=1e-7)
    return "found" if right and np.allclose(model.u, case.u, rtol=1e-4, atol=0) else "other"


def main() -> int:
    print("| Plant | Found | Another point | None | Median CPU ms |\n|---|---|---|---|---|")
    found = 0
    for name in FAMILIES:
        outcomes, seconds = [], []
        for seed in range(CASES):
            case, started = random_case(name, seed), time.process_time()
            outcomes.append(outcome(case))
            seconds.append(time.process_time() - started)
        counts = " | ".join(str(outcomes.count(each)) for each in ("found", "other", "none"))
        print(f"| {name} | {counts} | {1e3 * np.median(seconds):.0f} |", flush=True)
        found += outcomes.count("found")
    print(f"\nFound {found} of {CASES * len(FAMILIES)}.")
    return found < LEAST_SHARE * CASES * len(FAMILIES)


if __name__ == "__main__":
    sys.exit(main())
