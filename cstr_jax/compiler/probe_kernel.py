"""The program that `probe` runs: a kernel with all that depends on the system, against NumPy.

It has constants, a table, calls to the C library, scratch space and a frame of several pages.
"""

import ctypes
import sys
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cstr_jax.compiler.native import call_native
from cstr_jax.compiler.probe import PASSED, STARTED

Values = TypeVar("Values", np.ndarray, jax.Array)


def mixture(maths: ModuleType, x: Values) -> Values:
    table = maths.asarray(np.linspace(0, 1, 150, dtype=x.dtype))
    bent = maths.arctan2(x[0], x[1]) + maths.exp(-x[2]) + table[(100 * x[3]).astype(np.int32)]
    return (x * x[::-1] + bent) / (table * x[4]).sum()


def agrees(dtype: type) -> bool:
    x: np.ndarray = np.random.default_rng(0).uniform(0.5, 1, (24, 67)).astype(dtype)
    jaxpr = jax.make_jaxpr(lambda x: mixture(jnp, x))(x[:, 0])
    (found,) = jax.jit(lambda x: call_native(jaxpr, [True], [x]))(x)
    wanted = np.transpose([mixture(np, run) for run in x.T])
    return bool(np.allclose(found, wanted, rtol=200 * np.finfo(dtype).eps, atol=0))


def _crash_quietly() -> None:
    if sys.platform == "win32":
        no_dialogues = 0x3
        ctypes.windll.kernel32.SetErrorMode(no_dialogues)
    else:
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


if __name__ == "__main__":
    _crash_quietly()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_jit", False)
    print(STARTED, flush=True)
    if not (agrees(np.float32) and agrees(np.float64)):
        print("its results are wrong", file=sys.stderr)
        sys.exit(2)
    print(PASSED)
