"""Compile a loop nest to one CPU function instead of one dispatch per operation.

XLA does this by itself only for very small loops. It changes speed, never meaning.
`CSTR_JAX_ONE_KERNEL=0` switches it off, for a JAX release that rejects the request.
"""

import os
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from cstr_jax.compiler.jaxprs import bind, interpret, trace
from cstr_jax.compiler.programs import jit_is_disabled

Result = TypeVar("Result")


def as_one_kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function` as one kernel, for use after every `vmap` and derivative.

    It may hold elementwise work, slices, loops and matrix-vector products only.
    """
    switched_off = os.environ.get("CSTR_JAX_ONE_KERNEL") == "0" or jit_is_disabled()
    if switched_off or jax.default_backend() != "cpu":
        return function

    def kernel(*args: object) -> Result:
        traced = trace(function, *args)

        def body(operands: list[Array]) -> tuple[list[Array], list[Array]]:
            # XLA aborts on a kernel with an unused operand, so each one feeds a spare result.
            spare = [operand.ravel()[:1] + operand.ravel()[:1] for operand in operands]
            return interpret(traced.jaxpr, operands, bind), spare

        results = jax.jit(body)(lax.optimization_barrier(traced.operands))
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(traced.results, lax.optimization_barrier(results)[0])

    return kernel
