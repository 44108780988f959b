"""Random nonlinear plants with a degenerate start, each built around a known steady state."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import cstr_jax as cj


class Draw(NamedTuple):
    """In natural units: the start, the steady state that a loop holds, and the upper limit."""

    params: dict[str, float]
    x0: list[float]
    x: list[float]
    u: list[float]
    u_max: list[float]


class Family(NamedTuple):
    drift: Callable[..., list[Any]]
    measured: tuple[int, ...]
    draw: Callable[[Callable[[float, float], float]], Draw]


def _root(h: Any) -> Any:
    return jnp.sqrt(jnp.maximum(h, 0))


def _tank(between):
    k, h = between(0.3, 3), between(0.2, 5)
    return Draw({"k": k}, [0], [h], [k * h**0.5], [k * h**0.5 * between(1.1, 10)])


def _series(between):
    a, b, c, q = (between(0.3, 3) for _ in range(4))
    levels = [(q / k) ** 2 for k in (a, b, c)]
    return Draw({"a": a, "b": b, "c": c}, [0, 0, 0], levels, [q], [q * between(1.1, 10)])


def _series_drift(x, u, p):
    flows = jnp.array([p["a"], p["b"], p["c"]]) * jnp.sqrt(x)
    return [u[0] - flows[0], flows[0] - flows[1], flows[1] - flows[2]]


def _coupled(between):
    a, b, q = (between(0.3, 3) for _ in range(3))
    low = (q / b) ** 2
    return Draw({"a": a, "b": b}, [0, 0], [low + (q / a) ** 2, low], [q], [q * between(1.1, 10)])


def _coupled_drift(x, u, p):
    across = p["a"] * jnp.sign(x[0] - x[1]) * jnp.sqrt(jnp.abs(x[0] - x[1]))
    return [u[0] - across, across - p["b"] * _root(x[1])]


def _equal_percentage(between):
    ratio, k, u = between(20, 100), between(0.1, 1), between(0.1, 0.95)
    return Draw({"R": ratio, "k": k}, [0, 0], [(ratio ** (u - 1) / k) ** 2, u], [u], [1])


def _equal_percentage_drift(x, u, p):
    flow = jnp.where(x[1] > 0.02, p["R"] ** (x[1] - 1), 0.0)
    return [flow - p["k"] * _root(x[0]), 5 * (u[0] - x[1])]


def _dead_zone(between):
    gap, width, share, gain = between(0.05, 0.6), between(0.03, 0.4), between(0.1, 0.9), 50
    params = {"gap": gap, "width": width, "gain": gain}
    return Draw(params, [20, 20], [20 + gain * share] * 2, [gap + width * share], [1])


def _dead_zone_drift(x, u, p):
    opening = jnp.clip((u[0] - p["gap"]) / p["width"], 0, 1)
    return [20 + p["gain"] * opening - x[0], (x[0] - x[1]) / 4]


def _pumped(between):
    gap, u = between(0.05, 0.4), between(0.5, 0.95)
    return Draw({"gap": gap, "out": (u - gap) ** 2}, [0], [between(0.5, 5)], [u], [1])


def _blend(between):
    k, q = between(0.2, 5), between(0.2, 5)
    c = (np.sqrt(q * q + 4 * k * q) - q) / (2 * k)
    return Draw({"k": k}, [0, 0], [c, 1 - c], [q], [q * between(1.2, 10)])


def _blend_drift(x, u, p):
    rate = p["k"] * x[0] ** 2
    return [u[0] * (1 - x[0]) - rate, rate - u[0] * x[1]]


def _van_de_vusse(between):
    """The yield peaks at a flow of √(a b); a loop that opens the valve meets the lower flow."""
    a, b = between(0.5, 2), between(0.5, 4)
    q = (a * b) ** 0.5 * between(0.1, 0.7)
    first = q / (q + a)
    top = (a * b) ** 0.5 * between(1, 15)
    return Draw({"a": a, "b": b}, [0, 0], [first, a * first / (q + b)], [q], [top])


def _van_de_vusse_drift(x, u, p):
    return [u[0] * (1 - x[0]) - p["a"] * x[0], p["a"] * x[0] - (u[0] + p["b"]) * x[1]]


def _adiabatic(between):
    heat, energy, used = between(80, 160), between(6000, 11000), between(0.15, 0.55)
    x = [0.8 - used, 1.2 - 2 * used, 275 + heat * used]
    q = np.exp(energy * (1 / 330 - 1 / x[2])) * x[0] * x[1] / used
    return Draw({"heat": heat, "E": energy}, [0.8, 1.2, 275], x, [q], [q * between(1.2, 5)])


def _adiabatic_drift(x, u, p):
    rate = jnp.exp(p["E"] * (1 / 330 - 1 / x[2])) * x[0] * x[1]
    feed = jnp.array([0.8, 1.2, 275])
    return list(u[0] * (feed - x) + rate * jnp.array([-1, -2, p["heat"]]))


def _jacketed(between):
    """Steam heats a cold, empty reactor through a quadratic valve. Often unstable at rest."""
    heat, energy, T = between(20, 70), between(7000, 14000), between(345, 375)
    k = np.exp(energy * (1 / 360 - 1 / T))
    u = np.sqrt(T - 290 - heat * k / (1 + k))
    return Draw({"heat": heat, "E": energy}, [0, 290], [1 / (1 + k), T], [u], [u * between(1.1, 2)])


def _jacketed_drift(x, u, p):
    rate = jnp.exp(p["E"] * (1 / 360 - 1 / x[1])) * x[0]
    return [1 - x[0] - rate, 290 - x[1] + p["heat"] * rate + u[0] ** 2]


def _fermenter(between):
    ks, ki, s = between(0.05, 0.5), between(0.1, 1), between(0.1, 3)
    q = s / (ks + s + ki * s * s)
    return Draw({"ks": ks, "ki": ki}, [0, 4], [0.4 * (4 - s), s], [q], [q * between(1.2, 4)])


def _fermenter_drift(x, u, p):
    growth = x[1] / (p["ks"] + x[1] + p["ki"] * x[1] ** 2)
    return [(growth - u[0]) * x[0], u[0] * (4 - x[1]) - growth * x[0] / 0.4]


def _mixer(between):
    hot, cold, k = between(0.2, 2), between(0.2, 2), between(0.5, 2)
    x = [((hot + cold) / k) ** 2, (70 * hot + 10 * cold) / (hot + cold)]
    return Draw({"k": k}, [0, 20], x, [hot, cold], [hot * between(1.2, 5), cold * between(1.2, 5)])


def _mixer_drift(x, u, p):
    heat = u[0] * (70 - x[1]) + u[1] * (10 - x[1])
    return [u[0] + u[1] - p["k"] * _root(x[0]), heat / (x[0] + 0.05)]


def _four_tanks(between):
    a, b, u = between(0.2, 0.45), between(0.2, 0.45), [between(1, 3), between(1, 3)]
    if between(0.5, 2) > 1:
        a, b = 1 - a, 1 - b
    upper = [(1 - b) * u[1], (1 - a) * u[0]]
    flows = np.array([a * u[0] + upper[0], b * u[1] + upper[1], *upper])
    return Draw({"a": a, "b": b}, [0] * 4, list(flows**2), u, [between(3.2, 10)] * 2)


def _four_tanks_drift(x, u, p):
    q, a, b = _root(x), p["a"], p["b"]
    inflows = [a * u[0] + q[2], b * u[1] + q[3], (1 - b) * u[1], (1 - a) * u[0]]
    return list(jnp.array(inflows) - q)


def _levitation(between):
    k, gap = between(0.3, 3), between(0.3, 0.9)
    u = gap / k**0.5
    return Draw({"k": k}, [1, 0], [gap, 0], [u], [u * between(2, 6) / gap])


FAMILIES = {
    "square-root outflow": Family(lambda x, u, p: [u[0] - p["k"] * _root(x[0])], (0,), _tank),
    "three tanks in series": Family(_series_drift, (2,), _series),
    "coupled tanks": Family(_coupled_drift, (1,), _coupled),
    "equal-percentage valve": Family(_equal_percentage_drift, (0,), _equal_percentage),
    "dead zone and saturation": Family(_dead_zone_drift, (1,), _dead_zone),
    "integrating level": Family(
        lambda x, u, p: [jnp.maximum(u[0] - p["gap"], 0) ** 2 - p["out"]], (0,), _pumped
    ),
    "second-order reaction": Family(_blend_drift, (1,), _blend),
    "two flows for one yield": Family(_van_de_vusse_drift, (1,), _van_de_vusse),
    "adiabatic reactor": Family(_adiabatic_drift, (2,), _adiabatic),
    "heated reactor": Family(_jacketed_drift, (1,), _jacketed),
    "washed-out fermenter": Family(_fermenter_drift, (0,), _fermenter),
    "hot and cold mixer": Family(_mixer_drift, (0, 1), _mixer),
    "four tanks": Family(_four_tanks_drift, (0, 1), _four_tanks),
    "magnetic levitation": Family(
        lambda x, u, p: [x[1], 1 - p["k"] * (u[0] / x[0]) ** 2], (0,), _levitation
    ),
}


class Case(NamedTuple):
    """`pi` has only limits and a bias. `x` and `u` are the steady state at the setpoint."""

    scenario: cj.Scenario
    pi: cj.PI
    x: np.ndarray
    u: np.ndarray


@cache
def _functions(name: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """One pair for a family, with the units as parameters, so that it compiles once."""
    family = FAMILIES[name]

    def drift(t, x, u, p):
        rates = family.drift(x / p["x_unit"], u / p["u_unit"], p)
        return jnp.array(rates) * p["x_unit"] / p["t_unit"]

    return drift, lambda t, x, p: jnp.stack([x[i] for i in family.measured])


def random_case(name: str, seed: int) -> Case:
    """Half have odd units, a third rough nominal values, and a fifth no upper limit."""
    rng, family = np.random.default_rng([seed, list(FAMILIES).index(name)]), FAMILIES[name]
    draw = family.draw(lambda low, high: float(np.exp(rng.uniform(np.log(low), np.log(high)))))
    x_unit, u_unit, t_unit = (
        10 ** (rng.uniform(-4, 4, size) * (seed % 2)) for size in (len(draw.x), len(draw.u), ())
    )
    x, u = x_unit * draw.x, u_unit * draw.u
    nominal = {}
    if seed % 3 == 2:
        nominal = {"x_nominal": x * rng.uniform(0.95, 1.05, x.size), "u_nominal": 0.9 * u}
    drift, measurement = _functions(name)
    params = draw.params | {"x_unit": x_unit, "u_unit": u_unit, "t_unit": t_unit}
    plant = cj.Plant(drift, measurement=measurement, params=params, **nominal)
    scenario = cj.Scenario(plant, x_unit * draw.x0, x[list(family.measured)], 0.05 * t_unit, 200)
    u_max = np.inf if seed % 5 == 4 else u_unit * draw.u_max
    return Case(scenario, cj.PI(0 * u, u_bias=0 * u, u_min=0, u_max=u_max), x, u)
