"""Users' functions as parts of a pytree, and the numbers that they hold."""

import gc
import sys
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from types import CodeType, FunctionType, ModuleType
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import PyTreeDef

from cstr_jax.host.aliases import Leaf, PyTree

Function = Callable[..., object]
Kind = TypeVar("Kind", bound=type)

_MOST_OBJECTS = 10_000  # in one search, since a function may refer to any amount of data
_LIBRARIES = {"builtins", "cstr_jax", "equinox", "jax", "jaxlib", "numpy", "scipy"}


class Static:
    """A leaf that is not a number, compared by value if it can be and by identity if not."""

    def __init__(self, value: object) -> None:
        self.value = value
        try:
            hash(value)
            self.identity = (type(value), value)
        except TypeError:
            self.identity = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self.identity == other.identity

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return Static, (self.value,)


class Skeleton(NamedTuple):
    """A pytree without its arrays, fit to be the key of a cache."""

    structure: PyTreeDef
    others: tuple[Static | None, ...]  # None in the place of each array

    def filled(self, arrays: Sequence[object]) -> PyTree:
        left = iter(arrays)
        leaves = [next(left) if other is None else other.value for other in self.others]
        return jax.tree.unflatten(self.structure, leaves)


def arrays_and_skeleton(tree: object) -> tuple[list[Leaf], Skeleton]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(leaf) else Static(leaf) for leaf in leaves)
    return [leaf for leaf in leaves if eqx.is_array(leaf)], Skeleton(structure, others)


def function_fields(*names: str) -> Callable[[Kind], Kind]:
    """Mark a record's fields as functions. Where one is a pytree, its arrays are leaves.

    In a static field, a module's weights would be part of `jit`'s key, where a value that is
    being differentiated equals the plain one, and so gets the program that has no derivative.
    """

    def marked(kind: Kind) -> Kind:
        for name in names:
            setattr(kind, name, _FunctionField(name))
        return kind

    return marked


class _FunctionField:
    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, record: object, owner: type | None = None) -> Function | None:
        if record is None or self.name not in vars(record):
            raise AttributeError(self.name)
        stored = vars(record)[self.name]
        return stored.whole() if isinstance(stored, _Stored) else stored

    def __set__(self, record: object, value: object) -> None:
        vars(record)[self.name] = _Stored.of(value) if callable(value) else value


@jax.tree_util.register_pytree_node_class
class _Stored:
    def __init__(self, arrays: Sequence[object], skeleton: Skeleton) -> None:
        self.arrays, self.skeleton = arrays, skeleton
        self._whole: Function | None = None

    @classmethod
    def of(cls, function: Function) -> "_Stored":
        stored = cls(*arrays_and_skeleton(function))
        stored._whole = function
        return stored

    def whole(self) -> Function:
        if self._whole is None:
            self._whole = self.skeleton.filled(self.arrays)
        return self._whole

    def tree_flatten(self) -> tuple[Sequence[object], Skeleton]:
        return self.arrays, self.skeleton

    @classmethod
    def tree_unflatten(cls, skeleton: Skeleton, arrays: Sequence[object]) -> "_Stored":
        return cls(arrays, skeleton)

    def __reduce__(self) -> tuple[Function, tuple[Function]]:
        return _Stored.of, (self.whole(),)


def is_ours(function: object) -> bool:
    """Whether this package wrote a function, a class, or the class of an object."""
    named = function if isinstance(function, FunctionType | type) else type(function)
    return str(named.__module__).startswith("cstr_jax.")


def users_functions(*trees: object) -> list[FunctionType]:
    """The plain functions in `trees` that neither this package nor a library of its own wrote."""
    found = []
    for leaf in jax.tree.leaves(trees, is_leaf=lambda node: isinstance(node, _Stored)):
        for each in jax.tree.leaves(leaf.whole()) if isinstance(leaf, _Stored) else [leaf]:
            if isinstance(each, FunctionType) and not (
                is_ours(each) or _is_library(each.__module__)
            ):
                found.append(each)
    return found


def hidden_arrays(*trees: object) -> Iterator[np.ndarray | jax.Array]:
    """The arrays that the functions in `trees` reach other than through their arguments.

    They are found nearest first: in closures, defaults, attributes and containers, and under the
    names that the functions use in globals and modules.
    """
    leaves = jax.tree.leaves(trees, is_leaf=lambda node: isinstance(node, _Stored))
    pending = deque(leaf for leaf in leaves if not eqx.is_array(leaf))
    seen: dict[int, object] = {}
    room, modules = _MOST_OBJECTS, _Modules()
    while pending:
        item = pending.popleft()
        if isinstance(item, int | float | str | None) or id(item) in seen:
            continue
        seen[id(item)] = item
        if isinstance(item, jax.core.Tracer):
            if _may_be_live(item):
                yield item
        elif isinstance(item, np.ndarray | jax.Array) and item.dtype != object:
            yield item
        elif room:
            found = _referred_to(item, modules)[: min(room, _MOST_OBJECTS // 10)]
            pending += found
            room -= len(found)


def _may_be_live(tracer: jax.core.Tracer) -> bool:
    """A function may have kept a tracer from an earlier call, whose trace has ended."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now != get_opaque_trace_state() and tracer._trace.is_valid()


class _Modules:
    """The modules and the names that a search has met. Any function may be handed any module."""

    def __init__(self) -> None:
        self.modules: list[ModuleType] = []
        self.names: list[str] = []

    def add_module(self, module: ModuleType) -> list[object]:
        self.modules.append(module)
        return _named(vars(module), self.names)

    def add_names(self, names: list[str]) -> list[object]:
        self.names += names
        return [value for module in self.modules for value in _named(vars(module), names)]


def _named(namespace: Mapping[str, object], names: list[str]) -> list[object]:
    return [namespace[name] for name in dict.fromkeys(names) if name in namespace]


def _referred_to(item: object, modules: _Modules) -> Sequence[object]:
    if isinstance(item, _Stored):
        return [item.skeleton.filled([None] * len(item.arrays))]
    if type(item) is list or type(item) is tuple:
        return item
    if isinstance(item, FunctionType):
        return _read_by(item, modules)
    if isinstance(item, ModuleType):
        return [] if _is_library(vars(item).get("__name__")) else modules.add_module(item)
    if isinstance(item, type):
        return [] if _is_library(item.__module__) else [*vars(item).values(), item.__bases__]
    if isinstance(item, np.ndarray):
        return list(item.flat[:_MOST_OBJECTS])
    if isinstance(item, ContextVar):
        return [item.get(None)]
    if isinstance(item, weakref.ref):
        return [item()]
    # The collector knows what any object holds: slots, a deque's items, a property's getter.
    return [type(item), *gc.get_referents(item)]


def _read_by(function: FunctionType, modules: _Modules) -> list[object]:
    found: list[object] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            found.append(cell.cell_contents)
    if _is_library(function.__globals__.get("__name__")):
        return found
    names = list(_names_in(function.__code__))
    found += [*vars(function).values(), *_named(function.__globals__, names)]
    # An import inside the function leaves nothing in its globals.
    return found + _named(sys.modules, names) + modules.add_names(names)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
        elif isinstance(constant, str):  # as in getattr(module, "name")
            yield constant


def _is_library(module: object) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES
