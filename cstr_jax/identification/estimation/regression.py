"""One output's readings as a regression: gains, offsets and starts enter linearly.

Every matrix here has a row for each regressor, and a column for each reading.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from cstr_jax.identification.estimation.drift_likelihood import Noise, fit_noise
from cstr_jax.identification.estimation.forms import Path
from cstr_jax.identification.estimation.held_response import Moves, Timing, poles_of, start_modes

NUDGE = 1e-5  # of a path's coordinates, for derivatives


class Record(NamedTuple):
    """One output's readings in one unbroken stretch, with time from its first row.

    The `moves` count from the inputs' `origin`. One that is `resumed`
    follows a break, so it does not start at rest. Behind a curve, a reading is near the linear run
    times the first row of the `tangent`, less its second row.
    """

    t: np.ndarray
    y: np.ndarray
    moves: tuple[Moves, ...]
    origin: np.ndarray
    resumed: bool = False
    tangent: np.ndarray | None = None

    def rows(self, chosen: np.ndarray | slice) -> "Record":
        tangent = None if self.tangent is None else self.tangent[:, chosen]
        return self._replace(t=self.t[chosen], y=self.y[chosen], tangent=tangent)


class Grain(NamedTuple):
    """The usual `step` between rows, the least variance of a reading, and the least delays."""

    step: float
    floor: float
    earliest: tuple[float, ...]


class Structure(NamedTuple):
    """With a `trend`, the drift has a steady part."""

    paths: tuple[Path, ...]
    free_start: bool
    trend: bool = False

    def having(self, j: int, path: Path) -> "Structure":
        return self._replace(paths=(*self.paths[:j], path, *self.paths[j + 1 :]))

    @property
    def driven(self) -> list[int]:
        return [j for j, path in enumerate(self.paths) if path.size]

    @property
    def gains(self) -> int:
        """How many of the coefficients belong to the paths' responses. They come first."""
        return sum(path.coefficients for path in self.paths)

    def gains_of(self, j: int) -> slice:
        first = sum(path.coefficients for path in self.paths[:j])
        return slice(first, first + self.paths[j].coefficients)

    @property
    def integrates(self) -> bool:
        return any(path.form == "integrating" for path in self.paths)


class Solution(NamedTuple):
    """`jacobian` has the run's derivatives by each path's coordinates, then by the coefficients."""

    structure: Structure
    coefficients: np.ndarray
    residual: np.ndarray
    jacobian: np.ndarray


