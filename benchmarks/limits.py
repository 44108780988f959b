"""How well `design` keeps output limits, and what `at_most` costs beside a scan by hand."""

import itertools
import warnings
from functools import partial
from typing import Any

import numpy as np

import cstr_jax as cj
from benchmarks import plants
from benchmarks.harness import heading, row
from cstr_jax.designing.mpc_choice.trials import TRIVIAL

_AS_GIVEN = {"tune": ()}
_FRESH_KEY, _FRESH_RUNS = 1234, 4000


def _share_left(name: str, most: float | None, **arguments: Any) -> None:
    with warnings.catch_warnings(record=True, action="always") as caught:
        shares = cj.design(**arguments, runs=256, progress=False).comparison.out_of_range
    left = shares.mpc.mean / shares.pi.mean if shares.pi.mean else shares.mpc.mean
    most = most if shares.pi.mean > TRIVIAL else None  # else `design` does not pay to remove it
    row(f"{name}, where the PI is out for {shares.pi.mean:.1%}", left, most=most)
    for warning in caught:
        print(f"| {warning.message} | | |")


def _scan(name: str, case: dict[str, Any], at_most: float, back_offs: np.ndarray) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The back-off puts the setpoint out of reach")
        found = cj.design(**case, at_most=at_most, tuning=_AS_GIVEN, progress=False)
    objective = cj.ChanceConstraint(case["objective"], found.limits, at_most)
    judge = partial(cj.evaluate, case["scenario"], objective=objective, key=_FRESH_KEY)
    match = partial(cj.matched_mpc, found.mpc.model, found.pi, found.mpc.horizon)
    outputs = found.mpc.model.y.size
    usual = np.diag(match(estimator="kalman").estimator.process_cov)[-outputs:]
    gamma = found.mpc.Gamma if found.mpc.own_gamma else None
    costs = []
    for speed in np.geomspace(0.1, 300, 8):
        mpc = match(z_max=found.mpc.z_max, disturbance_cov=speed**2 * usual, Gamma=gamma)
        scan = (
            mpc.replace(z_max=found.limits.z_max - each + np.zeros(outputs)) for each in back_offs
        )
        results = (judge(each, runs=1000, progress=False) for each in scan)
        within = (each.cost for each in results if each.out_of_range <= at_most)
        costs += itertools.islice(within, 1)
    ours = judge(found.mpc, runs=_FRESH_RUNS, progress=False)
    row(f"{name}: time out of range / at_most", ours.out_of_range / at_most, most=1)
    row(f"{name}: cost / the scan's least", ours.cost / min(costs), most=1.05)


def main() -> None:
    heading("The share of the PI's time out of range that the MPC leaves")
    for make in (plants.long_delay, plants.fast_disturbance, plants.column_a):
        _share_left(f"{make.__name__}, given gains", 0.3, **make(), tuning=_AS_GIVEN)
        _share_left(f"{make.__name__}, bounded tuning", 0.3, **make(), max_sensitivity=1.6)
    _share_left("inverse_response", 0.3, **plants.inverse_response(), tuning=_AS_GIVEN)
    for sample_time in (4.0, 1.0):
        case = plants.shell(sample_time)
        _share_left(f"shell every {sample_time:g} min", None, **case, tuning=_AS_GIVEN)
    heading("at_most on fresh noise, beside a scan over back-off and filter speed")
    _scan("noisy_lag", plants.noisy_lag(), 0.01, np.arange(0, 0.4, 0.005))
    _scan("two_loops", plants.two_loops(), 0.01, np.arange(0, 0.4, 0.005))


if __name__ == "__main__":
    main()
