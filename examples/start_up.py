"""A cooled reactor with an exothermic reaction, in minutes, mol/L and K.

The parameters are those of example 2.5 in Seborg, Edgar, Mellichamp and Doyle, Process Dynamics and
Control.
"""

import jax.numpy as jnp


def drift(t, x, u, p):
    concentration, temperature = x
    rate = p["activity"] * 7.2e10 * jnp.exp(-8750 / temperature) * concentration
    heating = 5e4 / 239 * rate + 5e4 / 23900 * (u[0] - temperature)
    return jnp.array([1 - concentration - rate, p["feed"] - temperature + heating])


def diffusion(t, x, u, p):
    return jnp.diag(jnp.array([0.005, 0.5]))


def measurement(t, x, p):
    return x[1:]
