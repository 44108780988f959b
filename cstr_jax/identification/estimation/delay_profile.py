"""The dead time's interval, from the profile of the likelihood."""

import numpy as np

from cstr_jax.identification.estimation.drift_likelihood import Noise
from cstr_jax.identification.estimation.forms import Path
from cstr_jax.identification.estimation.least_squares import Descent
from cstr_jax.identification.estimation.regression import Regression, Structure


class DelayProfile:
    """The dead times of path j at which the other numbers can still fit the data.

    The cost has a kink at every row, and is flat where no reading falls on a fast response, so a
    linearised interval can be far too narrow or too wide.
    """

    def __init__(
        self, problem: Regression, structure: Structure, noise: Noise | None, j: int, allowed: float
    ) -> None:
        self._problem, self._structure, self._j = problem, structure, j
        self._descent = Descent(problem, structure, noise, [j])
        self._least, self._allowed = self._descent.at(structure).cost, allowed

    def _excess(self, path: Path) -> tuple[float, Path]:
        """1 at the interval's end, and in proportion to the distance if the cost is a parabola."""
        start = self._structure.having(self._j, path)
        point = self._descent.refine(start, rough=True, hold_delay=True)
        excess = np.sqrt(max(point.cost - self._least, 0) / self._allowed)
        return float(excess), point.structure.paths[self._j]

    def end(self, path: Path, stride: float) -> float:
        """From a path whose dead time is inside the interval, the way of the `stride`."""
        problem, inside, way = self._problem, path.delay, float(np.sign(stride))
        earliest = problem.grain.earliest[self._j]
        limits = problem.step * path.bounds(problem.step, problem.duration, earliest)[0]
        near, far, distance, low, high = 0.0, np.inf, abs(stride), 0.0, np.inf
        for _ in range(9):
            delay = float(np.clip(inside + way * distance, *limits))
            if (distance := abs(delay - inside)) <= near:
                break
            excess, found = self._excess(_retimed(path, delay, problem.step))
            if abs(excess - 1) < 0.08:
                return inside + way * distance / min(excess, 1)
            if excess < 1:
                near, low, path = distance, excess, found
            else:
                far, high = distance, excess
            if far - near < 0.1 * max(near, 0.05 * problem.step):
                break
            if np.isinf(far):
                distance *= np.clip(1.05 / max(excess, 1e-9), 1.15, 4)
            else:
                distance = near + (far - near) * np.clip((1 - low) / (high - low), 0.2, 0.85)
        return inside + way * (near if np.isinf(far) else far)


def _retimed(path: Path, delay: float, step: float) -> Path:
    """A start at another dead time: the shortest lag makes up the difference."""
    more = path.delay - delay
    if path.damping > 1:
        apart = np.exp(np.arccosh(path.damping))
        first, second = path.lag * apart, max(path.lag / apart + more, path.lag / apart / 3)
        lag = np.sqrt(first * second)
        return Path(path.form, delay, lag, max((first + second) / (2 * lag), 1.001))
    if path.lag and not path.damping and (path.form == "integrating" or path.lag < step):
        return path._replace(delay=delay, lag=max(path.lag + more, path.lag / 3))
    return path._replace(delay=delay)


def with_another_lag(path: Path, step: float) -> Path | None:
    """The same response in the next larger form, in which a lag can replace some dead time."""
    short = 0.05 * step
    if path.form == "first_order":
        lag = np.sqrt(path.lag * short)
        return Path("second_order", path.delay, lag, max((path.lag + short) / (2 * lag), 1.001))
    return path._replace(lag=short) if path.form == "integrating" and not path.lag else None
