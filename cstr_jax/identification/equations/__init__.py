"""Fit the parameters of a plant's own equations to recordings, by maximum likelihood.

An extended Kalman filter predicts each reading, with the error `e` and the variance `S`. The fit
minimises `Σ (e² / S + log S) / 2`, and intervals come from Fisher's information. Between rows,
Runge-Kutta steps are halved until that no longer matters. An unstable plant leaves the recording in
a free run even if the model is right, so it is judged one reading ahead.
"""

from cstr_jax.identification.equations.equation_fit import EquationFit
from cstr_jax.identification.equations.fitting import fit_equations

__all__ = ["EquationFit", "fit_equations"]
