"""Try controllers on common noise, with the program that the final comparison uses."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from cstr_jax.control.protocol import Controller
from cstr_jax.model.linearization import LinearModel
from cstr_jax.simulation.statistics import Estimate, estimate
from cstr_jax.simulation.workload import measure_runs
from cstr_jax.study.comparison import compared_figures
from cstr_jax.tuning.objectives import TimeOutOfRange
from cstr_jax.tuning.problem import Problem

FEW_RUNS = 128
MUCH = 0.3  # of the PI's time out of range
TRIVIAL = 0.002  # of the time


class Outcome(NamedTuple):
    """Both are infinite if a run failed."""

    cost: float
    share: Estimate


class Paths(NamedTuple):
    """The runs of one scenario that did not fail, each (runs, samples, signals)."""

    z: np.ndarray
    u: np.ndarray


class Trials(NamedTuple):
    problem: Problem
    model: LinearModel
    limits: TimeOutOfRange
    key: Array
    bar: Any = None

    def outcome(self, controller: Controller, runs: int) -> Outcome:
        values = np.stack([results[:, :2] for results in self._results(controller, runs)])
        if not np.isfinite(values).all():
            return Outcome(np.inf, Estimate(np.inf, np.inf))
        cost, share = estimate(self.problem.costs(values)), estimate(self.problem.shares(values))
        return Outcome(cost.mean, share)

    def paths(self, controller: Controller, runs: int) -> list[Paths]:
        outputs, inputs, paths = self.model.z.size, self.model.u.size, []
        for results in self._results(controller, runs):
            kept = results[np.isfinite(results[:, 0]), 2:].astype(float)
            samples = kept.shape[1] // (outputs + inputs)
            z, u = np.split(kept, [samples * outputs], axis=1)
            paths.append(Paths(z.reshape(-1, samples, outputs), u.reshape(-1, samples, inputs)))
        return paths

    def _results(self, controller: Controller, runs: int) -> list[np.ndarray]:
        figures = compared_figures(self.problem, self.limits)
        results = [
            measure_runs(scenario, [controller], figures, self.key, range(runs))[0]
            for scenario in self.problem.scenarios
        ]
        if self.bar is not None:
            self.bar.update()
        return results
