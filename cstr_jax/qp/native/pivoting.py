"""The dual active-set method, from whatever iterate the workspace holds."""

from math import inf, sqrt
from typing import cast

from cstr_jax.compiler.routine_types import WIDTH, Floats, Vector
from cstr_jax.qp.active_set import NEGLIGIBLE
from cstr_jax.qp.native.arithmetic import add_multiple, add_rows, copy, dot, fill, in_vectors
from cstr_jax.qp.native.workspace import Workspace, row_values
from cstr_jax.qp.working_set import DEPENDENT

_CANCELLED = 0.1  # of a squared length; what is left is partly rounding, so a second pass follows


def to_origin(s: Workspace) -> None:
    fill(s.w, 0.0, s.nv)
    fill(s.multiplier, 0.0, s.mv)
    fill(s.low, 0.0, s.mv)
    fill(s.high, 0.0, s.mv)
    s.size = 0


def optimise(s: Workspace) -> None:
    """Until no row is violated, no pivot can help, or the pivots are spent."""
    _refine(s)
    while _release_one(s):
        continue
    s.pivots = 0
    while s.pivots < s.sizes.max_pivots:
        row = _most_violated(s)
        if row < 0:
            break
        _satisfy(s, row, s.values[row])
    if s.pivots:
        _refine(s)
    for slot in range(s.size):
        row = s.slots[slot]
        s.multiplier[row] = min(max(s.multiplier[row], s.low[row]), s.high[row])


def occupy(s: Workspace, slot: int, row: int) -> None:
    """Only a soft row's unbounded segments yield."""
    s.slots[slot] = row
    s.metric[s.nv * WIDTH + slot] = s.compliance[row] if s.high[row] - s.low[row] == inf else 0.0


def project_out(s: Workspace, vector: Floats, vectors: int) -> float:
    """Leave the part of `vector` that is orthogonal to the basis, and give its squared length."""
    length = _weigh(s, vector, vectors)
    for _ in range(2):
        for j in range(s.size):
            s.shares[j] = -dot(s.basis + j * s.stride, s.weighted, vectors)
        add_rows(vector, vector, s.shares, s.size, s.basis, s.stride, vectors)
        before, length = length, _weigh(s, vector, vectors)
        if length >= _CANCELLED * before:
            break
    return length


def _weigh(s: Workspace, vector: Floats, vectors: int) -> float:
    for j in range(vectors):
        s.weighted.wide[j] = vector.wide[j] * s.metric.wide[j]
    return dot(vector, s.weighted, vectors)


def _advance(s: Workspace, step: float, slots: int) -> None:
    add_multiple(s.w, -step, s.vector, s.nv)
    for slot in range(slots):
        s.multiplier[s.slots[slot]] += step * s.vector[s.nv * WIDTH + slot]


def _refine(s: Workspace) -> None:
    """One Newton step on the working rows' equations, which are linear."""
    wide, kv = s.nv * WIDTH, in_vectors(s.size)
    fill(s.values, 0.0, kv)
    for slot in range(s.size):
        row = s.slots[slot]
        at_upper = s.high[row] > 0
        slack = s.metric[wide + slot] * (s.multiplier[row] - (s.low if at_upper else s.high)[row])
        value = s.offset[row] + dot(s.G + row * wide, s.w, s.nv)
        s.values[slot] = value - (s.upper if at_upper else s.lower)[row] - slack
    for j in range(s.size):
        s.shares[j] = dot(s.basis + (j * s.stride + wide), s.values, kv)
    add_rows(s.vector, s.zeros, s.shares, s.size, s.basis, s.stride, s.nv + kv)
    _advance(s, 1.0, s.size)


def _release_one(s: Workspace) -> bool:
    """Rest the multiplier that is furthest outside its segment, while the other rows hold."""
    worst, excess, furthest = -1, 0.0, 0.0
    for slot in range(s.size):
        row = s.slots[slot]
        over = s.multiplier[row] - min(max(s.multiplier[row], s.low[row]), s.high[row])
        if abs(over) * s.lengths[row] > furthest:
            worst, excess, furthest = slot, over, abs(over) * s.lengths[row]
    if worst < 0:
        return False
    _gather(s, worst)
    _advance(s, -excess / s.vector[s.nv * WIDTH + worst], s.size)
    _rest(s, s.slots[worst], excess > 0)
    _vacate(s, worst)
    return True


def _rest(s: Workspace, row: int, upward: bool) -> None:
    end = s.high[row] if upward else s.low[row]
    s.multiplier[row], s.low[row], s.high[row] = end, end, end


def _gather(s: Workspace, slot: int) -> None:
    """Rotate all use of a slot into `vector`, which leaves the basis."""
    column, vectors, gathered = s.nv * WIDTH + slot, s.nv + in_vectors(s.size), s.vector
    copy(gathered, s.basis, vectors)
    for i in range(s.size - 1):
        kept, following = s.basis + i * s.stride, s.basis + (i + 1) * s.stride
        a, b = gathered[column], following[column]
        length = sqrt(a * a + b * b)
        cos, sin = a / length if length > 0 else 1.0, b / length if length > 0 else 0.0
        for j in range(vectors):
            kept.wide[j] = following.wide[j] * cos - gathered.wide[j] * sin
            gathered.wide[j] = gathered.wide[j] * cos + following.wide[j] * sin


