"""A design as JSON."""

import json
import os
import warnings
from pathlib import Path

from cstr_jax.design_file import schema
from cstr_jax.design_file.reading import design_parts
from cstr_jax.host.files import writable_folder, write_whole
from cstr_jax.host.limits import MOST_DESIGN_BYTES, require_at_most
from cstr_jax.host.machine import on_first_process


def design_bytes(design: object) -> bytes:
    """It warns if the result would not load, as when parts of two designs were put together."""
    stored = {"format": schema.FORMAT, "design": schema.DESIGN.write(design)}
    data = json.dumps(stored, allow_nan=False).encode()
    try:
        require_at_most("its size in bytes", len(data), MOST_DESIGN_BYTES, "use fewer steps")
        design_parts(data, "it")
    except ValueError as error:
        reason = error.__cause__ or error
        warnings.warn(f"load_design will refuse this design: {reason}", stacklevel=2)
    return data


def save_design(design: object, path: str | os.PathLike[str]) -> None:
    def write() -> None:
        writable_folder(Path(path).parent)
        write_whole({Path(path): design_bytes(design)})

    on_first_process(write)
