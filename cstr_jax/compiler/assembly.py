"""Write a graph as LLVM assembly, in which each varying scalar is a vector with one run a lane."""

from itertools import count, zip_longest

import numpy as np

from cstr_jax.compiler.analysis import inputs_of, items_of
from cstr_jax.compiler.graph import (
    BOOL,
    INDEX,
    Buffer,
    Call,
    Exit,
    Graph,
    Loop,
    Node,
    Region,
    Store,
)
from cstr_jax.compiler.instructions import (
    POINTER_TO,
    arithmetic,
    library_call,
    literal,
    over_lanes,
    suffix,
    type_name,
)

_ALIASES = {"same", "finite", "tolerant", "smooth"}
_DATA_OFFSET = 24  # of the data pointer in XLA's XLA_FFI_Buffer
_SPARE_STACK_BYTES = 2**17  # for the C library and for signal handlers


class Assembly:
    """`@run(operands, results)` takes XLA's lists of buffers; the last result is scratch space.

    A varying operand or result has a last axis of `width` runs, taken `lanes` at a time.
    The code keeps its stack at the end of the scratch space, since a thread's may be too small.
    """

    def __init__(self, graph: Graph, inverted: set[Node], lanes: int, width: int, results: int):
        self.lanes, self.width, self.inverted = lanes, width, inverted
        self.lines: list[str] = []
        self.outside: dict[str, str] = {}
        self.names: dict[Buffer | tuple[Node, bool], str] = {}
        self.numbers, self.block, self.scratch_bytes = count(), "group", 0
        self.divisors = {node.args[1] for node in inverted}
        items = list(items_of(graph.top))
        self._scratch = self._pointer("%results", results)
        for item in items:
            for buffer in [item.buffer] if isinstance(item, Store) else inputs_of(item):
                if isinstance(buffer, Buffer) and buffer not in self.names:
                    self.names[buffer] = self._place(buffer)
        self._arguments = {item: self._described(item) for item in items if isinstance(item, Call)}
        self._region(graph.top)
        # Enough for every value to be spilled to a place of its own, at 8 bytes a lane.
        self.stack_bytes = 64 * -(-max(lanes, 1) // 8) * len(self.lines) + _SPARE_STACK_BYTES
        self.scratch_bytes += self.stack_bytes
        self._results = results

    def text(self) -> str:
        step, body = max(self.lanes, 1), "\n".join(self.lines)
        top = self.scratch_bytes - 64  # on Windows, a function may write just above its frame
        return f"""{chr(10).join(self.outside.values())}
define internal void @run(ptr %operands, ptr %results) noinline "frame-pointer"="all" #0 {{
  %entry = getelementptr ptr, ptr %results, i64 {self._results}
  %buffer = load ptr, ptr %entry
  %field = getelementptr i8, ptr %buffer, i64 {_DATA_OFFSET}
  %scratch = load ptr, ptr %field
  %top = getelementptr i8, ptr %scratch, i64 {top}
  %threads_stack = call ptr @llvm.stacksave.p0()
  call void @llvm.stackrestore.p0(ptr %top)
  call void @groups(ptr %operands, ptr %results)
  call void @llvm.stackrestore.p0(ptr %threads_stack)
  ret void
}}
define internal void @groups(ptr %operands, ptr %results) noinline #0 {{
start:
  br label %group
group:
  %first = phi i64 [0, %start], [%next, %{self.block}]
{body}
  %next = add i64 %first, {step}
  %more = icmp ult i64 %next, {max(self.width, 1)}
  br i1 %more, label %group, label %done
done:
  ret void
}}"""

    def _emit(self, instruction: str) -> str:
        name = f"%v{next(self.numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def _begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.block = label

    def _pointer(self, table: str, number: int) -> str:
        entry = self._emit(
            f"load ptr, ptr {self._emit(f'getelementptr ptr, ptr {table}, i64 {number}')}"
        )
        field = self._emit(f"getelementptr i8, ptr {entry}, i64 {_DATA_OFFSET}")
        return self._emit(f"load ptr, ptr {field}")

    def _place(self, buffer: Buffer) -> str:
        if buffer.home == "constant":
            name, data = f"@table{next(self.numbers)}", buffer.source.tobytes()
            text = "\\" + data.hex("\\")
            self.outside[name] = f'{name} = private constant [{len(data)} x i8] c"{text}", align 8'
            return name
        if buffer.home == "scratch":
            start, size = self.scratch_bytes, buffer.size * buffer.dtype.itemsize
            self.scratch_bytes += -(-size * max(self._lanes(buffer), 1) // 64) * 64
            return self._emit(f"getelementptr i8, ptr {self._scratch}, i64 {start}")
        base = self._pointer(f"%{buffer.home}s", buffer.source)
        scalar = type_name(buffer.dtype, in_memory=True)
        return (
            self._emit(f"getelementptr {scalar}, ptr {base}, i64 %first")
            if buffer.varying
            else base
        )

    def _described(self, call: Call) -> str:
        """The routine's arguments. Its workspace is marked as new before the first lanes."""
        workspace, words = self._place(call.workspace), []
        old = self._emit(f"load i64, ptr {workspace}")
        mark = self._emit(f"select i1 {self._emit('icmp eq i64 %first, 0')}, i64 0, i64 {old}")
        self.lines.append(f"store i64 {mark}, ptr {workspace}")
        for buffer, outside in zip_longest(call.operands + call.results, call.outside_loops):
            if buffer not in self.names:  # a result that nothing reads
                self.names[buffer] = self._place(buffer)
            step = self.lanes if buffer.home == "scratch" else self.width
            layout = (step, 1) if self._lanes(buffer) else (1, 0)
            flags = (buffer.dtype == np.float32, bool(outside) and not buffer.varying)
            words += [f"ptr {self.names[buffer]}", *(f"i64 {n:d}" for n in (*layout, *flags))]
        arrays = self._place(Buffer(INDEX, len(words)))
        for index, word in enumerate(words):
            place = self._emit(f"getelementptr i64, ptr {arrays}, i64 {index}")
            self.lines.append(f"store {word}, ptr {place}")
        constants = self._place(Buffer(INDEX, 0, "constant", np.array(call.constants, INDEX)))
        lanes = max(self._lanes(call.results[0]), 1)
        return f"ptr {workspace}, i64 {lanes}, ptr {constants}, ptr {arrays}"

    def _call_routine(self, call: Call) -> None:
        pointer = f"@{POINTER_TO}{call.name}"
        self.outside[pointer] = f"{pointer} = dso_local global ptr null"
        self.lines.append(
            f"call void {self._emit(f'load ptr, ptr {pointer}')}({self._arguments[call]})"
        )

    def _lanes(self, item: Node | Buffer) -> int:
        return self.lanes if item.varying else 0

    def _value(self, node: Node, lanes: int, inverse: bool = False) -> str:
        if node.op == "constant":
            with np.errstate(all="ignore"):
                return literal(1 / node.detail if inverse else node.detail, lanes)
        value = self.names[node, inverse]
        if lanes == self._lanes(node):
            return value
        # Spread where it is read, so that LLVM sees that the vectors can share one register.
        vector = type_name(node.dtype, lanes)
        first = self._emit(f"insertelement {vector} poison, {type_name(node.dtype)} {value}, i32 0")
        return self._emit(
            f"shufflevector {vector} {first}, {vector} poison, <{lanes} x i32> zeroinitializer"
        )

    def _define(self, node: Node, name: str) -> None:
        """A divisor is inverted here, outside any loop that reads it."""
        self.names[node, False], lanes = name, self._lanes(node)
        if node in self.divisors:
            one, own = literal(node.dtype.type(1), lanes), type_name(node.dtype, lanes)
            self.names[node, True] = self._emit(f"fdiv {own} {one}, {name}")

    def _region(self, region: Region, leave: str = "") -> None:
        for item in region.items:
            if isinstance(item, Node):
                self._define(item, self._node(item))
            elif isinstance(item, Store):
                self._store(item)
            elif isinstance(item, Call):
                self._call_routine(item)
            elif isinstance(item, Loop):
                self._loop(item)
            elif isinstance(item, Exit):
                stay, going = f"body{next(self.numbers)}", self._in_lanes("or", item.condition)
                self.lines.append(f"br i1 {going}, label %{stay}, label %{leave}")
                self._begin(stay)

    def _loop(self, loop: Loop) -> None:
        head, before = f"loop{next(self.numbers)}", self.block
        starts = [self._value(node.args[0], self._lanes(node)) for node in loop.carried]
        self.lines.append(f"br label %{head}")
        self._begin(head)
        first_line, names = len(self.lines), [self._emit("") for _ in loop.carried]
        for node, name in zip(loop.carried, names, strict=True):
            self._define(node, name)
        self._region(loop.region, f"after_{head}")
        for line, (node, start) in enumerate(zip(loop.carried, starts, strict=True), first_line):
            lanes = self._lanes(node)
            following = self._value(node.args[1], lanes)
            sources = f"[{start}, %{before}], [{following}, %{self.block}]"
            self.lines[line] += f"phi {type_name(node.dtype, lanes)} {sources}"
        self.lines.append(f"br label %{head}")
        self._begin(f"after_{head}")

    def _node(self, node: Node) -> str:
        op, args, lanes = node.op, node.args, self._lanes(node)
        own = type_name(node.dtype, lanes)
        if op == "load":
            return self._load(node)
        if op in _ALIASES or (op == "keep" and not args[0].varying):
            return self._value(args[op == "keep"], lanes)
        values = [self._value(arg, lanes) for arg in args]
        if op in ("select", "keep"):
            flags = self._lanes(args[0])
            test = f"{type_name(BOOL, flags)} {self._value(args[0], flags)}"
            return self._emit(f"select {test}, {own} {values[1]}, {own} {values[2]}")
        if node in self.inverted:
            return self._emit(
                f"fmul contract {own} {values[0]}, {self._value(args[1], lanes, True)}"
            )
        if instruction := arithmetic(node, lanes, values):
            return self._emit(instruction)
        if op == "library":
            return self._from_library(node, values)
        if op == "library_unless":
            return self._rarely_from_library(node, values)
        name = {"intrinsic": node.detail, "fence": "arithmetic.fence"}.get(op)
        name = (
            name or f"fpto{'s' if node.dtype.kind == 'i' else 'u'}i.sat.{suffix(node.dtype, lanes)}"
        )
        arguments = [(type_name(args[0].dtype, lanes), value) for value in values]
        return self._call(f"llvm.{name}.{suffix(args[0].dtype, lanes)}", own, arguments)

    def _call(self, name: str, result: str, arguments: list[tuple[str, str]]) -> str:
        types = ", ".join(kind for kind, _ in arguments)
        self.outside.setdefault(name, f"declare {result} @{name}({types})")
        return self._emit(f"call {result} @{name}({', '.join(map(' '.join, arguments))})")

    def _from_library(self, node: Node, values: list[str]) -> str:
        lanes, name = self._lanes(node), node.detail + ("f" if node.dtype == np.float32 else "")
        function = one = f"one_{name}"
        self.outside[one] = library_call(one, name, node.dtype, len(values))
        if lanes:
            function = f"each_{name}"
            self.outside[function] = over_lanes(function, one, node.dtype, lanes, len(values))
        own = type_name(node.dtype, lanes)
        return self._call(function, own, [(own, value) for value in values])

    def _rarely_from_library(self, node: Node, values: list[str]) -> str:
        lanes, before, number = self._lanes(node), self.block, next(self.numbers)
        own, usual = type_name(node.dtype, lanes), self._in_lanes("and", node.args[0])
        self.lines.append(f"br i1 {usual}, label %join{number}, label %rare{number}")
        self._begin(f"rare{number}")
        other = self._from_library(node, values[2:])
        mixed = self._emit(
            f"select {type_name(BOOL, lanes)} {values[0]}, {own} {values[1]}, {own} {other}"
        )
        self.lines.append(f"br label %join{number}")
        self._begin(f"join{number}")
        return self._emit(f"phi {own} [{values[1]}, %{before}], [{mixed}, %rare{number}]")

    def _in_lanes(self, combine: str, flag: Node) -> str:
        if not (lanes := self._lanes(flag)):
            return self._value(flag, 0)
        argument = (type_name(BOOL, lanes), self._value(flag, lanes))
        return self._call(f"llvm.vector.reduce.{combine}.v{lanes}i1", "i1", [argument])

    def _address(self, buffer: Buffer, index: Node) -> str:
        """One pointer, or a vector of them where each lane has its own index."""
        lanes, scalar = self._lanes(index), type_name(buffer.dtype, in_memory=True)
        whole, place = type_name(INDEX, lanes), self._value(index, lanes)
        if self._lanes(buffer):
            stride = np.int64(self.lanes if buffer.home == "scratch" else self.width)
            place = self._emit(f"mul {whole} {place}, {literal(stride, lanes)}")
            if lanes:
                each = ", ".join(f"i64 {lane}" for lane in range(lanes))
                place = self._emit(f"add {whole} {place}, <{each}>")
        return self._emit(f"getelementptr {scalar}, ptr {self.names[buffer]}, {whole} {place}")

    def _load(self, node: Node) -> str:
        lanes, address = self._lanes(node), self._address(node.detail.buffer, node.args[0])
        kind, size = type_name(node.dtype, lanes, True), node.dtype.itemsize
        if self._lanes(node.args[0]):
            name = f"llvm.masked.gather.{suffix(node.dtype, lanes)}.v{lanes}p0"
            mask = (type_name(BOOL, lanes), literal(np.True_, lanes))
            arguments = [(f"<{lanes} x ptr>", address), ("i32", str(size)), mask, (kind, "poison")]
            value = self._call(name, kind, arguments)
        else:
            value = self._emit(f"load {kind}, ptr {address}, align {size}")
        return (
            self._emit(f"icmp ne {kind} {value}, zeroinitializer") if node.dtype == BOOL else value
        )

    def _store(self, store: Store) -> None:
        dtype, lanes = store.buffer.dtype, self._lanes(store.buffer)
        kind, value = type_name(dtype, lanes, True), self._value(store.value, lanes)
        address = self._address(store.buffer, store.index)
        if dtype == BOOL:
            value = self._emit(f"zext {type_name(BOOL, lanes)} {value} to {kind}")
        if not self._lanes(store.index):
            self.lines.append(f"store {kind} {value}, ptr {address}, align {dtype.itemsize}")
            return
        for lane in range(lanes):
            pointer = self._emit(f"extractelement <{lanes} x ptr> {address}, i32 {lane}")
            scalar = self._emit(f"extractelement {kind} {value}, i32 {lane}")
            self.lines.append(f"store {type_name(dtype, 0, True)} {scalar}, ptr {pointer}")
