"""The solver's memory, and the QP laid out in it in float64."""

from math import inf, sqrt
from typing import Protocol, cast

from cstr_jax.compiler.routine_types import WIDTH, Floats, Integers, Strided, Struct, read
from cstr_jax.qp.native.arithmetic import add_rows, dot, fill, in_vectors

BUCKETS = 4096
LANES = 64  # at a time
QP_PARTS = 6  # G, F, lower, upper, linear and quadratic
HEADER_WORDS = 64  # at least the fields of any record here
_BLOCK = 5  # vectors, as many as `add_rows` sums at once
_TABLE_WORDS = 2**20


class Sizes(Struct, Protocol):
    variables: int
    rows: int
    parameters: int  # the columns of F
    theta: int  # any entries beyond the parameters are a plan
    leading: int
    max_pivots: int
    from_origin: int
    first_watched: int
    watched: int
    adjoints: int  # `leading` for a derivative, and otherwise 0
    has_remainder: int
    largest_entry: int
    words: int


class Workspace(Struct, Protocol):
    is_ready: int
    sizes: Sizes
    nv: int  # the variables and the rows, in vectors
    mv: int
    stride: int  # of the basis
    free: int  # the first word that is not taken
    # The QP: only its rows that have a limit, in the order of their last variable.
    rows: int
    numbers: Integers  # as the caller counts them
    reaches: Integers  # a row's later variables have no effect on it
    G: Floats
    columns: Floats  # those of G
    F: Floats  # for all of theta
    codes: Floats  # arbitrary numbers, whose sums tell sets of rows apart
    lower: Floats
    upper: Floats
    linear: Floats
    compliance: Floats
    lengths: Floats
    limit_size: Floats
    # Some lanes side by side.
    thetas: Floats
    offsets: Floats
    patterns: Floats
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


def words_needed(variables: int, rows: int, parameters: int, adjoints: int) -> tuple[int, int]:
    """For the largest entry with its links, and for `prepare` and the table."""
    stride = variables + rows + 3 * WIDTH
    fixed = (3 * rows + 2 * (parameters + variables) + 40) * stride + BUCKETS + HEADER_WORDS
    fixed += (rows + parameters + variables + 2 * WIDTH) * LANES
    entry = (3 * rows + adjoints + 12) * stride + HEADER_WORDS
    return entry, fixed + max(_TABLE_WORDS, 2 * entry)


def take(s: Workspace, words: int) -> Floats:
    start = cast(Floats, s) + s.free
    s.free += in_vectors(words) * WIDTH
    return start


def prepare(s: Workspace, sizes: Sizes, qp: Strided, lane: int) -> None:
    """Take in the QP of one lane, with an empty table."""
    n, p = sizes.variables, sizes.parameters
    s.sizes, s.free = sizes, HEADER_WORDS
    _choose_rows(s, qp, lane)
    _lay_out(s)
    wide, tall = s.nv * WIDTH, s.mv * WIDTH
    for i in range(s.rows):
        row, number = s.G + i * wide, s.numbers[i]
        for j in range(s.reaches[i]):
            row[j] = _joined(sizes, qp, number * n + j, lane)
            s.columns[j * tall + i] = row[j]
        for j in range(sizes.theta):
            entry = _joined(sizes, qp + 1, number * p + j, lane) if j < p else row[j - p]
            s.F[i * sizes.theta + j] = entry
        lower, upper = _joined(sizes, qp + 2, number, lane), _joined(sizes, qp + 3, number, lane)
        s.lower[i], s.upper[i], s.linear[i] = lower, upper, _joined(sizes, qp + 4, number, lane)
        quadratic = _joined(sizes, qp + 5, number, lane)
        s.compliance[i] = 0.5 / quadratic if quadratic > 0 else 0.0
        s.lengths[i] = sqrt(dot(row, row, s.nv)) + 1e-100
        s.limit_size[i] = _finite_size(lower) + _finite_size(upper)
        s.codes[i] = 1.0 / sqrt(i + 1.2345)
    for i in range(s.rows, tall):
        s.lower[i], s.upper[i], s.linear[i], s.lengths[i] = -inf, inf, inf, 1.0


def row_values(s: Workspace, w: Floats, reach: int) -> None:
    """Set `values` to `offset + G w`, for a `w` that is 0 from `reach` on."""
    first = 0
    while first < s.rows:
        vectors = min(_BLOCK, s.mv - first // WIDTH)
        count = min(reach, s.reaches[min(first + _BLOCK * WIDTH, s.rows) - 1])
        start = s.columns + first
        add_rows(s.values + first, s.offset + first, w, count, start, s.mv * WIDTH, vectors)
        first += _BLOCK * WIDTH


def _choose_rows(s: Workspace, qp: Strided, lane: int) -> None:
    n, m = s.sizes.variables, s.sizes.rows
    s.numbers, s.reaches, s.rows = cast(Integers, take(s, m)), cast(Integers, take(s, m)), 0
    for number in range(m):
        if read(qp + 2, number, lane) == -inf and read(qp + 3, number, lane) == inf:
            continue
        reach, place = n, s.rows
        while reach > 1 and _joined(s.sizes, qp, number * n + reach - 1, lane) == 0:
            reach -= 1
        while place and s.reaches[place - 1] > reach:
            s.numbers[place], s.reaches[place] = s.numbers[place - 1], s.reaches[place - 1]
            place -= 1
        s.numbers[place], s.reaches[place], s.rows = number, reach, s.rows + 1


def _lay_out(s: Workspace) -> None:
    """Everything starts as zeros, but for the basis and the table."""
    n, m, p, first = s.sizes.variables, s.rows, s.sizes.theta, s.free
    s.nv, s.mv = in_vectors(n), in_vectors(m)
    wide, tall = s.nv * WIDTH, s.mv * WIDTH
    s.stride = wide + tall + WIDTH
    s.G, s.columns, s.F, s.codes = (
        take(s, m * wide),
        take(s, n * tall),
        take(s, tall * p),
        take(s, tall),
    )
    s.lower, s.upper, s.linear = take(s, tall), take(s, tall), take(s, tall)
    s.compliance, s.lengths, s.limit_size = take(s, tall), take(s, tall), take(s, tall)
    s.thetas, s.offsets, s.patterns = take(s, p * LANES), take(s, tall * LANES), take(s, LANES)
    s.theta, s.offset, s.answer = take(s, p), take(s, tall), take(s, s.stride)
    s.w, s.multiplier, s.low, s.high = take(s, wide), take(s, tall), take(s, tall), take(s, tall)
    s.slots, s.heads = cast(Integers, take(s, m + 1)), cast(Integers, take(s, BUCKETS))
    s.metric, s.zeros, s.values = take(s, s.stride), take(s, s.stride), take(s, s.stride)
    s.terms, s.vector, s.weighted = take(s, s.stride), take(s, s.stride), take(s, s.stride)
    s.shares = take(s, s.stride)
    fill(s.G, 0.0, (s.free - first) // WIDTH)
    fill(s.metric, 1.0, s.nv)
    s.basis = take(s, (m + 1) * s.stride)
    s.is_ready, s.first_entry, s.latest = 1, s.free, 0


def _joined(sizes: Sizes, part: Strided, index: int, lane: int) -> float:
    if sizes.has_remainder:
        return read(part, index, lane) + read(part + QP_PARTS, index, lane)
    return read(part, index, lane)


def _finite_size(limit: float) -> float:
    return abs(limit) if abs(limit) < inf else 0.0
