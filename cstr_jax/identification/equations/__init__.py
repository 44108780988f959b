"""Fit the parameters of a plant's own equations to recordings, by maximum likelihood."""

from typing import Any

EquationFit = Any


def fit_equations(
    recordings: Any, plant: Any, fit: Any, *, x0: Any = None, u_before: Any = None
) -> Any:
    raise NotImplementedError("fitting a plant's own equations is not available")
