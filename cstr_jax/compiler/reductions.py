"""Sums and their kin, and matrix products."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jax import lax
from jax.core import ShapedArray
from numpy.typing import DTypeLike

from cstr_jax.compiler import tensors
from cstr_jax.compiler.elementwise import extreme
from cstr_jax.compiler.graph import Buffer, Graph, Node, Scalar, select
from cstr_jax.compiler.indexing import Rule
from cstr_jax.compiler.tensors import SMALL, Index, Tensor, stored

_WRITTEN_OUT = 320  # terms of all results together
_AT_ONCE = 7  # running totals; more would not stay in the registers
LONGEST_SORT = 16  # entries; the work grows with their square
_LONG_SUM = 1000  # terms; float32 would lose the later ones


def _neutral(kind: str, dtype: np.dtype) -> Scalar:
    if kind in ("sum", "or", "prod", "and"):
        return {"sum": 0, "or": 0, "prod": 1, "and": -1}[kind]
    if dtype.kind in "iu":
        return np.iinfo(dtype).min if kind == "max" else np.iinfo(dtype).max
    low, high = (False, True) if dtype.kind == "b" else (-np.inf, np.inf)
    return low if kind == "max" else high


_COMBINE: dict[str, Callable[[Node, Node], Node]] = {
    "sum": operator.add, "prod": operator.mul, "and": operator.and_, "or": operator.or_,
    "max": partial(extreme, True), "min": partial(extreme, False),
}  # fmt: skip


def _totals(
    graph: Graph,
    out: ShapedArray,
    kind: str,
    extent: Sequence[int],
    term: Callable[[Index, Index], Node],
) -> Tensor:
    """For each index of `out`, its terms over `extent`, combined."""
    count, combine = math.prod(extent), _COMBINE[kind]
    wide = kind == "sum" and count > _LONG_SUM and out.dtype == np.float32
    start = graph.constant(_neutral(kind, out.dtype), np.float64 if wide else out.dtype)

    def add(total: Node, value: Node) -> Node:
        return value.to(start.dtype) if total is start else combine(total, value.to(start.dtype))

    def of(indices: list[Index], unrolled: int) -> list[Node]:
        def body(inner: Index, totals: list[Node]) -> list[Node]:
            return [add(total, term(i, inner)) for total, i in zip(totals, indices, strict=True)]

        found = tensors.fold(graph, extent, body, [start] * len(indices), unrolled)
        return [total.to(out.dtype) for total in found]

    if out.size > SMALL:
        return tensors.computed(graph, out.shape, out.dtype, lambda index: of([index], 8)[0])
    # Several results share a loop, so that none waits for its own last term.
    unrolled = count if count <= SMALL and count * out.size <= _WRITTEN_OUT else 6
    indices = list(np.ndindex(out.shape))
    groups = (indices[first : first + _AT_ONCE] for first in range(0, out.size, _AT_ONCE))
    totals = [total for group in groups for total in of(group, unrolled)]
    return tensors.of_nodes(graph, out.shape, out.dtype, totals)


def _merged(rank: int, axes: Sequence[int], along: Index, others: Index) -> Index:
    given, rest = dict(zip(axes, along, strict=True)), iter(others)
    return tuple(given[axis] if axis in given else next(rest) for axis in range(rank))


def _reduce(kind: str, graph: Graph, out: ShapedArray, x: Tensor, axes: Sequence[int]) -> Tensor:
    extent, rank = [x.shape[axis] for axis in axes], len(x.shape)
    return _totals(graph, out, kind, extent, lambda i, k: x[_merged(rank, axes, k, i)])


def _product(
    graph: Graph,
    out: ShapedArray,
    a: Tensor,
    b: Tensor,
    dimension_numbers: lax.DotDimensionNumbers,
    preferred_element_type: object,
) -> Tensor:
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    batch, a, b = len(a_batch), stored(a), stored(b)
    own = len(a.shape) - len(a_summed)

    def term(i: Index, k: Index) -> Node:
        left = a[_merged(len(a.shape), (*a_summed, *a_batch), k + i[:batch], i[batch:own])]
        right = b[_merged(len(b.shape), (*b_summed, *b_batch), k + i[:batch], i[own:])]
        for zero, other in ((left, right), (right, left)):
            if zero.holds(0) and other.op == "finite":
                return graph.constant(-0.0, out.dtype)  # which a sum drops
        return left.to(out.dtype) * right.to(out.dtype)

    return _totals(graph, out, "sum", [a.shape[axis] for axis in a_summed], term)


def _position(
    relation: str,
    graph: Graph,
    out: ShapedArray,
    x: Tensor,
    axes: Sequence[int],
    index_dtype: DTypeLike,
) -> Tensor:
    """Of the first extreme entry, where NaN is the most extreme."""

    def element(index: Index) -> Node:
        def better(k: Index, best: list[Node]) -> list[Node]:
            value = x[_merged(len(x.shape), axes, k, index)]
            first_nan = value.compare("ne", value) & best[0].compare("eq", best[0])
            wins = value.compare(relation, best[0]) | first_nan
            return [select(wins, value, best[0]), select(wins, graph.index(k[0]), best[1])]

        start = [x[_merged(len(x.shape), axes, (0,), index)], graph.index(0)]
        return tensors.fold(graph, [x.shape[axes[0]]], better, start)[1].to(index_dtype)

    return tensors.computed(graph, out.shape, out.dtype, element)


def _running(
    kind: str, graph: Graph, out: ShapedArray, x: Tensor, axis: int, reverse: bool
) -> Tensor:
    buffer, length = Buffer(x.dtype, x.size), x.shape[axis]

    def line(others: Index, _: list[Node]) -> list[Node]:
        def step(k: Index, totals: list[Node]) -> list[Node]:
            index = _merged(len(x.shape), [axis], (length - 1 - k[0] if reverse else k[0],), others)
            total = _COMBINE[kind](totals[0], x[index])
            graph.store(buffer, tensors.flat_index(x.shape, index), total)
            return [total]

        tensors.fold(graph, [length], step, [graph.constant(_neutral(kind, x.dtype), x.dtype)])
        return []

    tensors.fold(graph, x.shape[:axis] + x.shape[axis + 1 :], line, [])
    return tensors.in_memory(graph, x.shape, buffer)


def _sort(
    graph: Graph, out: ShapedArray, *arrays: Tensor, dimension: int, is_stable: bool, num_keys: int
) -> list[Tensor]:
    """By exchanging neighbours, which is stable. NaN comes last."""
    rows = list(zip(*(x.nodes() for x in arrays), strict=True))
    places = np.moveaxis(np.arange(out.size).reshape(out.shape), dimension, -1)
    for turn in range(places.shape[-1]):
        lefts, rights = places[..., turn % 2 : -1 : 2], places[..., turn % 2 + 1 :: 2]
        for left, right in zip(lefts.flat, rights.flat, strict=True):
            pairs, swap = list(zip(rows[left], rows[right], strict=True)), graph.constant(0, bool)
            for a, b in reversed(pairs[:num_keys]):
                swap = _precedes(b, a) | (swap & ~_precedes(a, b))
            rows[left] = tuple(select(swap, b, a) for a, b in pairs)
            rows[right] = tuple(select(swap, a, b) for a, b in pairs)
    return [
        tensors.of_nodes(graph, x.shape, x.dtype, [row[k] for row in rows])
        for k, x in enumerate(arrays)
    ]


def _precedes(a: Node, b: Node) -> Node:
    return (a < b) | (a.compare("eq", a) & b.compare("ne", b))


RULES: dict[str, Rule] = {
    **{f"reduce_{kind}": partial(_reduce, kind) for kind in _COMBINE},
    **{f"cum{kind}": partial(_running, kind) for kind in ("sum", "prod", "max", "min")},
    "argmax": partial(_position, "gt"),
    "argmin": partial(_position, "lt"),
    "dot_general": _product,
    "sort": _sort,
}
