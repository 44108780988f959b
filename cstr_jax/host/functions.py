"""Users' functions as parts of a pytree, and the numbers that they hold."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

Function = Callable[..., Any]
Kind = TypeVar("Kind", bound=type)

_MOST_OBJECTS = 10_000  # in one search, since a function may refer to any amount of data
_LIBRARIES = {"builtins", "equinox", "jax", "jaxlib", "numpy", "scipy"}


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


class Skeleton(NamedTuple):
    """A pytree without its arrays, fit to be the key of a cache."""

    structure: Any
    others: tuple[Static | None, ...]  # None in the place of each array

    def filled(self, arrays: Sequence[object]) -> Any:
        left = iter(arrays)
        leaves = [next(left) if other is None else other.value for other in self.others]
        return jax.tree.unflatten(self.structure, leaves)


def arrays_and_skeleton(tree: object) -> tuple[list[Any], Skeleton]:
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


def hidden_arrays(*trees: object) -> Iterator[np.ndarray | jax.Array]:
    """The arrays that the functions in `trees` reach other than through their arguments.

    They are found by name, nearest first: in closures, globals, defaults and attributes.
    """
    leaves = jax.tree.leaves(trees, is_leaf=lambda node: isinstance(node, _Stored))
    pending = deque(leaf for leaf in leaves if not eqx.is_array(leaf))
    seen: dict[int, object] = {}
    room = _MOST_OBJECTS
    while pending:
        item = pending.popleft()
        if isinstance(item, int | float | str | None) or id(item) in seen:
            continue
        seen[id(item)] = item
        if isinstance(item, jax.core.Tracer):
            if _may_be_live(item):
                yield item
        elif isinstance(item, np.ndarray | jax.Array):
            yield item
        elif room:
            found = _referred_to(item)[: min(room, _MOST_OBJECTS // 10)]
            pending += found
            room -= len(found)


def _may_be_live(tracer: jax.core.Tracer) -> bool:
    """A function may have kept a tracer from an earlier call, whose trace has ended."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now != get_opaque_trace_state() and tracer._trace.is_valid()


def _referred_to(item: object) -> Sequence[object]:
    if isinstance(item, _Stored):
        return [item.skeleton.filled([None] * len(item.arrays))]
    if isinstance(item, list | tuple):
        return item if type(item) in (list, tuple) else [type(item), *item]
    if isinstance(item, dict):
        return list(item.values())
    if isinstance(item, MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, FunctionType):
        return _read_by(item)
    if isinstance(item, ModuleType) or (isinstance(item, type) and _is_library(item.__module__)):
        return []
    if isinstance(item, type):
        return [] if is_ours(item) else [dict(vars(item)), item.__bases__]
    return [type(item), *getattr(item, "__dict__", {}).values()]


def _read_by(function: FunctionType) -> list[object]:
    found: list[object] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            found.append(cell.cell_contents)
    if _is_library(function.__globals__.get("__name__")):
        return found
    names = list(_names_in(function.__code__))
    found += [function.__globals__.get(name) for name in names]
    modules = [m for m in found if isinstance(m, ModuleType) and not _is_library(m.__name__)]
    return found + [vars(module).get(name) for module in modules for name in names]


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)


def _is_library(module: object) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES
