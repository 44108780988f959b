"""Open a saved design. `design_file/schema.py` describes the file."""

import os
from pathlib import Path

from cstr_jax.design_file.reading import design_parts
from cstr_jax.designing.result import Design
from cstr_jax.host.bounded import read_at_most
from cstr_jax.host.limits import MOST_DESIGN_BYTES
from cstr_jax.host.quoting import section


def load_design(path: str | os.PathLike[str]) -> Design:
    """Read a file from `Design.save`. Its MPC makes the same moves, and no SDP is solved.

    A file with a missing or ill-formed field, or with parts that do not fit together, is refused
    with a `ValueError` that names the field.
    """
    with section(str(path)):
        data = read_at_most(Path(path), MOST_DESIGN_BYTES)
    return Design(**design_parts(data, str(path)))
