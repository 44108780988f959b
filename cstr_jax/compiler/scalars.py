"""Run a function on small arrays as if it had been written one scalar at a time.

Under `vmap`, a state of shape (3,) becomes (runs, 3), which XLA's CPU code walks slowly, and
how slowly depends on how the function was spelt. Three scalars become three (runs,) vectors,
which it walks with SIMD. An operation runs on whole arrays, as written, unless a rule here knows
it and all its parameters. Float arithmetic is never folded: `0 * x` is NaN where `x` is.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax

from cstr_jax.compiler.cells import Cells, as_array, as_cells, is_cells, is_constant, is_small
from cstr_jax.compiler.fragility import Fragility, fragilities, true_quotient
from cstr_jax.compiler.jaxprs import ELEMENTWISE, bind, interpret, prune

# A larger matrix product runs faster, and compiles much faster, as one operation.
_MOST_PRODUCTS = 256

_REDUCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_sum": lax.add, "reduce_prod": lax.mul, "reduce_max": lax.max,
    "reduce_min": lax.min, "reduce_and": lax.bitwise_and, "reduce_or": lax.bitwise_or,
}  # fmt: skip
_SUMS = ("reduce_sum", "dot_general")
# Operations that only move elements, and how many leading operands hold them (None: all).
_MOVES = {
    "broadcast_in_dim": 1, "concatenate": None, "dynamic_slice": 1, "dynamic_update_slice": 2,
    "gather": 1, "pad": 2, "reshape": 1, "rev": 1, "slice": 1, "split": 1, "squeeze": 1,
    "stack": None, "tile": 1, "transpose": 1, "unstack": 1,
}  # fmt: skip

# The parameters that the rules understand. Any other must be unset.
_KNOWN_PARAMETERS = {
    "axes", "axis", "broadcast_dimensions", "dimension", "dimension_numbers", "dimensions", "dtype",
    "fill_value", "indices_are_sorted", "limit_indices", "mode", "new_dtype", "new_sizes",
    "padding_config", "permutation", "preferred_element_type", "reps", "shape", "sizes",
    "slice_sizes", "start_indices", "strides", "unique_indices", "weak_type",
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
        jaxpr = prune(closed.jaxpr)
        results = interpret(jaxpr, [*closed.consts, *operands], partial(_apply, fragilities(jaxpr)))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return on_cells


def _apply(fragility: dict[Any, Fragility], equation: Any, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name == "jit":
        closed = equation.params["jaxpr"]
        return interpret(closed.jaxpr, [*closed.consts, *operands], partial(_apply, fragility))
    results: list[Any] | None = None
    small = all(is_small(atom.aval) for atom in (*equation.invars, *equation.outvars))
    whole = [isinstance(operand, jax.core.Tracer) and operand.ndim > 0 for operand in operands]
    if small and (any(map(is_cells, operands)) or not any(whole)):
        if name in ELEMENTWISE and not _converts_float_constant(equation, operands):
            results = [_elementwise(equation, operands, fragility[equation.outvars[0]])]
        elif _is_understood(equation):
            results = _rearrange(equation, operands)
    if results and name in _SUMS and fragility[equation.outvars[0]]:
        results = [jax.tree.map(_unsigned_zero, results[0])]
    return results or bind(equation, [as_array(operand) for operand in operands])


def _converts_float_constant(equation: Any, operands: list[Any]) -> bool:
    """JAX would convert a scalar constant with NumPy, which does not saturate as XLA does."""
    if equation.primitive.name != "convert_element_type":
        return False
    old, new = equation.invars[0].aval.dtype, equation.params["new_dtype"]
    return old != new and old.kind == "f" and any(map(is_constant, as_cells(operands[0]).grid.flat))


def _is_understood(equation: Any) -> bool:
    given = {key for key, value in equation.params.items() if value is not None}
    if not equation.params.get("update_consts"):
        given.discard("update_consts")
    if equation.primitive.name == "scatter-add":
        given.discard("update_jaxpr")  # its addition; in a plain scatter, the user's function
    if not isinstance(equation.params.get("precision"), lax.DotAlgorithm | lax.DotAlgorithmPreset):
        given.discard("precision")  # scalar products have full precision
    return given <= _KNOWN_PARAMETERS


def _rearrange(equation: Any, operands: list[Any]) -> list[Any] | None:
    name = equation.primitive.name
    if name in _MOVES or name == "scatter":
        return _move(equation, operands)
    if name == "iota":
        return _on_constants(equation, [])
    if name not in (*_REDUCTIONS, "dot_general", "scatter-add"):
        return None
    dtype = equation.outvars[0].aval.dtype
    if dtype.kind not in "biu" and dtype not in (np.float32, np.float64):
        return None  # short floats are summed in a longer type
    if name in _REDUCTIONS:
        # A chain of maxima would share the derivative unevenly among three that tie.
        if dtype.kind == "f" and name in ("reduce_max", "reduce_min"):
            return None
        return [_reduce(_REDUCTIONS[name], as_cells(operands[0]), equation.params["axes"])]
    if dtype.kind == "b":
        return None
    return (_contract if name == "dot_general" else _move)(equation, operands)


def _elementwise(equation: Any, operands: list[Any], fragility: Fragility) -> Cells:
    name, result = equation.primitive.name, equation.outvars[0].aval
    cells = [as_cells(operand) for operand in operands]
    delicate = fragility > Fragility.NONE and result.dtype.kind == "f"
    folds = name in _FOLDED and _is_understood(equation)
    # XLA inverts a divisor that is wholly constant in plain JAX too.
    by_variable = name == "div" and not all(map(is_constant, cells[1].grid.flat))

    def one(*scalars: Any) -> Any:
        if folds and all(is_constant(x) and x.dtype.kind in "biu" for x in scalars):
            with np.errstate(over="ignore"):  # integers wrap, as they do in XLA
                return np.asarray(_FOLDED[name](*scalars)).astype(result.dtype)[()]
        if name == "select_n" and is_constant(scalars[0]) and 0 <= scalars[0] < len(scalars) - 1:
            return scalars[1 + int(scalars[0])]
        if by_variable and delicate and fragility == Fragility.EXACT:
            return true_quotient(*scalars)
        value = bind(equation, list(scalars))[0]
        adds_zero = name in ("add", "sub") and any(is_constant(x, 0) for x in scalars)
        return _with_zero_added(name, scalars, value) if delicate and adds_zero else value

    grids = [np.broadcast_to(operand.grid, result.shape).flat for operand in cells]
    return Cells.of(map(one, *grids), result.shape)


def _with_zero_added(name: str, scalars: tuple[Any, ...], value: Any) -> Any:
    """XLA drops the addition of a constant zero, although -0 + 0 is 0."""
    signs = (False, name == "sub")
    pairs = zip(scalars, signs, strict=True)
    positive = any(is_constant(x, 0) and np.signbit(x) == sign for x, sign in pairs)
    return _unsigned_zero(value) if positive else value


def _unsigned_zero(value: Any) -> Any:
    """`value + 0`, which is how a sum starts, in a form that XLA keeps."""
    if value.dtype.kind != "f":
        return value
    zero = lax.select(lax.eq(value, value.dtype.type(0)), value, value.dtype.type(0))
    return lax.sub(value, lax.stop_gradient(zero))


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
            positions = np.arange(len(pool), len(pool) + len(scalars), dtype=np.int32)
            probes.append(positions.reshape(shape))
            pool += scalars
        elif all(map(is_constant, scalars)):
            probes.append(np.array(scalars).reshape(shape))
        else:
            return None
    if name.startswith("scatter"):
        return _scatter(equation, cells[0], probes, pool)
    if name == "gather":
        # Unless clipping was asked for, an index out of range has no derivative.
        clips = equation.params["mode"] == lax.GatherScatterMode.CLIP
        mode = equation.params["mode"] if clips else lax.GatherScatterMode.FILL_OR_DROP
        equation = equation.replace(params={**equation.params, "fill_value": 0, "mode": mode})
    places = _on_constants(equation, probes)
    if not all(place.all() for place in places):
        return None
    return [Cells.of((pool[i] for i in place.flat), place.shape) for place in places]


def _scatter(equation: Any, base: Cells, probes: list[Any], pool: list[Any]) -> list[Any] | None:
    def spread(updates: np.ndarray) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            blank, indices = np.zeros(base.grid.shape, np.int32), probes[1]
            layout, mode = equation.params["dimension_numbers"], equation.params["mode"]
            return np.asarray(lax.scatter_add(blank, indices, updates, layout, mode=mode))

    if spread(np.ones_like(probes[2])).max() > 1:
        return None
    merge = lax.add if equation.primitive.name == "scatter-add" else lambda old, new: new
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
    if batch_axes or mixed or depth * result.size > _MOST_PRODUCTS:
        return None
    left, right = (
        np.moveaxis(as_cells(operand).grid, axes, range(len(axes))).reshape(depth, -1).T
        for operand, axes in zip(operands, (left_axes, right_axes), strict=True)
    )
    sums = (reduce(lax.add, map(lax.mul, row, column)) for row in left for column in right)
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
# Enough integer arithmetic to follow the index calculations of `x[i]`, `diag` and `eye`.
_FOLDED: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "eq": np.equal,
    "lt": np.less, "ge": np.greater_equal, "convert_element_type": lambda x: x,
}  # fmt: skip


def _example(node: Any) -> Any:
    if not is_cells(node):
        return node
    return jax.ShapeDtypeStruct(node.grid.shape, node.grid.flat[0].dtype)
