"""Write the study file for a fitted model."""

import itertools
import json
import re
import textwrap
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from cstr_jax.drawing.text import one_line
from cstr_jax.identification.draws import deviation_and_correlation
from cstr_jax.identification.process_fit import ProcessFit
from cstr_jax.identification.process_model import Curve, ProcessModel, disturbance_keys
from cstr_jax.identification.trial_scenario import INTEGRATION, Extent, Schedule
from cstr_jax.model.signals import LOAD
from cstr_jax.study_file.wishes import Wishes

_PARTS = {
    "lag": "",
    "second_lag": "",
    "damping": "where not 0, the denominator is lag² s² + 2 damping lag s + 1",
    "zero": "the numerator is zero s + 1",
    "delay": "the dead time",
    "integrating": "where true, the gain is per unit of time",
}


def study_bytes(title: str, fit: ProcessFit, wishes: Wishes | None = None) -> bytes:
    """A study that `cstr-jax run` takes as it is, on the signals that can be given loops.

    A `ValueError` says why there are none.
    """
    first, part, whole = fit.recordings[0], fit._part, fit._extent
    if not part.inputs:
        raise ValueError(f"no input can be given a loop. {' '.join(fit._obstacles)}")
    rows, columns = list(part.outputs), list(part.columns)
    model = fit._estimation.model.restricted(rows, columns)
    extent = Extent(whole.u_min[columns], whole.u_max[columns], whole.y_span[rows], whole.interval)
    names = [one_line(first._input_names[j]) for j in columns]
    disturbances = disturbance_keys(names[model.inputs :])
    wishes = (wishes or Wishes()).restricted(rows, part.inputs)
    lines = [
        *_comments(["Design a controller for this model with: cstr-jax run <this file>"]),
        _key("format", 2),
        _key("title", title),
        "\n[plant]  # a row for each output, and a column for each input",
        _key("kind", "fitted"),
        _key("verdict", fit.verdict, "with any warnings, it reaches the report and the exported C"),
        *_listed("warnings", (*fit.warnings, *omissions(fit))),
        _key("u_signals", names[: model.inputs]),
        _key("y_signals", [first.y_names[i] for i in rows]),
        _key("time_unit", first.time_unit),
        *_plant(model, disturbances),
        *_curve(model.curve),
        *_uncertainty(model),
        *_design(model, extent, disturbances, wishes),
    ]
    body = ("\n".join(lines) + "\n").encode()
    return _stamp(body) + body


def omissions(fit: ProcessFit) -> list[str]:
    """Which signals the study goes without, why, and what to do. Empty if it has them all."""
    first, part = fit.recordings[0], fit._part
    held = [name for j, name in enumerate(first._input_names) if j not in part.columns]
    unseen = [name for i, name in enumerate(first.y_names) if i not in part.outputs]
    clauses = [f"holds {', '.join(held)} at rest"] * bool(held)
    clauses += [f"leaves out {', '.join(unseen)}"] * bool(unseen)
    return [" ".join([f"The study {' and '.join(clauses)}.", *fit._obstacles])] if clauses else []


def free_study_name(folder: Path) -> str:
    """The first of study.toml, study-2.toml, ... that holds nothing of the user's."""
    names = itertools.chain(["study.toml"], (f"study-{n}.toml" for n in itertools.count(2)))
    return next(name for name in names if _is_replaceable(folder / name))


def _is_replaceable(path: Path) -> bool:
    if not path.is_file():
        return not path.exists()
    head, _, body = path.read_bytes().partition(b"\n")
    return head + b"\n" == _stamp(body)


def _stamp(body: bytes) -> bytes:
    text = (
        f"# Written by cstr-jax fit ({zlib.crc32(body):08x}). Edit freely: a new fit keeps edits."
    )
    return f"{text}\n".encode()


def _plant(model: ProcessModel, disturbances: tuple[str, ...]) -> Iterator[str]:
    if disturbances:
        yield _key("disturbances", disturbances, "the last columns; the MPC is told their values")
    yield _key("gain", model.gain)
    for name, meaning in _PARTS.items():
        if getattr(model, name).any() or name == "delay":
            yield _key(name, getattr(model, name), meaning)
    yield _key("u", model.u_rest[: model.inputs], "the input at rest", digits=10)
    if disturbances:
        yield _key("d", model.u_rest[model.inputs :], "the disturbances at rest", digits=10)
    yield _key("y", model.y_rest, "the output at rest", digits=10)
    yield _key("noise", model.noise, "the standard deviation of each reading's noise")
    yield _key("drift", model.drift, "that of a slow disturbance on each output")
    yield _key("drift_time", model.drift_time, "and its time constant")