def _vacate(s: Workspace, slot: int) -> None:
    """After `_gather`. The last slot's row moves in."""
    s.size -= 1
    for i in range(s.size):
        r = s.basis + (i * s.stride + s.nv * WIDTH)
        r[slot] = r[s.size]
        r[s.size] = 0.0
    occupy(s, slot, s.slots[s.size])


def _most_violated(s: Workspace) -> int:
    """The resting row that is furthest from what its multiplier says, or -1.

    `values` then has each row's excess.
    """
    row_values(s, s.w, s.sizes.variables)
    top = cast(Vector, 0.0)
    for j in range(s.mv):
        value, multiplier = s.values.wide[j], s.multiplier.wide[j]
        rise = (value - ceiling(s, j, multiplier)).at_least(0.0)
        fall = (floor(s, j, multiplier) - value).at_least(0.0)
        size = abs(s.offset.wide[j]) + abs(value) + s.limit_size.wide[j]
        counts = (s.low.wide[j] >= s.high.wide[j]) & (rise + fall > size * NEGLIGIBLE)
        s.values.wide[j] = counts.where(rise - fall, 0.0)
        s.terms.wide[j] = abs(s.values.wide[j]) / s.lengths.wide[j]
        top = top.at_least(s.terms.wide[j])
    furthest = top.max()
    for row in range(s.rows if furthest > 0 else 0):
        if s.terms[row] == furthest:
            return row
    return -1


def ceiling(s: Workspace, j: int, multiplier: Vector) -> Vector:
    """The most that rows may be. With no quadratic penalty, a multiplier at its cap allows any."""
    slack = (abs(multiplier) - s.linear.wide[j]).at_least(0.0) * s.compliance.wide[j]
    held = (multiplier >= 0.0).where(s.upper.wide[j] + slack, s.lower.wide[j] - slack)
    return ((s.compliance.wide[j] <= 0.0) & (multiplier >= s.linear.wide[j])).where(inf, held)


def floor(s: Workspace, j: int, multiplier: Vector) -> Vector:
    slack = (abs(multiplier) - s.linear.wide[j]).at_least(0.0) * s.compliance.wide[j]
    held = (multiplier > 0.0).where(s.upper.wide[j] + slack, s.lower.wide[j] - slack)
    capped = (s.compliance.wide[j] <= 0.0) & (multiplier + s.linear.wide[j] <= 0.0)
    return capped.where(-inf, held)


def _satisfy(s: Workspace, row: int, excess: float) -> None:
    """Move the row's multiplier until the row holds, or that multiplier meets a cut point."""
    sign, left = 1.0 if excess > 0 else -1.0, abs(excess)
    start, linear = sign * s.multiplier[row], s.linear[row]
    end = sign * (0.0 if start < 0 else linear if start < linear else inf)
    s.low[row], s.high[row] = min(s.multiplier[row], end), max(s.multiplier[row], end)
    while s.pivots < s.sizes.max_pivots:
        s.pivots += 1
        curvature, rates = _direction(s, row), s.vector + s.nv * WIDTH
        independent = sqrt(curvature) > DEPENDENT * s.lengths[row]
        step, blocker = left / curvature if independent else inf, -1
        for slot in range(s.size + 1):
            other, rate = s.slots[slot], sign * rates[slot]
            edge = s.high[other] if rate > 0 else s.low[other]
            room = max((edge - s.multiplier[other]) * (1.0 if rate > 0 else -1.0), 0.0)
            if room < step * abs(rate):
                step, blocker = room / abs(rate), slot
        if not step < inf:  # the hard rows contradict each other
            s.pivots = s.sizes.max_pivots
            return
        _advance(s, sign * step, s.size + 1)
        if blocker < 0:
            _append(s, curvature)
            return
        _rest(s, s.slots[blocker], sign * rates[blocker] > 0)
        if blocker == s.size:
            return
        _gather(s, blocker)
        _vacate(s, blocker)
        left = max(left - step * curvature, 1e-300)


def _direction(s: Workspace, row: int) -> float:
    """How `(-w, multipliers)` move to raise one multiplier while the working rows hold."""
    vectors = s.nv + in_vectors(s.size + 1)
    occupy(s, s.size, row)
    for i in range(0 if s.size % WIDTH else s.size):  # the slot starts another vector
        (s.basis + i * s.stride).wide[vectors - 1] = 0.0
    fill(s.vector, 0.0, vectors)
    copy(s.vector, s.G + row * s.nv * WIDTH, s.nv)
    s.vector[s.nv * WIDTH + s.size] = 1.0
    return project_out(s, s.vector, vectors)


def _append(s: Workspace, squared_length: float) -> None:
    new, factor = s.basis + s.size * s.stride, 1.0 / sqrt(squared_length)
    s.size += 1
    for j in range(s.nv + in_vectors(s.size)):
        new.wide[j] = s.vector.wide[j] * factor
