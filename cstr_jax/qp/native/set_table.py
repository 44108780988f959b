"""Working sets that were optimal before, found again by the rows that `w = 0` violates.

On one set the optimum is affine in the rows' offsets, so an entry gives it without a pivot. The
table only proposes: every answer passes the KKT check, worked out afresh from the QP.

It starts empty in each call of a kernel and belongs to one QP, so it is never stale, and gains and
limits may be traced. It has 8 MiB, or room for two sets, and starts again when it is full.
"""

from typing import Protocol, cast

from cstr_jax.compiler.routine_types import WIDTH, Floats, Integers, Struct
from cstr_jax.qp.native.arithmetic import add_rows, copy, dot, fill, in_vectors, largest
from cstr_jax.qp.native.entry import (
    ENTRY_WORDS,
    Entry,
    entry_at,
    is_optimal,
    is_too_stiff,
    violates_witness,
)
from cstr_jax.qp.native.pivoting import ceiling, floor, occupy, optimise, project_out, to_origin
from cstr_jax.qp.native.workspace import BUCKETS, Workspace, take

MIXER = 0x5851F42D4C957F2D  # odd, so that a product loses nothing
_MOST_TRIES = 24


class _Link(Struct, Protocol):
    """One entry under one key. Several keys can lead to an entry, and a key to several."""

    key: int
    following: int
    entry: int
    uses: int


def solve_lane(s: Workspace, pattern: int) -> bool:
    """Whether the `answer` is certified. Its entry is then the `latest`."""
    if s.sizes.from_origin:
        to_origin(s)
        optimise(s)
        s.free = s.first_entry
        return _certified_anew(s, 0)
    if _looked_up(s, pattern):
        return True
    for attempt in range(2):
        to_origin(s)
        start = entry_at(s, s.latest)
        is_warm = s.latest != 0 and not attempt
        is_warm = is_warm and not is_too_stiff(start.strength, largest(start.optimum, s.nv))
        if is_warm:
            _start_from(s, start)
        optimise(s)
        if is_warm and is_too_stiff(max(start.strength, _strength(s)), largest(s.w, s.nv)):
            continue
        _make_room(s)
        working_set = _key_of_the_set(s)
        if _looked_up(s, working_set) or _certified_anew(s, working_set):
            _link(s, pattern)
            return True
    return False


def _strength(s: Workspace) -> float:
    total = 0.0
    for row in range(s.rows):
        total += abs(s.multiplier[row]) * s.lengths[row]
    return total


def _looked_up(s: Workspace, key: int) -> bool:
    """Failing an answer, the `latest` entry is the key's first, as the best start that is known."""
    bucket, before, tries = (key >> 32) % BUCKETS, 0, 0
    word = s.heads[bucket]
    while word and tries < _MOST_TRIES:
        link = _link_at(s, word)
        if link.key == key:
            if _answers(s, entry_at(s, link.entry)):
                s.latest, link.uses = link.entry, link.uses + 1
                if before and link.uses > _link_at(s, before).uses:  # the most used come first
                    _swap(link, _link_at(s, before))
                return True
            s.latest, tries = s.latest if tries else link.entry, tries + 1
        before, word = word, link.following
    return False


def _swap(one: _Link, other: _Link) -> None:
    one.key, other.key, one.entry, other.entry = other.key, one.key, other.entry, one.entry
    one.uses, other.uses = other.uses, one.uses


def _certified_anew(s: Workspace, key: int) -> bool:
    word = _recorded(s)
    entry = entry_at(s, word)
    copy(s.answer, entry.optimum, entry.width)
    if not is_optimal(s, entry, True):
        s.free = word
        return False
    s.latest = word
    _link(s, key)
    return True


def _link(s: Workspace, key: int) -> None:
    """From the key to the `latest` entry."""
    bucket, word, link = (key >> 32) % BUCKETS, s.free, cast(_Link, take(s, WIDTH))
    link.key, link.following, link.entry, link.uses = key, s.heads[bucket], s.latest, 1
    s.heads[bucket] = word


def _link_at(s: Workspace, word: int) -> _Link:
    return cast(_Link, cast(Floats, s) + word)


def _key_of_the_set(s: Workspace) -> int:
    key = 0
    for row in range(s.rows):
        low, high = s.low[row], s.high[row]
        if low != 0 or high != 0:
            key = (key + 16 * row + (low < 0) + 2 * (high > 0) + 4 * (low * high > 0)) * MIXER
    return key


