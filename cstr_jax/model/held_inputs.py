"""Inputs from all over their range, and the plant's motion under each, the nearest first."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from cstr_jax.model.local import LocalModel
from cstr_jax.model.settling import Motion, settle

_RUNGS = np.arange(1, 10) / 9  # of the way from the first input to its limits
_MOST_DIRECTIONS = 8
_BISECTIONS = 8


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
