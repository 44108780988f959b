"""Going downhill within a bound on the peak sensitivity. Only points inside it are simulated."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from jax import Array

from cstr_jax.tuning.coordinates import FURTHEST, Coordinates
from cstr_jax.tuning.landscape import Landscape, Point
from cstr_jax.tuning.problem import Problem
from cstr_jax.tuning.region import Region

_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 0.7, 1.5, 1e-3
_FIRST_CURVATURE = 0.3


class BoundedLandscape(Landscape):
    """A landscape on which a point outside `region` is replaced by the nearest one inside.

    Distance is measured as the descent does, from the latest point that it took a gradient at.
    """

    def __init__(
        self, region: Region, problem: Problem, key: Array, runs: int, forward: bool
    ) -> None:
        super().__init__(problem, region.parameters, key, runs, forward)
        self.region = region
        self._latest: tuple[Coordinates, np.ndarray] | None = None

    def at(self, vectors: Sequence[np.ndarray]) -> list[Point]:
        if self._latest is None:
            return super().at([self.region.enter(vector) for vector in vectors])
        return super().at([self.region.nearest(*self._latest, vector) for vector in vectors])

    def gradient(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        gradient, strength = super().gradient(point)
        self._latest = Coordinates.around(point.vector, strength, self.region.limits), point.vector
        return gradient, strength


def trust_region(
    landscape: BoundedLandscape, point: Point, bounds: np.ndarray, tolerance: float
) -> Iterator[Point]:
    """Better and better points. Each step is the best in the region for a quadratic model.

    The bound is cheap and the cost is dear, so only the cost is approximated.
    """
    gradient, strength = landscape.gradient(point)
    radius = _FIRST_RADIUS
    while True:
        space = Coordinates.around(point.vector, strength, bounds)
        origin, slow = space.position(point.vector), 0
        curvature = _FIRST_CURVATURE * np.eye(len(origin))
        while np.abs(space.position(point.vector) - origin).max() < FURTHEST:
            slope = gradient * space.pace(point.vector)
            model = partial(_quadratic, slope, curvature)
            vector = landscape.region.minimise(space, point.vector, model, radius)
            step = space.position(vector) - space.position(point.vector)
            promised, length = -model(step)[0], float(np.abs(step).max())
            if promised < tolerance / 10 or radius < _SMALLEST_RADIUS:
                return
            (trial,) = landscape.at([vector])
            gain = landscape.gain(trial, point)
            if gain < 0.25 * promised:
                radius = length / 3
            elif gain > 0.7 * promised:
                radius = min(max(radius, 2 * length), _LARGEST_RADIUS)
            if gain <= 0:
                continue
            point, slow = trial, slow + 1 if gain < tolerance else 0
            yield point
            if slow == 2:
                return
            gradient, strength = landscape.gradient(point)
            curvature = _updated(curvature, step, gradient * space.pace(point.vector) - slope)


def then_along_the_bound(
    descend: Callable[..., Iterator[Point]],
    landscape: BoundedLandscape,
    point: Point,
    bounds: np.ndarray,
    tolerance: float,
) -> Iterator[Point]:
    """`descend` until it meets the bound, along which an optimiser's own scaling would stall."""
    for following in descend(landscape, point, bounds, tolerance):
        yield following
        if landscape.gain(following, point) > 0:
            point = following
        if landscape.region.binds(following.vector):
            yield from trust_region(landscape, point, bounds, tolerance)
            return


def _quadratic(
    slope: np.ndarray, curvature: np.ndarray, step: np.ndarray
) -> tuple[float, np.ndarray]:
    return float(step @ (slope + curvature @ step / 2)), slope + curvature @ step


def _updated(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS with Powell's damping, since the cost need not be convex along the bound."""
    from scipy.optimize import BFGS

    if not change.any():
        return curvature
    # SciPy takes a matrix with one entry for a number, and then fails to convert it.
    first = curvature.item() if curvature.size == 1 else (curvature + curvature.T) / 2
    update = BFGS(exception_strategy="damp_update", init_scale=first)
    update.initialize(len(step), "hess")
    update.update(step, change)
    return update.get_matrix()
