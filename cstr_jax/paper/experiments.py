"""The paper's experiments, and two that go beyond it."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from cstr_jax.control.pid import PI
from cstr_jax.evidence.comparison import Paired, paired
from cstr_jax.model.linearization import LinearModel
from cstr_jax.model.steady import SteadyState, SteadyStateCurve, steady_state_curve
from cstr_jax.paper import setup
from cstr_jax.plants import cstr
from cstr_jax.simulation.monte_carlo import Bands, Figures, MonteCarlo, bands_of, summarise
from cstr_jax.simulation.preflight import inspected
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.simulation.statistics import Estimate, paired_difference
from cstr_jax.simulation.workload import measure_runs
from cstr_jax.tuning.gradient import GradientResult, tune_gradient
from cstr_jax.tuning.grid import GridResult, tune_grid
from cstr_jax.tuning.in_turn import SweepSequence, tune_in_turn
from cstr_jax.tuning.objectives import TimeOutOfRange, TrackingCost
from cstr_jax.tuning.risk import ChanceConstraint

_Result = TypeVar("_Result")

MOST_TIME_OUT_OF_RANGE = 5e-4
_TUNING_RUNS = 256
# Each kind of experiment has its own noise, so that nothing is judged on what it was tuned on.
_SWEEPS, _DENSITIES, _LOOPS, _GRADIENT = range(4)


class Size(NamedTuple):
    sweep_values: int
    sweep_runs: int
    density_runs: int
    loop_runs: int


FULL, QUICK = Size(100, 10_000, 30_000, 10_000), Size(25, 512, 2048, 512)


class Loops(NamedTuple):
    """A PI and its MPC on the same noise."""

    figures: dict[str, Paired]  # Φ1, Φ2 and the share of time out of range
    failed: int
    bands: tuple[Bands, Bands]
    first_runs: np.ndarray  # (controller, signal z or u, sample)


class JointTuning(NamedTuple):
    gradient: GradientResult
    surface: GridResult
    costs: dict[str, Estimate]  # on the same fresh noise, by whose gains they are
    saving: Estimate  # of the gradient's gains against our sweeps'


@dataclass(frozen=True, eq=False)
class PaperResults:
    size: Size
    seconds: float
    operating_point: SteadyState
    model: LinearModel
    betas: dict[str, float]
    identity: Loops
    loops: dict[str, Loops]
    hot_start: Loops
    curve: SteadyStateCurve
    sweeps: dict[str, SweepSequence]
    densities: dict[str, MonteCarlo]
    joint: dict[str, JointTuning]
    tuned_mpc: GradientResult


def run_paper(size: Size) -> PaperResults:
    started = time.perf_counter()
    scenario = setup.scenario()
    # Compiling keeps one core busy, so independent parts run side by side.
    mpc, closed, tuned = (
        _started(_tune_mpc, scenario, size),
        _started(_close_loops, scenario, size),
        _started(_tune_pi, scenario, size),
    )
    tuned_mpc, closed_loops, tuning = mpc(), closed(), tuned()
    rest, model, seconds = setup.operating_point(), setup.model(), time.perf_counter() - started
    return PaperResults(size, seconds, rest, model, *closed_loops, *tuning, tuned_mpc)


def _started(
    part: Callable[[Scenario, Size], _Result], scenario: Scenario, size: Size
) -> Callable[[], _Result]:
    """Calling the result waits for the part's own."""
    if jax.process_count() > 1:  # processes must exchange results in the same order
        return partial(part, scenario, size)
    pool, x64 = ThreadPoolExecutor(1), jax.config.read("jax_enable_x64")

    def in_this_precision() -> _Result:
        with jax.enable_x64(x64):
            return part(scenario, size)

    future = pool.submit(in_this_precision)
    pool.shutdown(wait=False)
    return future.result


def _tune_pi(
    scenario: Scenario, size: Size
) -> tuple[dict[str, SweepSequence], dict[str, MonteCarlo], dict[str, JointTuning]]:
    # The sweeps fill every core by themselves, so they go last.
    descents = {name: _descend(scenario, name) for name in setup.OBJECTIVES}
    sweeps = {
        name: tune_in_turn(
            scenario,
            setup.pi(kp=0.0),
            objective,
            _SWEEPS,
            setup.grid(name, size.sweep_values),
            size.sweep_runs,
            scenarios={"kaw": setup.cold_start()},
        )
        for name, objective in setup.OBJECTIVES.items()
    }
    controllers = {
        "P": setup.pi(-1e-3),
        "PI": setup.pi(-1e-3, -1e-4, 0.1),
        "Tuned PI": sweeps["Φ1"].controller,
    }
    densities = _on_one_noise(scenario, controllers, "Φ1", _DENSITIES, size.density_runs)
    joint = {
        name: JointTuning(*descent, *_judge(scenario, name, sweeps[name], descent[0], size))
        for name, descent in descents.items()
    }
    return sweeps, densities, joint


