"""Roots of equations whose unknowns have any units: by Newton's method, or along a path."""

from collections.abc import Callable, Iterator

import numpy as np

from cstr_jax.model.scaling import equilibrate, pseudo_inverse

Equations = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # the residual and its Jacobian

_MOST_STEPS = 100
_MOST_STRIDES = 150
_MOST_CORRECTIONS = 8
_LEAST_RUN = 5  # Newton steps that show an asymptote


def is_finite(*arrays: np.ndarray) -> bool:
    return all(np.isfinite(array).all() for array in arrays)


def is_solved(equations: Equations, point: np.ndarray, guess: np.ndarray) -> bool:
    """Whether each residual is small against its terms at `point`, however that was reached.

    An unknown that rests at 0 has no size to judge rounding by. It takes one from the `guess`.
    """
    residual, jacobian = equations(point)
    slack = 1e-6 * np.abs(point)  # part of the plant may run in float32
    slack += np.where(guess == 0, 1e-12, np.minimum(1e-9 * np.abs(guess), 1e-6))
    slopes = np.where(np.isfinite(jacobian), np.abs(jacobian), 0.0)
    return is_finite(point, residual) and bool((np.abs(residual) <= slopes @ slack).all())


def newton(
    equations: Equations, point: np.ndarray, path: list[np.ndarray] | None = None
) -> np.ndarray | None:
    """Damped Newton steps, judged in the space of the unknowns so that units do not matter.

    The points on the way are added to `path`.
    """
    guess, peak, nearly = point, np.abs(point), None
    for _ in range(_MOST_STEPS):
        residual, jacobian = equations(point)
        if not is_finite(residual, jacobian):
            break
        if path is not None:
            path.append(point)
        terms = np.abs(jacobian) @ (np.abs(point) + 1e-3 * peak)
        if (np.abs(residual) <= 1e-13 * terms).all():
            if _is_exact(equations, point):
                return point
            # An unknown is far below its peak: it rests at 0, or is back from a wild step.
            zeroed = np.where(np.abs(point) < 1e-12 * peak, 0.0, point)
            if _is_exact(equations, zeroed):
                return zeroed
            if is_solved(equations, point, guess):
                nearly = point
            peak = np.abs(point)
        rows, columns = equilibrate(jacobian)
        scaled = jacobian * rows[:, None] * columns
        if not is_finite(scaled):
            break
        inverse = np.linalg.pinv(scaled) * rows
        step = inverse @ residual
        for damping in 0.5 ** np.arange(30 if step.any() else 0):
            trial = point - damping * columns * step
            if np.linalg.norm(inverse @ equations(trial)[0]) < np.linalg.norm(step):
                break
        else:
            # Rounding stops the descent early where part of the plant runs in float32.
            is_small = (np.abs(residual) <= 1e-6 * terms).all()
            return point if is_small and is_solved(equations, point, guess) else nearly
        peak, point = np.maximum(peak, np.abs(trial)), trial
    return nearly


def _is_exact(equations: Equations, point: np.ndarray) -> bool:
    residual, jacobian = equations(point)
    terms = np.abs(jacobian) @ np.abs(point)
    return is_finite(residual, jacobian) and bool((np.abs(residual) <= 1e-12 * terms).all())


def without_dust(equations: Equations, point: np.ndarray) -> np.ndarray:
    """Exact zeros in place of rounding errors, which would look like a state that still moves."""
    residual, jacobian = equations(point)
    sizes = np.abs(point) / equilibrate(jacobian)[1]
    clean = np.where(sizes < 1e-14 * sizes.max(), 0.0, point)
    allowed = np.abs(residual) + 1e-13 * np.abs(jacobian) @ np.abs(clean)
    return clean if (np.abs(equations(clean)[0]) <= allowed).all() else point


class RootFinder:
    """Newton's method from any start, and the one check that every answer has to pass."""

    def __init__(self, equations: Equations, guess: np.ndarray) -> None:
        self._equations, self._guess = equations, guess
        # Beyond each of these the equations only fade. An unknown that plays no part has a 0.
        self._horizons: list[np.ndarray] = []

    @property
    def unbounded(self) -> np.ndarray:
        """Which unknowns have been seen to solve the equations only at infinity."""
        return np.any([np.zeros(self._guess.size), *self._horizons], axis=0)

    def is_on_an_asymptote(self, point: np.ndarray) -> bool:
        return any((point[far != 0] / far[far != 0] >= 1).all() for far in self._horizons)

    def accepts(self, point: np.ndarray) -> bool:
        return not self.is_on_an_asymptote(point) and is_solved(self._equations, point, self._guess)

    def near(self, start: np.ndarray) -> np.ndarray | None:
        """The root that Newton's method finds from `start`, without dust."""
        path: list[np.ndarray] = []
        point = newton(self._equations, start, path)
        if path and (far := _horizon(np.array(path))).any():
            first, last = (np.abs(self._equations(path[k])[0]).max() for k in (0, -1))
            # Rounding can also halt the steps just before the residual is 0.
            if point is not None or (len(path) < _MOST_STEPS and last < 1e-9 * first):
                self._horizons.append(far)
        if point is None and len(path) > 1:
            # A state that rests at 0 is all rounding error, which no relative test accepts.
            clean = without_dust(self._equations, path[-1])
            point = newton(self._equations, clean) if (clean != path[-1]).any() else None
        if point is None:
            return None
        point = without_dust(self._equations, point)
        return point if self.accepts(point) else None


def _horizon(path: np.ndarray) -> np.ndarray:
    """For each unknown that still ran outwards when the residual vanished, a value on its way.

    Steps towards a root shrink. Those along an asymptote do not, until rounding hides the rest.
    """
    steps, far = np.diff(np.abs(path), axis=0), np.zeros(path.shape[1])
    for i, outwards in enumerate((steps > 1e-4 * np.abs(path[1:])).T):
        run = int(np.cumprod(outwards[::-1]).sum())
        if run >= _LEAST_RUN and steps[-1, i] > 0.25 * steps[-_LEAST_RUN, i]:
            far[i] = path[-1 - run // 2, i]
    return far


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
