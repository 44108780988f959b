"""What is being minimised: an objective, perhaps about risk, over weighted scenarios."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from cstr_jax.control.protocol import Controller
from cstr_jax.host.aliases import Numbers, Seed
from cstr_jax.host.checks import (
    as_count,
    as_key,
    as_positive,
    as_vector,
    require_concrete,
    require_type,
)
from cstr_jax.simulation.accuracy import warn_if_inaccurate
from cstr_jax.simulation.checkpoint import Checkpoint
from cstr_jax.simulation.monte_carlo import Figures, Objective, require_objective, warn_of_failures
from cstr_jax.simulation.preflight import inspected, require_loop
from cstr_jax.simulation.randomness import is_random
from cstr_jax.simulation.run import Run
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.simulation.statistics import estimate, tail_contributions
from cstr_jax.simulation.workload import measure_runs
from cstr_jax.tuning.objectives import TimeOutOfRange
from cstr_jax.tuning.risk import ChanceConstraint, CVaR, Goal

# The columns of a run's figures. The last two exist only under a chance constraint.
COST, SHARE, SMOOTH_SHARE = range(3)

Scenarios = Scenario | Sequence[Scenario]


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A controller's `cost` with its `stderr`, and the number of `failed` runs.

    `values` (runs,) has the mean `cost`, so differences between controllers can be paired. Under
    a `ChanceConstraint`, `out_of_range` is the counted share of time, with its 95% interval.
    """

    cost: float
    stderr: float
    failed: int
    values: np.ndarray = field(repr=False)
    out_of_range: float | None = None
    out_of_range_interval: tuple[float, float] | None = None


class Problem(NamedTuple):
    scenarios: tuple[Scenario, ...]
    weights: np.ndarray
    figures: Figures
    level: float | None  # of a CVaR
    at_most: float | None  # of a chance constraint
    random: tuple[bool, ...]

    @classmethod
    def of(
        cls, scenario: Scenarios, controller: Controller, objective: Goal, weights: Numbers | None
    ) -> "Problem":
        require_concrete("a tuner or evaluate", scenario, controller, objective)
        scenarios = as_scenarios(scenario)
        for each in scenarios:
            require_loop(each, controller)
        weights = _as_weights(weights, len(scenarios))
        shares: tuple[Objective, ...] = ()
        level = at_most = None
        if isinstance(objective, ChanceConstraint):
            shares = (objective.out_of_range, _Smooth(objective.out_of_range))
            at_most, objective = float(objective.at_most), objective.objective
        if isinstance(objective, CVaR):
            level, objective = float(objective.level), objective.objective
        require_objective(objective)
        scenarios = tuple(inspected(each, controller) for each in scenarios)
        random = tuple(is_random(each, controller) for each in scenarios)
        return cls(scenarios, weights, Figures((objective, *shares)), level, at_most, random)

    def weighted(self, weights: Numbers | None) -> "Problem":
        return self._replace(weights=_as_weights(weights, len(self.scenarios)))

    def loops(self, runs: int | np.ndarray) -> int:
        """How many closed loops it takes to measure candidates on these numbers of `runs`."""
        return sum(int(np.sum(runs if random else np.minimum(runs, 1))) for random in self.random)

    def measure(
        self,
        controllers: Sequence[Controller],
        key: Array,
        runs: range,
        progress: str | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> np.ndarray:
        """(candidates, scenarios, runs, figures). Every scenario uses the same key."""
        results = [
            measure_runs(
                each,
                controllers,
                self.figures,
                key,
                runs,
                progress=progress,
                checkpoint=checkpoint,
            )
            for each in self.scenarios
        ]
        return np.stack(results, axis=1)

    def warn_if_inaccurate(self, controller: Controller) -> None:
        for scenario in self.scenarios:
            warn_if_inaccurate(scenario, controller)

    def costs(self, results: np.ndarray) -> np.ndarray:
        """(..., runs) values whose mean is the cost: the weighted sum over scenarios."""
        values = results[..., COST]
        if self.level is not None:
            values = tail_contributions(values, self.level)
        return np.einsum("s,...sr->...r", self.weights.astype(values.dtype), values)

    def shares(self, results: np.ndarray, column: int = SHARE) -> np.ndarray:
        """(..., runs) shares of time out of range: the weighted mean over scenarios."""
        return np.einsum("s,...sr->...r", self.weights / self.weights.sum(), results[..., column])

    def evaluation(self, results: np.ndarray) -> Evaluation:
        values = self.costs(results)
        cost, failed = estimate(values), int(np.isinf(values).sum())
        if self.at_most is None:
            return Evaluation(cost.mean, cost.stderr, failed, values)
        share = estimate(self.shares(results))
        # No run out of range says only that fewer than 3 in so many runs would be.
        low, high = share.interval if share.mean > 0 else (0.0, 3 / len(values))
        interval = (max(low, 0.0), min(high, 1.0))
        return Evaluation(cost.mean, cost.stderr, failed, values, share.mean, interval)


def as_scenarios(given: Scenarios) -> tuple[Scenario, ...]:
    scenarios = tuple(given) if isinstance(given, Sequence) else (given,)
    if not scenarios:
        raise ValueError("scenario must be a Scenario or a list of them, got an empty list")
    for each in scenarios:
        require_type("scenario", each, Scenario)
    return scenarios


def _as_weights(given: Numbers | None, count: int) -> np.ndarray:
    return as_vector(
        "weights", 1 / count if given is None else as_positive("weights", given, 1), count
    )


def evaluate(
    scenario: Scenarios,
    controller: Controller,
    objective: Goal,
    key: Seed,
    runs: int = 10_000,
    *,
    weights: Numbers | None = None,
    progress: bool = True,
) -> Evaluation:
    """Judge a controller as the tuners do: on weighted scenarios, and by any objective.

    The cost is the sum over scenarios of weight times cost; `weights` default to equal shares of
    1. Use `monte_carlo` for the distribution of a plain objective in one scenario.
    """
    problem = Problem.of(scenario, controller, objective, weights)
    runs = as_count("runs", runs)
    label = "Evaluating" if progress else None
    result = problem.evaluation(problem.measure([controller], as_key(key), range(runs), label)[0])
    warn_of_failures(result.failed, runs)
    problem.warn_if_inaccurate(controller)
    return result


class _Smooth(eqx.Module):
    counted: TimeOutOfRange

    def __call__(self, run: Run) -> Array:
        return self.counted._smooth(run)
