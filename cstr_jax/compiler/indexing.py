"""Operations that move elements. Most only change which index is read."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate

import numpy as np
from jax import lax
from jax.core import ShapedArray
from numpy.typing import DTypeLike

from cstr_jax.compiler import tensors
from cstr_jax.compiler.elementwise import clamp
from cstr_jax.compiler.graph import BOOL, INDEX, Buffer, Graph, Memory, Node, Place, Scalar, select
from cstr_jax.compiler.tensors import SMALL, Index, Tensor, flat_index, stored, view

_MOST_CHOICES = 400  # of an update at places that are not known; beyond this, memory is used

# A rule takes the graph, the first result's type, the operands, and the parameters by keyword.
Rule = Callable[..., Tensor | list[Tensor]]
Layout = lax.GatherDimensionNumbers | lax.ScatterDimensionNumbers
Target = Callable[[Index], tuple[Index, Node]]  # where an update goes, and whether it does


def broadcast(
    graph: Graph,
    out: ShapedArray,
    x: Tensor,
    broadcast_dimensions: Sequence[int],
    shape: Sequence[int],
) -> Tensor:
    x = stored(x) if out.size > x.size else x
    pairs = list(zip(broadcast_dimensions, x.shape, strict=True))
    return view(x, shape, lambda i: tuple(i[axis] if size > 1 else 0 for axis, size in pairs))


def transpose(graph: Graph, out: ShapedArray, x: Tensor, permutation: Sequence[int]) -> Tensor:
    shape, back = [x.shape[axis] for axis in permutation], np.argsort(permutation)
    return view(x, shape, lambda i: tuple(i[axis] for axis in back))


def reshape(
    graph: Graph,
    out: ShapedArray,
    x: Tensor,
    dimensions: Sequence[int] | None = None,
    new_sizes: Sequence[int] = (),
) -> Tensor:
    x = x if dimensions is None else transpose(graph, out, x, dimensions)
    long = [axis for axis, size in enumerate(out.shape) if size != 1]
    only_ones = [out.shape[axis] for axis in long] == [size for size in x.shape if size != 1]

    def place(index: Index) -> Index:
        if only_ones:
            entries = iter(index[axis] for axis in long)
            return tuple(0 if size == 1 else next(entries) for size in x.shape)
        left, found, stride = flat_index(out.shape, index), [], x.size
        for size in x.shape:
            stride //= size
            found.append(0 if size == 1 else left if stride == 1 else left // stride)
            left = left - found[-1] * stride
        return tuple(found)

    return view(x, out.shape, place)


def _slice(
    graph: Graph,
    out: ShapedArray,
    x: Tensor,
    start_indices: Sequence[int],
    limit_indices: Sequence[int],
    strides: Sequence[int] | None,
) -> Tensor:
    return window(x, out.shape, list(map(int, start_indices)), strides)


def window(
    x: Tensor, shape: Sequence[int], starts: Sequence[Place], strides: Sequence[int] | None = None
) -> Tensor:
    steps = list(zip(starts, map(int, strides or [1] * len(shape)), strict=True))
    return view(x, shape, lambda i: tuple(a + k * b for k, (a, b) in zip(i, steps, strict=True)))


def row(x: Tensor, number: Place, axis: int = 0) -> Tensor:
    return view(x, x.shape[:axis] + x.shape[axis + 1 :], lambda i: (*i[:axis], number, *i[axis:]))


def _split(
    graph: Graph, out: ShapedArray, x: Tensor, sizes: Sequence[int], axis: int
) -> list[Tensor]:
    before, after = x.shape[:axis], x.shape[axis + 1 :]
    return [
        window(x, (*before, size, *after), [0] * axis + [int(start)] + [0] * len(after))
        for size, start in zip(sizes, accumulate([0, *sizes]), strict=False)
    ]


def _reverse(graph: Graph, out: ShapedArray, x: Tensor, dimensions: Sequence[int]) -> Tensor:
    starts = [size - 1 if axis in dimensions else 0 for axis, size in enumerate(x.shape)]
    return window(x, x.shape, starts, [-1 if start else 1 for start in starts])


def _tile(graph: Graph, out: ShapedArray, x: Tensor, reps: Sequence[int]) -> Tensor:
    def place(index: Index) -> Index:
        return tuple(k - k // size * size for k, size in zip(index, x.shape, strict=True))

    return view(stored(x), out.shape, place)


def _concatenate(graph: Graph, out: ShapedArray, *parts: Tensor, dimension: int) -> Tensor:
    if out.size <= SMALL:
        grids = [np.array(part.nodes(), object).reshape(part.shape) for part in parts]
        return tensors.of_nodes(
            graph, out.shape, out.dtype, list(np.concatenate(grids, dimension).flat)
        )
    buffer, start = Buffer(out.dtype, out.size), 0
    stride = math.prod(out.shape[dimension + 1 :])
    for part in parts:
        place = partial(lambda offset, index: flat_index(out.shape, index) + offset, start * stride)
        tensors.write(graph, buffer, part.shape, part.__getitem__, place)
        start += part.shape[dimension]
    return tensors.in_memory(graph, out.shape, buffer)


def _stack(graph: Graph, out: ShapedArray, *parts: Tensor, axis: int) -> Tensor:
    shape = (*out.shape[:axis], 1, *out.shape[axis + 1 :])
    taller = (view(part, shape, lambda i: i[:axis] + i[axis + 1 :]) for part in parts)
    return _concatenate(graph, out, *taller, dimension=axis)


def _pad(
    graph: Graph,
    out: ShapedArray,
    x: Tensor,
    filler: Tensor,
    padding_config: Sequence[tuple[int, int, int]],
) -> Tensor:
    def element(index: Index) -> Node:
        inside, place = graph.constant(True, BOOL), []
        for k, size, (low, high, gap) in zip(index, x.shape, padding_config, strict=True):
            if low or high or gap:
                shifted, step = k - int(low), int(gap) + 1
                k = within(shifted // step if gap else shifted, size - 1)
                inside &= graph.index(k * step).compare("eq", graph.index(shifted))
            place.append(k)
        return select(inside, x[tuple(place)], filler[()]) if x.size else filler[()]

    return tensors.formula(graph, out, element, x)


def _iota(
    graph: Graph, out: ShapedArray, dimension: int, dtype: DTypeLike, shape: Sequence[int]
) -> Tensor:
    return Tensor(graph, shape, dtype, lambda i: graph.index(i[dimension]).to(dtype), 0)


def _empty(
    graph: Graph,
    out: ShapedArray,
    dtype: DTypeLike,
    shape: Sequence[int] = (),
    memory_space: object = None,
) -> Tensor:
    return Tensor(graph, shape, dtype, lambda _: graph.constant(0, dtype), 0)


def _platform_index(
    graph: Graph, out: ShapedArray, platforms: Sequence[Sequence[str] | None]
) -> Tensor:
    fitting = (k for k, names in enumerate(platforms) if names is None or "cpu" in names)
    return tensors.of_constant(graph, next(fitting), out.dtype)


def within(index: Place, most: int) -> Place:
    """No index may leave its buffer, whatever the data."""
    if not isinstance(index, Node):
        return min(max(index, 0), most)
    if index.dtype == np.uint64:
        index = clamp(0, index, most)
    return clamp(0, index.to(INDEX), most) if most else 0


def _starts(x: Tensor, sizes: Sequence[int], starts: Sequence[Tensor]) -> list[Place]:
    return [within(k[()], n - size) for k, n, size in zip(starts, x.shape, sizes, strict=True)]


def _dynamic_slice(
    graph: Graph, out: ShapedArray, x: Tensor, *starts: Tensor, slice_sizes: Sequence[int]
) -> Tensor:
    return window(x, slice_sizes, _starts(x, slice_sizes, starts))


def _dynamic_update_slice(
    graph: Graph, out: ShapedArray, x: Tensor, new: Tensor, *starts: Tensor
) -> Tensor:
    corner, always = _starts(x, new.shape, starts), graph.constant(True, BOOL)
    return _updated(x, new, lambda i: (tuple(map(sum, zip(corner, i, strict=True))), always), None)


def _locate(
    x: Tensor, indices: Tensor, sizes: Sequence[int], layout: Layout, index: Index
) -> tuple[Index, Node]:
    """For gather and scatter alike: the place in `x`, and whether its window was in range."""
    window_axes, collapsed, indexed, own_batch, indices_batch = layout
    batch = tuple(k for axis, k in enumerate(index) if axis not in window_axes)
    place, fits = list[Place]([0] * len(x.shape)), x.graph.constant(True, BOOL)
    for number, axis in enumerate(indexed):
        start = indices[(*batch, number)]
        place[axis] = within(start, x.shape[axis] - sizes[axis])
        fits &= start.to(INDEX).compare("eq", place[axis])
    for axis, source in zip(own_batch, indices_batch, strict=True):
        place[axis] = batch[source]
    spanned = [axis for axis in range(len(x.shape)) if axis not in (*collapsed, *own_batch)]
    for axis, source in zip(spanned, window_axes, strict=True):
        place[axis] += index[source]
    return tuple(place), fits


def _gather(
    graph: Graph,
    out: ShapedArray,
    x: Tensor,
    indices: Tensor,
    dimension_numbers: Layout,
    slice_sizes: Sequence[int],
    mode: lax.GatherScatterMode,
    fill_value: Scalar,
) -> Tensor:
    x, indices = stored(x), stored(indices)

    def element(index: Index) -> Node:
        place, fits = _locate(x, indices, slice_sizes, dimension_numbers, index)
        fills = mode == lax.GatherScatterMode.FILL_OR_DROP
        return select(fits, x[place], fill_value) if fills else x[place]

    return tensors.formula(graph, out, element)


def scatter(
    x: Tensor,
    indices: Tensor,
    new: Tensor,
    layout: Layout,
    mode: lax.GatherScatterMode,
    combine: Callable[[Node, Node], Node] | None,
) -> Tensor:
    spans = iter(new.shape[axis] for axis in layout[0])
    sizes = [1 if axis in (*layout[1], *layout[3]) else next(spans) for axis in range(len(x.shape))]

    def target(index: Index) -> tuple[Index, Node]:
        place, fits = _locate(x, indices, sizes, layout, index)
        return place, fits.like(True) if mode == lax.GatherScatterMode.CLIP else fits

    return _updated(x, new, target, combine)


def _updated(
    x: Tensor, new: Tensor, target: Target, combine: Callable[[Node, Node], Node] | None
) -> Tensor:
    graph, combine = x.graph, combine or (lambda old, value: value)
    if not x.size:
        return x
    small = max(x.size, new.size) <= SMALL
    targets = [(index, *target(index)) for index in np.ndindex(new.shape)] if small else []
    spots = [graph.index(flat_index(x.shape, place)) for _, place, _ in targets]
    if small and sum(spot.op != "constant" for spot in spots) * x.size <= _MOST_CHOICES:
        nodes = x.nodes()
        for (index, _, fits), spot in zip(targets, spots, strict=True):
            for k in [int(spot.detail)] if spot.op == "constant" else range(x.size):
                hit = fits & spot.compare("eq", k)
                nodes[k] = select(hit, combine(nodes[k], new[index]), nodes[k])
        return tensors.of_nodes(graph, x.shape, x.dtype, nodes)
    buffer = Buffer(x.dtype, x.size)
    tensors.write(graph, buffer, x.shape, x.__getitem__)

    def update(index: Index, _: list[Node]) -> list[Node]:
        place, fits = target(index)
        old = graph.load(Memory(buffer, graph.region), spot := flat_index(x.shape, place))
        graph.store(buffer, spot, select(fits, combine(old, new[index]), old))
        return []

    tensors.fold(graph, new.shape, update, [])
    return tensors.in_memory(graph, x.shape, buffer)


RULES: dict[str, Rule] = {
    "broadcast_in_dim": broadcast,
    "concatenate": _concatenate,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "empty": _empty,
    "empty2": _empty,
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "platform_index": _platform_index,
    "reshape": reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": lambda graph, out, x, dimensions: reshape(graph, out, x),
    "stack": _stack,
    "tile": _tile,
    "transpose": transpose,
    "unstack": lambda graph, out, x, axis: [row(x, k, axis) for k in range(x.shape[axis])],
}
