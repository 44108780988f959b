"""One working set in the table, and the KKT check of an answer on that set."""

from math import inf
from typing import Protocol, cast

from cstr_jax.compiler.routine_types import WIDTH, Floats, Integers, Struct, Vector
from cstr_jax.qp.certificate import TOLERANCE
from cstr_jax.qp.native.arithmetic import add_rows, dot, largest
from cstr_jax.qp.native.workspace import Workspace, row_values

ENTRY_WORDS = 24  # at least its fields
# A neighbouring set can pass the usual check, where the active-set method would pivot once more.
_TABLE_TOLERANCE = 1e-12
_STIFFEST = 1e9  # beyond this, each QP starts from the origin


class Entry(Struct, Protocol):
    """Its `members` are the working rows, then those that rest on a cut point other than 0.

    A row of `optimum`, `response`, `basis` or `adjoints` has the variables, then the members.
    """

    size: int  # the working rows
    members: int
    width: int  # of such a row, in vectors
    reach: int  # later variables are 0
    responds: int
    any_yields: int
    strength: float  # of its multipliers, in the units of w
    witness: int  # the row that refused it last
    rows: Integers
    low: Floats  # their multipliers' segments
    high: Floats
    lengths: Floats
    yields: Floats  # their slack for a unit of multiplier
    G: Floats
    floor: Floats  # what every row must keep to, while the multipliers are in their segments
    ceiling: Floats
    optimum: Floats
    origin: Floats  # of `optimum`: theta, or the working rows' offsets if they are fewer
    response: Floats  # to each of those
    basis: Floats
    adjoints: Floats


def entry_at(s: Workspace, word: int) -> Entry:
    return cast(Entry, cast(Floats, s) + word)


def is_too_stiff(strength: float, largest_w: float) -> bool:
    """Whether the rounding of such multipliers shows in w, and so its path would matter."""
    return strength > _STIFFEST * largest_w + 1e-50  # a row that w cannot move has no strength


def violates_witness(s: Workspace, entry: Entry) -> bool:
    """A set often fails at the same row as last time, and one row is quick to try."""
    row = entry.witness
    value = s.offset[row] + dot(s.G + row * s.nv * WIDTH, s.answer, s.nv)
    floor, ceiling = entry.floor[row], entry.ceiling[row]
    return floor < ceiling and (value < floor or value > ceiling)


def is_optimal(s: Workspace, entry: Entry, was_solved: bool) -> bool:
    """The check of `certificate`, for an `answer` whose multipliers are in their segments.

    The rows and the gradient are worked out afresh from the QP. The table gets less tolerance.
    """
    w, values, wide, tall = s.answer, s.values, s.nv * WIDTH, s.mv * WIDTH
    row_values(s, w, entry.reach)
    add_rows(s.vector, w, w + wide, entry.members, entry.G, wide, s.nv)
    for slot in range(entry.size if entry.any_yields else 0):
        change = w[wide + slot] - entry.optimum[wide + slot]
        values[entry.rows[slot]] -= entry.yields[slot] * change
    top, tolerance = largest(w, s.nv), TOLERANCE if was_solved else _TABLE_TOLERANCE
    for j in range(s.mv):
        value, offset = values.wide[j], s.offset.wide[j]
        terms = abs(value - offset)  # less than the sum below, and quicker
        if was_solved:
            terms = cast(Vector, 0.0)
            for i in range(entry.reach):
                terms += abs((s.columns + i * tall).wide[j] * w[i])
        size = abs(offset) + s.limit_size.wide[j] + terms + s.lengths.wide[j] * (1e-4 * top)
        allowed = (size + 1e-150) * tolerance
        holds = (value - entry.ceiling.wide[j] <= allowed) & (
            entry.floor.wide[j] - value <= allowed
        )
        if not holds.all():
            entry.witness, bits = j * WIDTH, holds.bits()
            while bits % 2:
                entry.witness, bits = entry.witness + 1, bits // 2
            entry.witness = min(entry.witness, s.rows - 1)  # a NaN fails in the padding too
            return False
    strength = cast(Vector, 0.0)
    for j in range(entry.width - s.nv):
        strength += abs(w.wide[s.nv + j]) * entry.lengths.wide[j]
    # Large multipliers cancel in the gradient, so they earn only their rounding error.
    most = tolerance * (top + 1e-3 * strength.sum())
    if was_solved:
        entry.strength = strength.sum()
    elif is_too_stiff(entry.strength, top):
        return False
    for j in range(s.nv):
        if not (abs(s.vector.wide[j]) <= most).all():
            return False
    return most < inf
