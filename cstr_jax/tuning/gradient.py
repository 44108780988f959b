"""Tuning by the gradient of the expected cost."""

import itertools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jax import Array

from cstr_jax.control.protocol import Controller
from cstr_jax.drawing.axes import Axes
from cstr_jax.host.aliases import Numbers, PyTree, Seed
from cstr_jax.host.blas import one_blas_thread
from cstr_jax.host.checks import as_count, as_key, as_positive, one_of
from cstr_jax.host.warning import warn
from cstr_jax.simulation.monte_carlo import warn_of_failures
from cstr_jax.simulation.preflight import warn_if_gradient_is_blind
from cstr_jax.simulation.workload import progress_bar
from cstr_jax.tuning import descent
from cstr_jax.tuning.bounded_descent import BoundedLandscape, then_along_the_bound, trust_region
from cstr_jax.tuning.landscape import Landscape, Point
from cstr_jax.tuning.problem import Problem, Scenarios
from cstr_jax.tuning.region import Region
from cstr_jax.tuning.risk import Goal
from cstr_jax.tuning.robustness import SensitivityBound, sensitivity_bound
from cstr_jax.tuning.tunables import Parameters, Value

if TYPE_CHECKING:
    from optax import GradientTransformation

Bounds = Mapping[str, tuple[Numbers | None, Numbers | None]]

_MOST_ROUNDS = 12  # of the chance constraint's multiplier


class TuningStep(NamedTuple):
    """The parameters after a step, their cost on the tuning noise, and the work so far."""

    parameters: dict[str, Value]
    cost: float
    simulated: int
    seconds: float


