"""No failure of the compiler reaches the user: XLA does the work instead."""

import warnings
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

failures: set[str] = set()  # the reasons for those in this process


def or_by_xla(attempt: Callable[[], Result], by_xla: Callable[[], Result]) -> Result:
    """If XLA's way fails too, the fault is the program's, and that error is the one raised."""
    try:
        return attempt()
    except Exception as error:
        if isinstance(error, Warning):  # a warning that the user has made an error
            raise
        reason = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
    result = by_xla()
    failures.add(reason)
    warnings.warn(
        f"a kernel could not be compiled ({reason}), so that part runs through XLA, which gives "
        "the same results more slowly. Set CSTR_JAX_KERNELS=0 to use XLA without this warning",
        stacklevel=2,
    )
    return result
