"""Read a study file and carry out the design that it describes."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from cstr_jax.control.law import INPUT_LIMITS
from cstr_jax.control.pid import PI, PID
from cstr_jax.designing.pipeline import carry_out
from cstr_jax.designing.request import USUAL_RUNS, as_request
from cstr_jax.designing.result import Design
from cstr_jax.host import limits
from cstr_jax.host.checks import as_count, as_numbers, as_positive, require_type
from cstr_jax.host.memory import require_memory
from cstr_jax.host.quoting import quoted, section
from cstr_jax.identification.draws import draws_for
from cstr_jax.model.plant import Plant
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.simulation.workload import require_result_memory
from cstr_jax.study_file.fitted import with_commented_warnings
from cstr_jax.study_file.plants import blaming_user_code, python_file, read_plant
from cstr_jax.study_file.toml_tables import keys_of, parse_toml, read_text
from cstr_jax.tuning.grid import require_few_candidates
from cstr_jax.tuning.objectives import TrackingCost
from cstr_jax.tuning.risk import CVaR

_FORMAT = 2
_REQUIRED = ("plant", "scenario")
_OPTIONAL = (
    "format", "title", "seed", "runs", "model", "controller", "objective", "limits", "tuning",
    "mpc", "baseline",
)  # fmt: skip
_MPC = (
    "horizon", "slack_quadratic", "slack_linear", "solver", "max_iterations", "Gamma", "estimator",
    "process_cov", "measurement_cov", "disturbance_cov", "measured", "saturation", "prediction",
    "reserve", "substeps", "preview",
)  # fmt: skip
_STRUCTURE = ("pairing", *INPUT_LIMITS)
_WITH_GAINS = ("filter_time", "kaw", "u_bias", *_STRUCTURE)
_PARALLEL, _STANDARD = ("kp", "ki", "kd"), ("gain", "integral_time", "derivative_time")


def run_study(path: Path) -> tuple[str, Design]:
    """The study's title and its design. Every mistake in the file is a `ValueError`."""
    with section(str(path)):
        tables = read_tables(path)
        code = [python_file(tables.get(name), path.parent) for name in ("plant", "model")]
        with blaming_user_code([file for file in code if file is not None]):
            title, arguments = read_study(tables, path)
            return title, carry_out(as_request(**arguments))


def read_tables(path: Path) -> dict[str, Any]:
    text = read_text(path)
    return with_commented_warnings(parse_toml(text), text)


def read_study(tables: dict[str, Any], path: Path) -> tuple[str, dict[str, Any]]:
    """The title, and the arguments of `design`."""
    if as_count("format", tables.get("format", 1)) > _FORMAT:
        raise ValueError(f"it has format {tables['format']!r}; this cstr_jax reads up to {_FORMAT}")
    tables = keys_of(tables, _REQUIRED, _OPTIONAL)
    title = tables.get("title", path.stem)
    require_type("title", title, str)
    arguments: dict[str, Any] = {
        "key": as_count("seed", tables.get("seed", 0), 0, limits.MOST_SEED),
        "runs": as_count("runs", tables.get("runs", USUAL_RUNS)),
    }
    with section("[plant]"):
        plant = read_plant(tables["plant"], path.parent)
    if "model" in tables:
        with section("[model]"):
            arguments["model"] = read_plant(tables["model"], path.parent)
    with section("[scenario]"):
        listed = (
            tables["scenario"] if isinstance(tables["scenario"], list) else [tables["scenario"]]
        )
        limits.require_at_most("their number", len(listed), limits.MOST_SCENARIOS, "give fewer")
        arguments["scenario"] = [_scenario(table, plant, arguments["runs"]) for table in listed]
        if any("weight" in table for table in listed):
            arguments["weights"] = [table.get("weight", 1.0) for table in listed]
    with section("[controller]"):
        arguments |= read_controller(tables.get("controller", {}), plant)
    if "baseline" in tables:
        with section("[baseline]"):
            table = keys_of(tables["baseline"], (), (*_PARALLEL, *_STANDARD, *_WITH_GAINS))
            arguments["baseline"] = _with_gains(table)
    if "objective" in tables or "controller" in arguments:
        with section("[objective]"):
            arguments["objective"] = _objective(tables.get("objective", {}))
    with section("[limits]"):
        arguments |= keys_of(
            tables.get("limits", {}), (), ("z_min", "z_max", "back_off", "at_most")
        )
        first = arguments["scenario"][0]
        for name in ("z_min", "z_max"):
            if isinstance(arguments.get(name), dict):
                with section(name):
                    arguments[name] = _limit_schedule(arguments[name], first)
    with section("[tuning]"):
        arguments["tuning"] = _tuning(tables.get("tuning", {}))
        arguments["max_sensitivity"] = arguments["tuning"].pop("max_sensitivity", None)
    with section("[mpc]"):
        arguments |= keys_of(tables.get("mpc", {}), (), _MPC)
        as_count("horizon", arguments.get("horizon", 1), most=limits.MOST_HORIZON)
    return title, arguments


