"""Going downhill on a landscape: by L-BFGS with a line search, or by the user's optimiser."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.compiler.eager import with_plain_callbacks
from cstr_jax.host.aliases import PyTree
from cstr_jax.tuning.coordinates import FURTHEST, Coordinates
from cstr_jax.tuning.landscape import Landscape, Point

if TYPE_CHECKING:
    from optax import GradientTransformation

MOST_FORWARD = 10  # parameters; beyond this, reverse mode is cheaper
_LONGEST_STEP = 1.5
_FIRST_STEP = 0.5
_PROBE_STEP = 0.15
_RETRACE = (0.2, 0.4, 0.6, 0.8, 1.0)
_MEMORY = 10  # steps that L-BFGS learns the curvature from
_PATIENCE = 25
_CRAWL = 0.03  # a slope below which a parameter may be far too small
_PROMISES = (0.002, 0.012, 0.06, 0.3)  # of a leap, as shares of the cost


def quasi_newton(
    landscape: Landscape, point: Point, bounds: np.ndarray, tolerance: float
) -> Iterator[Point]:
    """Better and better points, until a step gains less than `tolerance` or none is found."""
    gradient, strength = landscape.gradient(point)
    may_leap = np.full(len(gradient), len(gradient) <= MOST_FORWARD)
    while True:
        space = Coordinates.around(point.vector, strength, bounds)
        origin, slow = space.position(point.vector), 0
        visited: list[tuple[np.ndarray, np.ndarray]] = []
        while np.abs(space.position(point.vector) - origin).max() < FURTHEST:
            slope, position = space.slope(point.vector, gradient), space.position(point.vector)
            if not slope.any():
                return
            leap = _leap(landscape, space, point, np.where(may_leap, slope, 0.0))
            if landscape.gain(leap, point) > 10 * tolerance:
                point = leap
                yield point
                gradient, strength = landscape.gradient(point)
                break
            may_leap &= ~_crawls(slope)
            fresh = not visited
            visited.append((position, slope))
            step = np.where(slope == 0, 0.0, _lbfgs_step(visited))
            if fresh or not slope @ step < 0:
                step = -slope * min(_FIRST_STEP / np.abs(slope).max(), 10.0)
                visited = visited if fresh else []
            step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
            better = _line_search(landscape, space, point, step, float(-slope @ step), tolerance)
            if better is None:
                return
            slow = slow + 1 if landscape.gain(better, point) < tolerance else 0
            point = better
            yield point
            if slow == 2:
                return
            gradient, strength = landscape.gradient(point)


def with_optimizer(
    landscape: Landscape,
    point: Point,
    bounds: np.ndarray,
    tolerance: float,
    optimizer: "GradientTransformation",
) -> Iterator[Point]:
    """The optimiser's points, until the best has stood for a while. Divergent steps are halved."""
    import optax

    space = Coordinates.around(point.vector, landscape.gradient(point)[1], bounds)
    with_extras = optax.with_extra_args_support(optimizer)
    value_fn, best, idle = _as_jax_function(landscape, space), point, 0

    def update(slope: Array, state: PyTree, position: Array, value: Array) -> tuple[Array, PyTree]:
        return with_extras.update(
            slope, state, position, value=value, grad=slope, value_fn=value_fn
        )

    origin = jnp.asarray(space.position(point.vector))
    state = optimizer.init(origin)
    # An optimiser's own line search calls back into the host's Monte Carlo.
    advance = with_plain_callbacks(update, origin, state, origin, origin[0])
    while idle < _PATIENCE:
        position = jnp.asarray(space.position(point.vector))
        slope = jnp.asarray(space.slope(point.vector, landscape.gradient(point)[0]))
        step, state = advance(slope, state, position, jnp.asarray(landscape.merit(point), float))
        step = np.nan_to_num(np.asarray(step, float))
        for _ in range(20):
            (trial,) = landscape.at([space.moved(point.vector, step)])
            if len(trial.survivors) >= len(point.survivors):
                point = trial
                break
            step = np.clip(step / 2, -FURTHEST, FURTHEST)
        idle = 0 if landscape.gain(point, best) > tolerance else idle + 1
        best = point if landscape.gain(point, best) > 0 else best
        yield point


