"""Programs that run so briefly that optimising them would cost more than it saves."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any

import jax

from cstr_jax.compiler.boundary import own_code
from cstr_jax.compiler.programs import Program, host_settings

_WANTED_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
}


def brief_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for concrete arguments. The function runs at once, also inside a trace."""
    jitted = cache(lambda: jax.jit(own_code(function), compiler_options=_options()))

    def call(*args: Any) -> Any:
        with jax.core.eval_context(), host_settings():
            return jitted()(*args)

    return call


def run_briefly(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, for arguments that hold functions too. New numbers compile nothing."""
    program = Program(function, *args)
    return _unoptimised(program.jitted.__wrapped__)(program.numbers)


_unoptimised = lru_cache(maxsize=128)(brief_jit)


@cache
def _options() -> dict[str, Any]:
    """No options at all if this release of XLA does not know one of them."""
    with suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda: None).lower().compile(_WANTED_OPTIONS)
        return _WANTED_OPTIONS
    return {}
