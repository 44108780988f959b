"""The settings that every MPC has, and their checks."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cstr_jax.control.law import LinearController
from cstr_jax.control.preview import preview_names, require_measured
from cstr_jax.host import checks
from cstr_jax.host.aliases import Keywords, Leaf, Numbers
from cstr_jax.model.linearization import LinearModel
from cstr_jax.model.scaling import rank
from cstr_jax.qp.solve import SOLVERS

if TYPE_CHECKING:
    from cstr_jax.control.nonlinear.plant_model import PlantModel

SETTINGS = (
    "horizon", "z_min", "z_max", "slack_quadratic", "slack_linear", "solver", "max_iterations",
    "saturation", "preview", "back_off",
)  # fmt: skip
SATURATIONS = ("anticipate", "follow")


def checked_settings(
    model: "LinearModel | PlantModel", law: LinearController, given: Keywords
) -> dict[str, Any]:
    inputs = law._inputs(model.y.size)
    if inputs != model.u.size:
        raise ValueError(f"the controller has {inputs} inputs but the model has {model.u.size}")
    law._require_sample_time(model.sample_time)
    settings = {**given, "preview": preview_names(given["preview"])}
    require_measured(settings["preview"], model.measured)
    sides = [settings["z_min"], settings["z_max"]]
    sides = [
        checks.as_column(side, model.z.size) if settings["preview"] else side for side in sides
    ]
    low, high = checks.as_limits("z", sides[0], sides[1], axes=2)
    per_output = {"z_min": low, "z_max": high}
    for name in ("z_min", "z_max", "slack_quadratic", "slack_linear", "back_off"):
        if settings[name] is not None:
            if name not in per_output:
                per_output[name] = checks.as_positive(name, settings[name], 1, or_zero=True)
            value = settings[name] = per_output[name]
            is_row = (
                value.ndim == 1 and model.z.size == 1 < value.size and name in ("z_min", "z_max")
            )
            if is_row or (value.ndim == 2 and (not len(value) or value.shape[1] != model.z.size)):
                raise ValueError(
                    f"{name} must be a scalar or have shape ({model.z.size},), or as a schedule "
                    f"(samples, {model.z.size}), with a column for each output; got {value.shape}"
                )
            checks.as_vector(
                name, value[0] if value.ndim == 2 else value, model.z.size, infinite=True
            )
    weights = (settings["slack_quadratic"], settings["slack_linear"])
    stated = not checks.is_traced(weights) and all(weight is not None for weight in weights)
    if stated and not np.any(sum(weights)):
        raise ValueError("with slack_quadratic and slack_linear both 0, z limits have no effect")
    settings["horizon"] = checks.as_count("horizon", settings["horizon"])
    checks.one_of("solver", settings["solver"], SOLVERS)
    checks.one_of("saturation", settings["saturation"], SATURATIONS)
    if settings["max_iterations"] is not None:
        settings["max_iterations"] = checks.as_count(
            "max_iterations", settings["max_iterations"], 0
        )
    return settings


def checked_gamma(gamma: Numbers, inputs: int) -> Leaf:
    weight = checks.covariance_matrix("Gamma", gamma, inputs)
    if not checks.is_traced(weight) and rank(weight) < inputs:
        raise ValueError(f"Gamma must be positive definite, got {weight.tolist()}")
    return weight
