"""Limits on a file's size and nesting, checked before a parser sees it."""

from pathlib import Path

import numpy as np

from cstr_jax.host.limits import MOST_NESTING, require_at_most

_ALL_BUT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_CHUNK = 2**20


def read_at_most(path: Path, most: int) -> bytes:
    def require_small(size: int) -> None:
        require_at_most("its size in bytes", size, most, "check that it is the right file")

    require_small(path.stat().st_size)
    data = bytearray()
    with path.open("rb") as stream:
        while chunk := stream.read(_CHUNK):  # a pipe does not tell its size
            data += chunk
            require_small(len(data))
    return bytes(data)


def require_shallow(structure: bytes) -> None:
    """`structure` is JSON or TOML without its strings and comments."""
    brackets, depth = structure.translate(None, _ALL_BUT_BRACKETS), 0
    for start in range(0, len(brackets), _CHUNK):
        opens = np.isin(np.frombuffer(brackets[start : start + _CHUNK], np.uint8), list(b"[{"))
        depths = depth + np.cumsum(np.where(opens, 1, -1))
        require_depth(int(depths.max()))
        depth = depths[-1]


def require_depth(depth: int) -> None:
    if depth > MOST_NESTING:
        raise ValueError(
            f"its nesting is deeper than the limit of {MOST_NESTING} levels; "
            "look for brackets that are not closed"
        )
