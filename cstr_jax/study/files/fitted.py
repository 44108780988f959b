"""The `fitted` kind of plant: a table of transfer functions with its noise and uncertainty."""

from typing import Any

import numpy as np

from cstr_jax.host.checks import as_count, as_matrix, as_numbers, as_vector, one_of, require_type
from cstr_jax.host.limits import MOST_MODEL_STATES, require_at_most
from cstr_jax.host.quoting import quoted
from cstr_jax.identification.fitted_plant import plant_of
from cstr_jax.identification.process_model import PARAMETERS, ProcessModel
from cstr_jax.model.plant import Plant
from cstr_jax.study.files.reading import keys_of, section

_NOISES = ("noise", "drift", "drift_time")
_MOST_SPREAD = 10**7
OPTIONAL_KEYS = (*PARAMETERS[1:], "integrating", "u", "y", *_NOISES, "uncertainty")


def read_fitted(table: dict[str, Any]) -> Plant:
    gain = np.asarray(as_matrix("gain", table["gain"]))
    ny, nu = gain.shape
    require_at_most("the number of paths", gain.size, MOST_MODEL_STATES, "use a smaller table")
    paths = {name: _per_path(name, table.get(name, 0.0), gain.shape) for name in PARAMETERS[1:]}
    noises = {name: np.asarray(as_vector(name, table.get(name, 0.0), ny)) for name in _NOISES}
    for name, values in (paths | noises).items():
        if name != "zero" and (values < 0).any():
            raise ValueError(f"{name} must not be negative, got {quoted(table[name])}")
    if ((noises["drift"] > 0) & (noises["drift_time"] == 0)).any():
        raise ValueError("an output with a drift needs a drift_time above 0")
    flags = np.array(table.get("integrating", False), object)
    if not all(isinstance(flag, bool) for flag in flags.flat):
        raise ValueError(f"integrating must be true or false, got {quoted(table['integrating'])}")
    with section("uncertainty"):
        uncertain, covariance = _uncertainty(table.get("uncertainty"), ny, nu)
    model = ProcessModel(
        gain=gain,
        **paths,
        integrating=_per_path("integrating", flags.astype(float), gain.shape) > 0,
        u_rest=np.asarray(as_vector("u", table.get("u", 0.0), nu)),
        y_rest=np.asarray(as_vector("y", table.get("y", 0.0), ny)),
        **noises,
        uncertain=uncertain,
        covariance=covariance,
    )
    return plant_of(model)


def _per_path(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(as_numbers(name, value))
    if values.ndim and np.shape(values := np.asarray(as_matrix(name, values))) != shape:
        raise ValueError(
            f"{name} must be one value or have gain's shape {shape}, got {values.shape}"
        )
    return values + np.zeros(shape)


def _uncertainty(table: Any, ny: int, nu: int) -> tuple[tuple[Any, ...], np.ndarray]:
    if table is None:
        return (), np.zeros((0, 0))
    table = keys_of(table, ("of", "deviation"), ("correlation",))
    require_type("of", table["of"], list)
    uncertain = tuple(_parameter(entry, ny, nu) for entry in table["of"])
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


def _parameter(entry: Any, ny: int, nu: int) -> tuple[str, int, int]:
    if not isinstance(entry, list) or len(entry) != 3:
        raise ValueError(
            f'a parameter is a name, an output and an input, as in ["gain", 0, 0]; '
            f"got {quoted(entry)}"
        )
    name = one_of("parameter", entry[0], PARAMETERS)
    i, j = as_count("the output", entry[1], 0), as_count("the input", entry[2], 0)
    if i >= ny or j >= nu:
        raise ValueError(f"{entry} is outside the {ny} outputs and {nu} inputs, counted from 0")
    return name, i, j
