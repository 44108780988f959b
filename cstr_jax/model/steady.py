"""Steady states: one for a given input or measurement, or a whole curve with its folds."""

from dataclasses import dataclass

import numpy as np

from cstr_jax.drawing.axes import Axes
from cstr_jax.host.aliases import Numbers
from cstr_jax.host.checks import as_count, as_limits, as_vector, require_concrete, require_type
from cstr_jax.model.local import LocalModel, local_model, poles_are_stable
from cstr_jax.model.plant import Plant, labels_of
from cstr_jax.model.rest import Point, RestSearch, rest_at_input
from cstr_jax.model.roots import Equations, newton
from cstr_jax.model.signals import Labels


@dataclass(frozen=True, eq=False)
class SteadyState:
    """`x` (nx,), `u` (nu,), `y` (ny,) and `z` (nz,) at rest, in the plant's units.

    `poles` (nx,) are the eigenvalues of the drift's Jacobian, per time unit.
    """

    x: np.ndarray
    u: np.ndarray
    y: np.ndarray
    z: np.ndarray
    poles: np.ndarray
    stable: bool


@dataclass(frozen=True, eq=False)
class SteadyStateCurve:
    """Steady states in order along a curve: `x`, `u`, `y`, `z` and `stable` have a row each.

    `folds` are the steady states at which the input turns back.
    """

    x: np.ndarray
    u: np.ndarray
    y: np.ndarray
    z: np.ndarray
    stable: np.ndarray
    folds: tuple[SteadyState, ...]
    labels: Labels

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the first output against the input, and return the matplotlib axes."""
        from cstr_jax.model.steady_figure import plot_steady_states

        return plot_steady_states(self, ax)


def steady_state(
    plant: Plant,
    *,
    u: Numbers | None = None,
    y: Numbers | None = None,
    x_guess: Numbers | None = None,
    u_guess: Numbers | None = None,
) -> SteadyState:
    """The steady state near a guess, for a given input `u` (nu,) or measurement `y` (ny,).

    The guesses default to the plant's `x_nominal` and `u_nominal`. Where several steady states
    exist, the guess decides. It may be far off, such as an empty tank with a shut valve. Raises
    `ValueError`, with the reason, if none is found.
    """
    if (u is None) == (y is None):
        raise ValueError("steady_state needs exactly one of u and y")
    x, start_u, local = _start(plant, x_guess, u_guess if u is None else u)
    start = Point(x, start_u)
    if y is None:
        wanted, found = f"u = {start_u}", rest_at_input(plant, start)
    else:
        target = as_vector("y", y, local(*start).y.size)
        search = RestSearch(plant, range(target.size), target, [start])
        wanted, found = f"y = {target}", search.find(any_root=True)
    rest = found.rest or found.degenerate
    if rest is None or not np.isfinite(local(*rest).A).all():
        raise ValueError(
            f"no steady state with {wanted} was found from x = {x}: {found.reason}. Check that "
            "the plant can rest there, or give a closer x_guess"
        )
    return _describe(plant, local, *rest)


def steady_state_curve(
    plant: Plant, u_min: float, u_max: float, *, x_guess: Numbers | None = None, points: int = 200
) -> SteadyStateCurve:
    """Follow the steady states of a one-input plant, through folds, while `u` stays in range.

    The curve passes through the steady state near `x_guess` at the plant's `u_nominal` (or at
    mid-range). A step is about 1/`points` of the input's range or of a state's size.
    """
    low, high = (float(as_vector("u_min and u_max", end, 1)[0]) for end in (u_min, u_max))
    as_limits("u", low, high)
    require_type("plant", plant, Plant)
    if low == high or (plant.u_nominal is not None and plant.u_nominal.size != 1):
        raise ValueError("steady_state_curve needs a plant with one input, and u_min < u_max")
    u = (low + high) / 2 if plant.u_nominal is None else np.clip(plant.u_nominal, low, high)
    first = steady_state(plant, u=u, x_guess=x_guess)
    local = local_model(plant, first.x.size, 1)
    scale = np.append(np.where(first.x == 0, 1.0, np.abs(first.x)), high - low)

    def equations(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        here = local(*np.split(point * scale, [-1]))
        return here.rate, np.hstack([here.A, here.B]) * scale

    def describe(point: np.ndarray) -> SteadyState:
        return _describe(plant, local, *np.split(point * scale, [-1]))

    start, step = np.append(first.x, first.u) / scale, 1 / as_count("points", points)
    span = (low / scale[-1], high / scale[-1])
    (back, back_folds), (on, on_folds) = (_follow(equations, start, s, span) for s in (-step, step))
    path = [describe(point) for point in (*back[::-1], start, *on)]
    columns = {name: np.array([getattr(s, name) for s in path]) for name in (*"xuyz", "stable")}
    folds = tuple(describe(point) for point in (*back_folds[::-1], *on_folds))
    return SteadyStateCurve(**columns, folds=folds, labels=labels_of(plant))


def _start(
    plant: Plant, x: Numbers | None, u: Numbers | None
) -> tuple[np.ndarray, np.ndarray, LocalModel]:
    require_type("plant", plant, Plant)
    require_concrete("steady_state", plant, x, u)
    x, u = plant.x_nominal if x is None else x, plant.u_nominal if u is None else u
    for name, value in (("x", x), ("u", u)):
        if value is None:
            raise ValueError(f"give {name}_guess, since the plant has no {name}_nominal")
    x, u = as_vector("x_guess", x), as_vector("u", u)
    return x, u, local_model(plant, x.size, u.size)


def _describe(plant: Plant, local: LocalModel, *point: np.ndarray) -> SteadyState:
    (x, u), here = point, local(*point)
    poles = np.linalg.eigvals(here.A)
    return SteadyState(x, u, here.y, here.z, poles, poles_are_stable(plant, poles))


def _follow(
    equations: Equations, point: np.ndarray, step: float, span: tuple[float, float]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Pseudo-arclength continuation in one direction; the input is the last coordinate."""
    from scipy.optimize import brentq

    def tangent_at(point: np.ndarray, previous: np.ndarray) -> np.ndarray:
        jacobian = equations(point)[1]
        lengths = np.linalg.norm(jacobian, axis=1, keepdims=True) + 1e-300
        tangent = np.linalg.svd(jacobian / lengths)[2][-1]
        return tangent if tangent @ previous >= 0 else -tangent

    def ahead(length: float) -> np.ndarray | None:
        def on_plane(trial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            residual, jacobian = equations(trial)
            distance = tangent @ (trial - point) - length
            return np.append(residual, distance), np.vstack([jacobian, tangent])

        return newton(on_plane, point + length * tangent)

    def short_of_a_step(length: float) -> np.ndarray:
        if (found := ahead(length)) is None:
            raise ValueError("the curve of steady states was lost at a fold; give more points")
        return found

    def turning(length: float) -> float:
        return float(tangent_at(short_of_a_step(length), tangent)[-1])

    tangent = tangent_at(point, np.eye(point.size)[-1] * step)
    path: list[np.ndarray] = []
    folds, length = [], abs(step)
    while length > 1e-3 * abs(step) and len(path) < 100 / abs(step):
        following = ahead(length)
        if (
            following is None
            or not span[0] <= following[-1] <= span[1]
            or (turned := tangent_at(following, tangent)) @ tangent < 0.99
        ):
            length /= 2
            continue
        if turned[-1] * tangent[-1] < 0:
            folds.append(short_of_a_step(brentq(turning, 0, length, xtol=1e-14)))
        path.append(following)
        point, tangent, length = following, turned, min(2 * length, abs(step))
    return path, folds
