"""Notice that a global or enclosed number has changed since a user's function was traced.

JAX would keep the old number in some programs and take the new one into others, so that one
design could simulate one plant and judge the margins of another.
"""

import dis
from collections.abc import Hashable, Iterator
from contextlib import suppress
from functools import lru_cache
from types import CodeType, FunctionType
from weakref import WeakKeyDictionary

import jax
import numpy as np

from cstr_jax.host.functions import users_functions

_LARGEST_ARRAY = 10_000  # entries; a larger one is known by its identity
_LAST_SEEN = WeakKeyDictionary[FunctionType, list[Hashable]]()


def retrace_if_changed(*trees: object) -> None:
    """Outside a trace. Numbers inside containers and objects are not watched."""
    for function in users_functions(*trees):
        now = list(_numbers_read_by(function, set()))
        if _LAST_SEEN.setdefault(function, now) != now:
            jax.clear_caches()
            _LAST_SEEN[function] = now


def _numbers_read_by(function: FunctionType, seen: set[FunctionType]) -> Iterator[Hashable]:
    seen.add(function)
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    for name in _names_only_read(function.__code__):
        with suppress(ValueError):  # a cell that is not yet assigned
            value = cells[name].cell_contents if name in cells else function.__globals__.get(name)
            if isinstance(value, int | float | np.generic):
                yield name, repr(value)
            elif isinstance(value, np.ndarray) and value.size <= _LARGEST_ARRAY:
                yield name, value.shape, value.tobytes()
            elif isinstance(value, np.ndarray | jax.Array):
                yield name, id(value)
            elif isinstance(value, FunctionType) and value not in seen and users_functions(value):
                yield name, value.__code__
                yield from _numbers_read_by(value, seen)


@lru_cache(maxsize=256)
def _names_only_read(code: CodeType) -> list[str]:
    """A name that the function assigns itself, such as a count of its calls, is no input."""
    uses = set(_uses(code))
    assigned = {name for action, name in uses if action.startswith("STORE")}
    return sorted({name for _, name in uses} - assigned)


def _uses(code: CodeType) -> Iterator[tuple[str, str]]:
    for instruction in dis.get_instructions(code):
        if instruction.opname.endswith(("_GLOBAL", "_DEREF")):
            yield instruction.opname, instruction.argval
        elif isinstance(instruction.argval, CodeType):
            yield from _uses(instruction.argval)
