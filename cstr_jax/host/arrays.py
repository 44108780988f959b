"""The numbers of a pytree in the session's precision."""

import weakref
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


def as_jax(tree: Any) -> Any:
    """`tree` with its NumPy arrays and Python numbers as JAX arrays of the session's precision."""
    with jax.debug_infs(False):  # a limit that is not given is infinite
        return jax.tree.map(
            lambda leaf: jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf,
            as_session(tree),
        )


def as_session(tree: Any) -> Any:
    """`tree` with its NumPy arrays and Python numbers as NumPy arrays of the session's precision.

    They are copies, because JAX remembers the precision in which it first saw a NumPy array.
    """

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray | np.generic | float | int):
            return leaf
        return np.array(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))

    return jax.tree.map(convert, tree)


class Placed(NamedTuple):
    """A pytree's numbers as JAX arrays in a plain list, which `jit` takes at little cost."""

    leaves: list[Any]
    structure: Any

    @classmethod
    def of(cls, record: Any) -> "Placed":
        """Worked out once for each immutable `record` that is not traced."""
        key = (id(record), jax.config.read("jax_enable_x64"))
        if key in _PLACED:
            return _PLACED[key]
        leaves, structure = jax.tree.flatten(record)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return cls(as_jax(leaves), _Structure(structure, True))
        with jax.core.eval_context():  # also when called inside a trace
            _PLACED[key] = cls(as_jax(leaves), _Structure(structure, False))
        weakref.finalize(record, _PLACED.pop, key, None)
        return _PLACED[key]

    def whole(self) -> Any:
        return jax.tree.unflatten(self.structure.definition, self.leaves)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Structure:
    definition: Any
    traced: bool
    notes: dict[str, Any] = field(default_factory=dict, compare=False)  # about this one record


_PLACED: dict[tuple[int, bool], Placed] = {}
