"""A design as JSON. Loading builds only the types listed here, and solves nothing.

Format 1: `{"format": 1, "design": node}`. A node is a JSON scalar; a list, for a tuple;
`{"float": "inf"}` for a number that JSON lacks; `{"array": entries, "shape", "dtype"}`;
`{"dict": {name: node}}`; or `{"type": name, "fields": {name: node}}`. Renaming a field of one of
these types changes the format.
"""

import dataclasses
import json
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cstr_jax.backend.files import writable_folder, write_whole
from cstr_jax.backend.machine import on_first_process
from cstr_jax.control.estimator import Estimator
from cstr_jax.control.margins import Margins
from cstr_jax.control.mpc import MPC
from cstr_jax.control.pid import PI, PID
from cstr_jax.model.linear import LinearModel
from cstr_jax.model.signals import Labels, Signal
from cstr_jax.simulation.monte_carlo import Bands
from cstr_jax.simulation.statistics import Estimate
from cstr_jax.study.comparison import Comparison, Paired
from cstr_jax.study.design import Design
from cstr_jax.tuning.gradient import GradientResult, TuningStep
from cstr_jax.tuning.grid import GridResult
from cstr_jax.tuning.objectives import TimeOutOfRange

_FORMAT = 1
_STORED = (
    Bands, Comparison, Design, Estimate, Estimator, GradientResult, GridResult, Labels, LinearModel,
    Margins, MPC, Paired, PI, PID, Signal, TimeOutOfRange, TuningStep,
)  # fmt: skip
_TYPES = {kind.__name__: kind for kind in _STORED}


def design_bytes(design: Design) -> bytes:
    return json.dumps({"format": _FORMAT, "design": _encode(design)}, allow_nan=False).encode()


def save_design(design: Design, path: str | os.PathLike[str]) -> None:
    def write() -> None:
        writable_folder(Path(path).parent)
        write_whole({Path(path): design_bytes(design)})

    on_first_process(write)


def load_design(path: str | os.PathLike[str]) -> Design:
    """Read a file from `Design.save`. Its MPC makes the same moves, and no SDP is solved."""
    try:
        stored = json.loads(Path(path).read_bytes())
        version = stored["format"]
        if version == _FORMAT:
            design = _decode(stored["design"])
            if not isinstance(design, Design):
                raise ValueError(f"it holds a {type(design).__name__}")
            design.mpc.replace()  # for its checks
            return design
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise ValueError(f"{path} is damaged, or is not a saved design: {error!r}") from error
    raise ValueError(f"{path} has format {version!r}, and this cstr_jax reads format {_FORMAT}")


def _encode(value: Any) -> Any:
    if type(value) in _STORED:
        is_tuple = isinstance(value, tuple)
        names = value._fields if is_tuple else [field.name for field in dataclasses.fields(value)]
        fields = {name: _encode(getattr(value, name)) for name in names}
        return {"type": type(value).__name__, "fields": fields}
    if isinstance(value, np.ndarray | jax.Array):
        entries = [_encode(entry) for entry in value.ravel().tolist()]
        return {"array": entries, "shape": value.shape, "dtype": value.dtype.name}
    if isinstance(value, np.generic):
        return _encode(value.item())
    if isinstance(value, dict):
        return {"dict": {name: _encode(entry) for name, entry in value.items()}}
    if isinstance(value, tuple):
        return [_encode(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    return value


def _decode(node: Any) -> Any:
    if isinstance(node, list):
        return tuple(map(_decode, node))
    if not isinstance(node, dict):
        return node
    if "float" in node:
        return float(node["float"])
    if "array" in node:
        return np.array(_decode(node["array"]), node["dtype"]).reshape(node["shape"])
    if "dict" in node:
        return {name: _decode(entry) for name, entry in node["dict"].items()}
    return _TYPES[node["type"]](**{name: _decode(entry) for name, entry in node["fields"].items()})
