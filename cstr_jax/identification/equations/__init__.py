"""Fit the parameters of a plant's own equations to recordings, by maximum likelihood."""

from cstr_jax.identification.equations.equation_fit import EquationFit
from cstr_jax.identification.equations.fitting import fit_equations

__all__ = ["EquationFit", "fit_equations"]
