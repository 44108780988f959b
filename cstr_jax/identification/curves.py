"""The values of a `Curve`, in NumPy or in JAX.

Arguments, results and knots are deviations from rest, so that rest is exact in any precision.
The last axis of `knots` and `slopes` counts the knots, and the others broadcast with the argument.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar

import numpy as np

if TYPE_CHECKING:
    from jax import Array

Values = TypeVar("Values", np.ndarray, "Array")


def through_input_curve(x: Values, knots: Values, slopes: Values, xp: ModuleType = np) -> Values:
    """The integral from 0 to `x` of a slope that is linear between the knots."""
    return _by_pieces(x, knots, slopes, lambda first, last: (first + last) / 2, xp)


def behind_output_curve(y: Values, knots: Values, slopes: Values, xp: ModuleType = np) -> Values:
    """The argument for which an output's curve gives `y`.

    Where the slope is linear in the argument, its square is linear in the result.
    """
    return _by_pieces(y, knots, slopes**2, lambda a, b: 2 / (xp.sqrt(a) + xp.sqrt(b)), xp)


def through_output_curve(x: Values, knots: Values, slopes: Values, xp: ModuleType = np) -> Values:
    """As at the input, but the `knots` are values of the result."""
    places = behind_output_curve(knots, knots[..., None, :], slopes[..., None, :], xp)
    return through_input_curve(x, places, slopes, xp)


def _by_pieces(
    x: Values,
    knots: Values,
    levels: Values,
    rate: Callable[[Values, Values], Values],
    xp: ModuleType,
) -> Values:
    """The sum, over the pieces from 0 to `x`, of each one's length times its `rate`.

    That is a function of the `levels` at the piece's ends, which are linear between the knots.
    """
    total = 0 * x
    count = knots.shape[-1]
    for k in range(-1, count):
        left, right = max(k, 0), min(k + 1, count - 1)
        low, high = knots[..., left], knots[..., right]
        ends = [0 * x, x]
        # Unlike `clip`, this gives a knot's whole derivative to one of its two pieces.
        if k >= 0:
            ends = [xp.where(end < low, low, end) for end in ends]
        if k + 1 < count:
            ends = [xp.where(end < high, end, high) for end in ends]
        first = last = levels[..., left]
        if left < right:
            bend = (levels[..., right] - first) / xp.where(high > low, high - low, 1.0)
            least = xp.minimum(first, levels[..., right]) / 2  # against rounding
            first, last = (xp.maximum(first + bend * (end - low), least) for end in ends)
        total = total + (ends[1] - ends[0]) * rate(first, last)
    return total
