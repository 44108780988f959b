"""A program as scalar operations in nested loops: what one run, in one lane, computes.

Equal operations are one node, and each node sits in the outermost loop that has its arguments.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)


@dataclass(eq=False)
class Region:
    """The program's top level, or the body of a loop."""

    depth: int
    items: list["Item"] = field(default_factory=list)


@dataclass(eq=False)
class Buffer:
    """`home` is "scratch", "operand", "result" or "constant"; `source` is its number or data."""

    dtype: np.dtype
    size: int
    home: str = "scratch"
    source: Any = None
    varying: bool = False  # whether lanes differ
    stores: list["Store | Call"] = field(default_factory=list)


@dataclass(eq=False)
class Memory:
    """A buffer's content, which is complete from here to the end of `region`."""

    buffer: Buffer
    region: Region


@dataclass(eq=False)
class Store:
    buffer: Buffer
    index: "Node"
    value: "Node"


@dataclass(eq=False)
class Call:
    """Of a routine, for all lanes. It fills `results`, and only it touches its `workspace`."""

    name: str
    constants: tuple[int, ...]
    operands: list[Buffer]
    outside_loops: list[bool]  # for each operand
    results: list[Buffer]
    workspace: Buffer


@dataclass(eq=False)
class Exit:
    """Leaves the loop once `condition` holds in no lane."""

    condition: "Node"


@dataclass(eq=False)
class Loop:
    region: Region
    carried: list["Node"]  # each has the arguments (first value, next value)
    is_users: bool  # a scan or while, and not part of one array operation
    results: list["Node"] = field(default_factory=list)


class Node:
    """One scalar. Operators take nodes of the same type, or Python numbers."""

    __slots__ = ("args", "detail", "dtype", "graph", "op", "region", "varying")
    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to these operators

    def __init__(
        self,
        graph: "Graph",
        op: str,
        dtype: np.dtype,
        args: tuple["Node", ...],
        detail: Any,
        region: Region,
    ) -> None:
        self.graph, self.op, self.dtype, self.detail, self.region = graph, op, dtype, detail, region
        self.args: tuple[Node, ...] = args
        self.varying = False

    def like(self, value: "Operand") -> "Node":
        return value if isinstance(value, Node) else self.graph.constant(value, self.dtype)

    def apply(self, op: str, *others: "Operand", detail: Any = None) -> "Node":
        return self.graph.node(op, self.dtype, self, *map(self.like, others), detail=detail)

    def compare(self, relation: str, other: "Operand") -> "Node":
        return self.graph.node("compare", BOOL, self, self.like(other), detail=relation)

    def to(self, dtype: DTypeLike) -> "Node":
        return self if self.dtype == dtype else self.graph.node("convert", np.dtype(dtype), self)

    def bits_as(self, dtype: DTypeLike) -> "Node":
        return self.graph.node("bitcast", np.dtype(dtype), self)

    def holds(self, value: float) -> bool:
        return self.op == "constant" and bool(self.detail == value)

    def __add__(self, other: "Operand") -> "Node":
        return self.apply("add", other)

    def __sub__(self, other: "Operand") -> "Node":
        return self.apply("sub", other)

    def __mul__(self, other: "Operand") -> "Node":
        return self.apply("mul", other)

    def __truediv__(self, other: "Operand") -> "Node":
        return self.apply("div", other)

    def __rsub__(self, other: "Operand") -> "Node":
        return self.like(other) - self

    def __rtruediv__(self, other: "Operand") -> "Node":
        return self.like(other) / self

    def __neg__(self) -> "Node":
        return self.apply("neg") if self.dtype.kind == "f" else 0 - self

    def __and__(self, other: "Operand") -> "Node":
        return self.apply("and", other)

    def __or__(self, other: "Operand") -> "Node":
        return self.apply("or", other)

    def __xor__(self, other: "Operand") -> "Node":
        return self.apply("xor", other)

    def __invert__(self) -> "Node":
        return self ^ ~self.dtype.type(0)

    def __lt__(self, other: "Operand") -> "Node":
        return self.compare("lt", other)

    def __gt__(self, other: "Operand") -> "Node":
        return self.compare("gt", other)

    __radd__, __rmul__ = __add__, __mul__
    __floordiv__ = __truediv__  # for indices, which are never negative


Scalar = bool | int | float | np.generic
Operand = Node | Scalar
Place = Node | int  # an index, which is known now or only when the code runs
Item = Node | Store | Call | Loop | Exit


