"""Where a plant goes while its input is held, by implicit Euler steps that grow without limit.

This is pseudo-transient continuation. It needs no time scale, and no slope at the start.
"""

from typing import NamedTuple

import numpy as np

from cstr_jax.model.local import Local, LocalModel
from cstr_jax.model.roots import is_finite

_MOST_STEPS = 250
_TOLERANCE = 0.05  # of a state's size, for what a step's linear model leaves out
_FOR_EVER = 1e15  # times the shortest step


class Motion(NamedTuple):
    """The states `x` and measurements `y` on the way, with a row each, under the input `u`."""

    x: np.ndarray
    y: np.ndarray
    u: np.ndarray
    rests: bool

    @property
    def unbounded(self) -> np.ndarray:
        """Which states were still growing at the end, far beyond their size halfway."""
        sizes = np.abs(self.x)
        earlier = sizes[: len(sizes) // 2 + 1].max(axis=0)
        return (sizes[-1] > 1e3 * earlier) & (sizes[-1] >= sizes.max(axis=0)) & (not self.rests)


def settle(local: LocalModel, x: np.ndarray, u: np.ndarray) -> Motion:
    here = local(x, u)
    states, readings, peak = [x], [here.y], np.abs(x)
    A, fastest, growth = _slopes(here)
    length, shortest, rests = 1 / fastest if fastest else 1.0, np.inf, False
    for _ in range(_MOST_STEPS if is_finite(here.rate) else 0):
        terms = np.abs(A) @ (np.abs(x) + 1e-6 * peak)
        rests = bool((np.abs(here.rate) <= 1e-9 * terms).all())
        if rests or length > _FOR_EVER * shortest:
            break
        # A longer step would turn a growing mode into one that decays.
        length = min(length, 0.5 / growth) if growth > 0 else length
        try:
            inverse = np.linalg.inv(np.eye(x.size) / length - A)
        except np.linalg.LinAlgError:
            break
        step = inverse @ here.rate
        there = local(x + step, u)
        left_out = inverse @ (there.rate - here.rate - A @ step)
        size = np.maximum(np.abs(x), np.abs(x + step)) + 1e-4 * peak
        error = np.max(np.abs(left_out[size > 0]) / size[size > 0], initial=0.0) / _TOLERANCE
        if not (is_finite(step, there.rate) and error <= 1):
            length /= 4
            continue
        x, here, peak = x + step, there, np.maximum(peak, np.abs(x + step))
        states.append(x)
        readings.append(here.y)
        A, _, growth = _slopes(here)
        shortest, length = min(shortest, length), length * min(0.9 / (error + 1e-9) ** 0.5, 5)
    return Motion(np.array(states), np.array(readings), u, rests)


def _slopes(here: Local) -> tuple[np.ndarray, float, float]:
    """The Jacobian, and its fastest rate and growth. Where it is not finite, steps are explicit."""
    A = np.where(np.isfinite(here.A), here.A, 0.0)
    poles = np.linalg.eigvals(A)
    fastest, growth = float(np.abs(poles).max()), float(poles.real.max())
    return A, fastest, growth if growth > 1e-12 * fastest else 0.0
