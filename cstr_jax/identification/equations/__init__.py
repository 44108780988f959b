"""Fit the parameters of a plant's own equations to recordings, by maximum likelihood."""

from cstr_jax.identification.equations.fitting import fit_equations
from cstr_jax.identification.equations.result import EquationFit

__all__ = ["EquationFit", "fit_equations"]
