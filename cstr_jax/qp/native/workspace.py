"""The solver's memory, and the QP laid out in it in float64."""

from math import inf, sqrt
from typing import Protocol, cast

from cstr_jax.compiler.routine_types import WIDTH, Floats, Integers, Strided, Struct, read
from cstr_jax.qp.native.arithmetic import dot, fill, in_vectors

BUCKETS = 1024
QP_PARTS = 6  # G, F, lower, upper, linear and quadratic
HEADER_WORDS = 64  # at least the fields of any record here
_TABLE_WORDS = 2**19


class Sizes(Struct, Protocol):
    variables: int
    rows: int
    parameters: int  # the columns of F
    theta: int  # any entries beyond the parameters are a plan
    leading: int
    max_pivots: int
    first_watched: int
    watched: int
    adjoints: int  # `leading` for a derivative, and otherwise 0
    has_remainder: int
    words: int


class Workspace(Struct, Protocol):
    is_ready: int
    sizes: Sizes
    nv: int  # the variables and the rows, in vectors
    mv: int
    stride: int  # of the basis
    free: int  # the first word that is not taken
    # The QP. `columns` has those of F, and `of_w` those of G, which follow them.
    G: Floats
    columns: Floats
    of_w: Floats
    lower: Floats
    upper: Floats
    linear: Floats
    compliance: Floats
    lengths: Floats
    limit_size: Floats
    # One lane's problem, and an answer: w, then the multipliers of an entry's rows.
    theta: Floats
    offset: Floats
    answer: Floats
    # The iterate. Each working row has a slot, and a vector of the basis is z, then r by slot.
    w: Floats
    multiplier: Floats
    low: Floats
    high: Floats
    size: int
    slots: Integers
    basis: Floats
    metric: Floats
    pivots: int
    # The table. Its entries are known by their first word, and 0 is none.
    heads: Integers
    first_entry: int
    latest: int
    # Scratch.
    zeros: Floats
    values: Floats
    terms: Floats
    vector: Floats
    weighted: Floats
    shares: Floats


def words_needed(variables: int, rows: int, parameters: int, adjoints: int) -> int:
    """For `prepare`, and a table that has room for at least two of the largest entry."""
    stride = variables + rows + 3 * WIDTH
    fixed = (2 * rows + 2 * (parameters + variables) + 32) * stride + BUCKETS + HEADER_WORDS
    return fixed + max(_TABLE_WORDS, 2 * ((3 * rows + adjoints + 12) * stride + HEADER_WORDS))


def take(s: Workspace, words: int) -> Floats:
    start = cast(Floats, s) + s.free
    s.free += in_vectors(words) * WIDTH
    return start


def prepare(s: Workspace, sizes: Sizes, qp: Strided, lane: int) -> None:
    """Take in the QP of one lane, with an empty table."""
    n, m, p = sizes.variables, sizes.rows, sizes.parameters
    s.sizes, s.nv, s.mv, s.free = sizes, in_vectors(n), in_vectors(m), HEADER_WORDS
    wide, tall = s.nv * WIDTH, s.mv * WIDTH
    s.stride = wide + tall + WIDTH
    s.G, s.columns, s.of_w = take(s, m * wide), take(s, p * tall), take(s, n * tall)
    s.lower, s.upper, s.linear = take(s, tall), take(s, tall), take(s, tall)
    s.compliance, s.lengths, s.limit_size = take(s, tall), take(s, tall), take(s, tall)
    s.theta, s.offset = take(s, sizes.theta), take(s, tall)
    s.w, s.multiplier, s.low, s.high = take(s, wide), take(s, tall), take(s, tall), take(s, tall)
    s.slots, s.heads = cast(Integers, take(s, m + 1)), cast(Integers, take(s, BUCKETS))
    s.metric, s.zeros, s.values = take(s, s.stride), take(s, s.stride), take(s, s.stride)
    s.terms, s.vector, s.weighted = take(s, s.stride), take(s, s.stride), take(s, s.stride)
    s.shares, s.answer = take(s, s.stride), take(s, s.stride)
    fill(s.G, 0.0, (s.free - HEADER_WORDS) // WIDTH)
    s.basis = take(s, (m + 1) * s.stride)
    s.is_ready, s.first_entry, s.latest = 1, s.free, 0
    fill(s.metric, 1.0, s.nv)
    for i in range(m):
        row = s.G + i * wide
        for j in range(n):
            row[j] = _joined(sizes, qp, i * n + j, lane)
            s.of_w[j * tall + i] = row[j]
        for j in range(p):
            s.columns[j * tall + i] = _joined(sizes, qp + 1, i * p + j, lane)
        lower, upper = _joined(sizes, qp + 2, i, lane), _joined(sizes, qp + 3, i, lane)
        s.lower[i], s.upper[i], s.linear[i] = lower, upper, _joined(sizes, qp + 4, i, lane)
        quadratic = _joined(sizes, qp + 5, i, lane)
        s.compliance[i] = 0.5 / quadratic if quadratic > 0 else 0.0
        s.lengths[i] = sqrt(dot(row, row, s.nv)) + 1e-100
        s.limit_size[i] = _finite_size(lower) + _finite_size(upper)
    for i in range(m, tall):
        s.lower[i], s.upper[i], s.linear[i], s.lengths[i] = -inf, inf, inf, 1.0


def _joined(sizes: Sizes, part: Strided, index: int, lane: int) -> float:
    if sizes.has_remainder:
        return read(part, index, lane) + read(part + QP_PARTS, index, lane)
    return read(part, index, lane)


def _finite_size(limit: float) -> float:
    return abs(limit) if abs(limit) < inf else 0.0