def _make_room(s: Workspace) -> None:
    """A table without room for the largest entry starts again."""
    if s.free + s.sizes.largest_entry > s.sizes.words:
        fill(cast(Floats, s.heads), 0.0, BUCKETS // WIDTH)
        s.free, s.latest = s.first_entry, 0


def _answers(s: Workspace, entry: Entry) -> bool:
    stride, nv, rows, moved = entry.width * WIDTH, s.nv, entry.rows, s.shares
    if not entry.responds:  # only now, since many sets never come again
        _find_response(s, entry)
    causes = min(s.sizes.theta, entry.size)
    if causes == s.sizes.theta:
        for i in range(causes):
            moved[i] = s.theta[i] - entry.origin[i]
    else:
        for i in range(causes):
            moved[i] = s.offset[rows[i]] - entry.origin[i]
    add_rows(s.answer, entry.optimum, moved, causes, entry.response, stride, entry.width)
    for j in range(entry.width - nv):
        multiplier = s.answer.wide[nv + j]
        if not ((multiplier >= entry.low.wide[j]) & (multiplier <= entry.high.wide[j])).all():
            return False
    if violates_witness(s, entry):
        return False
    return is_optimal(s, entry, False)


def _find_response(s: Workspace, entry: Entry) -> None:
    stride, entry.responds = entry.width * WIDTH, 1
    r, kv = entry.basis + s.nv * WIDTH, entry.width - s.nv
    for cause in range(min(s.sizes.theta, entry.size)):
        if s.sizes.theta <= entry.size:
            fill(s.values, 0.0, kv)
            for slot in range(entry.size):
                s.values[slot] = s.F[entry.rows[slot] * s.sizes.theta + cause]
            for i in range(entry.size):
                s.shares[i] = dot(r + i * stride, s.values, kv)
        else:
            for i in range(entry.size):
                s.shares[i] = r[i * stride + cause]
        response = entry.response + cause * stride
        add_rows(response, s.zeros, s.shares, entry.size, entry.basis, stride, entry.width)
        for j in range(s.nv):
            response.wide[j] *= -1.0


def _start_from(s: Workspace, entry: Entry) -> None:
    copy(s.w, entry.optimum, s.nv)
    s.size = entry.size
    for slot in range(entry.members):
        row = entry.rows[slot]
        s.multiplier[row] = entry.optimum[s.nv * WIDTH + slot]
        s.low[row], s.high[row] = entry.low[slot], entry.high[slot]
        if slot < entry.size:
            occupy(s, slot, row)
            copy(s.basis + slot * s.stride, entry.basis + slot * entry.width * WIDTH, entry.width)


def _recorded(s: Workspace) -> int:
    """The iterate as a new entry."""
    members, wide = s.size, s.nv * WIDTH
    for row in range(s.rows):
        if s.multiplier[row] != 0 and not s.low[row] < s.high[row]:
            s.slots[members], members = row, members + 1
    word = _new_entry(s, members)
    entry = entry_at(s, word)
    stride, used = entry.width * WIDTH, s.nv + in_vectors(s.size)
    copy(entry.optimum, s.w, s.nv)
    for j in range(s.mv):
        entry.floor.wide[j] = floor(s, j, s.multiplier.wide[j])
        entry.ceiling.wide[j] = ceiling(s, j, s.multiplier.wide[j])
    for slot in range(members):
        row = s.slots[slot]
        entry.rows[slot], entry.lengths[slot] = row, s.lengths[row]
        entry.low[slot], entry.high[slot] = s.low[row], s.high[row]
        entry.optimum[wide + slot] = s.multiplier[row]
        copy(entry.G + slot * wide, s.G + row * wide, s.nv)
        entry.reach = max(entry.reach, s.reaches[row])
    for i in range(min(s.sizes.theta, s.size)):
        entry.origin[i] = s.theta[i] if s.sizes.theta <= s.size else s.offset[s.slots[i]]
    for slot in range(s.size):
        row, vector = s.slots[slot], entry.basis + slot * stride
        # A working row holds its equation, even with its multiplier at the end of its segment.
        slack = max(abs(s.multiplier[row]) - s.linear[row], 0.0) * s.compliance[row]
        held = s.upper[row] + slack if s.high[row] > 0 else s.lower[row] - slack
        entry.floor[row], entry.ceiling[row] = held, held
        entry.yields[slot] = s.metric[wide + slot]
        entry.any_yields |= entry.yields[slot] > 0
        fill(vector, 0.0, entry.width)
        copy(vector, s.basis + slot * s.stride, used)
        entry.reach = _reach(vector, entry.reach, s.sizes.variables)
    entry.reach = _reach(s.w, entry.reach, s.sizes.variables)
    for i in range(s.sizes.adjoints):
        unit = entry.adjoints + i * stride
        fill(unit, 0.0, used)
        unit[i] = 1.0
        project_out(s, unit, used)
    return word


def _new_entry(s: Workspace, members: int) -> int:
    """With zeros before its `response`."""
    wide, deep, tall = s.nv * WIDTH, in_vectors(members) * WIDTH, s.mv * WIDTH
    stride, adjoints = wide + deep, s.sizes.adjoints
    word, entry = s.free, cast(Entry, take(s, ENTRY_WORDS))
    fill(cast(Floats, entry), 0.0, (ENTRY_WORDS + 6 * deep + stride) // WIDTH)
    entry.size, entry.members, entry.width = s.size, members, stride // WIDTH
    entry.rows, entry.origin, entry.low = (
        cast(Integers, take(s, deep)),
        take(s, deep),
        take(s, deep),
    )
    entry.high, entry.lengths, entry.yields = take(s, deep), take(s, deep), take(s, deep)
    entry.optimum, entry.response = take(s, stride), take(s, min(s.sizes.theta, s.size) * stride)
    entry.floor, entry.ceiling, entry.G = take(s, tall), take(s, tall), take(s, members * wide)
    entry.basis, entry.adjoints = take(s, s.size * stride), take(s, adjoints * stride)
    return word


def _reach(x: Floats, least: int, size: int) -> int:
    """The length of `x` without the zeros at its end."""
    while size > least and x[size - 1] == 0:
        size -= 1
    return size
