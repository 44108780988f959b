"""The boundary between the package's traced code and the user's.

JAX's checks of promotion, and of how values are spread over devices, find mistakes in a user's
code. They are lifted where the package's code is entered, and put back where it calls the user's.
"""

import gc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from types import MethodType
from typing import TYPE_CHECKING, NamedTuple, ParamSpec, TypeVar
from weakref import WeakValueDictionary

import jax
import numpy as np
from jax import lax

from cstr_jax.compiler.meshes import Spread
from cstr_jax.host.functions import hidden_arrays, is_ours

if TYPE_CHECKING:
    from jax._src.config import NumpyDtypePromotion

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Checks(NamedTuple):
    dtype_promotion: "NumpyDtypePromotion"
    rank_promotion: str | None
    spread: Spread


_LIFTED: ContextVar[_Checks | None] = ContextVar("lifted", default=None)
_EXAMINED = WeakValueDictionary[tuple[int, bool], np.ndarray]()


def own_code(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function` without the checks. Put it inside any `jit`, whose key then tells them apart.

    All that is traced must reach it through its arguments. A derivative or batching rule needs
    its own, since JAX calls it later.
    """

    @wraps(function)
    def lifted(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if _LIFTED.get() is not None:
            return function(*args, **kwargs)
        spread = Spread.of((args, kwargs))
        users = _Checks(jax.numpy_dtype_promotion.value, jax.numpy_rank_promotion.value, spread)
        args, kwargs = spread.hidden((args, kwargs))
        with _switched(users, on=False):
            result = function(*args, **kwargs)
        return spread.shown(result)

    return lifted


def call_users(function: Callable[..., Result], *args: object, **kwargs: object) -> Result:
    """Call what may be a user's function, or a method of a user's object, as they would."""
    forget_the_other_precision(function)
    users = _LIFTED.get()
    if users is None or is_ours(getattr(function, "__self__", function)):
        return function(*args, **kwargs)
    if isinstance(function, MethodType):  # so that its object's arrays are seen
        args, function = (function.__self__, *args), function.__func__
    spread = users.spread.needed_by(function)
    function, args, kwargs = spread.shown((function, args, kwargs))
    with _switched(users._replace(spread=spread), on=True):
        result = function(*args, **kwargs)
    return spread.hidden(result)


@contextmanager
def _switched(checks: _Checks, on: bool) -> Iterator[None]:
    token = _LIFTED.set(None if on else checks)
    try:
        with (
            jax.numpy_dtype_promotion(checks.dtype_promotion if on else "standard"),
            jax.numpy_rank_promotion(checks.rank_promotion if on else "allow"),
            checks.spread.mesh(shown=on),
        ):
            yield
    finally:
        _LIFTED.reset(token)


def forget_the_other_precision(functions: object) -> None:
    """JAX reuses its converted copy of a NumPy array for as long as any program holds that copy.

    After a switch of precision the copy has the wrong type, and the traced program is invalid.
    """
    x64, stale = jax.config.read("jax_enable_x64"), []
    for array in hidden_arrays(functions):
        if type(array) is np.ndarray and (id(array), x64) not in _EXAMINED:
            _EXAMINED.pop((id(array), not x64), None)
            _EXAMINED[id(array), x64] = array
            stale += [array] if _is_stale(array) else []
    if stale:
        jax.clear_caches()
        gc.collect()
    if any(map(_is_stale, stale)):
        warnings.warn(
            "a function closes over a NumPy array that JAX still holds in the other precision. "
            "Use a copy of the array, or put it in the plant's params",
            stacklevel=2,
        )


def _is_stale(array: np.ndarray) -> bool:
    if array.dtype.name not in ("float64", "int64", "uint64"):
        return False
    seen = jax.eval_shape(lambda: lax.optimization_barrier(array))
    return bool(seen.dtype != jax.dtypes.canonicalize_dtype(array.dtype))
