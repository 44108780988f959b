"""A plant's parameters by name."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax


def named_parameters(params: Any) -> dict[str, Any]:
    """The arrays at the top of `params`, by their keys or field names."""
    leaves = jax.tree.leaves_with_path(params)
    return {_name(path): leaf for path, leaf in leaves if len(path) == 1 and eqx.is_array(leaf)}


def set_parameters(params: Any, values: Mapping[str, Any]) -> Any:
    return jax.tree.map_with_path(lambda path, leaf: values.get(_name(path), leaf), params)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
