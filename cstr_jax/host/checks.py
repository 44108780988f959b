"""Turn what users pass into arrays, or say what is wrong with it."""

import difflib
import math
import numbers
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from cstr_jax.host import limits
from cstr_jax.host.aliases import Numbers
from cstr_jax.host.changed_code import retrace_if_changed
from cstr_jax.host.quoting import quoted, shortened

_THREEFRY = "threefry2x32"
# Arguments that have the same name, and the same limit, in every call that takes them.
_MOST = {
    "runs": limits.MOST_RUNS,
    "fresh_runs": limits.MOST_RUNS,
    "max_iterations": limits.MOST_ITERATIONS,
}


def is_traced(*trees: object) -> bool:
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(trees))))


def as_numbers(
    name: str, value: object, max_ndim: int = 2, *, infinite: bool = False
) -> np.ndarray:
    """`value` as a read-only float array. Traced values are checked for shape alone."""
    if is_traced(value):
        array = cast(np.ndarray, jnp.asarray(value, dtype=float))  # it stands in for one
    else:
        try:
            array = np.array(value)
        except ValueError:
            raise ValueError(
                f"{name} must have rows of equal length, got {quoted(value)}"
            ) from None
        if array.dtype.kind not in "fiu":
            raise TypeError(f"{name} must be a number or an array of numbers, got {quoted(value)}")
        array = array.astype(np.float64)
        array.flags.writeable = False
        if np.isnan(array).any() or (not infinite and np.isinf(array).any()):
            raise ValueError(
                f"{name} must {'not be NaN' if infinite else 'be finite'}, got {array}"
            )
    if array.ndim > max_ndim:
        kind = ("a scalar", "a scalar or a vector", "a scalar, vector or matrix")[min(max_ndim, 2)]
        raise ValueError(f"{name} must be {kind}, got shape {array.shape}")
    return array


def as_vector(
    name: str, value: object, size: int | None = None, *, infinite: bool = False
) -> np.ndarray:
    """A vector of `size` entries; a scalar stands for all of them."""
    array = as_numbers(name, value, 1, infinite=infinite)
    if size is None:
        size = max(array.size, 1)
    if array.shape not in ((), (size,)):
        raise ValueError(f"{name} must be a scalar or have shape ({size},), got {array.shape}")
    return (jnp if is_traced(array) else np).broadcast_to(array, (size,))


def as_matrix(
    name: str, value: object, rows: int | None = None, columns: int | None = None
) -> np.ndarray:
    """A matrix. A vector is read as one column if it has `rows` entries, else as one row."""
    given = as_numbers(name, value)
    matrix = given
    if given.ndim < 2:
        matrix = given.reshape((-1, 1) if given.size == rows else (1, -1))
    if (
        matrix.size == 0
        or rows not in (None, len(matrix))
        or columns not in (None, matrix.shape[1])
    ):
        raise ValueError(
            f"{name} must have shape ({rows or 'any'}, {columns or 'any'}), got {given.shape}"
        )
    return matrix


def as_square(name: str, value: object) -> np.ndarray:
    matrix = as_matrix(name, value)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be square, got shape {matrix.shape}")
    return matrix


def as_positive(
    name: str, value: object, max_ndim: int = 0, *, or_zero: bool = False
) -> np.ndarray:
    array = as_numbers(name, value, max_ndim)
    if not is_traced(array) and (array < 0 if or_zero else array <= 0).any():
        raise ValueError(f"{name} must be {'zero or more' if or_zero else 'positive'}, got {array}")
    return array