def _on_one_noise(
    scenario: Scenario, controllers: dict[str, PI], objective: str, seed: int, runs: int
) -> dict[str, MonteCarlo]:
    figures, key = Figures((setup.OBJECTIVES[objective],)), jax.random.key(seed)
    candidates = list(controllers.values())
    scenario = inspected(scenario, candidates[0])
    results = measure_runs(scenario, candidates, figures, key, range(runs))
    return dict(zip(controllers, map(summarise, results[..., 0]), strict=True))


def _descend(scenario: Scenario, name: str) -> tuple[GradientResult, GridResult]:
    common = (scenario, setup.pi(**setup.UNTUNED), setup.OBJECTIVES[name], _GRADIENT)
    gradient = tune_gradient(*common, fresh_runs=1024, progress=False)
    path = {gain: [step.parameters[gain] for step in gradient.history] for gain in ("kp", "ki")}
    around = {gain: np.linspace(1.3 * min(way), 0.4 * max(way), 16) for gain, way in path.items()}
    return gradient, tune_grid(*common, around, runs=256, progress=False)


def _judge(
    scenario: Scenario, name: str, swept: SweepSequence, gradient: GradientResult, size: Size
) -> tuple[dict[str, Estimate], Estimate]:
    controllers = {
        "paper": setup.pi(**setup.PUBLISHED_GAINS[name]),
        "sweeps": swept.controller,
        "gradient": gradient.controller,
    }
    fresh = _on_one_noise(scenario, controllers, name, _LOOPS, size.loop_runs)
    costs = {whose: Estimate(result.mean, result.stderr) for whose, result in fresh.items()}
    return costs, paired_difference(fresh["sweeps"].values, fresh["gradient"].values)


def _tune_mpc(scenario: Scenario, size: Size) -> GradientResult:
    return tune_gradient(
        scenario,
        setup.mpc(setup.pi(**setup.PUBLISHED_GAINS["Φ2"])),
        ChanceConstraint(setup.OBJECTIVES["Φ2"], setup.OUT_OF_RANGE, MOST_TIME_OUT_OF_RANGE),
        _GRADIENT,
        tune=("kp", "ki", "kaw", "z_min"),
        runs=_TUNING_RUNS,
        fresh_runs=size.loop_runs,
        progress=False,
    )


def _close_loops(
    scenario: Scenario, size: Size
) -> tuple[dict[str, float], Loops, dict[str, Loops], Loops, SteadyStateCurve]:
    quiet = setup.scenario(setup.CELSIUS + 62).with_params(sigma=0.0)
    # Far too little to show. With none at all, the MPC would be compiled again for a single run.
    quiet = quiet.replace(plant=quiet.plant.replace(measurement_cov=1e-300))
    gains = setup.PUBLISHED_GAINS
    matched = {"untuned": setup.UNTUNED, **gains}
    betas = {name: setup.mpc(setup.pi(**g)).matched_cost().beta for name, g in matched.items()}
    identity = _loops(quiet, setup.UNTUNED, 1, z_min=-np.inf)
    loops = {name: _loops(scenario, gains[name], size.loop_runs) for name in gains}
    hot_start = _loops(setup.scenario(setup.CELSIUS + 70), gains["Φ2"], size.loop_runs)
    curve = steady_state_curve(cstr(), 0.0, setup.MOST_FLOW, points=50)
    return betas, identity, loops, hot_start, curve


def _loops(
    scenario: Scenario, gains: dict[str, float], runs: int, z_min: float = setup.SOFT_LIMIT
) -> Loops:
    objectives: dict[str, TrackingCost | TimeOutOfRange] = {
        **setup.OBJECTIVES,
        "out of range": setup.OUT_OF_RANGE,
    }
    figures = Figures(tuple(objectives.values()), trajectories=True)
    controller, key = setup.pi(**gains), jax.random.key(_LOOPS)
    pi, mpc = (
        measure_runs(inspected(scenario, controller), [each], figures, key, range(runs))[0]
        for each in (controller, setup.mpc(controller, z_min))
    )
    return Loops(
        {name: paired({"pi": pi[:, i], "mpc": mpc[:, i]}) for i, name in enumerate(objectives)},
        int(np.isinf(pi[:, 0]).sum() + np.isinf(mpc[:, 0]).sum()),
        (bands_of(scenario, controller, pi), bands_of(scenario, controller, mpc)),
        np.stack([pi[0], mpc[0]])[:, len(objectives) :].reshape(2, 2, -1),
    )
