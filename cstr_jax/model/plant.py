"""The general plant: a stochastic differential equation with sampled measurements."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.compiler.boundary import call_users
from cstr_jax.host.aliases import Leaf, Numbers, PyTree
from cstr_jax.host.checks import as_covariance, as_positive, as_vector, is_traced, traceable
from cstr_jax.host.functions import function_fields
from cstr_jax.host.record import Record
from cstr_jax.model.fit_findings import FitFindings
from cstr_jax.model.signals import Labels, Signal, Signals, as_signals

DELAY = "delay"  # the entry of `params` that is the dead time, in a plant with a `_delay_room`
_NOT_FITTED = FitFindings()
_Delays = TypeVar("_Delays", np.ndarray, Array)


class Feedthrough(NamedTuple):
    """Adds `D @ (delayed input - u_rest)` to the measurement. D is (ny, nu)."""

    D: Leaf
    u_rest: Leaf

    def effect(self, delayed: Leaf) -> Array:
        """`delayed` is (nu,), or (ny, nu) where each entry has its own dead time."""
        return (self.D * (delayed - self.u_rest)).sum(axis=-1)


@function_fields("drift", "diffusion", "measurement", "output")
class Plant(Record):
    """`dx = drift dt + diffusion dw`, measured as `y = measurement + v`, with output `z`.

    Units are the user's own, and must agree with each other. Write the functions with
    `jax.numpy`. Everything is differentiable with respect to `params`, and to the arrays of a
    function that is a pytree, such as an equinox module.

    Args:
        drift: `f(t, x, u, p) -> (nx,)`.
        diffusion: `sigma(t, x, u, p) -> (nx, nw)`. None for no process noise.
        measurement: `g(t, x, p) -> (ny,)`. None measures the whole state.
        output: `h(t, x, p) -> (nz,)`, which limits apply to. None for the measurement.
        params: any pytree, passed as `p`. Python integers in it become floats, so give an index
            as a NumPy integer, and keep a size outside.
        measurement_cov: covariance of `v`: a scalar, `(ny,)` or `(ny, ny)`.
        dead_time: delay of the inputs in time units, a scalar or `(nu,)`. With shape `(k, nu)`,
            the functions get `u[i, j]`, input j delayed by `dead_time[i, j]`.
        disturbance_dead_time: the same for parameters that a scenario schedules, by name.
        sample_time: set only for a discrete-time plant, for which one Euler step of this
            length is exact.
        x_nominal, u_nominal: `(nx,)` and `(nu,)`; where searches for a steady state start.
        u_signals, y_signals, z_signals: names or `Signal` objects, for plots and reports.
        time_unit: the name of the time unit.
    """

    drift: Callable[..., Numbers]
    diffusion: Callable[..., Numbers] | None
    measurement: Callable[..., Numbers] | None
    output: Callable[..., Numbers] | None
    params: PyTree
    measurement_cov: np.ndarray
    dead_time: np.ndarray | None
    disturbance_dead_time: dict[str, np.ndarray]
    sample_time: np.ndarray | None
    x_nominal: np.ndarray | None
    u_nominal: np.ndarray | None
    u_signals: tuple[Signal, ...] = eqx.field(static=True)
    y_signals: tuple[Signal, ...] = eqx.field(static=True)
    z_signals: tuple[Signal, ...] = eqx.field(static=True)
    time_unit: str = eqx.field(static=True)
    _feedthrough: Feedthrough | None = eqx.field(repr=False)
    # Set where the dead time is a parameter: how much longer than it a drawn one may be.
    _delay_room: np.ndarray | None = eqx.field(repr=False)
    # The recorded disturbances, whose dead times are the last columns of that parameter.
    _disturbances: tuple[str, ...] = eqx.field(static=True, repr=False, default=())
    _findings: FitFindings = eqx.field(static=True, repr=False, default=_NOT_FITTED)

    def __init__(
        self,
        drift: Callable[..., Numbers],
        diffusion: Callable[..., Numbers] | None = None,
        measurement: Callable[..., Numbers] | None = None,
        output: Callable[..., Numbers] | None = None,
        params: PyTree = None,
        measurement_cov: Numbers = 0.0,
        *,
        dead_time: Numbers | None = None,
        disturbance_dead_time: Mapping[str, Numbers] | None = None,
        sample_time: Numbers | None = None,
        x_nominal: Numbers | None = None,
        u_nominal: Numbers | None = None,
        u_signals: Signals = (),
        y_signals: Signals = (),
        z_signals: Signals = (),
        time_unit: str = "",
        _feedthrough: Feedthrough | None = None,
        _delay_room: np.ndarray | None = None,
        _disturbances: tuple[str, ...] = (),
        _findings: FitFindings = _NOT_FITTED,
    ) -> None:
        optional = {"diffusion": diffusion, "measurement": measurement, "output": output}
        for name, function in {"drift": drift, **optional}.items():
            if not callable(function) and (function is not None or name == "drift"):
                raise TypeError(f"{name} must be a function, got {function!r}")
        self.drift, self.diffusion = drift, diffusion
        self.measurement, self.output = measurement, output
        self.params = jax.tree_util.tree_map_with_path(_as_parameter, params)
        self.measurement_cov = as_covariance("measurement_cov", measurement_cov)
        self._delay_room, self._disturbances = _delay_room, _disturbances
        self._findings = _findings
        if _delay_room is not None:
            dead_time, own = split_dead_times(self.params[DELAY], _disturbances)
            disturbance_dead_time = {**(disturbance_dead_time or {}), **own}
        self.dead_time = (
            None if dead_time is None else as_positive("dead_time", dead_time, 2, or_zero=True)
        )
        self.disturbance_dead_time = {
            name: as_positive(f"disturbance_dead_time[{name!r}]", delay, 2, or_zero=True)
            for name, delay in (disturbance_dead_time or {}).items()
        }
        self.sample_time = None if sample_time is None else as_positive("sample_time", sample_time)
        self.x_nominal = None if x_nominal is None else as_vector("x_nominal", x_nominal)
        self.u_nominal = None if u_nominal is None else as_vector("u_nominal", u_nominal)
        self.u_signals = as_signals("u_signals", u_signals)
        self.y_signals = as_signals("y_signals", y_signals)
        self.z_signals = as_signals("z_signals", z_signals)
        self.time_unit = time_unit
        self._feedthrough = _feedthrough
        if _feedthrough is not None:
            _require_delayed(_feedthrough, self.dead_time)

    def replace(self, **changes: PyTree) -> Self:
        """A copy with some constructor arguments changed, checked as a new one would be."""
        if self._delay_room is not None and changes.keys() & {"dead_time", "disturbance_dead_time"}:
            params = changes.get("params") or self.params
            delay, others = split_dead_times(params[DELAY], self._disturbances)
            given = changes.get("dead_time", delay)
            given = as_positive("dead_time", 0.0 if given is None else given, 2, or_zero=True)
            columns, named = [given + 0 * delay], changes.get("disturbance_dead_time", others) or {}
            for name, own in others.items():
                label = f"disturbance_dead_time[{name!r}]"
                columns.append(as_positive(label, named.get(name, 0.0), 1, or_zero=True) + 0 * own)
            table = (jnp if is_traced(columns) else np).column_stack(columns)
            changes["params"] = params | {DELAY: table}
        return super().replace(**changes)


def split_dead_times(
    table: np.ndarray, disturbances: tuple[str, ...]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """A `dead_time` and a `disturbance_dead_time`, from a table with the disturbances last."""
    if not disturbances:
        return table, {}
    inputs = table.shape[-1] - len(disturbances)
    return table[..., :inputs], {name: table[..., j] for j, name in enumerate(disturbances, inputs)}


def longest_dead_time(plant: Plant) -> np.ndarray | None:
    """The dead time, with room for any that `draw_params` may give it."""
    return plant.dead_time if plant._delay_room is None else plant.dead_time + plant._delay_room


def _require_delayed(feedthrough: Feedthrough, dead_time: np.ndarray | None) -> None:
    if dead_time is not None and is_traced(feedthrough, dead_time):
        return
    if dead_time is None or np.any((feedthrough.D != 0) & (dead_time == 0)):
        raise ValueError(
            "the system has direct feedthrough (D is not zero), but a measurement cannot depend "
            "on the input that is computed from it; give that input a dead time, or add the "
            "sensor's or actuator's lag"
        )


def labels_of(plant: Plant) -> Labels:
    z_is_y = plant.output is None or plant.output is plant.measurement
    z_signals = plant.z_signals or (plant.y_signals if z_is_y else ())
    return Labels(plant.u_signals, plant.y_signals, z_signals, plant.time_unit, z_is_y)


def drift_at(plant: Plant, t: Array, x: Leaf, u: Array, params: PyTree) -> Array:
    rate = jnp.atleast_1d(_call("drift", plant.drift, t, x, u, params))
    if rate.shape != x.shape:
        raise ValueError(f"drift must return shape {x.shape}, like the state, got {rate.shape}")
    return rate


def diffusion_at(plant: Plant, t: Array, x: Leaf, u: Array, params: PyTree) -> Array:
    if plant.diffusion is None:
        return jnp.zeros((x.size, 0))
    spread = _call("diffusion", plant.diffusion, t, x, u, params)
    if spread.size == x.size == 1:
        spread = spread.reshape(1, 1)
    if spread.ndim != 2 or len(spread) != x.size:
        raise ValueError(
            f"diffusion must return shape ({x.size}, nw), got {spread.shape}; "
            "use jnp.diag(...) for independent noise on each state"
        )
    return spread


def measurement_at(plant: Plant, t: Leaf, x: Leaf, params: PyTree) -> Array:
    if plant.measurement is None:
        return jnp.asarray(x)
    return _signal("measurement", plant.measurement, t, x, params)


def output_at(plant: Plant, t: Leaf, x: Leaf, params: PyTree) -> Array:
    if plant.output is None:
        return measurement_at(plant, t, x, params)
    return _signal("output", plant.output, t, x, params)


def signals_at(
    plant: Plant, t: Leaf, x: Leaf, params: PyTree, delayed: Array | None
) -> tuple[Array, Array]:
    """The measurement without noise and the output, with any feedthrough of the `delayed` input."""
    y = measurement_at(plant, t, x, params)
    if plant._feedthrough is not None and delayed is not None:
        y = y + plant._feedthrough.effect(delayed)
    return y, y if plant.output is None else output_at(plant, t, x, params)


def feedthrough_age(samples_of_delay: _Delays) -> _Delays:
    """How many samples old the input is that a measurement sees. Rounding must not add one."""
    return -(-samples_of_delay * (1 - 1e-6) // 1)


def tap_shape(plant: Plant, inputs: int) -> tuple[int, ...]:
    """The shape in which the plant's functions receive the input."""
    if plant.u_nominal is not None and plant.u_nominal.size != inputs:
        raise ValueError(f"the plant has {plant.u_nominal.size} inputs, got {inputs}")
    if plant.dead_time is None or plant.dead_time.ndim == 0:
        return (inputs,)
    if plant.dead_time.shape[-1] != inputs:
        raise ValueError(
            f"dead_time must have one column for each of {inputs} inputs, "
            f"got shape {plant.dead_time.shape}"
        )
    return tuple(plant.dead_time.shape)