def as_count(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    """A size. `1e4` is accepted, since that is how people write 10,000."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 and not is_traced(value):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not _is_whole(value):
        raise TypeError(f"{name} must be a whole number that is not traced, got {quoted(value)}")
    count, most = int(math.floor(value)), most or _MOST.get(name, limits.MOST_COUNT)
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {quoted(count)}")
    limits.require_at_most(name, count, most, "give a smaller number")
    return min(int(float(count)), most)


def _is_whole(value: numbers.Real) -> bool:
    return isinstance(value, numbers.Integral) or (math.isfinite(value) and value % 1 == 0)


def as_limits(
    prefix: str, lower: object, upper: object, axes: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """`<prefix>_min` and `<prefix>_max`. None, alone or as an entry, means no limit.

    With two `axes`, either may be a schedule, with a row for each sample.
    """

    def filled(value: object, absent: float) -> object:
        if isinstance(value, list | tuple):
            return [filled(entry, absent) for entry in value]
        return absent if value is None else value

    def limit(name: str, value: object, absent: float) -> np.ndarray:
        array = as_numbers(name, filled(value, absent), axes, infinite=True)
        if not is_traced(array) and (array == -absent).any():
            raise ValueError(f"{name} is {-absent}, which nothing meets; None means no limit")
        return array

    low, high = limit(f"{prefix}_min", lower, -np.inf), limit(f"{prefix}_max", upper, np.inf)
    if any(a != b for a, b in zip(low.shape[::-1], high.shape[::-1], strict=False)):
        raise ValueError(f"{prefix}_min has shape {low.shape} but {prefix}_max has {high.shape}")
    if not is_traced(low, high) and (low > high).any():
        where = ""
        if (low > high).ndim == 2:
            row = (low > high).any(axis=1).argmax()
            low, high = (side[row] if side.ndim == 2 else side for side in (low, high))
            where = f" at sample {row}"
        raise ValueError(f"{prefix}_min must not exceed {prefix}_max, got {low} and {high}{where}")
    return low, high


def as_column(limit: Numbers | None, outputs: int) -> Numbers | None:
    """For a single output, a list of several limits is a schedule: a row for each sample."""
    if outputs == 1 and isinstance(limit, np.ndarray | jax.Array):
        return limit[:, None] if limit.ndim == 1 and limit.size > 1 else limit
    if outputs == 1 and isinstance(limit, list | tuple) and len(limit) > 1:
        return [[entry] for entry in limit] if np.ndim(limit[0]) == 0 else limit
    return limit


def as_covariance(name: str, value: object) -> np.ndarray:
    """A variance, a vector of variances, or a symmetric positive semidefinite matrix."""
    array = as_numbers(name, value)
    if array.ndim == 2:
        as_square(name, array)
    if is_traced(array):
        return array
    # Of many variances only the least matters, and their matrix might not fit in memory.
    matrix = array if array.ndim == 2 else np.diag(np.sort(array, axis=None)[:1])
    if not matrix.size:
        raise ValueError(f"{name} is empty; give a variance")
    # As correlations, so that a signal in small units is held to the same standard.
    spread = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
    correlation = matrix / np.outer(spread, spread)
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise ValueError(f"{name} must be symmetric, got {quoted(array.tolist())}")
    if np.linalg.eigvalsh(correlation).min() < -1e-6:
        raise ValueError(
            f"{name} must be positive semidefinite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(matrix).min():.4g}"
        )
    return array


def covariance_matrix(name: str, value: object, size: int) -> np.ndarray:
    array = as_covariance(name, value)
    if array.ndim == 2:
        return as_matrix(name, array, size, size)
    return np.eye(size) * as_vector(name, array, size)[None]


def as_key(key: object) -> jax.Array:
    """A typed JAX key from a typed key, an old-style `PRNGKey` or an integer seed."""
    if isinstance(key, int) and not limits.LEAST_SEED <= key <= limits.MOST_SEED:
        raise ValueError(f"a seed must fit in 64 bits, got {quoted(key)}; give a smaller one")
    if type(key) is int and key >= 0:  # JAX would compile for it, and drop the upper half
        key = np.array(divmod(key, 2**32), np.uint32)
    if isinstance(key, int) and not isinstance(key, bool):
        return jax.random.key(key, impl=_THREEFRY)
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape != ():
            raise ValueError(
                f"key must be one key, got shape {key.shape}; use jax.vmap for several"
            )
        if jax.random.key_impl(key) == _THREEFRY:
            return key
        # Some other kinds draw differently under `vmap`, so a run would depend on its block.
        key = jax.random.bits(key, (2,), jnp.uint32)
    if isinstance(key, jax.Array | np.ndarray | np.integer):
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jax.device_put(key), impl=_THREEFRY)
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key(key, impl=_THREEFRY)
    raise TypeError(f"key must be a JAX random key or an integer seed, got {quoted(key)}")


def one_of(name: str, value: object, choices: Iterable[str]) -> str:
    """`value` if it is a choice; otherwise an error that offers the nearest one."""
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return value
    by_lower_case = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(
        (value if isinstance(value, str) else quoted(value))[:200].lower(),
        by_lower_case,
        n=1,
        cutoff=0.4,
    )
    hint = f"; did you mean {by_lower_case[near[0]]!r}?" if near else "."
    valid = shortened(", ".join(choices)) or "none"
    raise ValueError(f"unknown {name} {quoted(value)}{hint} Valid: {valid}")


def require_type(name: str, value: object, kind: type, source: str = "") -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}{source}, got {type(value).__name__}")


@contextmanager
def traceable(name: str) -> Iterator[None]:
    """Say what to change in a user's function that JAX cannot trace."""
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} uses a Python `if`, `min` or `max` on a traced value; "
            "use jnp.where, jnp.minimum or jnp.maximum"
        ) from error
    except jax.errors.NonConcreteBooleanIndexError as error:
        raise TypeError(f"{name} selects entries with a traced mask; use jnp.where") from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} passes a traced value to NumPy, math or float(); use jax.numpy (jnp) instead"
        ) from error


def require_concrete(caller: str, *trees: object) -> None:
    if is_traced(*trees):
        raise TypeError(f"{caller} runs on the host; call it outside jit, vmap and grad")
    retrace_if_changed(*trees)
