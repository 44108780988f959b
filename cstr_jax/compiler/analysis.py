"""Which parts of a graph are needed, which differ between lanes, and which may be less exact."""

from collections import defaultdict
from collections.abc import Iterator

from cstr_jax.compiler.graph import Buffer, Call, Exit, Graph, Item, Loop, Node, Region, Store

Part = Item | Buffer

# How exact a value must be: it may differ in its last bit, it is a divisor, or it must not differ.
_LOOSE, _DIVISOR, _EXACT = range(3)
_CONTINUOUS = {"add", "sub", "mul", "div", "neg", "select", "keep", "same", "finite", "carry"}
_CONTINUOUS_INTRINSICS = {"fabs", "maximum", "minimum"}


def items_of(region: Region) -> Iterator[Item]:
    for item in region.items:
        yield item
        if isinstance(item, Loop):
            yield from item.carried
            yield from items_of(item.region)


def inputs_of(item: Part) -> list[Part]:
    if isinstance(item, Node):
        return [*item.args, *([item.detail.buffer] if item.op == "load" else [])]
    if isinstance(item, Buffer):
        return list(item.stores)
    if isinstance(item, Store):
        return [item.index, item.value]
    if isinstance(item, Call):
        return list(item.operands)
    return [item.condition] if isinstance(item, Exit) else []


def remove_unused(graph: Graph, results: list[Buffer]) -> None:
    # Whatever is needed needs the loop around it, and so that loop's exit.
    around: dict[Part, list[Part]] = {}
    for loop in (item for item in items_of(graph.top) if isinstance(item, Loop)):
        exits = [item for item in loop.region.items if isinstance(item, Exit)]
        around |= dict.fromkeys([*loop.carried, *loop.region.items], [loop, *exits])
    needed: set[Part] = set()
    pending: list[Part] = list(results)
    while pending:
        if (item := pending.pop()) not in needed:
            needed.add(item)
            pending += inputs_of(item) + around.get(item, [])

    def sweep(region: Region) -> None:
        region.items = [item for item in region.items if item in needed]
        for loop in (item for item in region.items if isinstance(item, Loop)):
            loop.carried = [node for node in loop.carried if node in needed]
            sweep(loop.region)

    sweep(graph.top)


def mark_varying(graph: Graph, sources: list[Buffer]) -> None:
    """Set `varying` on all that depends on `sources`. The rest is worked out once for all lanes."""
    readers = defaultdict[Part, list[Node | Buffer]](list)
    for item in items_of(graph.top):
        if isinstance(item, Node | Store):
            for source in inputs_of(item):
                readers[source].append(item.buffer if isinstance(item, Store) else item)
        elif isinstance(item, Call):
            for source in item.operands:
                readers[source] += item.results
    pending: list[Node | Buffer] = list(sources)
    while pending:
        value = pending.pop()
        value.varying = True
        pending += [reader for reader in readers.pop(value, ()) if not reader.varying]


def inner_loop_sizes(region: Region) -> Iterator[int]:
    """How many varying values each innermost scan or while makes in a turn."""
    for loop in items_of(region):
        inside = list(items_of(loop.region)) if isinstance(loop, Loop) and loop.is_users else []
        if inside and not any(isinstance(item, Loop) and item.is_users for item in inside):
            arrays = (items_of(item.region) for item in inside if isinstance(item, Loop))
            filled = {item.buffer for each in arrays for item in each if isinstance(item, Store)}
            nodes = sum(isinstance(item, Node) and item.varying for item in inside)
            yield nodes + sum(buffer.size for buffer in filled)


def invertible_divisions(graph: Graph, results: list[Buffer]) -> set[Node]:
    """Divisions in a loop, by a number from outside it, that may multiply by its inverse.

    That changes the last bit, so `x / H` need not be 1 at `x = H`. It is allowed only where the
    quotient reaches no root, comparison, rounding, pole or result, other than as an increment of
    a loop's running total, whose own rounding is as large.
    """
    nodes = [item for item in items_of(graph.top) if isinstance(item, Node)]
    levels: dict[Part, int] = {}
    pending: list[tuple[Part, int]] = [(item, _LOOSE) for item in nodes]
    pending += [(buffer, _EXACT) for buffer in results]
    while pending:
        item, level = pending.pop()
        if levels.get(item, -1) < level:
            levels[item] = level
            pending += _demands(item, level)
    return {
        node
        for node in nodes
        if node.op == "div"
        and node.dtype.kind == "f"
        and node.args[1].region.depth < node.region.depth
        and levels[node] < _EXACT
    }


def _demands(item: Part, level: int) -> list[tuple[Part, int]]:
    if not isinstance(item, Node) or item.op == "load":
        return [(source, level) for source in inputs_of(item)]
    op, args = item.op, item.args
    if op in ("tolerant", "smooth"):  # the two ends of a smooth function
        return [(args[1], _EXACT if level else _LOOSE)] if op == "smooth" else []
    if op == "carry" and item.detail.is_users and args[1].op == "add" and item in args[1].args:
        return [(args[0], level)]
    if op == "div":
        return [(args[0], level), (args[1], max(level, _DIVISOR))]
    widens = op == "convert" and item.dtype.kind == "f"
    if op in _CONTINUOUS or widens or (op == "intrinsic" and item.detail in _CONTINUOUS_INTRINSICS):
        cancels = level and op in ("add", "sub")
        return [(arg, _EXACT if cancels else level) for arg in args]
    return [(arg, _EXACT) for arg in args]
