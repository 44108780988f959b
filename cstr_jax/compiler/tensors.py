"""Arrays in a graph. A small one is separate scalars; a large one is a formula or a buffer."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from jax.core import ShapedArray
from numpy.typing import ArrayLike, DTypeLike

from cstr_jax.compiler.graph import Buffer, Graph, Memory, Node, Place, deepest

SMALL = 100  # entries; beyond this, a loop compiles faster than an operation for each
_UNROLLED = 6  # entries along the last axes of a loop
_LONGEST_FORMULA = 16

Index = tuple[Place, ...]
Element = Callable[[Index], Node]


class Tensor:
    """`tensor[index]` is a node. `work` counts the operations that each reading repeats."""

    def __init__(
        self, graph: Graph, shape: Sequence[int], dtype: DTypeLike, element: Element, work: int
    ) -> None:
        self.graph, self.shape, self.dtype = graph, tuple(map(int, shape)), np.dtype(dtype)
        self.size, self.work, self._element = math.prod(self.shape), work, element
        self.memory: Callable[[], Memory] | None = None  # where it lies in order, at no cost

    def __getitem__(self, index: Index) -> Node:
        return self._element(tuple(_plain(entry) for entry in index))

    def nodes(self) -> list[Node]:
        return [self[index] for index in np.ndindex(self.shape)]


def of_nodes(graph: Graph, shape: Sequence[int], dtype: DTypeLike, nodes: Sequence[Node]) -> Tensor:
    spilled = cache(lambda: _spill(graph, np.dtype(dtype), nodes))

    def element(index: Index) -> Node:
        place = flat_index(shape, index)
        if not isinstance(place, Node):
            return nodes[place]
        if len(set(nodes)) == 1:
            return nodes[0]
        return graph.load(spilled(), place)

    tensor = Tensor(graph, shape, dtype, element, 0)
    tensor.memory = spilled
    return tensor


def in_memory(graph: Graph, shape: Sequence[int], buffer: Buffer, start: Place = 0) -> Tensor:
    """The buffer as it is now, from `start` on."""
    memory = Memory(buffer, graph.region if buffer.home == "scratch" else graph.top)

    def element(index: Index) -> Node:
        return graph.load(memory, flat_index(shape, index, start))

    tensor = Tensor(graph, shape, buffer.dtype, element, 0)
    tensor.memory = None if isinstance(start, Node) or start else lambda: memory
    return tensor


def memory_of(tensor: Tensor) -> Memory:
    return tensor.memory() if tensor.memory else memory_of(copied(tensor))


def of_constant(graph: Graph, value: ArrayLike, dtype: DTypeLike) -> Tensor:
    array = np.asarray(value).astype(dtype)
    buffer = Buffer(array.dtype, array.size, "constant", array.ravel())
    if array.size == 1:
        return of_nodes(graph, array.shape, dtype, [graph.constant(array.flat[0], dtype)])
    return in_memory(graph, array.shape, buffer)


def view(source: Tensor, shape: Sequence[int], place: Callable[[Index], Index]) -> Tensor:
    return Tensor(source.graph, shape, source.dtype, lambda i: source[place(i)], source.work)


def formula(graph: Graph, aval: ShapedArray, element: Element, *sources: Tensor) -> Tensor:
    """A large one is worked out where it is read, so that a chain of them makes one loop."""
    work = 1 + sum(source.work for source in sources)
    if aval.size <= SMALL or work > _LONGEST_FORMULA:
        return computed(graph, aval.shape, aval.dtype, element)
    return Tensor(graph, aval.shape, aval.dtype, element, work)


def computed(graph: Graph, shape: Sequence[int], dtype: DTypeLike, element: Element) -> Tensor:
    """Worked out here and now."""
    if math.prod(shape) <= SMALL:
        return of_nodes(graph, shape, dtype, [element(index) for index in np.ndindex(*shape)])
    buffer = Buffer(np.dtype(dtype), math.prod(shape))
    write(graph, buffer, shape, element)
    return in_memory(graph, shape, buffer)


def stored(tensor: Tensor) -> Tensor:
    """The same values, cheap to read many times."""
    return copied(tensor) if tensor.work else tensor


def copied(tensor: Tensor) -> Tensor:
    return computed(tensor.graph, tensor.shape, tensor.dtype, tensor.__getitem__)


def write(
    graph: Graph,
    buffer: Buffer,
    shape: Sequence[int],
    element: Element,
    place: Callable[[Index], Place] | None = None,
) -> None:
    """Store each element, in order or else at `place(index)`."""

    def one(index: Index, _: list[Node]) -> list[Node]:
        graph.store(buffer, place(index) if place else flat_index(shape, index), element(index))
        return []

    fold(graph, shape, one, [], unrolled=SMALL if math.prod(shape) <= SMALL else _UNROLLED)


def fold(
    graph: Graph,
    shape: Sequence[int],
    body: Callable[[Index, list[Node]], list[Node]],
    start: list[Node],
    unrolled: int = _UNROLLED,
    outer: Index = (),
) -> list[Node]:
    """Pass values through `body` for each index. Only the last axes are written out."""
    if math.prod(shape) <= max(unrolled, 1):
        for index in np.ndindex(*shape):
            start = body((*outer, *index), start)
        return start

    def inner(turn: Place, values: list[Node]) -> list[Node]:
        return fold(graph, shape[1:], body, values, min(unrolled, _UNROLLED), (*outer, turn))

    return inner(0, start) if shape[0] == 1 else graph.repeat(shape[0], inner, start)


def flat_index(shape: Sequence[int], index: Index, start: Place = 0) -> Place:
    """The fixed part is added last, so that it becomes an offset in the address."""
    moving, fixed, stride = start, 0, math.prod(shape)
    for size, entry in zip(shape, index, strict=True):
        stride //= max(size, 1)
        if isinstance(entry, Node):
            moving = entry * stride + moving if size > 1 else moving
        else:
            fixed += int(entry) * stride
    return moving + fixed


def _plain(entry: Place) -> Place:
    return int(entry.detail) if isinstance(entry, Node) and entry.op == "constant" else entry


def _spill(graph: Graph, dtype: np.dtype, nodes: Sequence[Node]) -> Memory:
    """Stored as soon as they are all known, which may be outside the present loop."""
    if all(node.op == "constant" for node in nodes):
        data = np.array([node.detail for node in nodes], dtype)
        return Memory(Buffer(dtype, len(nodes), "constant", data), graph.top)
    memory = Memory(Buffer(dtype, len(nodes)), deepest(node.region for node in nodes))
    for place, node in enumerate(nodes):
        graph.store(memory.buffer, place, node, memory.region)
    return memory
