"""A sweep that stops simulating a candidate once paired differences show that it cannot win."""

from collections.abc import Callable

import numpy as np

from cstr_jax.simulation.statistics import Z_95, estimate, mean_and_stderr, paired_difference
from cstr_jax.tuning.problem import Problem

_FIRST_RUNS = 256
_STANDARD_ERRORS = 3.0
_INDIFFERENCE = 1e-4  # a candidate that is at best this share better is not worth more runs


def race(
    problem: Problem, measure: Callable[[np.ndarray, range], np.ndarray], count: int, runs: int
) -> list[np.ndarray]:
    """Each candidate's results, for as many runs as it lasted. The winner gets all of them.

    Every round judges every candidate again, so one that was dropped returns if its leader fails.
    """
    level = min(_FIRST_RUNS, runs)
    results = list(measure(np.arange(count), range(level)))

    def extend(candidates: list[int]) -> None:
        for start in sorted({results[c].shape[1] for c in candidates}):
            group = [c for c in candidates if results[c].shape[1] == start]
            for c, more in zip(group, measure(np.array(group), range(start, level)), strict=True):
                results[c] = np.concatenate([results[c], more], axis=1)

    while True:
        current = [c for c in range(count) if results[c].shape[1] == level]
        leader = current[best_of(problem, np.stack([results[c] for c in current]))]
        alive = [c for c in range(count) if _may_win(problem, results[c], results[leader])]
        behind = [c for c in alive if c not in current]
        if not behind:
            if level == runs or not (alive or np.isfinite(results[leader]).all()):
                return results
            level = min(2 * level, runs)
            behind = sorted({*alive, leader})
        extend(behind)


def best_of(problem: Problem, results: np.ndarray) -> int:
    """The cheapest candidate that meets any chance constraint; failing that, the nearest."""
    costs = mean_and_stderr(problem.costs(results))[0]
    return int(np.lexsort((costs, excess_share(problem, results)))[0])


def excess_share(problem: Problem, results: np.ndarray) -> np.ndarray:
    """How far the top of the share's 95% interval lies above the limit; 0 if it does not."""
    if problem.at_most is None:
        return np.zeros(results.shape[:-3])
    share, stderr = mean_and_stderr(problem.shares(results))
    margin = Z_95 * stderr if results.shape[-2] > 1 else 0.0
    return np.maximum(share + margin - problem.at_most, 0.0)


def _may_win(problem: Problem, own: np.ndarray, leader: np.ndarray) -> bool:
    if not np.isfinite(own).all():
        return False
    if problem.at_most is not None:
        share = estimate(problem.shares(own))
        if share.mean - _STANDARD_ERRORS * share.stderr > problem.at_most:
            return False
    if not np.isfinite(leader).all() or excess_share(problem, leader) > 0:
        return True
    leading = problem.costs(leader[:, : own.shape[1]])
    gap = paired_difference(problem.costs(own), leading)
    return gap.mean - _STANDARD_ERRORS * gap.stderr < -_INDIFFERENCE * abs(leading.mean())
