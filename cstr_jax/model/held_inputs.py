"""Inputs from all over their range, and the plant's motion under each, the nearest first."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cstr_jax.model.local import Local, LocalModel
from cstr_jax.model.roots import is_finite

_RUNGS = np.arange(1, 10) / 9  # of the way from the first input to its limits
_MOST_DIRECTIONS = 8
_BISECTIONS = 8

_MOST_STEPS = 250  # of one motion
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
    """Where the plant goes while `u` is held, by implicit Euler steps that grow without limit.

    This is pseudo-transient continuation. It needs no time scale, and no slope at the start.
    """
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


class HeldInputs:
    """Ladders of inputs that lead from `first` to the corners of the limits."""

    def __init__(
        self, local: LocalModel, first: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> None:
        self._local, self._first, self._ends = local, np.clip(first, low, high), (low, high)
        self._tried: dict[bytes, Motion] = {}

    @property
    def motions(self) -> list[Motion]:
        """All that have been worked out so far."""
        return list(self._tried.values())

    def samples(self) -> list[np.ndarray]:
        """A few inputs that span the range."""
        up = np.ones(self._first.size)
        return [self._input(sign * up, rung) for rung in _RUNGS[::2] for sign in (1, -1)]

    def under(self, x: np.ndarray, inputs: list[np.ndarray]) -> Iterator[Motion]:
        """The motions from `x` that have not been given before."""
        for u in inputs:
            u = np.clip(u, *self._ends)
            if (identity := x.tobytes() + u.tobytes()) not in self._tried:
                self._tried[identity] = settle(self._local, x, u)
                yield self._tried[identity]

    def extremes(self, x: np.ndarray) -> Iterator[Motion]:
        return self.under(x, self.samples()[-2:])

    def climb(self, x: np.ndarray, side: Callable[[Motion], np.ndarray]) -> Iterator[Motion]:
        """Every rung, and then the inputs between two rungs at which `side` changes."""
        others = itertools.product((1.0, -1.0), repeat=self._first.size - 1)
        halves = itertools.islice(others, _MOST_DIRECTIONS // 2)
        directions = [sign * np.array([1.0, *signs]) for signs in halves for sign in (1, -1)]
        yield from self.under(x, [self._input(d, rung) for rung in _RUNGS for d in directions])

        def side_at(signs: np.ndarray, rung: float) -> bytes:
            u = np.clip(self._input(signs, rung), *self._ends)
            return side(self._tried[x.tobytes() + u.tobytes()]).tobytes()

        # A valve may do all its work between two rungs.
        for signs, (near, far) in itertools.product(directions, itertools.pairwise(_RUNGS)):
            for _ in range(_BISECTIONS if side_at(signs, near) != side_at(signs, far) else 0):
                middle = (near + far) / 2
                yield from self.under(x, [self._input(signs, middle)])
                same = side_at(signs, middle) == side_at(signs, near)
                near, far = (middle, far) if same else (near, middle)

    def _input(self, signs: np.ndarray, rung: float) -> np.ndarray:
        """In ever longer steps towards the limits, or through 12 decades where there are none."""
        u, end = self._first, np.where(signs > 0, self._ends[1], self._ends[0])
        unlimited = signs * np.where(u == 0, 1.0, np.abs(u)) * 10 ** (13.5 * rung - 7.5)
        return u + np.where(np.isfinite(end), (end - u) * rung**2.5, unlimited)
