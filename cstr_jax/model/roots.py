"""Roots of equations whose unknowns have any units: by Newton's method, or along a path."""

from collections.abc import Callable, Iterator

import numpy as np

from cstr_jax.model.scaling import equilibrate, pseudo_inverse

Equations = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # the residual and its Jacobian

_MOST_STRIDES = 150
_MOST_CORRECTIONS = 8


def is_finite(*arrays: np.ndarray) -> bool:
    return all(np.isfinite(array).all() for array in arrays)


def newton(equations: Equations, point: np.ndarray) -> np.ndarray | None:
    """Damped Newton steps, judged in the space of the unknowns so that units do not matter."""
    start = np.abs(point)
    for _ in range(100):
        residual, jacobian = equations(point)
        if not is_finite(residual, jacobian):
            return None
        terms = np.abs(jacobian) @ (np.abs(point) + 1e-3 * start)
        if (np.abs(residual) <= 1e-13 * terms).all():
            return point
        rows, columns = equilibrate(jacobian)
        scaled = jacobian * rows[:, None] * columns
        if not is_finite(scaled):
            return None
        inverse = np.linalg.pinv(scaled) * rows
        step = inverse @ residual
        for damping in 0.5 ** np.arange(30 if step.any() else 0):
            trial = point - damping * columns * step
            if np.linalg.norm(inverse @ equations(trial)[0]) < np.linalg.norm(step):
                break
        else:
            # Rounding stops the descent early where part of the plant runs in float32.
            return point if (np.abs(residual) <= 1e-6 * terms).all() else None
        start, point = np.maximum(start, np.abs(trial)), trial
    return None


def without_dust(equations: Equations, point: np.ndarray) -> np.ndarray:
    """Exact zeros in place of rounding errors, which would look like a state that still moves."""
    residual, jacobian = equations(point)
    sizes = np.abs(point) / equilibrate(jacobian)[1]
    clean = np.where(sizes < 1e-14 * sizes.max(), 0.0, point)
    allowed = np.abs(residual) + 1e-13 * np.abs(jacobian) @ np.abs(clean)
    return clean if (np.abs(equations(clean)[0]) <= allowed).all() else point


def root_near(equations: Equations, start: np.ndarray) -> np.ndarray | None:
    """The root that Newton's method finds from `start`, without dust."""
    last = start

    def watched(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal last
        values = equations(point)
        if is_finite(*values):
            last = point
        return values

    point = newton(watched, start)
    if point is None and last is not start:
        # A state that rests at 0 is all rounding error, which no relative test accepts.
        clean = without_dust(equations, last)
        point = newton(equations, clean) if (clean != last).any() else None
    return None if point is None else without_dust(equations, point)


def firm_rank(equations: Equations, point: np.ndarray, is_root: bool = False) -> int:
    """The Jacobian's rank, or -1 if it is not finite.

    At a root it is also -1 if another Newton step would change the Jacobian. The residual is then
    small only because the equations fade, as near a multiple root or on the way to infinity.
    """
    residual, jacobian = equations(point)
    if not is_finite(residual, jacobian):
        return -1
    rows, columns = equilibrate(jacobian)
    scale = rows[:, None] * columns
    if not is_finite(jacobian * scale):
        return -1
    step, _, rank, _ = np.linalg.lstsq(jacobian * scale, rows * residual, rcond=1e-12)
    step *= columns
    # Rounding must not carry the point over a kink.
    step[(np.abs(step) <= 1e-6 * np.abs(point)) | (point == 0)] = 0
    if is_root and step.any():
        change = np.abs(equations(point - step)[1] - jacobian) * scale
        if not change.max() < 0.1:
            return -1
    return int(rank)


def path_to_root(equations: Equations, point: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
    """Points at which the residual is an ever smaller share of the first, and whether it is 0.

    Unlike Newton's method, this stays on the branch of `point`, and ends where that turns back.
    """
    first, jacobian = equations(point)
    done, stride, inverse, peak = 0.0, 1.0, pseudo_inverse(jacobian), np.abs(point)
    for _ in range(_MOST_STRIDES):
        share = min(done + stride, 1.0)
        following = _corrected(equations, point, inverse, (1 - share) * first, peak)
        if following is None:
            stride = (share - done) / 4
            if stride < max(1e-4 * min(done, 1 - done), 1e-14):
                return
            continue
        yield following, share == 1
        if share == 1:
            return
        point, done, stride = following, share, 2 * stride
        inverse, peak = pseudo_inverse(equations(point)[1]), np.maximum(peak, np.abs(point))


def _corrected(
    equations: Equations, start: np.ndarray, inverse: np.ndarray, goal: np.ndarray, peak: np.ndarray
) -> np.ndarray | None:
    """Where the residual is `goal`, if steps with the one `inverse` close in on that quickly."""
    point, (residual, jacobian) = start, equations(start)
    # What rounding leaves in an unknown that rests at 0 is small against this.
    floor = 1e-8 * np.abs(inverse) @ (np.abs(jacobian) @ np.abs(point)) + 1e-300
    size, before = np.abs(point) + floor, np.inf
    for _ in range(_MOST_CORRECTIONS):
        step = inverse @ (residual - goal)
        point = point - step
        size = np.maximum(size, np.abs(point))
        error = np.max(np.abs(step) / size)
        residual, jacobian = equations(point)
        if not (is_finite(residual, jacobian) and error < 0.5 * before):
            return None
        if error < 1e-4:
            # Rate laws have poles just below 0, which a long stride would leap.
            leaps = (start * point < 0) & (np.abs(point) > 0.1 * peak + floor)
            return None if leaps.any() else point
        before = error
    return None
