"""A design as JSON, and back to its checked parts. Reading runs no code and solves nothing."""

import json
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from cstr_jax.design_file import schema
from cstr_jax.design_file.values import Count, Place
from cstr_jax.host.bounded import require_shallow
from cstr_jax.host.files import writable_folder, write_whole
from cstr_jax.host.limits import MOST_DESIGN_BYTES, require_at_most
from cstr_jax.host.machine import on_first_process
from cstr_jax.host.memory import require_memory
from cstr_jax.host.quoting import quoted, shortened
from cstr_jax.host.warning import warn

_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)


def design_bytes(design: object) -> bytes:
    """It warns if the result would not load, as when parts of two designs were put together."""
    stored = {"format": schema.FORMAT, "design": schema.DESIGN.write(design)}
    data = json.dumps(stored, allow_nan=False).encode()
    try:
        require_at_most("its size in bytes", len(data), MOST_DESIGN_BYTES, "use fewer steps")
        design_parts(data, "it")
    except ValueError as error:
        reason = error.__cause__ or error
        warn(f"load_design will refuse this design: {reason}")
    return data


def save_design(design: object, path: str | os.PathLike[str]) -> None:
    def write() -> None:
        writable_folder(Path(path).parent)
        write_whole({Path(path): design_bytes(design)})

    on_first_process(write)


def design_parts(data: bytes, name: str) -> dict[str, Any]:
    """The arguments of `Design`. Every fault is a `ValueError` that starts with `name`."""
    containers = data.count(b"[") + data.count(b"{")
    size = 3.0 * len(data) + 60 * data.count(b",") + 200 * containers  # as Python objects
    require_memory(size, f"reading {name}", "open it on a machine with more memory")
    try:
        stored, top = _parse(data), Place("", schema.FORMAT)
        if not isinstance(stored, dict) or "format" not in stored:
            raise (top / "format").fault("is missing")
        version = Count(1).read(stored["format"], top / "format")
        if version <= schema.FORMAT:
            top.require_keys(stored, "format", "design")
            with np.errstate(all="ignore"):  # what overflows is refused, which says enough
                return vars(schema.DESIGN.read(stored["design"], Place("design", version)))
    except ValueError as error:
        raise ValueError(
            f"{name} is damaged, or is not a saved design: {shortened(str(error))}. "
            "Restore it from a copy, or make the design again"
        ) from error
    raise ValueError(
        f"{name} has format {version}, and this cstr_jax reads up to format {schema.FORMAT}; "
        "install a newer one"
    )


def _parse(data: bytes) -> object:
    text = data.decode(json.detect_encoding(data))
    require_shallow(_STRING.sub(b"", text.encode()))
    return json.loads(text, object_pairs_hook=_without_repeats)


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(node := dict(pairs)) < len(pairs):
        ((name, _),) = Counter(name for name, _ in pairs).most_common(1)
        raise ValueError(f"{quoted(name)} is given twice in one place")
    return node
