"""Translate a traced JAX program into a graph, and say what stands in the way if anything does.

An operation is translated only if it, and each of its parameters, is known.
"""

import inspect
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Literal, Var

from cstr_jax.compiler import indexing, reductions, tensors
from cstr_jax.compiler.cost import WIDE_PRODUCTS, is_faster_by_xla
from cstr_jax.compiler.elementwise import SCALAR_RULES, choose
from cstr_jax.compiler.graph import Buffer, Graph, Node, select
from cstr_jax.compiler.jaxprs import (
    CALLS,
    Atom,
    Code,
    expansion,
    holds,
    inner_jaxprs,
    opened,
    scan_counts,
    type_of,
)
from cstr_jax.compiler.routine_call import call_in_graph
from cstr_jax.compiler.tensors import SMALL, Tensor, stored

_ARRAY_RULES = indexing.RULES | reductions.RULES
_COPIES = {"copy", "copy_p", "stop_gradient", "optimization_barrier", "reduce_precision"}
_SCATTERS = {"scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"}
# Parameters that change no value, and those that change none while they are None.
_HINTS = {
    "sharding", "out_sharding", "weak_type", "precision", "unique_indices", "indices_are_sorted",
    "accuracy",
}  # fmt: skip
_KNOWN_PARAMETERS = {
    "scan": {"jaxpr", "length", "reverse", "unroll", "linear", "_split_transpose", "num_consts",
             "num_carry", "ft_in", "ft_out"},
    "while": {"cond_jaxpr", "cond_nconsts", "body_jaxpr", "body_nconsts"},
    "cond": {"branches", "branches_platforms"},
}  # fmt: skip
_PROMISES = ("known_finite", "known_positive")
_LARGE_PRODUCT = 2**18  # multiplications; XLA's matrix library is then the faster
_CHEAP = 4  # operations; repeating so few costs less than a pass through memory
_OBSTACLES = WeakKeyDictionary[object, dict[bool, list[str]]]()


@jax.jit
def known_finite(values: Array) -> Array:
    """`values`, with the promise that they are finite: a product with a constant 0 is left out."""
    return values + 0


@jax.jit
def known_positive(values: Array) -> Array:
    """The same, with the promise that they are also above 0: a logarithm need not check."""
    return values + 0


def obstacles(equation: JaxprEqn) -> Iterator[str]:
    """What keeps an operation out of a kernel; nothing if it can be in one."""
    name, params = equation.primitive.name, equation.params
    avals = list(map(type_of, (*equation.invars, *equation.outvars)))
    if not all(map(_is_plain, avals)):
        yield f"{name} on {next(getattr(a, 'dtype', a) for a in avals if not _is_plain(a))}"
    elif name in CALLS | _SCATTERS | {"scan", "while", "cond"}:
        if unknown := set(params) - _KNOWN_PARAMETERS.get(name, set(params)):
            yield f"{name} with {min(unknown)}"
        elif len(params.get("update_consts", ())):
            yield name
        elif name == "cond" and holds(equation, "while"):  # it may never end where it is not chosen
            yield "a while loop inside a cond"
        elif name in ("scan", "while") and is_faster_by_xla(equation):
            yield WIDE_PRODUCTS
        for body in inner_jaxprs(equation):
            yield from _obstacles_in(body)
    elif name == "kernel" and params["moved"] is None and not any(params["batched"]):
        yield from _obstacles_in(params["jaxpr"])
    elif (expanded := expansion(equation)) is not None:
        yield from _obstacles_in(expanded)
    elif name in SCALAR_RULES or name in _ARRAY_RULES:
        if unknown := set(_settings(equation)) - _keywords(name):
            yield f"{name} with {min(unknown)}"
        elif name == "bitcast_convert_type" and avals[0].shape != avals[1].shape:
            yield f"{name} between sizes"
        elif name == "dot_general" and _is_large_product(avals, params):
            yield "a large product of matrices"
        elif name == "sort" and avals[0].size > reductions.LONGEST_SORT:
            yield f"a sort of more than {reductions.LONGEST_SORT} entries"
    elif name == "reduce_precision":
        own = np.finfo(avals[0].dtype)
        if params["exponent_bits"] < own.nexp or params["mantissa_bits"] < own.nmant:
            yield name
    elif name not in _COPIES and name != "routine":
        yield name


def _obstacles_in(body: Code) -> list[str]:
    """Remembered, because each level of a nested program asks about all those below it."""
    known, x64 = _OBSTACLES.setdefault(body, {}), jax.config.read("jax_enable_x64")
    if x64 not in known:
        known[x64] = list(dict.fromkeys(name for each in body.eqns for name in obstacles(each)))
    return known[x64]


def translate(graph: Graph, jaxpr: Code, operands: Sequence[Tensor]) -> list[Tensor]:
    return _Scope(graph, jaxpr).finish(operands)


