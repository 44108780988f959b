"""What must hold between the fields of a saved design, once each is well formed by itself."""

from collections.abc import Mapping
from types import SimpleNamespace

import numpy as np

from cstr_jax.control.estimator import Estimator
from cstr_jax.control.feedback_form import require_stable_loop
from cstr_jax.control.mpc import MPC
from cstr_jax.control.nonlinear.extended_filter import ExtendedFilter
from cstr_jax.control.nonlinear.nonlinear_mpc import NonlinearMPC
from cstr_jax.control.nonlinear.plant_model import PlantModel
from cstr_jax.control.pid import PID
from cstr_jax.control.protocol import followed_by
from cstr_jax.design_file.stored_equations import places, start_of, stored_equations
from cstr_jax.evidence.comparison import Comparison, Paired
from cstr_jax.host.checks import as_covariance, as_positive
from cstr_jax.host.limits import MOST_MODEL_STATES
from cstr_jax.host.warning import without_warnings
from cstr_jax.model.scaling import describe_pole, rank
from cstr_jax.model.signals import LOAD
from cstr_jax.tuning.gradient import GradientResult
from cstr_jax.tuning.grid import GridResult

# Not the limits, since `design` can give the MPC its own.
_LAW = ("kp", "ki", "kd", "filter_time", "kaw", "u_bias")


def check_estimator(estimator: Estimator) -> None:
    A, C = estimator.A, estimator.C
    if estimator.at_rest.shape != (shape := (len(A), len(A) + len(C))):
        raise ValueError(f"at_rest must have shape {shape}, got {estimator.at_rest.shape}")
    if (estimator.process_cov is None) != (estimator.measurement_cov is None):
        raise ValueError("process_cov and measurement_cov must both be given, or neither")
    if estimator.process_cov is not None:
        as_covariance("process_cov", estimator.process_cov)
        as_covariance("measurement_cov", estimator.measurement_cov)
    poles = np.linalg.eigvals(A - A @ estimator.gain @ C)
    if not abs(worst := complex(poles[np.abs(poles).argmax()])) < 1:
        raise ValueError(f"gain makes it unstable, with a pole at {describe_pole(worst)}")


def check_mpc(mpc: MPC) -> None:
    model, estimator = mpc.model, mpc.estimator
    states = len(model.A) + (0 if estimator.process_cov is None else len(model.C))
    if len(estimator.A) != states:
        raise ValueError(f"estimator.A has {len(estimator.A)} states, but the model needs {states}")
    for name in ("A", "B", "C", "Cz", "offset"):
        own = getattr(model, name)
        if not _same(getattr(estimator, name)[tuple(map(slice, own.shape))], own):
            raise ValueError(f"estimator.{name} does not agree with model.{name}")
    _check_settings(mpc)
    require_stable_loop(model, mpc.controller)


def check_plant_model(model: PlantModel) -> None:
    as_positive("sample_time", model.sample_time)
    states, inputs, columns = model.x.size, model.u.size, model.u.size
    if (measured := model.measured) is not None:
        names, sizes = measured.names, measured.sizes
        if not len(set(names)) == len(names) == len(sizes) or sum(sizes) != measured.values.size:
            raise ValueError("measured needs distinct names, with sizes that add up to its values'")
        if LOAD in names and sizes[names.index(LOAD)] != inputs:
            raise ValueError(f"measured.sizes must have {inputs} for {LOAD!r}, like the input")
        columns += measured.values.size
    for index, tap in enumerate(model.taps):
        if tap.source >= columns:
            raise ValueError(f"taps[{index}].source must be below {columns}, got {tap.source}")
        if not 0 <= tap.delay <= MOST_MODEL_STATES:
            raise ValueError(f"taps[{index}].delay must be from 0 to {MOST_MODEL_STATES:,} samples")
    if {tap.source for tap in model.taps[: model.input_taps]} != set(range(inputs)):
        raise ValueError("taps must begin with those of the inputs, at least one for each")
    equations, start = stored_equations(model), start_of(model)
    counts = {"rates": states, "readings": model.y.size + model.z.size, "intensities": states**2}
    for name, count in counts.items():
        formulas, sloped = getattr(equations, name), name != "intensities"
        wanted = (start.size, count * (1 + start.size if sloped else 1))
        if (formulas.inputs, len(formulas.results)) != wanted:
            raise ValueError(
                f"equations.{name} must have {wanted[0]} inputs and {wanted[1]} results"
            )
        if (
            sloped
            and not np.isfinite(formulas.picked(places(formulas)[0]).in_numpy(start[None])).all()
        ):
            raise ValueError(f"equations.{name} are not finite at x and u")


def check_filter(estimator: ExtendedFilter) -> None:
    for name in ("process_cov", "measurement_cov", "disturbance_cov"):
        if (value := getattr(estimator, name)) is not None:
            as_covariance(name, value)


def check_nonlinear_mpc(mpc: NonlinearMPC) -> None:
    model, (rows, disturbances) = mpc.model, mpc.estimator.offsets.shape
    if rows != model.y.size + model.z.size:
        raise ValueError(f"estimator.offsets must have a row for each of y and z, got {rows}")
    if not 0 <= disturbances - model.u.size <= model.y.size:
        raise ValueError(
            "estimator.disturbance_cov must be for each input, and at most each sensor"
        )
    if len(mpc.response) != mpc.horizon:
        raise ValueError(f"response has {len(mpc.response)} samples, but horizon is {mpc.horizon}")
    _check_settings(mpc)


def _check_settings(mpc: MPC) -> None:
    if rank(as_covariance("Gamma", mpc.Gamma)) < len(mpc.Gamma):
        raise ValueError("Gamma must be positive definite")
    with without_warnings():  # advice on the settings was given when they were chosen
        mpc.replace()  # for its checks


