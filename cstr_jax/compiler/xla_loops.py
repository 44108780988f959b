"""Compile a loop nest to one CPU function instead of one dispatch per operation.

XLA does this by itself only for very small loops. It changes speed, never meaning.
`CSTR_JAX_ONE_KERNEL=0` switches it off, for a JAX release that rejects the request.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from cstr_jax.compiler.jaxprs import ELEMENTWISE, bind, inner_jaxprs, interpret, trace

# What XLA's one-kernel emitter is known to hold. Anything else may become a library call.
_LOOPS = {"scan", "while"}
_EMITTED = ELEMENTWISE | _LOOPS | {
    "broadcast_in_dim", "concatenate", "custom_jvp_call", "dynamic_slice", "dynamic_update_slice",
    "checkpoint", "jit", "remat2", "reshape", "slice", "squeeze", "stack", "transpose", "unstack",
}  # fmt: skip
_LARGE = 4096


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as one kernel, for use after every `vmap` and derivative.

    It may hold elementwise work, slices, loops and matrix-vector products only.
    """
    if jax.default_backend() != "cpu" or os.environ.get("CSTR_JAX_ONE_KERNEL") == "0":
        return function

    def kernel(*args: Any) -> Any:
        traced = trace(function, *args)

        def body(operands: list[Array]) -> tuple[list[Any], list[Array]]:
            # XLA aborts on a kernel with an unused operand, so each one feeds a spare result.
            spare = [operand.ravel()[:1] + operand.ravel()[:1] for operand in operands]
            return interpret(traced.jaxpr, operands, bind), spare

        results = jax.jit(body)(lax.optimization_barrier(traced.operands))
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(traced.results, lax.optimization_barrier(results)[0])

    return kernel


def with_loops_as_kernels(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with each outermost loop that can be one kernel made one."""

    def rewritten(*args: Any) -> Any:
        traced = trace(function, *args)
        results = interpret(traced.jaxpr, traced.operands, _bind_loop_as_kernel)
        return jax.tree.unflatten(traced.results, results)

    return rewritten


def _bind_loop_as_kernel(equation: Any, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name in _LOOPS and _can_be_emitted(equation):
        return as_one_kernel(partial(bind, equation))(list(map(jnp.asarray, operands)))
    if name == "reduce_sum" and operands[0].size > _LARGE and operands[0].dtype.kind == "f":
        return [_sum_as_product(operands[0], equation.params["axes"])]
    if name in ("checkpoint", "remat2"):
        # No derivative follows, so there is nothing left to save memory in.
        return interpret(equation.params["jaxpr"], operands, _bind_loop_as_kernel)
    if name not in ("scan", "jit"):
        return bind(equation, operands)
    closed = equation.params["jaxpr"]

    def body(*args: Any) -> list[Any]:
        return interpret(closed.jaxpr, [*closed.consts, *args], _bind_loop_as_kernel)

    if name == "jit":
        return body(*operands)
    params = {**equation.params, "jaxpr": jax.make_jaxpr(body)(*closed.in_avals)}
    return bind(equation.replace(params=params), operands)


def _sum_as_product(array: Array, axes: tuple[int, ...]) -> Array:
    """XLA sums a batch of trajectories up to twenty times slower than it multiplies by ones."""
    for axis in sorted(axes, key=lambda axis: -array.shape[axis]):
        if array.shape[axis] > 1:
            ones = jnp.ones(array.shape[axis], array.dtype)
            array = jnp.expand_dims(
                jnp.tensordot(ones, array, ([0], [axis]), precision="highest"), axis
            )
    return array.squeeze(axes)


def _can_be_emitted(equation: Any) -> bool:
    return (
        equation.primitive.name in _EMITTED
        and all(_is_plain(variable.aval) for variable in (*equation.invars, *equation.outvars))
        and all(_can_be_emitted(inner) for body in inner_jaxprs(equation) for inner in body.eqns)
    )


def _is_plain(aval: Any) -> bool:
    return aval.size > 0 and str(aval.dtype).startswith(("float3", "float6", "int", "uint", "bool"))
