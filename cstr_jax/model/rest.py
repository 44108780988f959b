"""The steady state that a loop would hold, from any start, or the reason why there is none.

Newton's method from a guess is enough for most plants. But at an empty tank or a shut valve the
slopes are infinite or 0, and it fails or stops at a degenerate root. Then the plant is left to
settle under a range of held inputs, and the setpoint is moved from there to where it is wanted.

Newton's answer stands if it is regular and within the input's limits: its slopes are finite, and
its linear model has the rank that it has elsewhere. Every answer is checked to about a millionth of
its own terms. A value that is only approached as a state grows for ever is no steady state.
"""

import itertools
from collections.abc import Iterator, Sequence
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cstr_jax.model.held_inputs import HeldInputs, Motion, settle
from cstr_jax.model.local import Local, local_model, remembering
from cstr_jax.model.plant import Plant
from cstr_jax.model.roots import RootFinder, firm_rank, is_finite, path_to_root
from cstr_jax.model.scaling import equilibrate, pseudo_inverse, rank

_MOST_SPENT = 2000  # evaluations of the plant, on starts that are not at rest


class Point(NamedTuple):
    x: np.ndarray
    u: np.ndarray


class Finding(NamedTuple):
    """A regular steady state `rest`, if possible within the input's limits.

    `reason` says why there is none within them, and is empty if there is. `degenerate` is a steady
    state at which the linear model says nothing of the plant nearby.
    """

    rest: Point | None
    reason: str = ""
    degenerate: Point | None = None


class Effort(IntEnum):
    NEWTON = 0  # take any regular root that Newton's method finds, and look no further
    BRIEF = 1  # also let the plant settle under a few inputs
    FULL = 2