class _Scope:
    """The values of one program's variables."""

    def __init__(self, graph: Graph, program: Code) -> None:
        self.graph, (self.jaxpr, consts) = graph, opened(program)
        self.pending, self.values = list(self.jaxpr.eqns), dict[Var, Tensor]()
        reads = (atom for each in self.pending for atom in each.invars)
        self.uses = Counter(map(id, (*reads, *self.jaxpr.outvars)))
        for variable, value in zip(self.jaxpr.constvars, consts, strict=True):
            self.values[variable] = tensors.of_constant(graph, value, type_of(variable).dtype)

    def run_ahead(self, fixed: Sequence[Tensor]) -> None:
        """Do what needs only the first operands, before the loop that this is the body of."""
        self.values.update(zip(self.jaxpr.invars, map(stored, fixed), strict=False))
        waiting = []
        for equation in self.pending:
            ready = all(isinstance(a, Literal) or a in self.values for a in equation.invars)
            if ready and not holds(equation, "while"):  # which may end only if the loop is entered
                self._run(equation, keep=True)
            else:
                waiting.append(equation)
        self.pending = waiting

    def finish(self, operands: Sequence[Tensor]) -> list[Tensor]:
        """`operands` are the last ones: those that `run_ahead` did not get."""
        self._keep(self.jaxpr.invars[len(self.jaxpr.invars) - len(operands) :], operands, False)
        for equation in self.pending:
            self._run(equation, keep=False)
        return self._read(self.jaxpr.outvars)

    def _run(self, equation: JaxprEqn, keep: bool) -> None:
        results = _apply(self.graph, equation, self._read(equation.invars))
        self._keep(equation.outvars, results, keep)

    def _keep(self, variables: Sequence[Var], values: Sequence[Tensor], always: bool) -> None:
        for variable, value in zip(variables, values, strict=True):
            repeated = (self.uses[id(variable)] - 1) * value.work
            self.values[variable] = stored(value) if always or repeated > _CHEAP else value

    def _read(self, atoms: Sequence[Atom]) -> list[Tensor]:
        return [
            tensors.of_constant(self.graph, atom.val, type_of(atom).dtype)
            if isinstance(atom, Literal)
            else self.values[atom]
            for atom in atoms
        ]


