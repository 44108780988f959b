"""Coordinates in which a step of 0.1 is a modest change, whatever a parameter's scale and sign."""

from typing import NamedTuple

import numpy as np

FURTHEST = 3.0  # from where the coordinates were chosen


class Coordinates(NamedTuple):
    """`parameter = centre + unit * sinh(position)`: linear near the centre, logarithmic away."""

    centre: np.ndarray
    unit: np.ndarray
    bounds: np.ndarray  # (2, size), of the parameters

    @classmethod
    def around(cls, vector: np.ndarray, strength: np.ndarray, bounds: np.ndarray) -> "Coordinates":
        """`strength` is the relative change of a run's cost per unit of each parameter.

        A gain moves in proportion to its size, and can still cross zero. A level, such as a limit
        in kelvin, shows itself by changing the cost greatly within a small share of its size. It
        moves in units of that change, as does a parameter at or near zero.
        """
        size, span = np.abs(vector), bounds[1] - bounds[0]
        reach = np.divide(0.3, strength, out=np.full(size.shape, np.inf), where=strength > 0)
        reach = np.minimum(reach, np.where(span > 0, span / 4, 1.0))
        is_level = (reach < 0.02 * size) | (size == 0)
        gain_unit = np.clip(0.02 * np.where(np.isfinite(reach), reach, 0.0), 0.05 * size, 20 * size)
        unit = np.where(is_level, np.where(np.isfinite(reach), reach, 1.0), gain_unit)
        return cls(np.where(is_level, vector, 0.0), unit, bounds)

    def position(self, vector: np.ndarray) -> np.ndarray:
        return np.arcsinh((vector - self.centre) / self.unit)

    def vector(self, position: np.ndarray) -> np.ndarray:
        return np.clip(self.centre + self.unit * np.sinh(np.clip(position, -50, 50)), *self.bounds)

    def moved(self, vector: np.ndarray, step: np.ndarray) -> np.ndarray:
        return np.where(step == 0, vector, self.vector(self.position(vector) + step))

    def pace(self, vector: np.ndarray) -> np.ndarray:
        """How far each parameter moves for a unit step."""
        return np.hypot(self.unit, vector - self.centre)

    def slope(self, vector: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The gradient in these coordinates, less what only pushes against a bound."""
        pinned = np.where(gradient > 0, vector <= self.bounds[0], vector >= self.bounds[1])
        return np.where(pinned, 0.0, gradient * self.pace(vector))
