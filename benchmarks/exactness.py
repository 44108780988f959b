"""The first move against DAQP's, on states from closed loops, start-ups and far outside."""

import jax
import numpy as np

from benchmarks import problems
from benchmarks.condensed import CondensedMPC
from benchmarks.harness import heading, row
from cstr_jax.paper import setup


def _states(gains: str) -> np.ndarray:
    scenario, mpc = problems.reactor(gains=gains)
    starts = (scenario, setup.cold_start(), setup.scenario(setup.CELSIUS + 70))
    visited = [problems.visits(start, mpc, 45).states for start in starts]
    far = np.random.default_rng(0).uniform(-1, 1, (15_000, 2)) * [0.105 * 100, 0.05]
    return np.vstack([*visited, far])


def main() -> None:
    heading("The first move against DAQP, as a share of the input range")
    errors, uncertified, unsolved = {True: [], False: []}, 0, 0
    for gains in setup.PUBLISHED_GAINS:
        mpc, states = problems.reactor(gains=gains)[1], _states(gains)
        wanted = np.array(list(map(CondensedMPC(mpc).solve, states)))
        solved = np.isfinite(wanted[:, 0])
        unsolved += np.count_nonzero(~solved)
        for x64, found in errors.items():
            with jax.enable_x64(x64):
                moves, ok = problems.first_moves(mpc, states)
            found.extend(np.abs(moves - wanted)[solved, 0] / setup.MOST_FLOW)
            uncertified += np.count_nonzero(~ok)
    row("States compared", len(errors[True]), least=100_000)
    row("States that DAQP could not solve", unsolved)
    row("Moves without a certificate", uncertified, most=0)
    row("Largest error in float64", max(errors[True]), most=1e-6)
    row("Largest error in a float32 session", max(errors[False]), most=5e-4)


if __name__ == "__main__":
    main()
