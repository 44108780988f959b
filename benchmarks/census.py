"""Is the designed MPC ever worse than its PI? A census of random plants that saturate.

`python -m benchmarks.census [first seed] [count]` prints a row for each plant, and the totals.
"""

import sys
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

import cstr_jax as cj
from benchmarks.harness import heading, row
from cstr_jax.designing.pipeline import carry_out
from cstr_jax.designing.request import as_request

PLANTS = 100
_STEPS, _RUNS = 200, 512
_MOST_COST = 1.02
_KEPT = 0.002  # up to this share of time out of range, `design` too counts the limits as kept


class Verdict(NamedTuple):
    pi_share: float
    mpc_share: float
    cost_ratio: float

    @property
    def more_often_out(self) -> bool:
        return not self.mpc_share <= self.pi_share

    @property
    def dearer(self) -> bool:
        return self.pi_share <= _KEPT and not self.cost_ratio <= _MOST_COST


def random_case(seed: int) -> dict[str, Any]:
    """Arguments for `design`. Every property is drawn on its own."""
    rng = np.random.default_rng(seed)
    loops = 1 + seed % 3
    y_unit, u_unit = 10 ** rng.uniform(-1, 2, (2, loops))
    coupling = np.eye(loops) + rng.uniform(-0.8, 0.8, (loops, loops)) * (1 - np.eye(loops)) / max(
        1, loops - 1
    )
    gain = y_unit[:, None] * coupling * rng.choice([-1, 1], loops) / u_unit
    lag = np.exp(rng.uniform(np.log(3), np.log(30), (loops, loops)))
    delay = rng.uniform(0.5, 6, (loops, loops))
    load = {"gain": y_unit * rng.uniform(-1, 1, loops), "lag": rng.uniform(3, 20, loops)}
    load["noise"] = rng.uniform(0, 0.08)
    noise = y_unit * 10 ** rng.uniform(-2.7, -1.7)
    plant = cj.plants.gain_lag_delay(
        gain, lag, delay, disturbances={"d": load}, measurement_cov=noise**2
    )

    # A step out and one back, which at rest take most of an input's range, or more than all.
    k, target = np.arange(_STEPS + 1), y_unit * rng.uniform(0.5, 1, loops)
    target *= rng.choice([-1, 1], loops)
    setpoint = ((k >= 5) & (k < rng.integers(90, 130)))[:, None] * target
    upset = rng.uniform(0, 0.3) * (k >= rng.integers(40, 170))
    scenario = cj.Scenario(plant, plant.x_nominal, setpoint, 1, _STEPS, 4, disturbance={"d": upset})
    at_rest = np.linalg.solve(gain, target)
    far = np.maximum(np.abs(at_rest), 0.2 * u_unit) * rng.uniform(0.95, 1.5, loops)
    near = far * rng.uniform(0.1, 1, loops)
    hard = {"u_min": -np.where(at_rest < 0, far, near), "u_max": np.where(at_rest < 0, near, far)}
    if rng.random() < 0.5:
        hard["rate_max"] = far * np.exp(rng.uniform(np.log(0.04), np.log(0.4), loops))

    # From a limit that the overshoot breaks, to one that is out of reach.
    room = np.abs(target) * np.exp(rng.uniform(np.log(0.01), np.log(0.4), (2, loops)))
    room = np.where(rng.random((2, loops)) < 0.6, room, np.inf)
    soft = {"z_min": np.minimum(target, 0) - room[0], "z_max": np.maximum(target, 0) + room[1]}
    case = {"scenario": scenario, "key": seed} | (soft if np.isfinite(room).any() else {})
    if rng.random() < 0.5:
        return case | hard

    # Skogestad's rule, from brisk to cautious, and slower with more loops.
    closed = (np.diag(delay) + 1) * rng.uniform(1.3, 3.5) * (1 + 0.3 * (loops - 1))
    kp, reset = np.diag(lag) / np.diag(gain) / closed, np.minimum(np.diag(lag), 4 * closed)
    pi = cj.PI(kp, kp / reset, 10 ** rng.uniform(-1.3, 0.3) / reset, **hard)
    cost = cj.TrackingCost(y_unit**-2.0, rng.uniform(0, 1) * u_unit**-2.0)
    return case | {"controller": pi, "objective": cost, "tuning": {"tune": ()}}


def judge(case: dict[str, Any], runs: int = _RUNS) -> tuple[cj.Design, Verdict]:
    """By the design's own comparison, whose noise took no part in its choices."""
    with warnings.catch_warnings(action="ignore"):
        result = carry_out(as_request(**case, runs=runs, progress=False))
    cost, out = result.comparison.cost, result.comparison.out_of_range
    shares = (0.0, 0.0) if out is None else (out.pi.mean, out.mpc.mean)
    return result, Verdict(*shares, cost.mpc.mean / cost.pi.mean)


def main(first: int = 0, count: int = PLANTS) -> None:
    print("| Seed | Loops | Gains | Saturation | PI out, % | MPC out, % | Cost, MPC / PI | |")
    verdicts, follows = [], 0
    for seed in range(first, first + count):
        case = random_case(seed)
        result, verdict = judge(case)
        saturation = getattr(result.mpc, "saturation", "anticipate")
        verdicts.append(verdict)
        follows += saturation == "follow"
        cells = [seed, result.mpc.model.u.size, "given" if "controller" in case else "tuned"]
        cells += [saturation, f"{100 * verdict.pi_share:.4f}", f"{100 * verdict.mpc_share:.4f}"]
        cells += [f"{verdict.cost_ratio:.4f}", "WORSE" * (verdict.more_often_out or verdict.dearer)]
        print("|", " | ".join(map(str, cells)), "|", flush=True)
        jax.clear_caches()  # every plant has programs of its own
    kept = [each.cost_ratio for each in verdicts if each.pi_share <= _KEPT]
    left = [each.mpc_share / each.pi_share for each in verdicts if each.pi_share > _KEPT]
    heading(f"The designed MPC against its PI, on {count} random plants")
    row("Designs that follow the PI's clipping", follows)
    row("Out of range more often than the PI", sum(v.more_often_out for v in verdicts), most=0)
    row(f"Worst cost / the PI's, of {len(kept)} where it keeps the limits", max(kept), most=1.02)
    row(f"Median time out of range / the PI's, of the other {len(left)}", float(np.median(left)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
