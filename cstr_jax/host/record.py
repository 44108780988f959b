"""The base of every immutable pytree in the package, and two ways to recognise one again."""

import dataclasses
import weakref
from collections.abc import Callable, Hashable
from types import MethodType
from typing import TYPE_CHECKING, Generic, Self, TypeVar

import equinox as eqx
import jax
import numpy as np

_Record = TypeVar("_Record", bound="Record")
_Result = TypeVar("_Result")
_BOUND: dict[object, jax.tree_util.PyTreeDef] = {}  # each method, around one leaf for its object


class Record(eqx.Module):
    """An immutable pytree whose numbers are leaves and whose sizes and code are static."""

    def replace(self, **changes: object) -> Self:
        """A copy with some constructor arguments changed, checked as a new one would be."""
        return dataclasses.replace(self, **changes)

    if not TYPE_CHECKING:  # or any attribute would pass

        def __getattribute__(self, name: str) -> object:
            """Methods are pytrees, as in equinox, whose own way costs more than a PI's step."""
            found = object.__getattribute__(self, name)
            if type(found) is not MethodType or name[:2] == "__" or found.__self__ is not self:
                return found
            if (structure := _BOUND.get(found.__func__)) is None:
                bound = super().__getattribute__(name)
                structure = jax.tree.structure(bound, is_leaf=lambda node: node is self)
                _BOUND[found.__func__] = structure
            return structure.unflatten([self])

    def __setstate__(self, state: dict[str, object]) -> None:
        for name, value in state.items():  # an older pickle has bare functions
            object.__setattr__(self, name, value)


class OncePerRecord(Generic[_Record, _Result]):
    """Keeps a function's result in each precision, for as long as its immutable argument lives."""

    def __init__(self, function: Callable[[_Record], _Result]) -> None:
        self._function = function
        self._results: dict[tuple[int, bool], _Result] = {}

    def __call__(self, record: _Record) -> _Result:
        key = (id(record), jax.enable_x64.value)
        if key not in self._results:
            self._results[key] = self._function(record)
            weakref.finalize(record, self._results.pop, key, None)
        return self._results[key]


def fingerprint(record: object) -> Hashable:
    """Equal for records of one structure with the same concrete numbers."""
    leaves, structure = jax.tree.flatten(record)
    return structure, *((np.shape(leaf), np.asarray(leaf).tobytes()) for leaf in leaves)
