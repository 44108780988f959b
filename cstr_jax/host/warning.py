"""Warnings that point at the user's own line, however deep in the package they arise."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_PASSED_OVER = ("cstr_jax.", "contextlib")
_KEPT: ContextVar[list[str] | None] = ContextVar("kept warnings", default=None)


def warn(message: str) -> None:
    if (kept := _KEPT.get()) is not None and message not in kept:
        kept.append(message)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_PASSED_OVER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@contextmanager
def keeping_warnings() -> Iterator[list[str]]:
    """A list of those raised inside, each once, whatever the user's filters do with them."""
    kept: list[str] = []
    token = _KEPT.set(kept)
    try:
        yield kept
    finally:
        _KEPT.reset(token)


@contextmanager
def without_warnings() -> Iterator[None]:
    """They are neither shown nor kept."""
    with keeping_warnings(), warnings.catch_warnings(action="ignore"):
        yield
