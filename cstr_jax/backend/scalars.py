"""Run a function on small arrays as if it had been written one scalar at a time.

Under `vmap`, a state of shape (3,) becomes (runs, 3), which XLA's CPU code walks slowly, and
how slowly depends on how the function was spelt. Three scalars become three (runs,) vectors,
which it walks with SIMD. Operations with no scalar rule run on whole arrays, as written.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax

from cstr_jax.backend.cells import Cells, as_array, as_cells, is_cells, is_constant, is_small
from cstr_jax.backend.jaxprs import ELEMENTWISE, bind, interpret, prune

# A larger matrix product runs faster, and compiles much faster, as one operation.
_MOST_PRODUCTS = 256

_REDUCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_sum": lambda a, b: _add(a, b), "reduce_prod": lax.mul, "reduce_max": lax.max,
    "reduce_min": lax.min, "reduce_and": lax.bitwise_and, "reduce_or": lax.bitwise_or,
}  # fmt: skip
# Operations that only move elements, and how many leading operands hold them (None: all).
_MOVES = {
    "broadcast_in_dim": 1, "concatenate": None, "dynamic_slice": 1, "dynamic_update_slice": 2,
    "gather": 1, "pad": 2, "reshape": 1, "rev": 1, "slice": 1, "split": 1, "squeeze": 1,
    "stack": None, "tile": 1, "transpose": 1, "unstack": 1,
}  # fmt: skip


def scalarized(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` on arguments that may hold `Cells`. Its results may hold them too."""

    def on_cells(*args: Any) -> Any:
        numbers, rest = eqx.partition(
            args, lambda node: is_cells(node) or eqx.is_array(node), is_leaf=is_cells
        )
        operands, structure = jax.tree.flatten(numbers, is_leaf=is_cells)
        closed, shapes = jax.make_jaxpr(
            lambda numbers: function(*eqx.combine(numbers, rest)), return_shape=True
        )(jax.tree.unflatten(structure, map(_example, operands)))
        results = interpret(prune(closed.jaxpr), [*closed.consts, *operands], _apply)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return on_cells


