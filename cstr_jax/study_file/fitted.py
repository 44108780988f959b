"""The `fitted` kind of plant: a table of transfer functions with its noise and uncertainty."""

import itertools
from typing import Any

import numpy as np

from cstr_jax.drawing.text import one_line
from cstr_jax.host.aliases import Numbers
from cstr_jax.host.checks import as_count, as_matrix, as_numbers, as_vector, one_of, require_type
from cstr_jax.host.limits import MOST_MODEL_STATES, require_at_most
from cstr_jax.host.quoting import quoted, section
from cstr_jax.identification.fitted_plant import plant_of
from cstr_jax.identification.process_model import (
    NOISES,
    PARAMETERS,
    Curve,
    ProcessModel,
    disturbance_keys,
)
from cstr_jax.model.fit_findings import VERDICTS, FitFindings
from cstr_jax.model.plant import Plant
from cstr_jax.study_file.toml_tables import keys_of

_MOST_SPREAD = 10**7
_MOST_KNOTS = 50
_WIDEST_SLOPE = 1e6  # its square must fit in float32, also when drawn
OPTIONAL_KEYS = (
    *PARAMETERS[1:], "integrating", "u", "y", *NOISES, "disturbances", "d", "curve", "uncertainty",
    "verdict", "warnings",
)  # fmt: skip


def read_fitted(table: dict[str, Any]) -> Plant:
    gain = np.asarray(as_matrix("gain", table["gain"]))
    ny, nu = gain.shape
    require_at_most("the number of paths", gain.size, MOST_MODEL_STATES, "use a smaller table")
    paths = {name: _per_path(name, table.get(name, 0.0), gain.shape) for name in PARAMETERS[1:]}
    noises = {name: np.asarray(as_vector(name, table.get(name, 0.0), ny)) for name in NOISES}
    for name, values in (paths | noises).items():
        if name != "zero" and (values < 0).any():
            raise ValueError(f"{name} must not be negative, got {quoted(table[name])}")
    if ((noises["drift"] > 0) & (noises["drift_time"] == 0)).any():
        raise ValueError("an output with a drift needs a drift_time above 0")
    flags = np.array(table.get("integrating", False), object)
    if not all(isinstance(flag, bool) for flag in flags.flat):
        raise ValueError(f"integrating must be true or false, got {quoted(table['integrating'])}")
    names = _disturbance_names(table, nu)
    inputs = nu - len(names)
    with section("curve"):
        curve = _curve(table["curve"], ny, inputs) if "curve" in table else None
    with section("uncertainty"):
        uncertain, covariance = _uncertainty(table.get("uncertainty"), ny, nu, curve)
    rests = (
        as_vector("u", table.get("u", 0.0), inputs),
        as_vector("d", table.get("d", 0.0), len(names)),
    )
    model = ProcessModel(
        gain=gain,
        **paths,
        integrating=_per_path("integrating", flags.astype(float), gain.shape) > 0,
        u_rest=np.concatenate(rests),
        y_rest=np.asarray(as_vector("y", table.get("y", 0.0), ny)),
        **noises,
        uncertain=uncertain,
        covariance=covariance,
        disturbances=len(names),
        curve=curve,
    )
    return plant_of(model, names, _findings=_findings(table))


def with_commented_warnings(tables: dict[str, Any], text: str) -> dict[str, Any]:
    """In format 1, `fit` wrote its warnings as comments at the top of the file's `text`."""
    plant = tables.get("plant")
    if tables.get("format", 1) != 1 or not isinstance(plant, dict) or plant.get("kind") != "fitted":
        return tables
    head = itertools.takewhile(lambda line: line.startswith("#"), text.split("\n"))
    comments = "".join("\n" + line.removeprefix("#").strip() for line in head)
    found = [each.replace("\n", " ") for each in comments.split("\nWarning: ")[1:]]
    return tables | {"plant": {"warnings": found} | plant} if found else tables


def _texts(name: str, value: object) -> tuple[str, ...]:
    if not isinstance(value, list) or not all(isinstance(entry, str) for entry in value):
        raise ValueError(f"{name} must be a list of texts in quotes, got {quoted(value)}")
    return tuple(value)


def _findings(table: dict[str, Any]) -> FitFindings:
    warnings = tuple(map(one_line, _texts("warnings", table.get("warnings", []))))
    if "verdict" in table:
        return FitFindings(one_of("verdict", table["verdict"], VERDICTS), warnings)
    return FitFindings("doubtful" if warnings else None, warnings)


def _disturbance_names(table: dict[str, Any], columns: int) -> tuple[str, ...]:
    names = _texts("disturbances", table.get("disturbances", []))
    if len(names) >= columns:
        raise ValueError(
            f"disturbances names the last {len(names)} of gain's {columns} columns, which leaves "
            "no input; give gain a column for each input, and then one for each disturbance"
        )
    if "d" in table and not names:
        raise ValueError("d has the disturbances' values at rest, so give their names too")
    for name, key in zip(names, disturbance_keys(names), strict=True):
        if name != key:
            raise ValueError(f"the name {quoted(name)} in disturbances is taken; use {quoted(key)}")
    return names


