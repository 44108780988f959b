"""The routine that a kernel calls, for all of its lanes."""

from math import inf
from typing import cast

from cstr_jax.compiler.routine_call import entry_point
from cstr_jax.compiler.routine_types import (
    WIDTH,
    Floats,
    Integers,
    Singles,
    Strided,
    Vector,
    read,
    write,
)
from cstr_jax.qp.native.arithmetic import add_multiple, fill, in_vectors
from cstr_jax.qp.native.entry import entry_at
from cstr_jax.qp.native.set_table import MIXER, solve_lane
from cstr_jax.qp.native.workspace import LANES, QP_PARTS, Sizes, Workspace, prepare

_BELOW = 1.6180339887  # sets a row below its limit apart from one above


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
    first = 0
    while first < lanes:
        count = 1 if differs else min(LANES, lanes - first)
        if differs and read(needed, 0, first) == 0:  # which spares it taking in its QP
            s.sizes = sizes
            _write_origin(s, answers, first)
            first += 1
            continue
        if differs or not s.is_ready:
            prepare(s, sizes, arrays, first)
        _find_offsets(s, theta, first, count)
        for lane in range(first, first + count):
            pattern = s.patterns[lane - first]
            if pattern == 0 or read(needed, 0, lane) == 0:
                _write_origin(s, answers, lane)
            elif pattern < inf:
                _solve_one(s, answers, lane, lane - first)
        first += count


def _clear(result: Strided, size: int, lanes: int) -> None:
    """A result's lanes lie side by side, so its bytes are one stretch."""
    whole = size * lanes // (2 * WIDTH if result.is_single else WIDTH)
    for j in range(whole):
        result.data.wide[j] = 0.0
    for i in range(whole * (2 * WIDTH if result.is_single else WIDTH), size * lanes):
        write(result, i // lanes, i % lanes, 0.0)


def _find_offsets(s: Workspace, theta: Strided, first: int, count: int) -> None:
    """Each lane's pattern sums the codes of the rows that `w = 0` violates.

    It is NaN if an offset is not finite.
    """
    vectors, size = in_vectors(count), s.sizes.theta
    fill(s.patterns, 0.0, vectors)
    for i in range(size):
        _read_lanes(s.thetas + i * LANES, theta, i, first, count)
        add_multiple(s.patterns, 0.0, s.thetas + i * LANES, vectors)
    for pair in range((vectors + 1) // 2):
        for four in range((s.rows + 3) // 4):
            _multiply_tile(s, 4 * four, 2 * WIDTH * pair)


def _multiply_tile(s: Workspace, row: int, lane: int) -> None:
    """Four rows for two vectors of lanes, which takes fewer loads than products."""
    size, zero = s.sizes.theta, cast(Vector, 0.0)
    F, thetas = s.F + row * size, s.thetas + lane
    a0, a1, b0, b1, c0, c1, d0, d1 = zero, zero, zero, zero, zero, zero, zero, zero
    for i in range(size):
        x0, x1, thetas = thetas.wide[0], thetas.wide[1], thetas + LANES
        a0, a1 = a0 + x0 * F[i], a1 + x1 * F[i]
        b0, b1 = b0 + x0 * F[size + i], b1 + x1 * F[size + i]
        c0, c1 = c0 + x0 * F[2 * size + i], c1 + x1 * F[2 * size + i]
        d0, d1 = d0 + x0 * F[3 * size + i], d1 + x1 * F[3 * size + i]
    patterns, later = s.patterns + lane, lane + WIDTH
    left = _code(s, row, lane, a0) + _code(s, row + 1, lane, b0)
    right = _code(s, row, later, a1) + _code(s, row + 1, later, b1)
    patterns.wide[0] += left + _code(s, row + 2, lane, c0) + _code(s, row + 3, lane, d0)
    patterns.wide[1] += right + _code(s, row + 2, later, c1) + _code(s, row + 3, later, d1)


def _code(s: Workspace, row: int, lane: int, offset: Vector) -> Vector:
    """Keep a row's offsets, and give its part of the patterns."""
    (s.offsets + (row * LANES + lane)).wide[0], code = offset, s.codes[row]
    above = (offset <= s.upper[row]).where(0.0, code)
    return (offset >= s.lower[row]).where(above, code * _BELOW) + offset * 0.0


def _read_lanes(out: Floats, array: Strided, index: int, first: int, count: int) -> None:
    whole, start = count // WIDTH * array.lane_step, index * array.step + first
    for j in range(whole):
        if array.is_single:
            out.wide[j] = cast(Singles, array.data).widened(start + j * WIDTH)
        else:
            out.wide[j] = (array.data + start).wide[j]
    for lane in range(whole * WIDTH, count):
        out[lane] = read(array, index, first + lane)


def _solve_one(s: Workspace, answers: Strided, lane: int, place: int) -> None:
    theta, offset, thetas, offsets = s.theta, s.offset, s.thetas + place, s.offsets + place
    for i in range(s.sizes.theta):
        theta[i] = thetas[i * LANES]
    for row in range(s.rows):
        offset[row] = offsets[row * LANES]
    if solve_lane(s, cast(Integers, s.patterns)[place] * MIXER):
        _write_answer(s, answers, lane)
        if s.sizes.adjoints:
            _write_sensitivity(s, answers + 1, lane)


def _write_origin(s: Workspace, answers: Strided, lane: int) -> None:
    """Feasibility is the whole certificate of `w = 0`."""
    write(answers, 0, lane, 1.0)
    for i in range(s.sizes.adjoints):
        write(answers + 1, (1 + i) * (s.sizes.variables + s.sizes.rows) + i, lane, 1.0)


def _write_answer(s: Workspace, result: Strided, lane: int) -> None:
    write(result, 0, lane, 1.0)
    for i in range(s.sizes.leading):
        write(result, 1 + i, lane, s.answer[i])
    entry = entry_at(s, s.latest)
    for slot in range(entry.members if s.sizes.watched else 0):
        i, multiplier = (
            s.numbers[entry.rows[slot]] - s.sizes.first_watched,
            s.answer[s.nv * WIDTH + slot],
        )
        if i >= 0 and i < s.sizes.watched and multiplier != 0:
            write(result, 1 + s.sizes.leading + i, lane, 1.0 if multiplier > 0 else -1.0)


def _write_sensitivity(s: Workspace, result: Strided, lane: int) -> None:
    entry, variables = entry_at(s, s.latest), s.sizes.variables
    for i in range(entry.reach):
        write(result, i, lane, s.answer[i])
    for slot in range(entry.members):
        write(result, variables + s.numbers[entry.rows[slot]], lane, s.answer[s.nv * WIDTH + slot])
    for k in range(s.sizes.adjoints):
        adjoint = entry.adjoints + k * entry.width * WIDTH
        first = (1 + k) * (variables + s.sizes.rows)
        for i in range(max(entry.reach, k + 1)):
            write(result, first + i, lane, adjoint[i])
        for slot in range(entry.size):
            write(
                result,
                first + variables + s.numbers[entry.rows[slot]],
                lane,
                adjoint[s.nv * WIDTH + slot],
            )
