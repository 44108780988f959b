"""A JAX operation that a kernel does by calling a routine, and XLA by a function of JAX's own."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from cstr_jax.compiler import tensors
from cstr_jax.compiler.graph import INDEX, Buffer, Call, Graph
from cstr_jax.compiler.routines import Function, Source, routine_source
from cstr_jax.compiler.tensors import Tensor

_ENTRIES: list[Function] = []


class Routine(NamedTuple):
    """`entry(workspace, lanes, constants, arrays)` gets the operands and then the results.

    They are floats, each as a `Strided`. The `workspace` of so many `words` lasts for one call
    of the kernel, and starts with a first word of 0. `by_xla` must give the same results.
    """

    entry: Function
    constants: tuple[int, ...]
    words: int
    results: tuple[tuple[int, ...], ...]  # their shapes
    by_xla: Callable[["Routine", Sequence[Array]], list[Array]]


def entry_point(function: Function) -> Function:
    """So that a kernel from the cache, which knows only the routine's name, can find it."""
    _ENTRIES.append(function)
    return function


def source_named(name: str) -> Source:
    return next(source for source in map(routine_source, _ENTRIES) if source.name == name)


def call_in_graph(graph: Graph, operands: Sequence[Tensor], routine: Routine) -> list[Tensor]:
    memories = [tensors.memory_of(operand) for operand in operands]
    results = [Buffer(operands[0].dtype, ShapedArray(s, float).size) for s in routine.results]
    call = Call(
        routine_source(routine.entry).name,
        routine.constants,
        [memory.buffer for memory in memories],
        [memory.region is graph.top for memory in memories],
        results,
        Buffer(INDEX, routine.words),
    )
    graph.call(call)
    pairs = zip(routine.results, results, strict=True)
    return [tensors.in_memory(graph, shape, buffer) for shape, buffer in pairs]


def _by_xla(*operands: Array, routine: Routine) -> list[Array]:
    return routine.by_xla(routine, operands)


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, routine: Routine
) -> tuple[Sequence[Array | None], Sequence[int | None]]:
    results = jax.vmap(partial(_by_xla, routine=routine), tuple(axes))(*operands)
    return results, [0] * len(results)


routine_p = Primitive("routine")
routine_p.multiple_results = True
routine_p.def_impl(_by_xla)
routine_p.def_abstract_eval(
    lambda first, *_, routine: [ShapedArray(shape, first.dtype) for shape in routine.results]
)
mlir.register_lowering(routine_p, mlir.lower_fun(_by_xla, multiple_results=True))
batching.primitive_batchers[routine_p] = _batch