def _curve(table: object, ny: int, inputs: int) -> Curve:
    """One list of knots or of slopes stands for all signals."""
    keys = keys_of(table, ("at", "knots", "slopes"))
    at_input = one_of("at", keys["at"], ("input", "output")) == "input"
    knots, slopes = (np.asarray(as_numbers(name, keys[name], 3)) for name in ("knots", "slopes"))
    count = knots.shape[-1] if knots.ndim else 0
    if not 2 <= count <= _MOST_KNOTS:
        raise ValueError(
            f"knots must have 2 to {_MOST_KNOTS} values a row, got {quoted(keys['knots'])}"
        )
    rows, paths = ((inputs, count), (ny, inputs, count)) if at_input else ((ny, count),) * 2
    if knots.shape not in (rows, rows[1:]):
        raise ValueError(
            f"knots must have a row for each {keys['at']}, shape {rows}, got {knots.shape}"
        )
    if slopes.shape not in (paths, rows, rows[1:]):
        each = "output, with a row for each input" if at_input else "output"
        raise ValueError(
            f"slopes must have a value for each of the {count} knots, in a list for each {each}: "
            f"shape {paths}, got {slopes.shape}"
        )
    if (np.diff(knots) <= 0).any():
        raise ValueError(f"knots must rise along each row, got {quoted(keys['knots'])}")
    if (slopes < 1 / _WIDEST_SLOPE).any() or (slopes > _WIDEST_SLOPE).any():
        raise ValueError(
            f"slopes must be positive, from {1 / _WIDEST_SLOPE:g} to {_WIDEST_SLOPE:g}, got "
            f"{quoted(keys['slopes'])}; they multiply the gain, which has the sign and the unit"
        )
    return Curve(
        "input" if at_input else "output", knots + np.zeros(rows), slopes + np.zeros(paths)
    )


def _per_path(name: str, value: Numbers, shape: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(as_numbers(name, value))
    if values.ndim and np.shape(values := np.asarray(as_matrix(name, values))) != shape:
        raise ValueError(
            f"{name} must be one value or have gain's shape {shape}, got {values.shape}"
        )
    return values + np.zeros(shape)


def _uncertainty(
    table: object, ny: int, nu: int, curve: Curve | None
) -> tuple[tuple[tuple[str, int, int], ...], np.ndarray]:
    if table is None:
        return (), np.zeros((0, 0))
    table = keys_of(table, ("of", "deviation"), ("correlation",))
    require_type("of", table["of"], list)
    uncertain = tuple(_parameter(entry, ny, nu, curve) for entry in table["of"])
    size = len(uncertain)
    if not size or len(set(uncertain)) < size:
        raise ValueError("of must list at least one parameter, and none twice")
    require_at_most(
        "their number times itself and the paths", size**2 * ny * nu, _MOST_SPREAD, "list fewer"
    )
    deviation = np.asarray(as_vector("deviation", table["deviation"], size))
    if (deviation < 0).any() or (deviation > 1e150).any():
        raise ValueError(f"deviation must be from 0 to 1e150, got {quoted(table['deviation'])}")
    correlation = np.asarray(
        as_matrix("correlation", table.get("correlation", np.eye(size)), rows=size, columns=size)
    )
    plausible = np.allclose(correlation, correlation.T) and np.allclose(np.diag(correlation), 1)
    if not plausible or np.linalg.eigvalsh(correlation)[0] < -1e-5 * size:
        raise ValueError(
            "correlation must be symmetric and positive semidefinite, with ones on its diagonal; "
            "leave it out for independent parameters"
        )
    return uncertain, correlation * deviation * deviation[:, None]


def _parameter(entry: object, ny: int, nu: int, curve: Curve | None) -> tuple[str, int, int]:
    if not isinstance(entry, list) or len(entry) != 3:
        raise ValueError(
            f'a parameter is a name, an output and an input, as in ["gain", 0, 0]; '
            f"got {quoted(entry)}"
        )
    slopes = [] if curve is None else [f"slope{k}" for k in range(curve.knots.shape[1])]
    if str(entry[0]).startswith("slope") and entry[0] not in slopes:
        has = f"the curve has slope0 to {slopes[-1]}" if slopes else "the plant has no curve"
        raise ValueError(
            f"of lists {quoted(entry)}, but {has}; take it out of of, deviation and correlation, "
            "or delete this section"
        )
    name = one_of("parameter", entry[0], (*PARAMETERS, *slopes))
    if curve is not None and name in slopes:
        nu = len(curve.knots) if curve.at == "input" else 1
    i, j = as_count("the output", entry[1], 0), as_count("the input", entry[2], 0)
    if i >= ny or j >= nu:
        raise ValueError(f"{entry} is outside the {ny} outputs and {nu} inputs, counted from 0")
    return name, i, j