def _apply(equation: Any, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name == "jit":
        closed = equation.params["jaxpr"]
        return interpret(closed.jaxpr, [*closed.consts, *operands], _apply)
    results: list[Any] | None = None
    small = all(is_small(atom.aval) for atom in (*equation.invars, *equation.outvars))
    whole = [isinstance(operand, jax.core.Tracer) and operand.ndim > 0 for operand in operands]
    if small and (any(map(is_cells, operands)) or not any(whole)):
        if name in ELEMENTWISE:
            results = [_elementwise(equation, operands)]
        elif name in _MOVES or name in ("scatter", "scatter-add"):
            results = _move(equation, operands)
        elif name in _REDUCTIONS:
            results = [_reduce(_REDUCTIONS[name], as_cells(operands[0]), equation.params["axes"])]
        elif name == "dot_general":
            results = _contract(equation, operands)
        elif name == "iota":
            results = _on_constants(equation, [])
    return results or bind(equation, [as_array(operand) for operand in operands])


def _elementwise(equation: Any, operands: list[Any]) -> Cells:
    name, result = equation.primitive.name, equation.outvars[0].aval

    def one(*scalars: Any) -> Any:
        if all(map(is_constant, scalars)) and name in _FOLDED:
            return result.dtype.type(_FOLDED[name](*scalars))
        if name == "select_n" and is_constant(scalars[0]):
            return scalars[1 + int(scalars[0])]
        if name in ("add", "mul") and all(x.dtype == result.dtype for x in scalars):
            return (_add if name == "add" else _multiply)(*scalars)
        return bind(equation, list(scalars))[0]

    grids = [np.broadcast_to(as_cells(operand).grid, result.shape).flat for operand in operands]
    return Cells.of(map(one, *grids), result.shape)


def _move(equation: Any, operands: list[Any]) -> list[Any] | None:
    """Learn where elements go by applying the operation to their positions."""
    name = equation.primitive.name
    data = [0, 2] if name.startswith("scatter") else range(_MOVES[name] or len(operands))
    cells = [as_cells(operand) for operand in operands]
    pool: list[Any] = [None]  # position 0: filled in by the operation itself
    probes = []
    for index, operand in enumerate(cells):
        scalars, shape = operand.tree_flatten()
        if index in data:
            probes.append(np.arange(len(pool), len(pool) + len(scalars)).reshape(shape))
            pool += scalars
        elif all(map(is_constant, scalars)):
            probes.append(np.array(scalars).reshape(shape))
        else:
            return None
    if name.startswith("scatter"):
        return _scatter(equation, cells[0], probes, pool)
    if name == "gather":
        equation = equation.replace(params={**equation.params, "fill_value": 0})
    places = _on_constants(equation, [np.asarray(probe, np.int32) for probe in probes])
    if not all(place.all() for place in places):
        return None
    return [Cells.of((pool[i] for i in place.flat), place.shape) for place in places]


def _scatter(equation: Any, base: Cells, probes: list[Any], pool: list[Any]) -> list[Any] | None:
    def spread(updates: np.ndarray) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            blank, indices = np.zeros(base.grid.shape, np.int32), probes[1].astype(np.int32)
            layout, mode = equation.params["dimension_numbers"], equation.params["mode"]
            updates = updates.astype(np.int32)
            return np.asarray(lax.scatter_add(blank, indices, updates, layout, mode=mode))

    if spread(np.ones_like(probes[2])).max() > 1:
        return None
    merge = _add if equation.primitive.name == "scatter-add" else lambda old, new: new
    pairs = zip(base.grid.flat, spread(probes[2]).flat, strict=True)
    return [Cells.of((merge(old, pool[i]) if i else old for old, i in pairs), base.grid.shape)]


def _reduce(combine: Callable[[Any, Any], Any], cells: Cells, axes: tuple[int, ...]) -> Cells:
    grid = np.moveaxis(cells.grid, axes, range(len(axes)))
    shape = grid.shape[len(axes) :]
    columns = grid.reshape(-1, math.prod(shape)).T
    return Cells.of((reduce(combine, column) for column in columns), shape)


def _contract(equation: Any, operands: list[Any]) -> list[Any] | None:
    (left_axes, right_axes), (batch_axes, _) = equation.params["dimension_numbers"]
    result = equation.outvars[0].aval
    depth = math.prod(equation.invars[0].aval.shape[axis] for axis in left_axes)
    mixed = any(atom.aval.dtype != result.dtype for atom in equation.invars)
    if batch_axes or mixed or result.dtype == bool or depth * result.size > _MOST_PRODUCTS:
        return None
    left, right = (
        np.moveaxis(as_cells(operand).grid, axes, range(len(axes))).reshape(depth, -1).T
        for operand, axes in zip(operands, (left_axes, right_axes), strict=True)
    )
    sums = (reduce(_add, map(_multiply, row, column)) for row in left for column in right)
    return [Cells.of(sums, result.shape)]


def _on_constants(equation: Any, operands: list[Any]) -> list[np.ndarray]:
    shortcut = _NUMPY_MOVES.get(equation.primitive.name)
    if shortcut:
        return [shortcut(equation.outvars[0].aval.shape, *operands, **equation.params)]
    with jax.ensure_compile_time_eval():
        return [np.asarray(result) for result in bind(equation, operands)]


def _broadcast(shape_: Any, x: np.ndarray, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new_axes = [axis for axis in range(len(shape_)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new_axes), shape_)


def _slice(_: Any, x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


# The commonest moves, which would otherwise each be compiled just to be looked at.
_NUMPY_MOVES: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "concatenate": lambda _, *parts, dimension: np.concatenate(parts, dimension),
    "reshape": lambda shape, x, dimensions, **_: x.transpose(dimensions or range(x.ndim)).reshape(
        shape
    ),
    "squeeze": lambda shape, x, **_: x.reshape(shape),
    "stack": lambda _, *parts, axis: np.stack(parts, axis),
}
# Enough constant arithmetic to follow the index calculations of `x[i]`, `diag` and `eye`.
_FOLDED: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "eq": np.equal,
    "lt": np.less, "ge": np.greater_equal, "convert_element_type": lambda x: x,
}  # fmt: skip


def _add(a: Any, b: Any) -> Any:
    return b if is_constant(a, 0) else a if is_constant(b, 0) else lax.add(a, b)


def _multiply(a: Any, b: Any) -> Any:
    if is_constant(a, 0) or is_constant(b, 1):
        return a
    return b if is_constant(b, 0) or is_constant(a, 1) else lax.mul(a, b)


def _example(node: Any) -> Any:
    if not is_cells(node):
        return node
    return jax.ShapeDtypeStruct(node.grid.shape, node.grid.flat[0].dtype)
