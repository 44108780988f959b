"""The memory that work can use.

It is the least that is left of the machine's memory without swap, of `ulimit -v` and `-d`, and of
the limits of the process's control groups, in which cache that the kernel can drop counts as free.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

from cstr_jax.host import cgroups


class TooLargeError(ValueError, MemoryError):
    """A request that cannot fit in memory."""


def require_memory(size: float, what: str, way_out: str) -> None:
    available, bound = min(_memory_left())
    if size > available:
        raise TooLargeError(
            f"{what} would need {_gigabytes(size)} of memory, and {_gigabytes(available)} "
            f"is available{bound}; {way_out}"
        )


@contextmanager
def explained_memory_error(purpose: str, way_out: str) -> Iterator[None]:
    """For work whose size is not known beforehand. Python's own error names no cause or remedy."""
    try:
        yield
    except TooLargeError:
        raise
    except MemoryError:
        raise TooLargeError(f"there is not enough memory {purpose}; {way_out}") from None


def _memory_left() -> Iterator[tuple[float, str]]:
    """The bytes that each limit leaves, with the words that name it."""
    yield psutil.virtual_memory().available, ""
    yield cgroups.memory_left(), " under the container's or job's limit (cgroup)"
    if sys.platform != "win32":
        import resource

        for kind, field, flag in (
            (resource.RLIMIT_AS, "vms", "v"),
            (resource.RLIMIT_DATA, "data", "d"),
        ):
            limit, _ = resource.getrlimit(kind)
            if limit != resource.RLIM_INFINITY:
                mapped = getattr(psutil.Process().memory_info(), field, 0)
                yield max(limit - mapped, 0), f" under ulimit -{flag}"


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e9:.2g} GB"
