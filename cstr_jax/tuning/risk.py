"""Objectives about risk. They judge a set of runs, so they go to the tuners and to `evaluate`."""

from dataclasses import dataclass

from cstr_jax.host.checks import as_numbers, require_type
from cstr_jax.simulation.monte_carlo import Objective, require_objective
from cstr_jax.tuning.objectives import TimeOutOfRange


@dataclass(frozen=True)
class CVaR:
    """The mean of `objective` over the worst `1 - level` of the runs, in the objective's units."""

    objective: Objective
    level: float = 0.95

    def __post_init__(self) -> None:
        require_objective(self.objective)
        if not 0 <= as_numbers("level", self.level, 0) < 1:
            raise ValueError(f"level must be at least 0 and below 1, got {self.level}")


@dataclass(frozen=True)
class ChanceConstraint:
    """The lowest `objective` for which the expected time `out_of_range` is `at_most` a share.

    `objective` is a function of a run, or a `CVaR`. `at_most` lies between 0 and 1, so 0.05% is
    5e-4. The tuners keep a statistical margin, so that the limit also holds on fresh noise.

    A count has no gradient, so `tune_gradient` follows a smoothed count through an augmented
    Lagrangian. It recalibrates that against the true count in rounds, with a margin of two standard
    errors. The reported share is the true count on fresh noise.
    """

    objective: Objective | CVaR
    out_of_range: TimeOutOfRange
    at_most: float

    def __post_init__(self) -> None:
        if not isinstance(self.objective, CVaR):
            require_objective(self.objective)
        require_type("out_of_range", self.out_of_range, TimeOutOfRange)
        if not 0 < as_numbers("at_most", self.at_most, 0) < 1:
            raise ValueError(f"at_most must be a share between 0 and 1, got {self.at_most}")


Goal = Objective | CVaR | ChanceConstraint  # what a tuner minimises
