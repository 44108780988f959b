"""A plant's parameters by name."""

from collections.abc import Mapping

import equinox as eqx
import jax

from cstr_jax.host.aliases import Leaf, PyTree


def named_parameters(params: PyTree) -> dict[str, Leaf]:
    """The arrays at the top of `params`, by their keys or field names."""
    leaves = jax.tree.leaves_with_path(params)
    return {_name(path): leaf for path, leaf in leaves if len(path) == 1 and eqx.is_array(leaf)}


def set_parameters(params: PyTree, values: Mapping[str, Leaf | float]) -> PyTree:
    return jax.tree.map_with_path(lambda path, leaf: values.get(_name(path), leaf), params)


def _name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
