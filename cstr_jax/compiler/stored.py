"""Programs in the command's cache, found without tracing them.

Tracing the package's own code gives the same program whenever the code, its static values, its
arguments' shapes, the libraries and their settings are the same. So a hash of all those names it.
A program with anything else in it, such as a user's function, has no such name: it is traced on
every run, and JAX looks it up by the result.
"""

import hashlib
import io
import os
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from types import FunctionType
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from cstr_jax.compiler import fallback, native
from cstr_jax.host.cache import hidden_from_jax, store_in_use
from cstr_jax.host.source import source_digest, source_is_as_imported

Value = TypeVar("Value")

_LIBRARIES = ("equinox", "jax", "jaxlib", "llvmlite", "numpy", "qpax", "scipy")
_DESCRIBABLE = {"builtins", "cstr_jax", "equinox", "jax", "jaxlib", "numpy"}
_VARIABLES = ("CSTR_JAX_ONE_KERNEL", "XLA_FLAGS")


def name_of(*parts: object) -> str | None:
    """None if no cache is in use, or if the `parts` cannot be described in full."""
    if store_in_use() is None or jax.device_count() > 1 or jax.default_backend() != "cpu":
        return None
    if (code := _code()) is None:
        return None
    settings = sorted(item for item in jax.config.values.items() if "_cache" not in item[0])
    machine = (native.why_switched_off() or native.this_processor(), *map(os.getenv, _VARIABLES))
    describer = _Describer(description := io.BytesIO())
    describer.fast = True  # equal parts read the same, whether or not they are one object
    try:
        describer.dump((code, repr(settings), machine, parts))
    except Exception:  # an object may refuse in any way
        return None
    return hashlib.sha256(description.getvalue()).hexdigest()


class _Describer(pickle.Pickler):
    """Pickle gives objects by value, and classes and libraries' functions by a name it checks."""

    def reducer_override(self, part: object) -> tuple[type, tuple[object]]:
        if isinstance(part, FunctionType):
            home = part.__globals__["__name__"]  # `__module__` may be that of what it wraps
        else:
            home = (part if isinstance(part, type) else type(part)).__module__
        if home.partition(".")[0] not in _DESCRIBABLE:
            raise pickle.PicklingError
        if isinstance(part, FunctionType) and home.startswith("cstr_jax."):
            place = (home, part.__code__.co_qualname, list(part.__code__.co_positions()))
            held = [cell.cell_contents for cell in part.__closure__ or ()]
            return tuple, ((place, held, part.__defaults__, part.__kwdefaults__),)
        return NotImplemented


@cache
def _code() -> tuple[str, ...] | None:
    digest = source_digest()
    with suppress(ImportError):  # a frozen application may have no record of versions
        if source_is_as_imported():
            return digest, sys.version, *map(version, _LIBRARIES)
    return None


def stored_value(name: str, make: Callable[[], Value]) -> Value:
    """For what tracing tells, such as shapes."""
    if content := _read(name):
        return pickle.loads(content)
    _write(name, value := make())
    return value


class _Entry(NamedTuple):
    executable: bytes
    result: object  # with any leaves: equinox's modules survive pickling, but not their structure
    kernels: dict[str, bytes]
    calls_lapack: bool


def stored_program(name: str, args: tuple[object, ...], lower: Callable[[], Lowered]) -> Compiled:
    if content := _read(name):
        with suppress(Exception):  # whatever is wrong with an entry, compiling replaces it
            return _loaded(pickle.loads(content), args)
    lowered = lower()
    called = set(re.findall(r"custom_call @\"?([\w.$]+)", lowered.as_text()))
    kernels = native.code_of(called)
    lapack = {target for target in called if target.startswith("lapack_")}
    if called - kernels.keys() - lapack:  # a callback, say, which another process would not have
        return lowered.compile()
    with hidden_from_jax():  # XLA cannot serialise again what it has loaded
        compiled = lowered.compile()
    with suppress(NotImplementedError, ValueError, jax.errors.JaxRuntimeError):
        executable, _, structure = serialize_executable.serialize(compiled)
        result = structure.unflatten(range(structure.num_leaves))
        _write(name, _Entry(executable, result, kernels, bool(lapack)))
    return compiled


def _loaded(entry: _Entry, args: tuple[object, ...]) -> Compiled:
    for name, code in entry.kernels.items():
        native.register(name, code)
    if entry.calls_lapack:  # JAX finds all its routines when it first lowers a call of one
        jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
    structures = jax.tree.structure((args, {})), jax.tree.structure(entry.result)
    return serialize_executable.deserialize_and_load(entry.executable, *structures)


def _read(name: str) -> bytes | None:
    store = store_in_use()
    return store.get(name) if store else None


def _write(name: str, value: object) -> None:
    """Nothing is kept once a kernel has failed, so that the next run tries again, and warns."""
    store = store_in_use()
    if store is not None and not fallback.failures and source_is_as_imported():
        with suppress(pickle.PicklingError, AttributeError, TypeError):
            store.put(name, pickle.dumps(value))
