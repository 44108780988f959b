"""Write the study file for a fitted model."""

import itertools
import json
import textwrap
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cstr_jax.identification.draws import deviation_and_correlation
from cstr_jax.identification.process_fit import ProcessFit
from cstr_jax.identification.process_model import ProcessModel
from cstr_jax.identification.trial import INTEGRATION, plan_trial
from cstr_jax.report.fit_summary import one_line

_PARTS = {
    "lag": "",
    "second_lag": "",
    "damping": "where not 0, the denominator is lag² s² + 2 damping lag s + 1",
    "zero": "the numerator is zero s + 1",
    "delay": "the dead time",
    "integrating": "where true, the gain is per unit of time",
}


def study_bytes(title: str, fit: ProcessFit) -> bytes:
    """A study that `cstr-jax run` takes as it is. A `ValueError` if the fit has no plant."""
    model, first = fit._estimation.model, fit.recordings[0]
    lines = [
        *_comments(["Design a controller for this model with: cstr-jax run <this file>"]),
        *_comments(f"Warning: {warning}" for warning in fit.warnings),
        _key("format", 1),
        _key("title", title),
        "\n[plant]  # a row for each output, and a column for each input",
        _key("kind", "fitted"),
        _key("u_signals", first.u_names),
        _key("y_signals", first.y_names),
        _key("time_unit", fit.plant.time_unit),
        *_plant(model),
        *_uncertainty(model),
        *_design(fit),
    ]
    body = ("\n".join(lines) + "\n").encode()
    return _stamp(body) + body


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


def _plant(model: ProcessModel) -> Iterator[str]:
    yield _key("gain", model.gain)
    for name, meaning in _PARTS.items():
        if getattr(model, name).any() or name == "delay":
            yield _key(name, getattr(model, name), meaning)
    yield _key("u", model.u_rest, "the input at rest", digits=10)
    yield _key("y", model.y_rest, "the output at rest", digits=10)
    yield _key("noise", model.noise, "the standard deviation of each reading's noise")
    yield _key("drift", model.drift, "that of a slow disturbance on each output")
    yield _key("drift_time", model.drift_time, "and its time constant")


def _uncertainty(model: ProcessModel) -> Iterator[str]:
    if not model.uncertain:
        return
    deviation, correlation = deviation_and_correlation(model)
    yield "\n# Each run draws a model from this. Delete the section to trust the numbers above."
    yield "[plant.uncertainty]"
    yield _key("of", model.uncertain, "name, output, input")
    yield _key("deviation", deviation, "of the logarithm, for lags and damping")
    yield "correlation = ["
    yield from (f"    {_value(row)}," for row in correlation.round(6) + 0.0)
    yield "]"


def _design(fit: ProcessFit) -> Iterator[str]:
    model, extent = fit._estimation.model, fit._extent
    trial = plan_trial(model, extent)

    def schedule(sample: int, before: np.ndarray, after: np.ndarray, digits: int) -> str:
        time, value = _value([0, sample * trial.sample_time], 12), _value([before, after], digits)
        return f"{{ time = {time}, value = {value} }}"

    yield "\n# ASSUMED: a setpoint step within the recorded range, then a load on the input."
    yield "[scenario]"
    yield f"setpoint = {schedule(trial.step_at, model.y_rest, trial.setpoint, 10)}"
    yield f"disturbance.u = {schedule(trial.load_at, 0 * trial.load, trial.load, 3)}"
    yield _key("u0", model.u_rest, "the input before the start", digits=10)
    yield _key("sample_time", trial.sample_time, "the controller's; change steps with it")
    yield _key("steps", trial.steps)
    yield from (_key(name, value) for name, value in INTEGRATION.items())
    yield "\n# ASSUMED: the input's limits are the range that was recorded. Put in the real ones."
    yield "[controller]"
    yield _key("u_min", extent.u_min, digits=10)
    yield _key("u_max", extent.u_max, digits=10)
    yield "\n# A recording does not say which limits matter. With none, the MPC acts like the PI."
    yield "[limits]"
    margin = 0.1 * extent.y_span
    yield "# " + _key("z_min", np.minimum(model.y_rest, trial.setpoint) - margin)
    yield "# " + _key("z_max", np.maximum(model.y_rest, trial.setpoint) + margin)
    yield "# " + _key("at_most", 0.001, "the share of time out of range to design for")


def _comments(texts: Iterable[str]) -> list[str]:
    return [f"# {line}" for text in texts for line in textwrap.wrap(one_line(text), 98)]


def _key(name: str, value: Any, comment: str = "", digits: int = 6) -> str:
    return f"{name} = {_value(value, digits)}" + (f"  # {comment}" if comment else "")


def _value(value: Any, digits: int = 6) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return "[" + ", ".join(_value(entry, digits) for entry in value) + "]"
    if isinstance(value, float):
        return f"{value + 0.0:.{digits}g}"
    # Printable text, whole numbers and truth values are written alike in JSON and in TOML.
    return json.dumps(one_line(value) if isinstance(value, str) else value, ensure_ascii=False)
