"""The `[plant]` and `[model]` sections of a study file."""

import runpy
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import cstr_jax.plants as plants
from cstr_jax.host.checks import as_matrix, as_numbers, one_of, require_type
from cstr_jax.host.limits import MOST_MODEL_STATES, require_at_most
from cstr_jax.host.quoting import quoted, section
from cstr_jax.model.plant import Plant
from cstr_jax.model.signals import Signal
from cstr_jax.study_file.fitted import OPTIONAL_KEYS, read_fitted
from cstr_jax.study_file.toml_tables import keys_of

_BUILT_IN: dict[str, Callable[..., Plant]] = {
    name: getattr(plants, name)
    for name in ("cstr", "cstr_one_state", "quadruple_tank", "wood_berry")
}
_SIGNALS = ("u_signals", "y_signals", "z_signals")
_SHARED = ("measurement_cov", "time_unit", *_SIGNALS)
_FUNCTIONS = ("drift", "diffusion", "measurement", "output")
_LINEAR = ("u", "y", "disturbances")
# The required and the optional keys of each kind.
_KEYS = {
    **dict.fromkeys(_BUILT_IN, ((), ("params",))),
    "table": (("gain", "lag"), ("delay", "input_noise", *_LINEAR)),
    "fitted": (("gain",), OPTIONAL_KEYS),
    "matrices": (("A", "B"), ("C", "Cz", "z", "diffusion", "dead_time", "sample_time", *_LINEAR)),
    "python": (
        ("file",),
        ("function", *_FUNCTIONS, "params", "dead_time", "x_nominal", "u_nominal"),
    ),
}


def read_plant(table: object, folder: Path) -> Plant:
    every_key = [key for keys in _KEYS.values() for key in (*keys[0], *keys[1])]
    table = keys_of(table, ["kind"], dict.fromkeys((*every_key, *_SHARED)))
    kind = one_of("kind", table.pop("kind"), _KEYS)
    keys_of(table, _KEYS[kind][0], (*_KEYS[kind][1], *_SHARED))
    shared = {key: table.pop(key) for key in _SHARED if key in table}
    for key in set(shared) & set(_SIGNALS):
        with section(key):
            entries = shared[key] if isinstance(shared[key], list) else [shared[key]]
            shared[key] = [_signal(entry) for entry in entries]
    require_type("time_unit", shared.get("time_unit", ""), str)
    for key in () if kind == "fitted" else ("params", "disturbances"):
        require_type(key, table.get(key, {}), dict, " (a TOML table)")
    if kind == "python":
        plant = _from_python(table, folder)
    elif kind == "table":
        for name, column in table.get("disturbances", {}).items():
            with section(f"disturbances.{name}"):
                keys_of(column, ("gain", "lag"), ("delay", "noise"))
        _require_small_table(table)
        plant = plants.gain_lag_delay(**table)
    elif kind == "fitted":
        if "noise" in table and "measurement_cov" in shared:
            raise ValueError("give either noise or measurement_cov, which is its square")
        plant = read_fitted(table)
    elif kind == "matrices":
        plant = plants.state_space(**table)
    else:
        if kind == "wood_berry":
            keys_of(table.get("params", {}), (), ("feed_noise", "measurement_cov"))
        plant = _BUILT_IN[kind](**table.get("params", {}))
    return plant.replace(**shared)


@contextmanager
def blaming_user_code(files: list[Path]) -> Iterator[None]:
    """Turn an error raised in one of the user's Python files into a message with its line."""
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None:
            frames = traceback.extract_tb(cause.__traceback__)
            if theirs := [frame for frame in frames if Path(frame.filename) in files]:
                place = f"{Path(theirs[-1].filename).name}, line {theirs[-1].lineno}"
                reason = str(error).partition("\n")[0]
                raise ValueError(f"{place}: {type(error).__name__}: {reason}") from error
            cause = cause.__cause__
        raise


def python_file(table: object, folder: Path) -> Path | None:
    name = table.get("file") if isinstance(table, dict) else None
    return (folder / name).resolve() if isinstance(name, str) else None


def _require_small_table(table: dict[str, Any]) -> None:
    gains = as_matrix("gain", table["gain"])
    sizes = {
        "states": np.count_nonzero(gains),
        "measurements": len(gains),
        "inputs and disturbances": gains.shape[1] + len(table.get("disturbances", {})),
    }
    for name, size in sizes.items():
        require_at_most(f"the number of {name}", size, MOST_MODEL_STATES, "use a smaller table")


def _signal(entry: object) -> Signal:
    if isinstance(entry, str):
        return Signal(entry)
    return Signal(**keys_of(entry, ["name"], ("unit", "scale", "offset")))


def _from_python(table: dict[str, Any], folder: Path) -> Plant:
    path = python_file(table, folder)
    if path is None or not path.is_file():
        raise ValueError(
            f"file must name a Python file beside the study, got {quoted(table['file'])}"
        )
    if ("function" in table) == ("drift" in table):
        raise ValueError("give either function, which returns a Plant, or drift")
    sys.path.insert(0, str(path.parent))
    try:
        names = runpy.run_path(str(path))
    except SyntaxError as error:
        raise ValueError(f"{path.name}, line {error.lineno}: {error.msg}") from None
    finally:
        sys.path.remove(str(path.parent))
    public = [name for name, value in names.items() if callable(value) and name[:2] != "__"]
    functions = {
        key: names[one_of(f"function in {path.name}", table.pop(key), public)]
        for key in ("function", *_FUNCTIONS)
        if key in table
    }
    params = table.pop("params", {})
    del table["file"]
    if "drift" in functions:
        params = {name: as_numbers(f"params.{name}", value) for name, value in params.items()}
        return Plant(**functions, params=params, **table)
    plant = functions.pop("function")(**params)
    require_type("what function returns", plant, Plant)
    return plant.replace(**functions, **table)