def probe(landscape: Landscape, point: Point, bounds: np.ndarray) -> tuple[Point, np.ndarray]:
    """The best point one step away along any axis, and which parameters changed nothing.

    This checks a minimum without trusting the gradient, which rare runs can dominate.
    """
    gradient, strength = landscape.gradient(point)
    size = len(point.vector)
    if not landscape.wanted.forward and size > MOST_FORWARD:
        return point, strength == 0
    space = Coordinates.around(point.vector, strength, bounds)
    steps = _PROBE_STEP * np.vstack([np.eye(size), -np.eye(size)])
    if landscape.has_failures(point):  # the gradient is blind to failures, so look further
        steps = np.vstack([times * steps for times in (1, 4, 16, 32, 48, 64)])
    around = landscape.at([space.moved(point.vector, step) for step in steps])
    same = np.array([np.array_equal(other.results, point.results) for other in around])
    # A limit that has drifted out of reach has no slope, so retrace the way that it came.
    back = np.clip(landscape.parameters.start, *bounds) - point.vector
    drifted = np.diag(back)[(back != 0) & (strength * np.abs(back) < 0.02)]
    around += landscape.at([point.vector + part * way for way in drifted for part in _RETRACE])
    around.append(_leap(landscape, space, point, space.slope(point.vector, gradient)))
    best = max(around, key=lambda other: landscape.gain(other, point))
    return best, (strength == 0) & same.reshape(-1, size).all(axis=0)


def _crawls(slope: np.ndarray) -> np.ndarray:
    return (slope != 0) & (np.abs(slope) < _CRAWL)


def _leap(landscape: Landscape, space: Coordinates, point: Point, slope: np.ndarray) -> Point:
    """The best of `point` and of long steps downhill along single axes.

    A gain that is far too small has almost no slope in proportion to its size, just like one at
    its optimum. Only a step long enough to promise a real gain tells the two apart.
    """
    if landscape.has_failures(point):  # any saved run would justify a leap of any length
        return point
    ways = np.diag(space.pace(point.vector))

    def along(axis: int, promise: float) -> np.ndarray:
        return np.clip(point.vector - promise / slope[axis] * ways[axis], *space.bounds)

    ladders = [
        [along(axis, promise) for promise in _PROMISES if promise > abs(slope[axis])]
        for axis in np.flatnonzero(_crawls(slope)).tolist()
    ]
    trials = landscape.at([ladder[0] for ladder in ladders])
    for first, ladder in zip(list(trials), ladders, strict=True):
        if landscape.gain(first, point) > 0:
            trials += landscape.at(ladder[1:])
    return max([point, *trials], key=lambda other: landscape.gain(other, point))


def _line_search(
    landscape: Landscape,
    space: Coordinates,
    point: Point,
    step: np.ndarray,
    promised: float,
    tolerance: float,
) -> Point | None:
    """Shorten the step until it gives some of the gain that its slope promised, or lengthen it."""
    for attempt in range(8):
        if promised < tolerance / 10:
            return None
        (trial,) = landscape.at([space.moved(point.vector, step)])
        gain = landscape.gain(trial, point)
        if gain > 1e-4 * min(promised, 1.0):
            # All of the promise means that the slope has not begun to level off.
            while attempt == 0 and gain > 0.9 * promised and np.abs(step).max() < _LONGEST_STEP / 2:
                longer = min(4.0, _LONGEST_STEP / np.abs(step).max())
                step, promised = longer * step, longer * promised
                (further,) = landscape.at([space.moved(point.vector, step)])
                if landscape.gain(further, trial) <= 0:
                    break
                trial, gain = further, landscape.gain(further, point)
            return trial
        shrink = np.clip(promised / (2 * (promised - gain)), 0.2, 0.5)
        step, promised = shrink * step, shrink * promised
    return None


def _lbfgs_step(visited: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The two-loop recursion, from the positions and slopes so far (Nocedal and Wright, 7.4)."""
    moves, changes = np.diff(visited[-_MEMORY - 1 :], axis=0).swapaxes(0, 1)
    pairs = [(s, y, 1 / (s @ y)) for s, y in zip(moves, changes, strict=True) if s @ y]
    step, shares = -visited[-1][1], []
    for s, y, weight in reversed(pairs):
        shares.append(weight * (s @ step))
        step = step - shares[-1] * y
    if changes[-1:].any():
        step = step * (moves[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    for s, y, weight in pairs:
        step = step + (shares.pop() - weight * (y @ step)) * s
    return step


def _as_jax_function(landscape: Landscape, space: Coordinates) -> Callable[[Array], Array]:
    def on_host(with_slope: bool, position: Array) -> tuple[Array, Array]:
        (point,) = landscape.at([space.vector(np.asarray(position, float))])
        slope = np.zeros(len(point.vector))
        if with_slope and len(point.survivors):
            slope = space.slope(point.vector, landscape.gradient(point)[0])
        value = np.inf if landscape.has_failures(point) else landscape.merit(point)
        return jnp.asarray(value, float), jnp.asarray(slope)

    def call(with_slope: bool, position: Array) -> tuple[Array, Array]:
        return jax.pure_callback(partial(on_host, with_slope), (position[0], position), position)

    @jax.custom_jvp
    def merit(position: Array) -> Array:
        return call(False, position)[0]

    @merit.defjvp
    def merit_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, slope = call(True, primals[0])
        return value, slope @ tangents[0]

    return merit
