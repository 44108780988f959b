"""Try controllers on common noise, with the program that the final comparison uses."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from cstr_jax.control.protocol import Controller
from cstr_jax.evidence.comparison import compared_figures
from cstr_jax.model.linearization import LinearModel
from cstr_jax.simulation.statistics import Estimate, estimate, paired_difference
from cstr_jax.simulation.workload import measure_runs
from cstr_jax.tuning.objectives import TimeOutOfRange
from cstr_jax.tuning.problem import Problem

FEW_RUNS = 128
MUCH = 0.3  # of the PI's time out of range
TRIVIAL = 0.002  # of the time
# In standard errors. A check on as many fresh runs then fails about one time in fifty.
MARGIN = 3.0
CLEARLY_LESS = 0.8  # of another controller's time out of range, or excess


def enough_share(pi_share: float, at_most: float | None) -> float:
    """The share of time out of range that calls for no remedy and no warning."""
    return max(MUCH * min(pi_share, 1.0), TRIVIAL) if at_most is None else float(at_most)


class Outcome(NamedTuple):
    """`cost` and `share` are infinite if a run failed. `shares` has each run's."""

    cost: float
    share: Estimate
    shares: np.ndarray = np.full(1, np.inf)

    def keeps_limits_like(self, other: "Outcome") -> bool:
        """Whether it is out of range no more often than `other`, and will be on fresh noise."""
        if not np.isfinite(self.share.mean + other.share.mean):
            return bool(np.isfinite(self.share.mean))
        more = paired_difference(self.shares, other.shares)
        return bool((self.shares <= other.shares).all()) or more.mean + MARGIN * more.stderr <= 0


class Paths(NamedTuple):
    """The runs of one scenario that did not fail, each (runs, samples, signals)."""

    z: np.ndarray
    u: np.ndarray


class Trials(NamedTuple):
    problem: Problem
    model: LinearModel
    limits: TimeOutOfRange | None
    key: Array
    bar: Any = None

    def outcome(self, controller: Controller, runs: int) -> Outcome:
        values = np.stack([each[:, : self._objectives] for each in self._results(controller, runs)])
        if not np.isfinite(values).all():
            return Outcome(np.inf, Estimate(np.inf, np.inf))
        shares = np.zeros(runs) if self.limits is None else self.problem.shares(values)
        return Outcome(estimate(self.problem.costs(values)).mean, estimate(shares), shares)

    def paths(self, controller: Controller, runs: int) -> list[Paths]:
        inputs, paths = self.model.u.size, []
        for scenario, results in zip(
            self.problem.scenarios, self._results(controller, runs), strict=True
        ):
            kept = results[np.isfinite(results[:, 0]), self._objectives :].astype(float)
            samples = scenario.steps + 1
            outputs = kept.shape[1] // samples - inputs
            z, u = np.split(kept, [samples * outputs], axis=1)
            paths.append(Paths(z.reshape(-1, samples, outputs), u.reshape(-1, samples, inputs)))
        return paths

    @property
    def _objectives(self) -> int:
        return len(compared_figures(self.problem, self.limits).objectives)

    def _results(self, controller: Controller, runs: int) -> list[np.ndarray]:
        figures = compared_figures(self.problem, self.limits)
        results = [
            measure_runs(scenario, [controller], figures, self.key, range(runs))[0]
            for scenario in self.problem.scenarios
        ]
        if self.bar is not None:
            self.bar.update()
        return results
