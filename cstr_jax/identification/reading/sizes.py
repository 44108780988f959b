"""The largest files that are read, and the memory that they take."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from cstr_jax.host.memory import require_memory

Row = tuple[int, list[str]]  # the number of a line, and its cells

MOST = {
    "bytes": 100_000_000,
    "bytes unpacked": 100_000_000,
    "rows": 1_000_000,
    "cells": 10_000_000,
    "columns": 16_384,
    "characters in a line": 1_000_000,
}
SHORTER = "export fewer tags or a shorter time"
# The least memory that each takes. A container's limit kills the process with no error to catch.
_BYTES_EACH = {"bytes": 4, "rows": 300, "cells": 60}


def require_size(count: int, what: str) -> None:
    if count > MOST[what]:
        raise ValueError(f"It has more than {MOST[what]:,} {what}: {SHORTER}.")
    if (size := count * _BYTES_EACH.get(what, 0)) > 1e7:
        require_memory(size, f"Its {count:,} {what}", f"{SHORTER}.")


def limited_content(path: Path) -> bytes:
    require_size(path.stat().st_size, "bytes")
    content = bytearray()
    with path.open("rb") as file:
        while len(content) <= MOST["bytes"] and (block := file.read(2**20)):  # a pipe has no size
            content += block
    require_size(len(content), "bytes")
    return bytes(content)


def counted(rows: Iterable[Row]) -> Iterator[Row]:
    cells = 0
    for count, row in enumerate(rows, 1):
        cells += len(row[1])
        for size, what in ((count, "rows"), (cells, "cells"), (len(row[1]), "columns")):
            if size > MOST[what]:
                require_size(size, what)
        yield row