def check_grid(result: GridResult) -> None:
    shapes = {name: values.shape[1:] for name, values in result.grid.items() if values.ndim}
    if _shapes(result.parameters) != shapes or len(shapes) != len(result.grid):
        raise ValueError("parameters must have one value of each list in grid")
    if not set(result.at_edge) <= set(result.grid):
        raise ValueError("at_edge has a name that is not in grid")
    shape = tuple(map(len, result.grid.values()))
    for name in ("costs", "stderrs", "failed", "runs", "out_of_range"):
        if (table := getattr(result, name)) is not None and table.shape != shape:
            raise ValueError(f"{name} must have the grid's shape {shape}, got {table.shape}")


def check_history(result: GradientResult) -> None:
    for index, step in enumerate(result.history):
        if _shapes(step.parameters) != _shapes(result.parameters):
            raise ValueError(f"history[{index}].parameters are not those that were tuned")
    if not set(result.no_effect) <= set(result.parameters):
        raise ValueError("no_effect has a name that is not in parameters")


def check_paired(pair: Paired) -> None:
    both_failed = np.isinf([pair.pi.mean, pair.mpc.mean]).all()
    for name in ("pi", "mpc", "difference"):
        if np.isnan(getattr(pair, name).mean) and not both_failed:
            raise ValueError(f"{name}.mean is NaN")


def check_comparison(comparison: Comparison) -> None:
    if max(comparison.failed) > comparison.runs:
        raise ValueError(f"failed is {comparison.failed}, of only {comparison.runs} runs")
    for name in ("start_bands", "baseline_bands", "departures"):
        if len(getattr(comparison, name)) not in (0, len(comparison.bands)):
            raise ValueError(f"{name} must be empty, or have an entry for each of bands")
    for shares, (bands, _) in zip(comparison.departures, comparison.bands, strict=False):
        if shares.shape != bands.t.shape or not ((shares >= 0) & (shares <= 1)).all():
            raise ValueError("departures must have a share from 0 to 1 for each sample of bands")
    compared = {name for name, each in vars(comparison.cost).items() if each} - {"difference"}
    if comparison.performance is not None and set(comparison.performance) != compared:
        raise ValueError(f"performance must be for {', '.join(sorted(compared))}, like cost")
    costs = (comparison.cost.pi.mean, comparison.cost.mpc.mean)
    for index, pair in enumerate(comparison.bands):
        if pair[0].z.shape != pair[1].z.shape:
            raise ValueError(f"bands[{index}] has z of shapes {pair[0].z.shape}, {pair[1].z.shape}")
        for side, (bands, cost) in enumerate(zip(pair, costs, strict=True)):
            if bands.labels.z_is_y and bands.z.shape[1:] != bands.setpoint.shape:
                raise ValueError(f"bands[{index}][{side}].z does not have the setpoint's size")
            for name in ("z", "u"):
                if np.isfinite(cost) and np.isnan(getattr(bands, name)).any():
                    raise ValueError(f"bands[{index}][{side}].{name} has NaN, but no run failed")


def check_design(design: SimpleNamespace) -> None:
    others = {"mpc.controller": design.mpc.controller}
    if design.tuning is not None:
        others["tuning.controller"] = design.tuning.controller
    for path, law in (others | {"start": design.start}).items():
        if type(law) is not type(design.pi):
            raise ValueError(f"{path} is a {type(law).__name__}, but pi is not")
    for path in ("pi", "start", "baseline"):
        if isinstance(law := getattr(design, path), PID):
            filters = len(followed_by(law, design.mpc.model.y.size))
            if law.filter_time.shape not in ((), (filters,)):
                raise ValueError(f"{path}.filter_time must be a scalar or have shape ({filters},)")
    for path, law in others.items():
        if law.pairing != design.pi.pairing:
            raise ValueError(f"pi.pairing differs from {path}.pairing, and they must be equal")
        for name in _LAW:
            if hasattr(law, name) and not _same(getattr(design.pi, name), getattr(law, name)):
                raise ValueError(f"pi.{name} differs from {path}.{name}, and they must be equal")
    if (design.limits is None) != (design.comparison.out_of_range is None):
        raise ValueError("limits and comparison.out_of_range must both be given, or neither")
    figures = (design.comparison.cost, design.comparison.out_of_range)
    of_baseline = [design.baseline_margins, *(each.baseline for each in figures if each)]
    if any((each is None) != (design.baseline is None) for each in of_baseline):
        raise ValueError("baseline, its margins and its figures must all be given, or none")
    worst = design.comparison.worst_excess
    outputs = max(bands.z.shape[2] for bands, _ in design.comparison.bands)
    if worst is not None and (design.limits is None or worst.pi.size != outputs):
        raise ValueError("comparison.worst_excess needs limits, and an entry for each output")
    if design.limits is not None:
        shapes = {design.limits.z_min.shape, design.limits.z_max.shape} - {()}
        for index, (bands, _) in enumerate(design.comparison.bands):
            outputs = bands.z.shape[2]
            single = outputs == design.mpc.model.z.size == 1  # its schedule may be a vector
            if any(shape[-1] != outputs and not (single and len(shape) == 1) for shape in shapes):
                raise ValueError(f"limits do not fit the outputs of comparison.bands[{index}]")


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    """Equal, though either may have been through float32."""
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-6, atol=1e-37)


def _shapes(parameters: Mapping[str, float | np.ndarray]) -> dict[str, tuple[int, ...]]:
    return {name: np.shape(value) for name, value in parameters.items()}