def _apply(graph: Graph, equation: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    name, params = equation.primitive.name, equation.params
    if name in _COPIES or not equation.outvars:
        return operands if equation.outvars else []
    out = type_of(equation.outvars[0])
    if name in SCALAR_RULES:
        return [_map(graph, out, partial(SCALAR_RULES[name], **_arguments(equation)), operands)]
    if name in _ARRAY_RULES:
        results = _ARRAY_RULES[name](graph, out, *operands, **_arguments(equation))
        return results if isinstance(results, list) else [results]
    if name == "routine":
        return call_in_graph(graph, operands, params["routine"])
    if name in _SCATTERS:
        combine = params["update_jaxpr"] and partial(_on_scalars, params["update_jaxpr"])
        x, indices, new = operands
        return [
            indexing.scatter(x, indices, new, params["dimension_numbers"], params["mode"], combine)
        ]
    if name == "cond":  # as under `vmap`, every branch is worked out
        shared = list(map(stored, operands[1:]))
        cases = zip(*(translate(graph, each, shared) for each in params["branches"]), strict=True)
        pairs = zip(equation.outvars, cases, strict=True)
        return [_map(graph, type_of(each), choose, [operands[0], *case]) for each, case in pairs]
    if name in ("scan", "while"):
        return (_scan if name == "scan" else _while)(graph, equation, operands)
    if params.get("name") in _PROMISES and len(operands) == len(equation.outvars) == 1:
        return [
            _map(graph, out, lambda node: node.apply("finite", detail=params["name"]), operands)
        ]
    return translate(graph, expansion(equation) or next(inner_jaxprs(equation)), operands)


def _map(
    graph: Graph, out: ShapedArray, rule: Callable[..., Node], operands: list[Tensor]
) -> Tensor:
    spread = [
        x
        if x.shape == out.shape
        else indexing.broadcast(graph, out, x, range(len(x.shape)), out.shape)
        for x in operands
    ]
    return tensors.formula(graph, out, lambda index: rule(*(x[index] for x in spread)), *spread)


def _on_scalars(jaxpr: Code, *nodes: Node) -> Node:
    graph = nodes[0].graph
    (result,) = translate(graph, jaxpr, [tensors.of_nodes(graph, (), n.dtype, [n]) for n in nodes])
    return result[()]


class _Carried:
    """What a loop passes on: small arrays as nodes, and large ones in buffers.

    A buffer has two halves, which take turns, since a new value may read any of the old one. The
    loop carries where the present half starts.
    """

    def __init__(self, graph: Graph, start: Sequence[Tensor]) -> None:
        self.graph, self.like = graph, start
        self.buffers = [Buffer(x.dtype, 2 * x.size) if x.size > SMALL else None for x in start]
        self._spare = {buffer: graph.index(0) for buffer in self.buffers if buffer}
        self.start = self.following(start)

    def read(self, nodes: Sequence[Node]) -> list[Tensor]:
        left, values = iter(nodes), []
        for x, buffer in zip(self.like, self.buffers, strict=True):
            if buffer:
                half = next(left)
                self._spare[buffer] = x.size - half
                values.append(tensors.in_memory(self.graph, x.shape, buffer, half))
            else:
                own = [next(left) for _ in range(x.size)]
                values.append(tensors.of_nodes(self.graph, x.shape, x.dtype, own))
        return values

    def following(self, values: Sequence[Tensor]) -> list[Node]:
        nodes = []
        for value, buffer in zip(values, self.buffers, strict=True):
            if buffer:
                nodes.append(half := self._spare[buffer])
                place = partial(tensors.flat_index, value.shape, start=half)
                tensors.write(self.graph, buffer, value.shape, value.__getitem__, place)
            else:
                nodes += value.nodes()
        return nodes


def _scan(graph: Graph, equation: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    (fixed, passed), length = scan_counts(equation), equation.params["length"]
    body = _Scope(graph, equation.params["jaxpr"])
    body.run_ahead(operands[:fixed])
    carried = _Carried(graph, operands[fixed : fixed + passed])
    stacks = [
        (type_of(each), Buffer(type_of(each).dtype, type_of(each).size))
        for each in equation.outvars[passed:]
    ]

    def one_turn(turn: Node, nodes: list[Node]) -> list[Node]:
        turn = length - 1 - turn if equation.params["reverse"] else turn
        rows = [indexing.row(x, turn) for x in operands[fixed + passed :]]
        results = body.finish([*carried.read(nodes), *rows])
        for (aval, buffer), x in zip(stacks, results[passed:], strict=True):
            place = partial(
                lambda shape, index: tensors.flat_index(shape, (turn, *index)), aval.shape
            )
            tensors.write(graph, buffer, x.shape, x.__getitem__, place)
        return carried.following(results[:passed])

    ends = graph.repeat(length, one_turn, carried.start, is_users=True) if length else carried.start
    return carried.read(ends) + [tensors.in_memory(graph, a.shape, buffer) for a, buffer in stacks]


def _while(graph: Graph, equation: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    params = equation.params
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    test, body = _Scope(graph, params["cond_jaxpr"]), _Scope(graph, params["body_jaxpr"])
    test.run_ahead(operands[:tested])
    body.run_ahead(operands[tested:fixed])
    carried = _Carried(graph, operands[fixed:])
    with graph.loop(carried.start, is_users=True) as loop:
        old = carried.read(loop.carried)
        going = tensors.copied(test.finish(old)[0])  # an array, if the loop is under a `vmap`
        never = [graph.constant(False, bool)]
        (any_going,) = tensors.fold(graph, going.shape, lambda i, v: [v[0] | going[i]], never)
        graph.exit_unless(any_going)

        def kept(before: Tensor, after: Tensor) -> Tensor:
            """A lane that has finished keeps its values while the others go on."""

            def element(i: tensors.Index) -> Node:
                if going.shape:
                    return select(going[i[: len(going.shape)]], after[i], before[i])
                return graph.node("keep", after.dtype, going[()], after[i], before[i])

            return Tensor(graph, after.shape, after.dtype, element, 1)

        graph.carry(loop, carried.following(list(map(kept, old, body.finish(old)))))
    return carried.read(loop.results)


def _settings(equation: JaxprEqn) -> dict[str, object]:
    return {k: v for k, v in equation.params.items() if k not in _HINTS and v is not None}


def _arguments(equation: JaxprEqn) -> dict[str, object]:
    keywords = _keywords(equation.primitive.name)
    return {name: value for name, value in equation.params.items() if name in keywords}


@cache
def _keywords(name: str) -> set[str]:
    return set(inspect.signature((SCALAR_RULES | _ARRAY_RULES)[name]).parameters)


def _is_plain(aval: ShapedArray) -> bool:
    dtype = getattr(aval, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype != jax.dtypes.canonicalize_dtype(dtype):
        return False
    fixed_shape = all(isinstance(size, int) for size in aval.shape)
    return (dtype.kind in "biu" or dtype.char in "fd") and fixed_shape and aval.sharding.mesh.empty


def _is_large_product(avals: list[ShapedArray], params: dict[str, Any]) -> bool:
    depth = math.prod(avals[0].shape[axis] for axis in params["dimension_numbers"][0][0])
    narrow = min(avals[0].size, avals[1].size) <= 12 * depth
    return bool(depth * avals[2].size > _LARGE_PRODUCT and not narrow)
