"""Try controllers on common noise, with the program that the final comparison uses."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jax import Array
from tqdm import tqdm

from cstr_jax.control.protocol import Controller
from cstr_jax.evidence.comparison import compared_figures
from cstr_jax.evidence.performance import Paths
from cstr_jax.host.record import fingerprint
from cstr_jax.model.linearization import LinearModel
from cstr_jax.simulation.monte_carlo import Figures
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


@dataclass(frozen=True, eq=False)
class Trials:
    """Run i has the same noise every time, so no controller's run is judged twice."""

    problem: Problem
    model: LinearModel
    limits: TimeOutOfRange | None
    key: Array
    bar: tqdm | None = None
    _values: dict[Hashable, np.ndarray] = field(default_factory=dict)

    def outcome(self, controller: Controller, runs: int) -> Outcome:
        identity = fingerprint(controller)
        if self._lacks(identity, runs):
            self._measured(controller, runs)
        values = self._values[identity][:, :runs]
        if not np.isfinite(values).all():
            return Outcome(np.inf, Estimate(np.inf, np.inf))
        shares = np.zeros(runs) if self.limits is None else self.problem.shares(values)
        return Outcome(estimate(self.problem.costs(values)).mean, estimate(shares), shares)

    def paths(self, controller: Controller, runs: int) -> list[Paths]:
        pairs = zip(self.problem.scenarios, self._measured(controller, runs), strict=True)
        found = (Paths.of(scenario, controller, results) for scenario, results in pairs)
        return [each._replace(z=each.z.astype(float), u=each.u.astype(float)) for each in found]

    @property
    def _figures(self) -> Figures:
        return compared_figures(self.problem, self.limits)

    def _lacks(self, identity: Hashable, runs: int) -> bool:
        return identity not in self._values or self._values[identity].shape[1] < runs

    def _measured(self, controller: Controller, runs: int) -> list[np.ndarray]:
        figures, identity = self._figures, fingerprint(controller)
        results = [
            measure_runs(scenario, [controller], figures, self.key, range(runs))[0]
            for scenario in self.problem.scenarios
        ]
        if self._lacks(identity, runs):
            self._values[identity] = np.stack(
                [each[:, : len(figures.objectives)] for each in results]
            )
        if self.bar is not None:
            self.bar.update()
        return results
