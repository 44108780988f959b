"""Plants from a table of gain, lag and delay."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.host.aliases import Leaf, Numbers
from cstr_jax.host.checks import as_matrix, as_numbers, as_positive, as_vector, is_traced
from cstr_jax.model.plant import Feedthrough, Plant
from cstr_jax.model.signals import Signal
from cstr_jax.plants.matrices import with_disturbance_levels
from cstr_jax.plants.table_states import Layout, layout_of


def gain_lag_delay(
    gain: Numbers,
    lag: Numbers,
    delay: Numbers = 0.0,
    *,
    disturbances: Mapping[str, Mapping[str, Numbers]] | None = None,
    input_noise: Numbers = 0.0,
    u: Numbers = 0.0,
    y: Numbers = 0.0,
    **options: Any,
) -> Plant:
    """The plant with `gain exp(-delay s) / (lag s + 1)` from input j to measurement i.

    A stable entry has a state. A row's entries with the same unstable lag, or with integrators,
    share one, which takes its lag from the first of them. A row whose part of that pole is a
    combination of earlier rows' parts, delays included, uses their states.

    Args:
        gain, lag, delay: `(ny, nu)`, or scalars. Lags and delays are in the time unit. A lag
            of `inf` makes the entry the integrator `gain exp(-delay s) / s`, and a negative
            lag makes it unstable. An input with a delay may have a lag of 0; that entry's gain
            is then fixed, and does not follow `params`.
        disturbances: for each name that a scenario may schedule, its column of the table as
            `{"gain": (ny,), "lag": (ny,), "delay": (ny,), "noise": scalar}`.
        input_noise: intensity of white noise added to each input, in its unit times √time.
            A disturbance's `noise` is the same for that disturbance.
        u, y: the input and the measurement at rest, where `x = 0`.
        options: other arguments of `Plant`, such as `measurement_cov`.
    """
    gains: Leaf = as_matrix("gain", gain)
    outputs, inputs = gains.shape
    lags = _like("lag", as_numbers("lag", lag, infinite=True), gains.shape)
    delays = _like("delay", as_positive("delay", delay, 2, or_zero=True), gains.shape)
    noises, dead_times = [as_vector("input_noise", input_noise, inputs)], {}
    for name, column in (disturbances or {}).items():
        if not isinstance(column, Mapping) or not {"gain", "lag"} <= set(column) <= _COLUMN_KEYS:
            raise ValueError(
                f"disturbances[{name!r}] needs gain and lag, and may have delay and noise; "
                f"got {column!r}"
            )
        gains = _beside(gains, as_vector(f"{name} gain", column["gain"], outputs))
        lags = _beside(lags, as_vector(f"{name} lag", column["lag"], outputs, infinite=True))
        dead_times[name] = as_vector(f"{name} delay", column.get("delay", 0.0), outputs)
        noises.append(as_vector(f"{name} noise", column.get("noise", 0.0), 1))
    all_delays = reduce(_beside, dead_times.values(), delays)
    layout = layout_of(gains, lags, all_delays, tuple(dead_times))
    params = {
        "gain": gains,
        "lag": lags,
        "noise": (jnp if is_traced(noises) else np).concatenate(noises),
        "u_rest": as_vector("u", u, inputs),
        "y_rest": as_vector("y", y, outputs),
    }
    direct = _feedthrough(gains, lags, all_delays, params)
    if not layout.states:
        raise ValueError(
            "lag must not be 0 in every entry; give one a short lag, or use from_control"
        )
    return Plant(
        _Drift(layout),
        _Diffusion(layout),
        _Measurement(layout),
        params=with_disturbance_levels(params, dead_times),
        dead_time=delays,
        disturbance_dead_time=dead_times,
        x_nominal=np.zeros(len(layout.states)),
        u_nominal=params["u_rest"],
        _feedthrough=direct,
        **options,
    )


def wood_berry(*, feed_noise: Numbers = 0.0, measurement_cov: Numbers = 0.0) -> Plant:
    """Wood and Berry's distillation column, in minutes and in deviations from its rest point.

    Inputs: reflux and steam flow. Measurements: top and bottom composition. The disturbance
    `"feed"` is the feed flow, and `feed_noise` the intensity of white noise on it.
    """
    feed = {"gain": [3.8, 4.9], "lag": [14.9, 13.2], "delay": [8.1, 3.4], "noise": feed_noise}
    return gain_lag_delay(
        gain=[[12.8, -18.9], [6.6, -19.4]],
        lag=[[16.7, 21.0], [10.9, 14.4]],
        delay=[[1.0, 3.0], [7.0, 3.0]],
        disturbances={"feed": feed},
        measurement_cov=measurement_cov,
        u_signals=[Signal("Reflux", "lb/min"), Signal("Steam", "lb/min")],
        y_signals=[Signal("Top composition", "wt%"), Signal("Bottom composition", "wt%")],
        time_unit="min",
    )


_COLUMN_KEYS = {"gain", "lag", "delay", "noise"}


def _feedthrough(
    gains: Leaf, lags: Leaf, delays: Leaf, params: dict[str, Leaf]
) -> Feedthrough | None:
    """The entries without a lag."""
    if is_traced(lags) or not (lags == 0).any():
        return None
    direct = (lags == 0) & (True if is_traced(gains) else gains != 0)
    if not direct.any():
        return None
    inputs = params["u_rest"].size
    noisy = not is_traced(params["noise"]) and (direct * params["noise"]).any()
    undelayed = not is_traced(delays) and (direct & (delays == 0)).any()
    if noisy or undelayed or direct[:, inputs:].any():
        raise ValueError(
            "lag must not be 0 where there is a gain, except for an input that has a delay and "
            "no input_noise; use a short lag instead"
        )
    return Feedthrough((gains * direct)[:, :inputs], params["u_rest"])


@dataclass(frozen=True)
class _Drift:
    layout: Layout

    def __call__(self, t: Array, x: Array, u: Array, p: Mapping[str, Array]) -> Array:
        levels = [jnp.broadcast_to(p[name], len(u)) for name in self.layout.disturbances]
        pushes = p["gain"] * jnp.column_stack([u - p["u_rest"], *levels])
        rates = []
        for state, (i, columns, integrates) in enumerate(self.layout.states):
            push = sum(pushes[i, j] for j in columns)
            rates.append(push if integrates else (push - x[state]) / p["lag"][i, columns[0]])
        return jnp.stack(rates)


@dataclass(frozen=True)
class _Diffusion:
    layout: Layout

    def __call__(self, t: Array, x: Array, u: Array, p: Mapping[str, Array]) -> Array:
        def entry(i: int, j: int, integrates: bool) -> Array:
            return p["gain"][i, j] * p["noise"][j] / (1.0 if integrates else p["lag"][i, j])

        sources = range(p["noise"].size)
        return jnp.array(
            [
                [entry(i, j, integrates) if j in columns else 0.0 for j in sources]
                for i, columns, integrates in self.layout.states
            ]
        )


@dataclass(frozen=True)
class _Measurement:
    layout: Layout

    def __call__(self, t: Array, x: Array, p: Mapping[str, Array]) -> Array:
        rows = [row for row, _, _ in self.layout.states]
        to_row = np.eye(p["y_rest"].size)
        y = p["y_rest"] + to_row[:, rows] @ x
        for row, states, columns, present in self.layout.echoes:
            gains = p["gain"][np.ix_([*(rows[k] for k in states), row], columns)] * np.array(
                present
            )
            own, others = gains[-1], gains[:-1].T
            weights = own / others[0] if len(states) == 1 else jnp.linalg.solve(others, own)
            y = y + to_row[row] * (weights @ x[np.array(states)])
        return y


def _like(name: str, table: Leaf, shape: tuple[int, ...]) -> Leaf:
    if table.ndim and table.shape != shape and (table.ndim, 1, table.size) != (1, *shape):
        raise ValueError(f"{name} must be a scalar or have gain's shape {shape}, got {table.shape}")
    return table + np.zeros(shape)


def _beside(table: Leaf, column: Leaf) -> Leaf:
    return (jnp if is_traced(table, column) else np).column_stack([table, column])
