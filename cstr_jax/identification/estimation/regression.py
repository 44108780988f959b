"""Least squares for one output. Gains, offsets and starts are solved for at every step."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lstsq
from scipy.optimize import least_squares

from cstr_jax.identification.estimation.forms import Path
from cstr_jax.identification.estimation.noise import Noise, fit_noise
from cstr_jax.identification.estimation.response import Moves, poles_of, respond, start_modes


class Record(NamedTuple):
    """One output's readings in one recording, with time from its first row."""

    t: np.ndarray
    y: np.ndarray
    moves: tuple[Moves, ...]

    def rows(self, chosen: np.ndarray | slice) -> "Record":
        return Record(self.t[chosen], self.y[chosen], self.moves)


class Structure(NamedTuple):
    paths: tuple[Path, ...]
    free_start: bool

    def having(self, j: int, path: Path) -> "Structure":
        return self._replace(paths=(*self.paths[:j], path, *self.paths[j + 1 :]))

    @property
    def ramps(self) -> bool:
        """Whether an integrator may be out of balance at the start."""
        return self.free_start and any(path.form == "integrating" for path in self.paths)


def solve(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.einsum("ij,ij->j", columns, columns)) + 1e-100
    found = lstsq(columns / scale, target, 1e-9, check_finite=False, lapack_driver="gelsy")
    return found[0] / scale


def responses(records: Sequence[Record], j: int, path: Path) -> np.ndarray:
    poles, integrating = poles_of(path.lag, path.damping), path.form == "integrating"
    parts = [respond(each.moves[j], each.t - path.delay, poles, integrating) for each in records]
    return np.concatenate(parts, axis=1)[: path.coefficients]


class Regression:
    def __init__(self, records: Sequence[Record]) -> None:
        self.records = records
        self.y = np.concatenate([each.y for each in records])
        self.gaps = np.concatenate([np.diff(each.t, prepend=-np.inf) for each in records])[1:]
        self.step = float(np.median(self.gaps[np.isfinite(self.gaps) & (self.gaps > 0)]))
        self.duration = max(float(each.t[-1]) for each in records)
        self.floor = (1e-5 * np.std(self.y)) ** 2  # so that rounding errors choose no form
        self._responses = lru_cache(2 * len(records[0].moves))(
            lambda j, path: responses(records, j, path)
        )
        self._modes = lru_cache(2 * len(records[0].moves))(
            lambda lag, damping: [start_modes(each.t, poles_of(lag, damping)) for each in records]
        )

    def columns(self, structure: Structure) -> np.ndarray:
        """Each path's responses, then each recording's offset, ramp and start."""
        modes = [self._modes(p.lag, p.damping) for p in structure.paths * structure.free_start]
        own = []
        for number, record in enumerate(self.records):
            ramp = [record.t] * structure.ramps
            own.append([np.ones(len(record.t)), *ramp, *(m for of in modes for m in of[number])])
        driven = [r for j, p in enumerate(structure.paths) if p.size for r in self._responses(j, p)]
        return np.array([*driven, *(own[0] if len(own) == 1 else block_diag(*own))]).T

    def project(self, structure: Structure, noise: Noise | None) -> tuple[np.ndarray, np.ndarray]:
        """The best coefficients and their errors, which are whitened if there is a `noise`."""
        columns, y = self.columns(structure), self.y
        if noise is not None:
            white = noise.whiten(np.vstack([columns.T, y]).T)
            columns, y = white[:, :-1], white[:, -1]
        coefficients = solve(columns, y)
        return coefficients, y - columns @ coefficients

    def residual(self, structure: Structure, noise: Noise | None) -> np.ndarray:
        return self.y - self.columns(structure) @ self.project(structure, noise)[0]

    def cost(self, structure: Structure, noise: Noise | None) -> float:
        return float(np.sum(self.project(structure, noise)[1] ** 2))

    def levelled(self, structure: Structure, noise: Noise | None) -> np.ndarray:
        """The coefficients of the free run: its offsets and starts are plain least squares."""
        columns, coefficients = self.columns(structure), self.project(structure, noise)[0]
        k = sum(path.coefficients for path in structure.paths)
        coefficients[k:] = solve(columns[:, k:], self.y - columns[:, :k] @ coefficients[:k])
        return coefficients

    def rms(self, structure: Structure, noise: Noise | None) -> float:
        run = self.columns(structure) @ self.levelled(structure, noise)
        return float(np.sqrt(np.mean((self.y - run) ** 2)))

    def noise(
        self, residual: np.ndarray, near: Noise | None = None, fitted: np.ndarray | None = None
    ) -> Noise:
        times = (self.step, max(self.duration, 2 * self.step))
        return fit_noise(self.gaps, residual, times, self.floor, near, fitted)

    def refine(
        self,
        structure: Structure,
        noise: Noise | None,
        only: int | None = None,
        rough: bool = False,
    ) -> Structure:
        """The nearest optimum over all paths, or `only` one. `rough` is enough to compare forms."""
        varied = {j: p for j, p in enumerate(structure.paths) if p.size and only in (None, j)}
        if not varied:
            return structure
        low, high = np.vstack([p.bounds(self.step, self.duration) for p in varied.values()]).T
        start = np.concatenate([path.coordinates(self.step) for path in varied.values()])
        # A delay matters in proportion to the lag, and the optimiser stalls on a bound.
        units = np.concatenate(
            [[max(1, 0.1 * p.lag / self.step), 1, 1][: p.size] for p in varied.values()]
        )
        start = np.clip(start, low + 1e-3, high - 1e-3)
        size = np.sqrt(self.cost(structure, noise) + self.floor)

        def unpack(x: np.ndarray) -> Structure:
            found, x = structure, start + (x - 1) * units
            for j, path in varied.items():
                found, x = found.having(j, path.at(x, self.step)), x[path.size :]
            return found

        best = least_squares(
            lambda x: self.project(unpack(x), noise)[1] / size,
            np.ones(len(start)),
            bounds=(1 + (low - start) / units, 1 + (high - start) / units),
            diff_step=1e-6,
            ftol=(0.2 if rough else 0.01) / len(self.y),
            xtol=1e-7,
            gtol=1e-12,
            max_nfev=12 if rough else 40,
        )
        return unpack(best.x)

    def jacobian(self, structure: Structure, coefficients: np.ndarray) -> np.ndarray:
        """The run's derivatives by each path's coordinates, then by the coefficients."""
        columns = self.columns(structure)
        run, slopes = columns @ coefficients, []
        for j, path in enumerate(structure.paths):
            for nudge in 1e-5 * np.eye(path.size):
                moved = structure.having(j, path.at(path.coordinates(self.step) + nudge, self.step))
                slopes.append((self.columns(moved) @ coefficients - run) / 1e-5)
        return np.column_stack([*slopes, columns])
