"""The paper's procedure: one sweep for each gain, one after another."""

import os
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cstr_jax.control.protocol import Controller
from cstr_jax.drawing.axes import Panels
from cstr_jax.host.aliases import Keywords, Numbers, PyTree, Seed
from cstr_jax.host.checks import as_count, one_of
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.simulation.workload import require_result_memory
from cstr_jax.tuning.grid import GridResult, checked_grid, tune_grid
from cstr_jax.tuning.problem import Scenarios
from cstr_jax.tuning.risk import Goal


@dataclass(frozen=True, eq=False)
class SweepSequence:
    """The final `controller`, the `GridResult` of each name in `sweeps`, and the loops run."""

    controller: PyTree
    sweeps: dict[str, GridResult]
    simulated: int

    def plot(self, axes: Panels = None) -> np.ndarray:
        """Draw the sweeps side by side, and return the matplotlib axes."""
        from cstr_jax.tuning.tuning_figures import plot_sweeps

        return plot_sweeps(self, axes)


def tune_in_turn(
    scenario: Scenarios,
    controller: Controller,
    objective: Goal,
    key: Seed,
    grid: Mapping[str, Numbers],
    runs: int = 10_000,
    *,
    scenarios: Mapping[str, Scenario] | None = None,
    weights: Numbers | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: object,
) -> SweepSequence:
    """The paper's procedure: sweep each name of `grid` in order, keeping the earlier winners.

    `scenarios` gives some names a scenario of their own, such as a start-up for `"kaw"`. The
    other arguments are those of `tune_grid`.
    """
    _, axes = checked_grid(controller, grid)
    # A sweep that is too large should not be found only after the earlier ones have run.
    require_result_memory(max(map(len, axes.values())), as_count("runs", runs))
    own = {
        one_of("name in scenarios", name, axes): each for name, each in (scenarios or {}).items()
    }
    shared: Keywords = options
    sweeps = {}
    for turn, (name, values) in enumerate(axes.items()):
        sweeps[name] = tune_grid(
            own.get(name, scenario),
            controller,
            objective,
            key,
            {name: values},
            runs,
            weights=None if name in own else weights,
            checkpoint=None if checkpoint is None else os.path.join(checkpoint, f"sweep-{turn}"),
            **shared,
        )
        controller = sweeps[name].controller
    return SweepSequence(controller, sweeps, sum(sweep.simulated for sweep in sweeps.values()))
