"""A fitted model in JAX: its `Plant`, whose numbers are parameters, its draws and its trial."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.compiler.boundary import own_code
from cstr_jax.host.aliases import Numbers
from cstr_jax.host.checks import as_count, as_positive, as_vector
from cstr_jax.identification.curves import through_input_curve, through_output_curve
from cstr_jax.identification.draws import delay_room, draws_for, shifted, spread_of
from cstr_jax.identification.process_model import NUMBERS, ProcessModel, disturbance_keys
from cstr_jax.identification.trial_scenario import INTEGRATION, Extent, plan_trial
from cstr_jax.model.curved_drift import CurvedDrift, Params
from cstr_jax.model.plant import Plant
from cstr_jax.simulation.scenario import Scenario


class _Path(NamedTuple):
    """From input j to output i, through the `order` states that start at `first`."""

    i: int
    j: int
    first: int
    order: int
    oscillates: bool
    has_zero: bool
    integrating: bool


class _Layout(NamedTuple):
    """The states: the paths' lags, then the outputs' integrators, then their drifts."""

    outputs: int
    paths: tuple[_Path, ...]
    integrators: tuple[int, ...]  # one for all paths to an output, or they could not be told apart
    drifts: tuple[int, ...]
    disturbances: tuple[str, ...]
    curve_at: str | None

    @property
    def states(self) -> int:
        return sum(path.order for path in self.paths) + len(self.integrators) + len(self.drifts)

    @property
    def first_drift(self) -> int:
        return self.states - len(self.drifts)


def plant_of(model: ProcessModel, disturbance_names: Sequence[str] = (), **labels: Any) -> Plant:
    """The plant at rest at `x = 0`. `labels` are its signals, its time unit and its findings.

    Each disturbance is a parameter, with its value at rest.
    """
    keys, inputs, curve = disturbance_keys(disturbance_names), model.inputs, model.curve
    layout = _layout(model, keys)
    params: dict[str, np.ndarray] = {
        name: np.asarray(getattr(model, name), float) for name in NUMBERS
    }
    # A single lag is `lag`, whichever of the two it was given as.
    alone = params["lag"] == 0
    params["lag"] = np.where(alone, model.second_lag, model.lag)
    params["second_lag"] = np.where(alone, 0.0, model.second_lag)
    params |= spread_of(model) | dict(zip(keys, params["u_rest"][inputs:], strict=True))
    drift: Callable[..., Array] = _Equation(_drift, layout)
    if curve is not None:
        params |= {
            "knots": np.asarray(curve.knots, float),
            "slopes": np.asarray(curve.slopes, float),
        }
        drift = CurvedDrift(_input_curve, drift) if curve.at == "input" else drift
    return Plant(
        drift,
        _Equation(_diffusion, layout) if layout.drifts else None,
        _Equation(_measurement, layout),
        params=params,
        measurement_cov=np.square(model.noise),
        x_nominal=np.zeros(layout.states),
        u_nominal=model.u_rest[:inputs],
        _delay_room=delay_room(params["spread"])[:, :inputs],
        _disturbances=keys,
        **labels,
    )


@jax.jit  # outside a simulation, each operation would be compiled alone
@own_code
def drawn_params(key: Array, nominal: dict[str, Array]) -> dict[str, Array]:
    spread = jnp.asarray(nominal["spread"])
    normals = jax.random.normal(key, spread.shape[-1:], spread.dtype)
    return shifted(nominal, lambda each: (each * normals).sum(axis=-1), jnp, jax.lax.stop_gradient)


def scenario_of(
    plant: Plant,
    model: ProcessModel,
    extent: Extent,
    setpoint: Numbers | None,
    load: Numbers | None,
    sample_time: float | None,
    steps: int | None,
    options: dict[str, Any],
) -> Scenario:
    """The trial from rest. `options` are further arguments of `Scenario`, and take precedence."""
    trial = plan_trial(
        model,
        extent,
        None if setpoint is None else np.asarray(as_vector("setpoint", setpoint, len(model.gain))),
        None if load is None else np.asarray(as_vector("load", load, model.inputs)),
        None if sample_time is None else float(as_positive("sample_time", sample_time)),
        None if steps is None else as_count("steps", steps, 4),
    )
    schedules = trial.by_name(plant._disturbances).items()
    arguments: dict[str, Any] = {
        "x0": plant.x_nominal,
        "u0": plant.u_nominal,
        "setpoint": trial.setpoint.rows(trial.steps),
        "disturbance": {name: schedule.rows(trial.steps) for name, schedule in schedules},
        "draw_params": draws_for(plant),
        **INTEGRATION,
    }
    return Scenario(plant, sample_time=trial.sample_time, steps=trial.steps, **arguments | options)


def _layout(model: ProcessModel, disturbances: tuple[str, ...]) -> _Layout:
    paths, first = [], 0
    for i, j in np.argwhere(model.gain != 0).tolist():
        oscillates, integrating = bool(model.damping[i, j]), bool(model.integrating[i, j])
        order = 2 if oscillates else int(model.lag[i, j] > 0) + int(model.second_lag[i, j] > 0)
        has_zero = bool(model.zero[i, j]) or ("zero", i, j) in model.uncertain
        if oscillates and (model.second_lag[i, j] or not model.lag[i, j]):
            raise ValueError(f"path [{i}, {j}] has a damping, so it needs a lag and no second_lag")
        if order + integrating <= has_zero:
            raise ValueError(
                f"path [{i}, {j}] would pass its input on at once; give it a "
                + ("second_lag, or no zero" if order else "lag")
            )
        paths.append(_Path(i, j, first, order, oscillates, has_zero, integrating))
        first += order
    if not paths:
        raise ValueError("every gain is 0: no input moves any output, so there is no plant")
    integrators = tuple(sorted({path.i for path in paths if path.integrating}))
    drifts = tuple(np.flatnonzero((model.drift > 0) & (model.drift_time > 0)).tolist())
    curve_at = None if model.curve is None else model.curve.at
    if curve_at == "output" and integrators:
        raise ValueError("a curve at the output cannot follow an integrating path; leave one out")
    return _Layout(len(model.gain), tuple(paths), integrators, drifts, disturbances, curve_at)


@dataclass(frozen=True)
class _Equation:
    """Equal for equal layouts, so that JAX knows it again. Unlike a closure, it can be pickled."""

    function: Callable[..., Array]
    layout: _Layout

    def __call__(self, *args: Array | Params) -> Array:
        return self.function(self.layout, *args)


def _input_curve(u: Array, p: Params) -> Array:
    """(ny, nu): the deviations from rest that the paths get."""
    rest = p["u_rest"][: u.shape[-1]]
    return through_input_curve(u - rest, p["knots"] - rest[:, None], p["slopes"], jnp)


def _drift(layout: _Layout, t: Array, x: Array, u: Array, p: Params) -> Array:
    def deviation(i: int, j: int) -> Array:
        if j >= (inputs := u.shape[-1]):  # a schedule gives a value for each output's dead time
            level = jnp.broadcast_to(p[layout.disturbances[j - inputs]], layout.outputs)
            return level[i] - p["u_rest"][j]
        return u[i, j] if layout.curve_at == "input" else u[i, j] - p["u_rest"][j]

    rates, inflow = [], dict.fromkeys(layout.integrators, jnp.zeros(()))
    for path in layout.paths:
        i, j = path.i, path.j
        own, response = _lags(path, x, p["gain"][i, j] * deviation(i, j), p)
        rates += own
        if path.integrating:
            inflow[i] += response
    decay = [-x[k] / p["drift_time"][i] for k, i in enumerate(layout.drifts, layout.first_drift)]
    return jnp.stack([*rates, *inflow.values(), *decay])


def _diffusion(layout: _Layout, t: Array, x: Array, u: Array, p: Params) -> Array:
    sizes = [p["drift"][i] * jnp.sqrt(2 / p["drift_time"][i]) for i in layout.drifts]
    return jnp.eye(layout.states, len(sizes), -layout.first_drift) * jnp.stack(sizes)


def _measurement(layout: _Layout, t: Array, x: Array, p: Params) -> Array:
    y = [jnp.zeros(())] * layout.outputs
    for path in layout.paths:
        if not path.integrating:
            y[path.i] += _lags(path, x, 0.0, p)[1]  # strictly proper, so no input is needed
    if layout.curve_at == "output":
        knots = p["knots"] - p["y_rest"][:, None]
        y = list(through_output_curve(jnp.stack(y), knots, p["slopes"], jnp))
    shared = (*layout.integrators, *layout.drifts)
    for state, i in enumerate(shared, layout.states - len(shared)):
        y[i] += x[state]
    return p["y_rest"] + jnp.stack(y)


def _lags(
    path: _Path, x: Array, target: Array | float, p: Params
) -> tuple[list[Array], Array | float]:
    """The rates of a path's states on their way to `target`, and its response."""
    if path.order == 0:
        return [], target
    lag, second_lag, damping, zero = (
        p[name][path.i, path.j] for name in ("lag", "second_lag", "damping", "zero")
    )
    level = x[path.first]
    if path.order == 1:
        rates = [(target - level) / lag]
    elif path.oscillates:
        speed = x[path.first + 1]  # times the lag, so that both states have the output's unit
        rates = [speed / lag, (target - level - 2 * damping * speed) / lag]
    else:
        inner = x[path.first + 1]
        rates = [(inner - level) / lag, (target - inner) / second_lag]
    return rates, level + zero * rates[0] if path.has_zero else level
