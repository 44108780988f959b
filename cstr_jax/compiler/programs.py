"""Compiled functions with some arguments fixed, cheap enough to call thousands of times."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, lru_cache
from typing import Any

import jax

from cstr_jax.compiler.boundary import forget_the_other_precision, own_code
from cstr_jax.host.arrays import as_session
from cstr_jax.host.functions import Skeleton, arrays_and_skeleton

_CALLS_BEFORE_PLACING = 4
_WANTED_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # the older emitters: as fast code, in 2/3 of the time
    "xla_cpu_prefer_vector_width": 512,  # XLA stops at 256 bits even where the processor has more
    "xla_cpu_parallel_codegen_split_count": 1,  # less work, and others need not queue behind it
}


class Program:
    """`function(*fixed, *varying)`. The numbers in `fixed` are data: new ones compile nothing."""

    def __init__(self, function: Callable[..., Any], *fixed: Any) -> None:
        self.numbers, skeleton = arrays_and_skeleton(as_session(fixed))
        self.jitted = _jitted(function, skeleton)
        self._placed: dict[Any, list[Any]] = {}
        self._calls = 0

    def __call__(self, device: Any, *varying: Any) -> Any:
        with host_settings():
            return self.jitted(self._numbers_on(device), *varying)

    def shapes(self, *varying: Any) -> Any:
        with host_settings():
            return self.jitted.eval_shape(self.numbers, *varying)

    def _numbers_on(self, device: Any) -> list[Any]:
        self._calls += 1
        # `jit` moves NumPy arrays faster than `device_put` does, but it does so in every call.
        if jax.device_count() == 1 and self._calls < _CALLS_BEFORE_PLACING:
            return self.numbers
        if device not in self._placed:
            target = device if jax.device_count() > 1 else None  # naming it would compile again
            self._placed[device] = jax.device_put(self.numbers, target)
        return self._placed[device]


def jit_is_disabled() -> bool:
    return bool(jax.config.jax_disable_jit)  # type: ignore[attr-defined]


@contextmanager
def host_settings() -> Iterator[None]:
    """The package's own programs choose their devices, and use NaN and inf to mark failures."""
    with ExitStack() as stack:
        if jit_is_disabled() or jax.debug_nans.value or jax.debug_infs.value:
            for switch in (jax.disable_jit, jax.debug_nans, jax.debug_infs):
                stack.enter_context(switch(False))
        if not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.core.eval_context())
            stack.enter_context(jax.set_mesh(None))
        yield


@lru_cache(maxsize=128)
def _jitted(function: Callable[..., Any], skeleton: Skeleton) -> Any:
    def call(numbers: list[Any], *varying: Any) -> Any:
        fixed = skeleton.filled(numbers)
        forget_the_other_precision(fixed)
        return own_code(function)(*fixed, *varying)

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
