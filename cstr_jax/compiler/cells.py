"""Small arrays held as separate scalars."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# Beyond this size, compiling one operation a scalar costs more than it saves.
_MOST_CELLS = 64


@jax.tree_util.register_pytree_node_class
class Cells:
    """A small array held as separate scalars: traced values, or NumPy constants."""

    def __init__(self, grid: np.ndarray) -> None:
        self.grid = grid

    @classmethod
    def of(cls, scalars: Any, shape: tuple[int, ...]) -> "Cells":
        return cls(np.fromiter(scalars, dtype=object, count=math.prod(shape)).reshape(shape))

    def tree_flatten(self) -> tuple[list[Any], tuple[int, ...]]:
        return list(self.grid.flat), self.grid.shape

    @classmethod
    def tree_unflatten(cls, shape: tuple[int, ...], scalars: Any) -> "Cells":
        return cls.of(scalars, shape)


def split(tree: Any, most: int = _MOST_CELLS) -> Any:
    """Replace each array of at most `most` entries in `tree` by its `Cells`."""

    def node(leaf: Any) -> Any:
        wanted = isinstance(leaf, jax.Array) and is_small(leaf) and leaf.size <= most
        return as_cells(leaf) if wanted else leaf

    return jax.tree.map(node, tree, is_leaf=is_cells)


def like(template: Any, tree: Any) -> Any:
    """`tree`, split where `template` is, as the carry of a loop must be."""

    def node(old: Any, new: Any) -> Any:
        return as_cells(new) if is_cells(old) else as_array(new)

    return jax.tree.map(node, template, tree, is_leaf=is_cells)


def join(tree: Any) -> Any:
    """Undo `split`. Leading axes that a `scan` added to the scalars stay leading."""
    return jax.tree.map(as_array, tree, is_leaf=is_cells)


def is_constant(scalar: Any, value: float | None = None) -> bool:
    return isinstance(scalar, np.generic) and (value is None or bool(scalar == value))


def is_cells(node: Any) -> bool:
    return isinstance(node, Cells)


def is_small(array: Any) -> bool:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)
    return not is_key and 0 < array.size <= _MOST_CELLS


def as_cells(array: Any) -> Cells:
    if is_cells(array):
        return array
    if not isinstance(array, jax.core.Tracer):
        constant = np.asarray(array, jax.typeof(array).dtype)
        return Cells.of(constant.flat, constant.shape)
    flat = array.reshape(-1)
    scalars = (lax.index_in_dim(flat, index, keepdims=False) for index in range(array.size))
    return Cells.of(scalars if array.ndim else [array], array.shape)


def as_array(node: Any) -> Any:
    if not is_cells(node):
        return node
    scalars, shape = node.tree_flatten()
    if all(map(is_constant, scalars)):
        return jnp.asarray(np.array(scalars).reshape(shape))
    return jnp.stack(scalars, -1).reshape(scalars[0].shape + shape) if shape else scalars[0]
