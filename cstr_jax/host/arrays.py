"""The numbers of a pytree in the session's precision."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")


def as_jax(tree: Tree) -> Tree:
    """`tree` with its NumPy arrays and Python numbers as JAX arrays of the session's precision."""
    with jax.debug_infs(False):  # a limit that is not given is infinite
        return jax.tree.map(
            lambda leaf: jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf,
            as_session(tree),
        )


def as_session(tree: Tree) -> Tree:
    """`tree` with its NumPy arrays and Python numbers as NumPy arrays of the session's precision.

    They are copies, because JAX remembers the precision in which it first saw a NumPy array.
    """

    def convert(leaf: object) -> object:
        if not isinstance(leaf, np.ndarray | np.generic | float | int):
            return leaf
        return np.array(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))

    return jax.tree.map(convert, tree)