def _curve(curve: Curve | None) -> Iterator[str]:
    if curve is None:
        return
    paths = (
        "for each output, a row for each input" if curve.at == "input" else "a row for each output"
    )
    yield "\n# The slope multiplies the gain. It changes linearly between knots, and holds beyond."
    yield "[plant.curve]"
    yield _key("at", curve.at)
    yield _key("knots", curve.knots, f"values of each {curve.at}, rising", digits=10)
    yield _key("slopes", curve.slopes, paths)


def _uncertainty(model: ProcessModel) -> Iterator[str]:
    if not model.uncertain:
        return
    deviation, correlation = deviation_and_correlation(model)
    yield "\n# Each run draws a model from this. Delete the section to trust the numbers above."
    yield "[plant.uncertainty]"
    yield _key("of", model.uncertain, "name, output, input")
    yield _key("deviation", deviation, "of the logarithm, for lags, damping and slopes")
    yield from _listed("correlation", list(correlation.round(6)))


def _design(
    model: ProcessModel, extent: Extent, disturbances: tuple[str, ...], wishes: Wishes
) -> Iterator[str]:
    trial, inputs = wishes.trial(model, extent), model.inputs

    def table(schedule: Schedule, digits: int) -> str:
        time = _value(trial.sample_time * np.array(schedule.starts), 12)
        return f"{{ time = {time}, value = {_value(schedule.values, digits)} }}"

    step = "a setpoint step within the recorded range" if wishes.setpoint is None else "one step"
    yield f"\n# ASSUMED: {step}, then a load on the input."
    if len(trial.setpoint.starts) > 2:
        yield "# The setpoint first pauses where the curve is steepest, for the margins there."
    if model.disturbances:
        yield "# Last, the disturbances move within their records, as far as the input can cancel."
    yield "[scenario]"
    yield f"setpoint = {table(trial.setpoint, 10)}"
    for name, schedule in trial.by_name(disturbances).items():
        key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)
        yield f"disturbance.{key} = {table(schedule, 3 if name == LOAD else 10)}"
    yield _key("u0", model.u_rest[:inputs], "the input before the start", digits=10)
    yield _key("sample_time", trial.sample_time, "the controller's; change steps with it")
    yield _key("steps", trial.steps)
    yield from (_key(name, value) for name, value in INTEGRATION.items())
    yield from _input_limits(extent.u_min[:inputs], extent.u_max[:inputs], wishes)
    yield from _output_limits(trial.setpoint.values, 0.1 * extent.y_span, wishes)


def _input_limits(least: np.ndarray, most: np.ndarray, wishes: Wishes) -> Iterator[str]:
    yield "\n[controller]  # add derivative = true for a PID"
    for name, recorded in (("u_min", least), ("u_max", most)):
        if (given := getattr(wishes, name)) is None:
            yield _key(name, recorded, "ASSUMED: as recorded. Put in the real limit.", digits=10)
        else:
            yield _key(name, given, digits=10)
    if wishes.rate_max is not None:
        yield _key("rate_max", wishes.rate_max, "per unit of time, up or down", digits=10)


def _output_limits(setpoints: np.ndarray, margin: np.ndarray, wishes: Wishes) -> Iterator[str]:
    yield ""
    if wishes.z_min is None and wishes.z_max is None:
        yield "# A recording does not say which limits matter. With none, the MPC acts like the PI."
    yield "[limits]"
    for name, example, comment in (
        ("z_min", setpoints.min(axis=0) - margin, ""),
        ("z_max", setpoints.max(axis=0) + margin, ""),
        ("at_most", 0.001, "the share of time out of range to design for"),
    ):
        if (given := getattr(wishes, name)) is None:
            yield f"# {_key(name, example, comment)}"
        else:
            yield _key(name, given, comment, digits=10)


def _comments(texts: Iterable[str]) -> list[str]:
    return [f"# {line}" for text in texts for line in textwrap.wrap(one_line(text), 98)]


def _listed(name: str, entries: Sequence[str | np.ndarray]) -> list[str]:
    return [f"{name} = [", *(f"    {_value(each)}," for each in entries), "]"] if entries else []


def _key(name: str, value: object, comment: str = "", digits: int = 6) -> str:
    return f"{name} = {_value(value, digits)}" + (f"  # {comment}" if comment else "")


def _value(value: object, digits: int = 6) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return "[" + ", ".join(_value(entry, digits) for entry in value) + "]"
    if isinstance(value, float):
        return f"{value + 0.0:.{digits}g}"
    # Printable text, whole numbers and truth values are written alike in JSON and in TOML.
    return json.dumps(one_line(value) if isinstance(value, str) else value, ensure_ascii=False)