@dataclass(frozen=True, eq=False)
class GradientResult:
    """The tuned controller, judged on noise that the tuning never saw.

    Attributes:
        controller, parameters: the result, and its tuned values by name.
        cost, stderr, failed: on the fresh noise.
        out_of_range, out_of_range_interval: likewise, under a `ChanceConstraint`.
        converged: whether no nearby point is better, and any constraint holds on fresh noise.
        no_effect: the names on which the cost does not depend at the result.
        simulated: the number of closed loops, counting one with derivatives once.
        history: a `TuningStep` for the start and for each step.
        peak_sensitivity: under `max_sensitivity`, the highest that the bound applies to.
    """

    controller: PyTree = field(repr=False)
    parameters: dict[str, Value]
    cost: float
    stderr: float
    failed: int
    out_of_range: float | None
    out_of_range_interval: tuple[float, float] | None
    converged: bool
    no_effect: tuple[str, ...]
    simulated: int
    history: tuple[TuningStep, ...] = field(repr=False)
    peak_sensitivity: float | None = None

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the cost against the steps taken, and return the matplotlib axes."""
        from cstr_jax.tuning.tuning_figures import plot_history

        return plot_history(self, ax)


@dataclass(frozen=True)
class GradientOptions:
    """As for `tune_gradient`."""

    tune: Sequence[str] = ("kp", "ki")
    bounds: Bounds | None = None
    runs: int = 1024
    fresh_runs: int = 10_000
    optimizer: "GradientTransformation | None" = None
    max_steps: int = 200
    tolerance: float = 1e-4
    mode: str = "auto"
    progress: bool = True


def tune_gradient(
    scenario: Scenarios,
    controller: Controller,
    objective: Goal,
    key: Seed,
    tune: Sequence[str] = GradientOptions.tune,
    *,
    bounds: Bounds | None = None,
    weights: Numbers | None = None,
    runs: int = GradientOptions.runs,
    fresh_runs: int = GradientOptions.fresh_runs,
    optimizer: "GradientTransformation | None" = None,
    max_steps: int = GradientOptions.max_steps,
    tolerance: float = GradientOptions.tolerance,
    mode: str = "auto",
    progress: bool = True,
    max_sensitivity: float | None = None,
) -> GradientResult:
    """Minimise the expected cost by differentiating it through the closed loop.

    It finds a local minimum on `runs` fixed noise paths, then reports the cost on `fresh_runs`
    others. A step on which runs diverge is shortened. An MPC is matched to its final gains.

    Args:
        scenario, objective, weights: as for `evaluate`.
        tune: names, such as "kp", "kp[0]" or an MPC's "z_min". They start at their present values.
        bounds: `(low, high)` by name; None leaves a side open. A start outside is moved inside.
        optimizer: any optax optimiser, in place of L-BFGS. It sees roughly the logarithms of the
            cost and of the gains, so `optax.adam(0.1)` takes steps of about 10%.
        tolerance: the relative gain in cost below which the search stops.
        mode: "forward" or "reverse" differentiation; "auto" picks forward up to 10 numbers.
            A loop with a `custom_vjp` in it is always differentiated in reverse.
        max_sensitivity: a bound, such as 1.6, on each input's peak sensitivity at every held
            setpoint, and there on 95% of any drawn parameters. A start outside is moved inside.

    `tolerance` is relative, so leave large constants out of the cost.

    The bound on sensitivity applies to the linearised loop without its limits, at each setpoint
    that a scenario holds for two samples or more, and at its last. Scheduled parameters that keep
    moving count at their extremes. Of more than 24 such points in a scenario, the 24 furthest apart
    count. With `draw_params`, it must hold on 196 of 200 fixed draws, which gives 95% confidence.
    If it cannot be met, the result is the nearest found, and a warning gives its peak and operating
    point. If nothing stable is found, that is an error.
    """
    problem = Problem.of(scenario, controller, objective, weights)
    options = GradientOptions(
        tune, bounds, runs, fresh_runs, optimizer, max_steps, tolerance, mode, progress
    )
    bound = sensitivity_bound(max_sensitivity, problem.scenarios, controller)
    return tuned_by_gradient(problem, controller, as_key(key), bound, options)


@one_blas_thread()
def tuned_by_gradient(
    problem: Problem,
    controller: Controller,
    key: Array,
    bound: SensitivityBound | None,
    options: GradientOptions,
) -> GradientResult:
    started, tune, optimizer = time.perf_counter(), options.tune, options.optimizer
    runs, fresh_runs = as_count("runs", options.runs), as_count("fresh_runs", options.fresh_runs)
    max_steps = as_count("max_steps", options.max_steps, 0)
    tolerance = as_positive("tolerance", options.tolerance)
    parameters = Parameters(controller, [tune] if isinstance(tune, str) else list(tune))
    limits = _bounds(
        parameters, options.bounds, max(float(s.sample_time) for s in problem.scenarios)
    )
    few = len(parameters.places) <= descent.MOST_FORWARD
    forward = {"auto": few, "forward": True, "reverse": False}
    setting = (key, runs, forward[one_of("mode", options.mode, forward)])
    landscape = Landscape(problem, parameters, *setting)
    descend: Callable[..., Iterator[Point]] = descent.quasi_newton
    if optimizer is not None:
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise TypeError(f"optimizer must be like optax.adam(0.1), got {optimizer!r}")
        descend = partial(descent.with_optimizer, optimizer=optimizer)
    if bound:
        region = Region(bound.sensitivity, parameters, limits, bound.at_most)
        landscape = BoundedLandscape(region, problem, *setting)
        descend = trust_region if optimizer is None else partial(then_along_the_bound, descend)

    warn_if_gradient_is_blind(problem.scenarios[0], controller)
    search = _Search(landscape, limits, float(tolerance), fresh_runs, descend)
    history = []
    with progress_bar("Tuning" if options.progress else None, None, "steps") as bar:
        for point in itertools.islice(search.points(), max_steps + 1):
            cost = np.inf if landscape.has_failures(point) else float(point.cost)
            seconds = time.perf_counter() - started
            history.append(
                TuningStep(parameters.named(point.vector), cost, landscape.simulated, seconds)
            )
            bar.update()

    tuned = parameters.finished(search.best.vector)
    label = "Checking" if options.progress else None
    fresh = problem.evaluation(
        problem.measure([tuned], key, range(runs, runs + fresh_runs), label)[0]
    )
    holds = fresh.out_of_range is None or fresh.out_of_range <= (problem.at_most or 0)
    no_effect = tuple(name for name, part in parameters.slices.items() if search.idle[part].all())
    warn_of_failures(fresh.failed, fresh_runs)
    problem.warn_if_inaccurate(tuned)
    peak = bound.checked_peak(tuned, _BOUND_REMEDY) if bound else None
    robust = bound is None or (peak or 0) <= bound.at_most
    for applies, message in (
        (no_effect, f"{' and '.join(no_effect)} had no effect on the cost: {_NO_EFFECT}"),
        (not search.converged, f"the tuning did not converge in {len(history) - 1} steps"),
        (not holds, f"the time out of range is {fresh.out_of_range}, above {problem.at_most}"),
    ):
        if applies:
            warn(message)
    return GradientResult(
        controller=tuned,
        parameters=parameters.named(search.best.vector),
        cost=fresh.cost,
        stderr=fresh.stderr,
        failed=fresh.failed,
        out_of_range=fresh.out_of_range,
        out_of_range_interval=fresh.out_of_range_interval,
        converged=search.converged and holds and robust and not fresh.failed,
        no_effect=no_effect,
        simulated=landscape.simulated + problem.loops(fresh_runs),
        history=tuple(history),
        peak_sensitivity=peak,
    )


_BOUND_REMEDY = "Raise it, tune more of the gains, or widen their bounds"
_NO_EFFECT = (
    "a gain needs a scenario in which the input is not always at a limit, kaw one in which the "
    "input saturates, and a limit one that reaches it"
)


class _Search:
    """Rounds of descent, each followed by the constraint's update or by a check of the minimum."""

    def __init__(
        self,
        landscape: Landscape,
        bounds: np.ndarray,
        tolerance: float,
        fresh_runs: int,
        descend: Callable[..., Iterator[Point]],
    ) -> None:
        self.landscape, self.bounds, self.tolerance = landscape, bounds, tolerance
        self.fresh_runs, self.descend = fresh_runs, descend
        start = np.clip(landscape.parameters.start, *bounds)
        if not np.isfinite(start).all():
            raise ValueError(
                f"tuning needs a finite start, got {landscape.parameters.named(start)}"
            )
        (self.best,) = landscape.at([start])
        if not len(self.best.survivors):
            landscape.parameters.finished(start)  # raises, if the controller itself is at fault
            raise ValueError(
                "every run diverges or fails at the start, so there is no gradient to follow. "
                "Check the gains' signs, and try smaller gains or more substeps"
            )
        self.converged, self.idle = False, np.zeros(len(start), bool)

    def points(self) -> Iterator[Point]:
        landscape, rounds = self.landscape, 0
        yield self.best
        while landscape.has_failures(self.best):  # the slope knows nothing of failed runs
            safer, _ = descent.probe(landscape, self.best, self.bounds)
            if len(safer.survivors) <= len(self.best.survivors):
                break
            self.best = safer
            yield safer
        landscape.calibrate(self.best, self.fresh_runs, settled=False)
        # A constraint's margin moves the cost by far more than a fine tolerance could gain.
        tolerance = self.tolerance * (1 if landscape.problem.at_most is None else 10)
        while rounds < _MOST_ROUNDS:
            landscape.rescale(self.best)
            for point in self.descend(landscape, self.best, self.bounds, tolerance):
                if landscape.gain(point, self.best) > 0:
                    self.best = point
                yield point
            if not landscape.calibrate(self.best, self.fresh_runs, settled=True):
                rounds += 1
                continue
            neighbour, self.idle = descent.probe(landscape, self.best, self.bounds)
            if landscape.gain(neighbour, self.best) <= 3 * tolerance:
                self.converged = True
                return
            self.best = neighbour
            yield neighbour


def _bounds(parameters: Parameters, given: Bounds | None, sample_time: float) -> np.ndarray:
    bounds = parameters.natural_bounds(sample_time)
    for name, pair in (given or {}).items():
        bounded = Parameters(parameters.controller, [name])
        if not set(bounded.places) <= set(parameters.places):
            raise ValueError(f"bounds has {name!r}, but only {parameters.names} are tuned")
        part = [parameters.places.index(place) for place in bounded.places]
        if not isinstance(pair, list | tuple | np.ndarray) or len(pair) != 2:
            raise TypeError(f"bounds[{name!r}] must be a pair (low, high), got {pair!r}")
        for side, (value, tighter) in enumerate(zip(pair, (np.maximum, np.minimum), strict=True)):
            if value is not None:
                bounds[side, part] = tighter(bounds[side, part], bounded.entries(name, value, True))
        if (bounds[0, part] > bounds[1, part]).any():
            raise ValueError(f"bounds[{name!r}] = {pair} leaves no valid value; give (low, high)")
    return bounds