def held_equations(
    here: Local, rows: list[int], setpoint: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rates and the errors of the measurements `rows`, and their Jacobian for x and u."""
    of_y = np.concatenate([here.C, here.D_taps.sum(axis=-2)], -1)[..., rows, :]
    jacobian = np.concatenate([np.concatenate([here.A, here.B], -1), of_y], -2)
    return np.concatenate([here.rate, here.y[..., rows] - setpoint], -1), jacobian


def rest_at_input(plant: Plant, start: Point) -> Finding:
    """The steady state near `start.x` under `start.u`, or else the one that the plant goes to."""
    x, u = start
    local = remembering(local_model(plant, x.size, u.size))

    def equations(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        here = local(x, u)
        return here.rate, here.A

    roots = RootFinder(equations, x)
    with np.errstate(all="ignore"):
        if (root := roots.near(x)) is not None:
            return Finding(Point(root, u))
        motion = settle(local, x if is_finite(equations(x)[0]) else _off_zero(x), u)
        if motion.rests and not is_finite(equations(motion.x[-1])[1]):
            return Finding(None, f"it rests at x = {as_text(motion.x[-1])}, with no finite slope")
        # The second seed may show that the first one's root is on an asymptote.
        for root in [roots.near(seed) for seed in (motion.x[-1], motion.x[len(motion.x) // 2])]:
            if root is None or not roots.accepts(root):
                continue
            if motion.rests or firm_rank(equations, root, True) == x.size:
                return Finding(Point(root, u))
    if (unbounded := motion.unbounded | roots.unbounded).any():
        return Finding(None, _growth(unbounded))
    return Finding(None, "the plant does not settle from there")


class RestSearch:
    """Steady states with the measurements `rows` at `setpoint`, which has an entry for each row.

    The `guesses` are tried in order. `limits` are the input's, and may be infinite.
    """

    def __init__(
        self,
        plant: Plant,
        rows: Sequence[int],
        setpoint: np.ndarray,
        guesses: Sequence[Point],
        limits: tuple[np.ndarray | float, np.ndarray | float] = (-np.inf, np.inf),
    ) -> None:
        self.rows, self.setpoint, self.guesses = list(rows), setpoint, guesses
        x, u = guesses[0]
        self.states, self.local = x.size, remembering(local_model(plant, x.size, u.size))
        # A fitted plant's curve only rises, so a root has no other branch beside it.
        self._has_one_branch = plant._delay_room is not None
        self.low, self.high = (end + np.zeros(u.size) for end in limits)
        # What the search has met so far.
        self.inputs, self.evaluations = HeldInputs(self.local, u, self.low, self.high), 0
        self.roots = RootFinder(self._equations, np.concatenate(guesses[0]))
        self.held: list[Point] = []  # regular and inside the limits, at any setpoint
        self.doubtful: list[Point] = []  # regular roots that may be out of the plant's reach
        self.connected: list[Point] = []  # those on a branch with a settled state
        self.degenerate: Point | None = None

    def find(self, effort: Effort = Effort.FULL, any_root: bool = False) -> Finding:
        """With `any_root`, a regular root that Newton's method finds from a guess is final.

        One at which the plant is idle is the last choice, unless it is the guess itself.
        """
        with np.errstate(all="ignore"):
            idle = None
            for guess in self.guesses:
                if (root := self._regular_root(guess)) is None:
                    continue
                if effort is Effort.NEWTON or (self._is_allowed(root.u) and _same(guess, root)):
                    return Finding(root)
                self.doubtful.append(root)
                if self._is_idle(root):
                    idle = idle or root
                elif any_root:
                    return Finding(root)
                elif self._is_plain_step(guess, root):
                    if self._has_room(root.u):
                        return Finding(root)
                    # Another branch may have room, such as a fed culture beside a starved one.
                    effort = Effort.BRIEF
            is_final = effort is Effort.NEWTON or (self._has_one_branch and self.doubtful)
            if not is_final and not self._is_linear:
                for root in self._reached_roots(effort):
                    if self._has_room(root.u) and not self._is_idle(root):
                        # The same root keeps the digits that Newton's method gave it.
                        return Finding(next((r for r in self.doubtful if _same(r, root)), root))
                    self.doubtful.append(root)
            roots = [root for root in self.doubtful if not self._is_out_of_reach(root)]
            roots = sorted(roots, key=self._is_idle) or ([idle] if idle and any_root else [])
            for fits in (self._has_room, self._is_allowed):
                if root := next((each for each in roots if fits(each.u)), None):
                    return Finding(root)
            rest = roots[0] if roots else None
            return Finding(rest, self._reason(rest), self.degenerate)

    def is_regular(self, point: Point, is_root: bool = False) -> bool:
        """Whether the linear model at `point` has the rank that the plant has elsewhere."""
        found = firm_rank(self._equations, np.concatenate(point), is_root)
        full = self.states + min(len(self.rows), point.u.size)
        return found == full or (found >= 0 and found >= self._usual_rank)

    def _equations(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.evaluations += 1
        return held_equations(self.local(*self._point(vector)), self.rows, self.setpoint)

    def _point(self, vector: np.ndarray) -> Point:
        return Point(vector[: self.states], vector[self.states :])

    def _is_allowed(self, u: np.ndarray) -> bool:
        slack = 1e-9 * np.abs(u)
        return bool(((self.low - slack <= u) & (u <= self.high + slack)).all())

    def _has_room(self, u: np.ndarray) -> bool:
        """Whether the loop can move each input both ways."""
        span = self.high - self.low
        margin = 1e-9 * np.where(np.isfinite(span), span, np.abs(self.guesses[-1].u))
        return bool(((self.low + margin < u) & (u < self.high - margin)).all())

    def _regular_root(self, start: Point) -> Point | None:
        vector = self.roots.near(np.concatenate(start))
        if vector is None:
            return None
        if self.is_regular(root := self._point(vector), is_root=True):
            return root
        guessed = np.abs([np.concatenate(guess) for guess in self.guesses]).max(axis=0)
        is_near = (np.abs(vector) < 1e6 * np.where(guessed > 0, guessed, 1 + guessed.max())).all()
        if self.degenerate is None and is_near and self._is_allowed(root.u):
            self.degenerate = root
        return None

    def _is_idle(self, root: Point) -> bool:
        """Whether the plant has stopped, as with its feed shut, so that any leftover is at rest."""
        own = rank(self.local(*root).A)
        if own == self.states:
            return False
        elsewhere = (self.local(*self._point(probe)).A for probe in self._probes)
        return any(is_finite(A) and rank(A) > own for A in elsewhere)

    def _is_plain_step(self, guess: Point, root: Point) -> bool:
        """From a degenerate guess, or across 0, Newton's method can land on any branch."""
        if ((guess.x >= 0) & (root.x < 0)).any():
            return self._is_linear
        return self.is_regular(guess)

    @cached_property
    def _probes(self) -> list[np.ndarray]:
        """Points in general position, with inputs from all over their range."""
        rng, x = np.random.default_rng(0), _off_zero(self.guesses[0].x)
        return [np.append(x * rng.uniform(0.9, 1.1, x.size), u) for u in self.inputs.samples()]

    @cached_property
    def _usual_rank(self) -> int:
        """Less than full where the plant conserves something, or an input has no effect."""
        probes = self._probes[:1] if self._is_linear else self._probes
        return max(firm_rank(self._equations, probe) for probe in probes)

    @cached_property
    def _is_linear(self) -> bool:
        origin = np.concatenate(self.guesses[0])
        first, slopes = self._equations(origin)
        for probe in self._probes:
            residual, jacobian = self._equations(probe)
            terms = np.abs(first) + np.abs(slopes) @ (np.abs(probe) + np.abs(origin))
            bend = np.abs(residual - first - slopes @ (probe - origin))
            if not (np.array_equal(jacobian, slopes) and (bend <= 1e-6 * terms).all()):
                return False
        return True

    def _reached_roots(self, effort: Effort) -> Iterator[Point]:
        """Regular roots, with those first that a loop would come to first."""
        for motion in self._motions(effort):
            if motion.rests and (root := self._along_the_branch(Point(motion.x[-1], motion.u))):
                self.connected.append(root)
                yield root
        if effort is Effort.BRIEF:
            return
        # An integrating or unstable plant does not settle, and a branch can be cut off.
        last = self.evaluations + _MOST_SPENT
        for motion in itertools.takewhile(lambda _: self.evaluations < last, self.inputs.motions):
            distance = np.nan_to_num(self._distances(motion.y[:, self.rows]), nan=np.inf)
            passing = Point(motion.x[distance.argmin()], motion.u)
            root = None if motion.rests else self._along_the_branch(passing, at_rest=False)
            root = root or self._regular_root(self._on_the_setpoint(passing))
            if root is not None and not self._is_out_of_reach(root):
                yield root

    def _motions(self, effort: Effort) -> Iterator[Motion]:
        for guess in self.guesses[::-1]:
            yield from self.inputs.under(guess.x, [guess.u])
        x = self.guesses[0].x
        if effort is Effort.BRIEF:
            yield from self.inputs.extremes(x)
            return
        yield from self.inputs.climb(x, lambda motion: motion.y[-1, self.rows] > self.setpoint)
        if (x == 0).any():  # and may stay so, like a culture that has washed out
            inside = _off_zero(self._on_the_setpoint(self.guesses[0]).x)
            yield from self.inputs.under(inside, [*filter(self._has_room, self.inputs.samples())])

    def _along_the_branch(self, start: Point, at_rest: bool = True) -> Point | None:
        """Move the setpoint from the measurement at `start` to where it is wanted."""
        if not self.is_regular(start):
            is_there = np.allclose(self._reading(start), self.setpoint, rtol=1e-9, atol=0)
            if at_rest and is_there and self.roots.accepts(np.concatenate(start)):
                self.degenerate = self.degenerate or start
            return None
        path = path_to_root(self._equations, np.concatenate(start))
        for vector, arrived in itertools.chain([(np.concatenate(start), False)], path):
            point = self._point(vector)
            if arrived:
                return self._regular_root(point)
            if self.roots.is_on_an_asymptote(vector) or not self.is_regular(point):
                break
            # The path is not exact, so a point that it puts just inside a limit may be on it.
            room = np.minimum(point.u - self.low, self.high - point.u)
            if at_rest and (room > 1e-3 * np.abs(point.u - start.u)).all():
                self.held.append(point)
        return None

    def _on_the_setpoint(self, point: Point) -> Point:
        """With the least change of state that gives the measurements, to first order."""
        here = self.local(*point)
        C, error = here.C[self.rows], self.setpoint - here.y[self.rows]
        if not is_finite(C, error):
            return Point(_off_zero(point.x), point.u)
        return Point(point.x + np.linalg.lstsq(C, error)[0], point.u)

    def _is_out_of_reach(self, root: Point) -> bool:
        """Whether the root solves the equations, but is no state of the plant as it was seen."""
        if not self.inputs.motions:
            return False
        A, allowed = self.local(*root).A, self._is_allowed(root.u)
        # With a feed shut, any leftover is at rest. That does not mean that the loop gets there.
        if self.held and allowed and not self._has_room(root.u) and rank(A) < self.states:
            return True
        paths = [motion.x for motion in self.inputs.motions]
        negative = [path.min(axis=0) < -1e-3 * np.abs(path).max(axis=0) for path in paths]
        unseen = np.append((root.x < 0) & ~np.any(negative, axis=0), (root.u < 0) & (self.low >= 0))
        # A negative amount is natural only where a stable branch leads on beyond the limits.
        on_a_branch = not self.held or any(_same(root, other) for other in self.connected)
        natural = on_a_branch and not allowed and np.linalg.eigvals(A).real.max() <= 0
        return bool(unseen.any() and not natural)

    def _reading(self, point: Point) -> np.ndarray:
        return self.local(*point).y[self.rows]

    def _distances(self, readings: np.ndarray) -> np.ndarray:
        errors = np.abs(readings - self.setpoint)
        return (errors / (np.median(errors, axis=0) + 1e-300)).sum(axis=1)

    def _reason(self, beyond: Point | None) -> str:
        if beyond is not None:
            needs = f"it needs u = {as_text(beyond.u, 4)}"
            held = self._linear_range(beyond) if self._is_linear else self._range_found()
            return "; ".join(filter(None, [needs, held]))
        if self._is_linear:
            if (ramping := self._ramping_states()).any():
                return f"with the measurements held there, {_growth(ramping)}"
            return "the inputs have no lasting effect of their own on the measurements"
        growing = [motion.unbounded for motion in self.inputs.motions if motion.unbounded.any()]
        # A plant with a totaliser rests at one reading alone, where nothing is counted.
        errors = np.array([self._reading(point) - self.setpoint for point in self.held])
        if growing and np.allclose(errors, errors[:1], rtol=1e-6, atol=0):
            counts = np.sum(growing, axis=0)
            return f"with the input held, {_growth(counts == counts.max())}, as in a batch process"
        if (unbounded := self.roots.unbounded[: self.states]).any() and not self.held:
            return f"the plant only approaches it as {_growth(unbounded)}"
        only = self.degenerate and (
            f"the plant rests there only at u = {as_text(self.degenerate.u, 4)}, where a slope is "
            "0 or infinite"
        )
        reasons = "; ".join(filter(None, [only, self._range_found()]))
        return reasons or "under no input that was tried does the plant settle and respond to it"

    def _ramping_states(self) -> np.ndarray:
        """Those of a linear plant that act on nothing and never stop, like a totaliser."""
        from scipy.linalg import null_space

        residual, jacobian = self._equations(np.concatenate(self.guesses[0]))
        rows, columns = equilibrate(jacobian[:, : self.states])
        unseen = null_space(jacobian[:, : self.states] * rows[:, None] * columns, 1e-12)
        unseen[np.abs(unseen) < 1e-12] = 0
        # Let the state move at a constant rate in those directions.
        ramps = np.pad(columns[:, None] * unseen, ((0, len(self.rows)), (0, 0)))
        slopes = np.hstack([jacobian, ramps])
        if not rank(jacobian) < rank(slopes) == rank(np.column_stack([slopes, residual])):
            return np.zeros(self.states, bool)
        # Of those states, the ones that no choice of the others can stop; or else all of them.
        moving = unseen.any(axis=1)
        for i in np.flatnonzero(moving):
            kept = np.vstack([slopes, np.append(np.zeros(jacobian.shape[1]), ramps[i])])
            if rank(kept) == rank(np.column_stack([kept, np.append(residual, 0)])):
                moving[i] = False
        return moving if moving.any() else unseen.any(axis=1)

    def _linear_range(self, root: Point) -> str:
        if len(self.rows) > 1 or root.u.size > 1 or rank(self.local(*root).A) < self.states:
            return ""
        input_slope = pseudo_inverse(self._equations(np.concatenate(root))[1])[-1, -1]
        ends = self.setpoint + (np.array([self.low, self.high]) - root.u) / input_slope
        return f"they hold {_span(ends)}"

    def _range_found(self) -> str:
        if not self.held:
            return ""
        limited = np.isfinite([self.low, self.high]).any()
        found = f"the steady states found{' within the limits' if limited else ''}"
        own = (each for each in self.inputs.motions if (each.x[0] == self.guesses[0].x).all())
        settled = [motion.y[-1, self.rows] for motion in own if motion.rests]
        readings = np.array([*map(self._reading, self.held), *settled])
        if len(self.rows) > 1:
            nearest = readings[self._distances(readings).argmin()]
            return f"of {found}, the nearest is at {as_text(nearest, 4)}"
        sides = [readings[readings < self.setpoint], readings[readings >= self.setpoint]]
        return f"{found} lie {' and '.join(_span(side) for side in sides if side.size)}"


def _span(values: np.ndarray) -> str:
    size = np.abs(values[np.isfinite(values)]).max(initial=0.0)
    shown = np.where(np.abs(values) < 1e-4 * size, 0.0, values)
    return f"from {shown.min():.4g} to {shown.max():.4g}"


def as_text(value: np.ndarray, digits: int = 6) -> str:
    numbers = ", ".join(f"{number:.{digits}g}" for number in np.ravel(value))
    return numbers if np.size(value) == 1 else f"({numbers})"


def _growth(states: np.ndarray) -> str:
    names = [f"x[{i}]" for i in np.flatnonzero(states)]
    return f"{' and '.join(names)} {'grows' if len(names) == 1 else 'grow'} without bound"


def _same(one: Point, other: Point) -> bool:
    return all(np.allclose(a, b, rtol=1e-6, atol=0) for a, b in zip(one, other, strict=True))


def _off_zero(x: np.ndarray) -> np.ndarray:
    return np.where(x == 0, 1e-3 * np.abs(x[x != 0]).min(initial=1.0), x)
