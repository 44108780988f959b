"""The baselines' closed loop as a user would write it without this package."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from cstr_jax.paper import setup

_FEED, _YIELD = jnp.array([0.8, 1.2, 273.65]), jnp.array([-1.0, -2.0, 560 / 4.186])


def _drift(t: Any, c: jax.Array, dilution: jax.Array) -> jax.Array:
    return dilution * (_FEED - c) + _YIELD * jnp.exp(24.6 - 8500 / c[2]) * c[0] * c[1]


def _spread(t: Any, c: jax.Array, dilution: jax.Array) -> jax.Array:
    return jnp.array([0.0, 0.0, 5.0]) * dilution


def by_scan(c: jax.Array, dilution: jax.Array, key: jax.Array) -> jax.Array:
    def substep(c: jax.Array, w: jax.Array) -> tuple[jax.Array, None]:
        return c + 0.1 * _drift(0, c, dilution) + 0.1**0.5 * w * _spread(0, c, dilution), None

    return jax.lax.scan(substep, c, jax.random.normal(key, (10,)))[0]


def by_diffrax(c: jax.Array, dilution: jax.Array, key: jax.Array) -> jax.Array:
    import diffrax

    noise = diffrax.ControlTerm(_spread, diffrax.UnsafeBrownianPath((), key))
    terms = diffrax.MultiTerm(diffrax.ODETerm(_drift), noise)
    options = {"args": dilution, "adjoint": diffrax.ForwardMode(), "max_steps": 11}
    return diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, 1.0, 0.1, c, **options).ys[-1]


def sweep(integrate: Callable[..., jax.Array]) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """`(gains, keys) -> mean Φ1 of each gain`, in one `vmap` call, on shared noise."""
    rest = setup.operating_point()

    def closed_loop(kp: jax.Array, key: jax.Array) -> jax.Array:
        def sample(carry: Any, keys: jax.Array) -> tuple[Any, jax.Array]:
            c, integral = carry
            error = rest.y[0] - c[2] - 0.1**0.5 * jax.random.normal(keys[0])
            integral += -2e-4 * error
            wanted = setup.FLOW + kp * error + integral
            flow = jnp.clip(wanted, 0, setup.MOST_FLOW)
            c = integrate(c, flow / 0.105, keys[1])
            return (c, integral + 0.1 * (flow - wanted)), (c[2] - rest.y[0]) ** 2

        start = (jnp.asarray(rest.x / 0.105), 0.0)
        return jax.lax.scan(sample, start, jax.random.split(key, (300, 2)))[1].sum()

    over_runs = jax.vmap(closed_loop, (None, 0))
    return jax.jit(lambda gains, keys: jax.vmap(over_runs, (0, None))(gains, keys).mean(1))
