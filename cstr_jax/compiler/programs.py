"""Compiled functions with some arguments fixed, cheap enough to call thousands of times."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any

import equinox as eqx
import jax

from cstr_jax.host.arrays import as_session

_CALLS_BEFORE_PLACING = 4
_WANTED_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # the older emitters: as fast code, in 2/3 of the time
    "xla_cpu_prefer_vector_width": 512,  # XLA stops at 256 bits even where the processor has more
    "xla_cpu_parallel_codegen_split_count": 1,  # less work, and others need not queue behind it
}


class Program:
    """`function(*fixed, *varying)`. The numbers in `fixed` are data: new ones compile nothing."""

    def __init__(self, function: Callable[..., Any], *fixed: Any) -> None:
        leaves, structure = jax.tree.flatten(as_session(fixed))
        self.numbers = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        rest = tuple(None if eqx.is_array(leaf) else _Static(leaf) for leaf in leaves)
        self.jitted = _jitted(function, structure, rest)
        self._placed: dict[Any, list[Any]] = {}
        self._calls = 0

    def __call__(self, device: Any, *varying: Any) -> Any:
        self._calls += 1
        # `jit` moves NumPy arrays faster than `device_put` does, but it does so in every call.
        if jax.device_count() == 1 and self._calls < _CALLS_BEFORE_PLACING:
            return self.jitted(self.numbers, *varying)
        if device not in self._placed:
            target = device if jax.device_count() > 1 else None  # naming it would compile again
            self._placed[device] = jax.device_put(self.numbers, target)
        return self.jitted(self._placed[device], *varying)

    def shapes(self, *varying: Any) -> Any:
        return self.jitted.eval_shape(self.numbers, *varying)


class _Static:
    """A leaf that is not a number, compared by value if it can be and by identity if not."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self.identity = (type(value), value)
        except TypeError:
            self.identity = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self.identity == other.identity


@lru_cache(maxsize=128)
def _jitted(function: Callable[..., Any], structure: Any, rest: tuple[_Static | None, ...]) -> Any:
    def call(numbers: list[Any], *varying: Any) -> Any:
        pairs = zip(numbers, rest, strict=True)
        leaves = [number if other is None else other.value for number, other in pairs]
        return function(*jax.tree.unflatten(structure, leaves), *varying)

    return jax.jit(call, compiler_options=_compiler_options())


@cache
def _compiler_options() -> dict[str, Any]:
    """Those of `_WANTED_OPTIONS` that this release of XLA knows."""
    known: dict[str, Any] = {}
    for name, value in _WANTED_OPTIONS.items():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None).lower().compile({name: value})
            known[name] = value
    return known
