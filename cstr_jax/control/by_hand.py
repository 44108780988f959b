"""A step that is called from Python, where the call costs far more than its arithmetic.

JAX takes its time over each array that goes in or out, and over each node of a pytree. So all that
is fixed for a controller goes in as one array, which is made at its first step.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state
from jax.stages import CompilerOptions
from jax.tree_util import PyTreeDef

from cstr_jax.compiler.boundary import own_code
from cstr_jax.compiler.xla_loops import as_one_kernel

_Result = TypeVar("_Result")

_KERNEL_OPTIONS: CompilerOptions = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # a kernel cannot hand a product to that library
}
with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


def called_by_hand() -> bool:
    """Whether this is outside `jit`, `vmap`, `grad` and the like, so that nothing is traced."""
    return bool(get_opaque_trace_state() == _NO_TRACE)


def with_fixed(
    function: Callable[..., _Result], fixed: object, one_kernel: bool = True
) -> Callable[..., _Result]:
    """`function(fixed, ...)`, compiled. `fixed` is a pytree of floats; new ones compile nothing.

    As `one_kernel` it may call no library, such as LAPACK.
    """
    leaves, structure = jax.tree.flatten(fixed)
    arrays = [np.asarray(leaf) for leaf in leaves]
    packed = np.concatenate(arrays, axis=None, dtype=jax.dtypes.canonicalize_dtype(float))
    program = _program(function, structure, tuple(array.shape for array in arrays), one_kernel)
    with jax.debug_infs(False):  # a limit that is not given is infinite
        return partial(program, jnp.asarray(packed))


@lru_cache(maxsize=128)
def _program(
    function: Callable[..., _Result],
    structure: PyTreeDef,
    shapes: tuple[tuple[int, ...], ...],
    one_kernel: bool,
) -> Callable[..., _Result]:
    def unpacked(packed: Array, *arguments: object) -> _Result:
        parts = lax.split(packed, [math.prod(shape) for shape in shapes])
        return function(structure.unflatten(map(jnp.reshape, parts, shapes)), *arguments)

    def in_this_thread(packed: Array, *arguments: object) -> _Result:
        # Waking another thread takes longer than a step. XLA does so for separate operations, and
        # for all but the smallest programs, unless they hold a callback. This one is never called.
        same = lax.cond(False, lambda: jax.pure_callback(np.copy, packed, packed), lambda: packed)
        return as_one_kernel(unpacked)(same, *arguments)

    if one_kernel and _has_kernels():
        return jax.jit(own_code(in_this_thread), compiler_options=_KERNEL_OPTIONS)
    return jax.jit(own_code(unpacked))


@cache
def _has_kernels() -> bool:
    if jax.default_backend() == "cpu" and jax.device_count() == 1:
        with suppress(jax.errors.JaxRuntimeError):  # from an XLA that does not know an option
            return bool(jax.jit(lambda: None).lower().compile(_KERNEL_OPTIONS))
    return False