def _scenario(table: object, plant: Plant, runs: int) -> Scenario:
    optional = ("x0", "substeps", "integrator", "u0", "disturbance", "weight")
    table = keys_of(table, ("setpoint", "sample_time", "steps"), optional)
    table.pop("weight", None)
    if table.setdefault("x0", plant.x_nominal) is None:
        raise ValueError("x0 must be given, since the plant has no x_nominal")
    sample_time = float(as_positive("sample_time", table["sample_time"]))
    steps = as_count("steps", table["steps"], most=limits.MOST_STEPS)
    # The comparison keeps at least an input and an output for each sample, but it comes last.
    with section(f"{steps:,} steps"):
        require_result_memory(1, runs, 2 * (steps + 1))
    if isinstance(table["setpoint"], dict):
        with section("setpoint"):
            table["setpoint"] = _schedule(table["setpoint"], sample_time, steps)
    require_type("disturbance", table.setdefault("disturbance", {}), dict, " (a TOML table)")
    schedules = {}
    for name, changes in table.pop("disturbance").items():
        with section(f"disturbance.{name}"):
            schedules[name] = _schedule(changes, sample_time, steps)
    return Scenario(plant, **table, disturbance=schedules, draw_params=draws_for(plant))


def _limit_schedule(table: object, scenario: Scenario) -> np.ndarray:
    rows = _schedule(table, float(scenario.sample_time), scenario.steps, infinite=True)
    return rows.reshape(len(rows), -1)


def _schedule(table: object, sample_time: float, steps: int, infinite: bool = False) -> np.ndarray:
    """A row per sample, from values that each hold from their time on."""
    table = keys_of(table, ("time", "value"))
    starts = as_numbers("time", table["time"], 1)
    values = as_numbers("value", table["value"], infinite=infinite)
    if starts.ndim != 1 or not starts.size or starts[0] != 0 or (np.diff(starts) <= 0).any():
        raise ValueError(
            f"time must be a list that starts at 0 and rises, got {quoted(table['time'])}"
        )
    if values.shape[:1] != starts.shape:
        raise ValueError(f"value must have an entry for each of the {starts.size} times")
    if starts[-1] > steps * sample_time:
        raise ValueError(f"time {starts[-1]:g} is after the end, at {steps * sample_time:g}")
    size = 8.0 * (steps + 1) * (2 + 3 * values[0].size)  # with its indices and checked copies
    require_memory(size, "this schedule", "use fewer steps")
    return values[np.searchsorted(starts / sample_time - 1e-9, np.arange(steps + 1), "right") - 1]


def read_controller(table: object, plant: Plant) -> dict[str, Any]:
    """Arguments of `design`: a controller, or, with no gains, what its choice must respect."""
    table = keys_of(table, (), (*_PARALLEL, *_STANDARD, *_WITH_GAINS, "derivative"))
    kind = {"derivative": table.pop("derivative")} if "derivative" in table else {}
    if set(table) <= set(_STRUCTURE):
        return table | kind
    if plant.u_nominal is not None:
        table.setdefault("u_bias", plant.u_nominal)
    return {"controller": _with_gains(table), **kind}


def _with_gains(table: dict[str, Any]) -> PI:
    standard = not set(table).isdisjoint(_STANDARD)
    if standard and not set(table).isdisjoint(_PARALLEL):
        raise ValueError(f"give the gains as {', '.join(_PARALLEL)} or as {', '.join(_STANDARD)}")
    gain, *others = _STANDARD if standard else _PARALLEL
    keys_of(table, [gain], (*others, *_WITH_GAINS))
    derivative = others[1] in table
    if derivative != ("filter_time" in table) and not (standard and derivative):
        raise ValueError(f"{others[1]} and filter_time must be given together")
    kind = PID if derivative else PI
    if standard:
        table.setdefault("integral_time", float("inf"))
    return kind.from_times(**table) if standard else kind(**table)


def _objective(table: object) -> TrackingCost | CVaR:
    table = keys_of(table, (), ("output_weight", "move_weight", "signal", "cvar_level"))
    level = table.pop("cvar_level", None)
    return TrackingCost(**table) if level is None else CVaR(TrackingCost(**table), level)


def _tuning(table: object) -> dict[str, Any]:
    of_gradient = ("tune", "bounds", "fresh_runs", "max_steps", "tolerance")
    shared, of_grid = ("runs", "max_sensitivity"), ("grid", "race")
    table = keys_of(table, (), (*shared, *of_grid, *of_gradient))
    keys_of(table, (), (*shared, *(of_grid if "grid" in table else of_gradient)))
    for key, kind in (("tune", list), ("bounds", dict), ("grid", dict), ("race", bool)):
        require_type(key, table.get(key, kind()), kind)
    for key in ("runs", "fresh_runs"):
        require_result_memory(1, as_count(key, table.get(key, 1)))
    if "grid" in table:
        table["grid"] = _grid(table["grid"])
    return table


def _grid(table: dict[str, Any]) -> dict[str, Any]:
    """The values for each name, with every range laid out once the whole grid is known to fit."""
    ranges = {}
    candidates = math.prod(len(each) for each in table.values() if each and isinstance(each, list))
    for name, values in table.items():
        if isinstance(values, dict):
            with section(f"grid.{name}"):
                keys_of(values, ("from", "to", "count"))
                first, last = (as_numbers(end, values[end], 1) for end in ("from", "to"))
                count = as_count("count", values["count"])
                candidates *= count
                require_few_candidates(candidates)
                require_memory(24.0 * count * max(first.size, last.size), "it", "lower count")
                ranges[name] = (first, last, count)
    require_few_candidates(candidates)
    return table | {name: np.linspace(*ends_and_count) for name, ends_and_count in ranges.items()}