def solve(rows: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Least squares for each row of `target`. A slight ridge settles regressors that repeat."""
    gram = rows @ rows.T
    diagonal = gram.ravel()[:: len(gram) + 1]
    diagonal += 1e-12 * diagonal + 1e-200
    return dgesv(gram, rows @ target.T)[2].T


def orthonormal(rows: np.ndarray) -> np.ndarray:
    """Orthonormal rows with the same span."""
    unit = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-100)
    for _ in range(2 if len(rows) > 1 else 0):  # the second pass restores the lost digits
        strengths, directions = np.linalg.eigh(unit @ unit.T)
        kept = strengths > 1e-13
        unit = (directions[:, kept] / np.sqrt(strengths[kept])).T @ unit
    return unit


def whitened(rows: np.ndarray, noise: Noise | None) -> np.ndarray:
    return rows if noise is None or noise.is_white else noise.whiten(rows)


def rms_of(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


class Regression:
    def __init__(self, records: Sequence[Record], grain: Grain) -> None:
        self.records, self.grain = records, grain
        self.step, self.floor = grain.step, grain.floor
        self.y = np.concatenate([each.y for each in records])
        tangents = [each.tangent for each in records if each.tangent is not None]
        self._weights = np.hstack(tangents)[0] if tangents else None
        self.target = self.y + np.hstack(tangents)[1] if tangents else self.y
        self.gaps = np.concatenate([np.diff(each.t, prepend=-np.inf) for each in records])[1:]
        spans = [float(each.t[-1]) if len(each.t) else 0.0 for each in records]
        self.duration = max(*spans, 2 * self.step)
        ends = np.cumsum([0, *(len(each.t) for each in records)])
        self._slices = [slice(*pair) for pair in zip(ends[:-1], ends[1:], strict=True)]
        self.timings = lru_cache(2 * len(grain.earliest))(
            lambda j, delay: [Timing(each.moves[j], each.t - delay) for each in records]
        )

    def rows(self, chosen: np.ndarray) -> "Regression":
        parts = zip(self.records, self._slices, strict=True)
        return Regression([record.rows(chosen[part]) for record, part in parts], self.grain)

    def with_moves(self, j: int, moves: Sequence[Moves]) -> "Regression":
        pairs = zip(self.records, moves, strict=True)
        records = [r._replace(moves=(*r.moves[:j], m, *r.moves[j + 1 :])) for r, m in pairs]
        return Regression(records, self.grain)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        return [values[..., part] for part in self._slices]

    def responses(self, j: int, path: Path) -> np.ndarray:
        poles, integrating = poles_of(path.lag, path.damping), path.form == "integrating"
        timings = self.timings(j, path.delay)
        parts = [each.respond(poles, integrating, path.coefficients > 1) for each in timings]
        return self._weighted(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1))

    def _weighted(self, rows: np.ndarray) -> np.ndarray:
        return rows if self._weights is None else rows * self._weights

    def _apart(self, series: Sequence[Sequence[np.ndarray | float]]) -> np.ndarray:
        """Each record's own series, as rows that are zero in the other records."""
        rows, k = np.zeros((sum(map(len, series)), len(self.y))), 0
        for own, part in zip(series, self._slices, strict=True):
            for values in own:
                rows[k, part], k = values, k + 1
        return self._weighted(rows)

    def starts(self, path: Path, free_start: bool) -> np.ndarray:
        """The path's motions without input, in each record that does not start at rest."""
        kind = poles_of(path.lag, path.damping), path.delay, path.form == "integrating"
        return self._apart(
            [start_modes(r.t, *kind) if free_start or r.resumed else () for r in self.records]
        )

    def own(self, j: int, path: Path, free_start: bool) -> np.ndarray:
        """All the regressors that depend on the path."""
        if not path.size:
            return np.zeros((0, len(self.y)))
        if not free_start and len(self.records) == 1:
            return self.responses(j, path)
        return np.concatenate([self.responses(j, path), self.starts(path, free_start)])

    def levels(self, structure: Structure) -> np.ndarray:
        """Each record's offset, then the ramps: an integrator may start out of balance."""
        ramps = [
            structure.trend or (structure.integrates and (structure.free_start or each.resumed))
            for each in self.records
        ]
        offsets = [[1.0]] * len(self.records)
        slopes = [[each.t] * ramp for each, ramp in zip(self.records, ramps, strict=True)]
        return np.concatenate([self._apart(offsets), self._apart(slopes)])

    def regressors(self, structure: Structure) -> np.ndarray:
        """The paths' responses, the levels, and the paths' starts."""
        paths = [(j, structure.paths[j]) for j in structure.driven]
        starts = [self.starts(path, structure.free_start) for _, path in paths]
        responses = [self.responses(j, path) for j, path in paths]
        return np.concatenate([*responses, self.levels(structure), *starts])

    def unknowns(self, structure: Structure) -> int:
        free = sum(structure.free_start or each.resumed for each in self.records)
        own = sum(path.size + free * path.size for path in structure.paths)
        return own + structure.gains + len(self.levels(structure))

    def project(self, structure: Structure, noise: Noise | None) -> tuple[np.ndarray, np.ndarray]:
        """The best coefficients under the noise, and their residual."""
        rows = self.regressors(structure)
        white = whitened(np.vstack([rows, self.target]), noise)
        coefficients = solve(white[:-1], white[-1])
        return coefficients, self.target - coefficients @ rows

    def levelled(self, structure: Structure, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The free run's coefficients and residual: offsets and starts are plain least squares."""
        rows, k = self.regressors(structure), structure.gains
        rest = self.target - gains[:k] @ rows[:k]
        others = solve(rows[k:], rest)
        return np.append(gains[:k], others), rest - others @ rows[k:]

    def rms(self, structure: Structure, noise: Noise | None) -> float:
        return rms_of(self.levelled(structure, self.project(structure, noise)[0])[1])

    def noise(
        self, residual: np.ndarray, near: Noise | None = None, fitted: np.ndarray | None = None
    ) -> Noise:
        return fit_noise(self.gaps, residual, (self.step, self.duration), self.floor, near, fitted)

    def noise_like(self, noise: Noise) -> Noise:
        return Noise(self.gaps, noise.ratio, noise.time)

    def solution(self, structure: Structure, noise: Noise | None) -> Solution:
        coefficients, residual = self.project(structure, noise)
        jacobian = self.jacobian(structure, coefficients)
        return Solution(structure, coefficients, residual, jacobian)

    def jacobian(self, structure: Structure, coefficients: np.ndarray) -> np.ndarray:
        rows, slopes = self.regressors(structure), []
        gain, start = 0, structure.gains + len(self.levels(structure))
        for j in structure.driven:
            path = structure.paths[j]
            here = self.own(j, path, structure.free_start)
            modes = len(here) - path.coefficients
            weights = coefficients[np.r_[gain : gain + path.coefficients, start : start + modes]]
            gain, start = gain + path.coefficients, start + modes
            for moved in path.nudged(NUDGE, self.step):
                slopes.append(weights @ (self.own(j, moved, structure.free_start) - here) / NUDGE)
        return np.vstack([*slopes, rows])