def require_sample_time(owner: str, own: Leaf | None, used: Leaf | float) -> None:
    if own is not None and not is_traced(own, used) and abs(float(used) / float(own) - 1) > 1e-6:
        raise ValueError(
            f"{owner} has sample time {float(own):g} but is used at sample_time={float(used):g}; "
            "use its own, or build it again for the new one"
        )


def _signal(name: str, function: Callable[..., Numbers], *args: PyTree) -> Array:
    value = jnp.atleast_1d(_call(name, function, *args))
    if value.ndim != 1 or value.size == 0:
        raise ValueError(f"{name} must return a vector, got shape {value.shape}")
    return value


def _call(name: str, function: Callable[..., Numbers], *args: PyTree) -> Array:
    with traceable(name):
        result = call_users(function, *args)
    try:
        return jnp.asarray(result, dtype=float)
    except (TypeError, ValueError) as error:
        shapes = jax.tree.map(np.shape, result)
        raise TypeError(f"{name} must return one array, got parts of shapes {shapes}") from error


def _as_parameter(path: jax.tree_util.KeyPath, leaf: object) -> object:
    """Floats, and Python integers, as float64; arrays of indices or flags stay as they are."""
    # JAX would see such an object as one constant, and miss any later change to its fields.
    mutable = type(leaf).__hash__ in (None, object.__hash__) and not eqx.is_array(leaf)
    if mutable and getattr(leaf, "__dict__", None) and not callable(leaf):
        raise TypeError(
            f"params{jax.tree_util.keystr(path)} must be a pytree, but JAX cannot see inside "
            f"{type(leaf).__name__}; use a dict or a NamedTuple"
        )
    if is_traced(leaf) or not isinstance(leaf, int | float | np.generic | np.ndarray | jax.Array):
        return leaf
    if type(leaf) is not int and not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
        return leaf
    array = np.array(leaf, dtype=np.float64)
    array.flags.writeable = False
    if np.isnan(array).any():
        raise ValueError(f"params{jax.tree_util.keystr(path)} must not be NaN")
    return array