def select(condition: Node, yes: Operand, no: Operand) -> Node:
    """One of `yes` and `no` must be a node."""
    node = yes if isinstance(yes, Node) else no
    assert isinstance(node, Node)
    yes, no = node.like(yes), node.like(no)
    if condition.op == "constant":
        return yes if condition.detail else no
    return yes if yes is no else yes.graph.node("select", yes.dtype, condition, yes, no)


class Graph:
    """One that is `for_formulas` calls the C library, where a kernel works on a float's bits."""

    def __init__(self, for_formulas: bool = False) -> None:
        self.for_formulas = for_formulas
        self.top = self.region = Region(0)
        self._known: dict[Hashable, Node] = {}

    def constant(self, value: Scalar, dtype: DTypeLike) -> Node:
        with np.errstate(all="ignore"):
            number = np.asarray(value).astype(dtype)[()]
        key = (number.dtype, number.tobytes())
        if key not in self._known:
            self._known[key] = Node(self, "constant", number.dtype, (), number, self.top)
        return self._known[key]

    def index(self, value: Place) -> Node:
        return value if isinstance(value, Node) else self.constant(value, INDEX)

    def node(self, op: str, dtype: np.dtype, *args: Node, detail: Any = None) -> Node:
        key = (op, dtype, args, detail)
        if key not in self._known:
            found = self._simplified(op, dtype, args, detail)
            if found is None:
                regions = [arg.region for arg in args] + ([detail.region] if op == "load" else [])
                found = Node(self, op, dtype, args, detail, deepest(regions))
                found.region.items.append(found)
            self._known[key] = found
        return self._known[key]

    def load(self, memory: Memory, index: Place) -> Node:
        buffer, index = memory.buffer, self.index(index)
        if buffer.home == "constant" and index.op == "constant":
            return self.constant(buffer.source[index.detail], buffer.dtype)
        return self.node("load", buffer.dtype, index, detail=memory)

    def store(
        self, buffer: Buffer, index: Place, value: Node, region: Region | None = None
    ) -> None:
        buffer.stores.append(Store(buffer, self.index(index), value))
        (region or self.region).items.append(buffer.stores[-1])

    def call(self, call: Call) -> None:
        for buffer in call.results:
            buffer.stores.append(call)
        self.region.items.append(call)

    @contextmanager
    def loop(self, start: Sequence[Node], is_users: bool = False) -> Iterator[Loop]:
        """The body must call `exit_unless` and then `carry`. Afterwards, read `.results`."""
        outer, loop = self.region, Loop(Region(self.region.depth + 1), [], is_users)
        loop.carried = [Node(self, "carry", n.dtype, (n,), loop, loop.region) for n in start]
        self.region = loop.region
        yield loop
        self.region = outer
        loop.results = [Node(self, "same", n.dtype, (n,), None, outer) for n in loop.carried]
        outer.items += [loop, *loop.results]

    def exit_unless(self, condition: Node) -> None:
        self.region.items.append(Exit(condition))

    def carry(self, loop: Loop, following: Sequence[Node]) -> None:
        for node, value in zip(loop.carried, following, strict=True):
            node.args = (node.args[0], value)

    def repeat(
        self,
        count: int,
        body: Callable[[Node, list[Node]], list[Node]],
        start: Sequence[Node] = (),
        is_users: bool = False,
    ) -> list[Node]:
        with self.loop([self.index(0), *start], is_users) as loop:
            turn, *values = loop.carried
            self.exit_unless(turn < count)
            self.carry(loop, [turn + 1, *body(turn, values)])
        return loop.results[1:]

    def _simplified(
        self, op: str, dtype: np.dtype, args: tuple["Node", ...], detail: Any
    ) -> Node | None:
        """Only what is exact. `0 * x` is NaN where `x` is, so it stays."""
        name, whole = detail if op == "compare" else op, dtype.kind != "f"
        if all(arg.op == "constant" for arg in args):
            if op == "convert" and not (whole and args[0].dtype.kind == "f"):
                return self.constant(args[0].detail, dtype)
            if name in _FOLDED:
                with np.errstate(all="ignore"):
                    return self.constant(_FOLDED[name](*(arg.detail for arg in args)), dtype)
        for mine, other in (args, args[::-1]) if op in ("add", "mul", "and", "or") else ():
            neutral = {"add": 0, "mul": 1, "or": 0, "and": 1 if dtype == BOOL else None}[op]
            if neutral is None or not mine.holds(neutral):
                continue
            if whole or op == "mul" or np.signbit(mine.detail):  # -0 + 0 is not -0
                return other
        return None


def deepest(regions: Iterable[Region]) -> Region:
    return max(regions, key=lambda region: region.depth)


_FOLDED: dict[str, np.ufunc] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative,
    "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "eq": np.equal,
    "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater,
    "ge": np.greater_equal,
}  # fmt: skip
