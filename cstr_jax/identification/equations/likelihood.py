"""The likelihood of recordings, summed in float64 from the filter's innovations."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from cstr_jax.host.arrays import as_session
from cstr_jax.identification.equations.kalman import Filtered, Guess, filter_with_slopes
from cstr_jax.identification.equations.timeline import Timeline
from cstr_jax.identification.equations.unknowns import Unknowns
from cstr_jax.model.plant import Plant


class Evaluation(NamedTuple):
    cost: float  # minus the log-likelihood; infinite if the filter failed
    gradient: np.ndarray
    information: np.ndarray  # Fisher's
    residuals: np.ndarray  # (rows, ny): innovations over their standard deviations, or NaN
    deviations: np.ndarray  # (rows, ny): those standard deviations
    rounding: np.ndarray  # for each reading, the size of rounding errors in its residual


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A point holds the unknowns' coordinates, then how far each start is from its guess.

    That distance is in units of `start_spread`, and has a standard normal prior.
    """

    plant: Plant
    unknowns: Unknowns
    timelines: tuple[Timeline, ...]
    starts: np.ndarray  # (recordings, nx)
    start_spread: np.ndarray | None  # (nx,); None if the starts are known
    step: float  # the integrator's longest

    @property
    def size(self) -> int:
        return self.unknowns.first.size + (0 if self.start_spread is None else self.starts.size)

    def refined(self) -> "Likelihood":
        return replace(self, step=self.step / 2)

    def filtered(self, point: np.ndarray, number: int, *, blind: bool = False) -> Filtered:
        """For each row of a recording. `blind` ignores the readings, which gives the free run."""
        return self._filter(point, number, blind)[0]

    def __call__(self, point: np.ndarray) -> Evaluation:
        moved = np.where(np.arange(self.size) < self.unknowns.first.size, 0.0, point)
        cost, gradient = moved @ moved / 2, moved.copy()
        information = np.diag(np.arange(self.size) >= self.unknowns.first.size).astype(float)
        residuals, deviations, rounding = [], [], []
        with np.errstate(all="ignore"):
            for number, (pieces, rows) in enumerate(self.timelines):
                run, (mean_slopes, variance_slopes) = self._filter(point, number, False)
                y, own = pieces.y[rows], self._coordinates(number)
                read = ~np.isnan(y)
                # A first reading fixes an unknown start, and so says nothing of the noise.
                first = (np.cumsum(read, axis=0) == 1) & (self.start_spread is not None)
                counts = ~first[read]
                deviations.append(np.sqrt(run.variance))
                residuals.append((y - run.expected) / deviations[-1])
                e, deviation = residuals[-1][read], deviations[-1][read]
                a, b = mean_slopes[:, read] / deviation, variance_slopes[:, read] / deviation**2
                cost += (e @ e + counts @ np.log(2 * np.pi * deviation**2)) / 2
                gradient[own] += b @ (counts - e**2) / 2 - a @ e
                information[np.ix_(own, own)] += a @ a.T + (b * counts) @ b.T / 2
                rounding.append(np.finfo(as_session(y).dtype).eps * np.abs(y[read]) / deviation)
        finite = np.isfinite(cost) and np.isfinite(information).all()
        stacked = (np.concatenate(parts) for parts in (residuals, deviations, rounding))
        return Evaluation(float(cost) if finite else np.inf, gradient, information, *stacked)

    def _coordinates(self, number: int) -> np.ndarray:
        """Those that bear on one recording."""
        count, states = self.unknowns.first.size, self.starts.shape[1]
        of_start = np.arange(0 if self.start_spread is None else states)
        return np.concatenate([np.arange(count), count + number * states + of_start])

    def _filter(
        self, point: np.ndarray, number: int, blind: bool
    ) -> tuple[Filtered, list[np.ndarray]]:
        (pieces, rows), count = self.timelines[number], self.unknowns.first.size
        own = point[self._coordinates(number)]

        def start_moved_by(coordinates: np.ndarray) -> np.ndarray:
            if self.start_spread is None:
                return np.zeros(self.starts.shape[1])
            return self.start_spread * coordinates[count:]

        guess = Guess(*self.unknowns.values(own[:count]), self.starts[number] + start_moved_by(own))
        each = [
            Guess(*self.unknowns.slopes(own[:count], unit[:count]), start_moved_by(unit))
            for unit in np.eye(own.size)
        ]
        directions = jax.tree.map(lambda *parts: np.stack(parts), *each)
        if blind:
            pieces = pieces._replace(y=np.full_like(pieces.y, np.nan))
        substeps = np.ceil(pieces.length / self.step * (1 - 1e-4)).astype(np.int32)
        run, slopes = filter_with_slopes(
            *as_session((self.plant, guess, directions, pieces, substeps))
        )
        return (
            Filtered(*(np.asarray(part, float)[rows] for part in run)),
            [np.asarray(part, float)[:, rows] for part in slopes],
        )
