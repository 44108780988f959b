"""The routine that a kernel calls, for all of its lanes."""

from math import inf

from cstr_jax.compiler.routine_call import entry_point
from cstr_jax.compiler.routine_types import WIDTH, Strided, read, write
from cstr_jax.qp.native.arithmetic import add_rows
from cstr_jax.qp.native.entry import entry_at
from cstr_jax.qp.native.table import solve_lane
from cstr_jax.qp.native.workspace import QP_PARTS, Sizes, Workspace, prepare

_MIXER = 0x5851F42D4C957F2D  # odd, so that a product loses nothing


@entry_point
def solve_lanes(s: Workspace, lanes: int, sizes: Sizes, arrays: Strided) -> None:
    """`arrays` are the QP's parts, any remainders, theta and `needed`, and then the results.

    The first result is the flag, the leading variables and the sides. For a derivative, the
    second is w, the multipliers and the adjoints.
    """
    parts, lasts, differs = QP_PARTS * (1 + sizes.has_remainder), True, False
    for i in range(parts):
        lasts, differs = lasts and (arrays + i).lasts != 0, differs or (arrays + i).lane_step != 0
    theta, needed, answers = arrays + parts, arrays + parts + 1, arrays + parts + 2
    _clear(answers, 1 + sizes.leading + sizes.watched, lanes)
    if sizes.adjoints:
        _clear(answers + 1, (1 + sizes.adjoints) * (sizes.variables + sizes.rows), lanes)
    if not lasts:
        s.is_ready = 0
    for lane in range(lanes):
        pattern = 0
        if read(needed, 0, lane) != 0:
            if differs or not s.is_ready:
                prepare(s, sizes, arrays, lane)
            for i in range(sizes.theta):
                s.theta[i] = read(theta, i, lane)
            pattern = _violations(s)
        if pattern == 0:  # feasibility is the whole certificate of w = 0
            write(answers, 0, lane, 1.0)
            for i in range(sizes.adjoints):
                write(answers + 1, (1 + i) * (sizes.variables + sizes.rows) + i, lane, 1.0)
        elif pattern != 2:
            if not solve_lane(s, pattern):
                continue
            _write_answer(s, answers, lane)
            if sizes.adjoints:
                _write_sensitivity(s, answers + 1, lane)


def _clear(result: Strided, size: int, lanes: int) -> None:
    """A result's lanes lie side by side, so its bytes are one stretch."""
    whole = size * lanes // (2 * WIDTH if result.is_single else WIDTH)
    for j in range(whole):
        result.data.wide[j] = 0.0
    for i in range(whole * (2 * WIDTH if result.is_single else WIDTH), size * lanes):
        write(result, i // lanes, i % lanes, 0.0)


def _violations(s: Workspace) -> int:
    """Set the offsets, and give an odd hash of those outside their limits.

    It is 0 if there are none, and 2 if an offset is not finite.
    """
    add_rows(s.offset, s.zeros, s.theta, s.sizes.theta, s.columns, s.mv * WIDTH, s.mv)
    pattern, inside, finite = 0, True, True
    for j in range(s.mv):
        offset = s.offset.wide[j]
        under, over = offset <= s.upper.wide[j], offset >= s.lower.wide[j]
        pattern = (pattern + under.bits() * 256 + over.bits()) * _MIXER
        inside, finite = inside and (under & over).all(), finite and (abs(offset) < inf).all()
    return 2 if not finite else 0 if inside else pattern | 1


def _write_answer(s: Workspace, result: Strided, lane: int) -> None:
    write(result, 0, lane, 1.0)
    for i in range(s.sizes.leading):
        write(result, 1 + i, lane, s.answer[i])
    entry = entry_at(s, s.latest)
    for slot in range(entry.members if s.sizes.watched else 0):
        i, multiplier = entry.rows[slot] - s.sizes.first_watched, s.answer[s.nv * WIDTH + slot]
        if i >= 0 and i < s.sizes.watched and multiplier != 0:
            write(result, 1 + s.sizes.leading + i, lane, 1.0 if multiplier > 0 else -1.0)


def _write_sensitivity(s: Workspace, result: Strided, lane: int) -> None:
    entry, variables = entry_at(s, s.latest), s.sizes.variables
    for i in range(entry.reach):
        write(result, i, lane, s.answer[i])
    for slot in range(entry.members):
        write(result, variables + entry.rows[slot], lane, s.answer[s.nv * WIDTH + slot])
    for k in range(s.sizes.adjoints):
        adjoint = entry.adjoints + k * entry.width * WIDTH
        first = (1 + k) * (variables + s.sizes.rows)
        for i in range(max(entry.reach, k + 1)):
            write(result, first + i, lane, adjoint[i])
        for slot in range(entry.size):
            write(result, first + variables + entry.rows[slot], lane, adjoint[s.nv * WIDTH + slot])
