"""Checkpoints: finished pieces of a study on disk, so that a killed study can resume.

Format 1. The folder has a subfolder for each batch that the study runs: `0`, `1`, and so on.
Each holds `study.json`, which identifies the batch, and `part-*.npz` files. A part holds `where`,
a row (first candidate, candidates, first run, runs) for each piece, and `values`, the pieces'
(candidates, runs, figures) arrays flattened and joined.

A batch is identified by a hash of its numbers and of its traced program. After an upgrade the
program cannot be compared, so one stored block is repeated instead. Files are renamed into place
once whole, and a part that fails its checksum is simulated again.
"""

import hashlib
import io
import json
import os
import time
import uuid
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from cstr_jax.host.files import writable_folder, write_whole
from cstr_jax.host.source import source_digest
from cstr_jax.host.warning import warn

_FORMAT = 1
_SECONDS_BETWEEN_PARTS = 1.0


class Piece(NamedTuple):
    candidate: int
    run: int
    values: np.ndarray  # (candidates, runs, figures)

    def place_in(self, results: np.ndarray) -> np.ndarray:
        candidates, runs, _ = self.values.shape
        return results[self.candidate : self.candidate + candidates, self.run : self.run + runs]


class Checkpoint:
    """A study's folder. It gives each batch the next subfolder."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, got {folder!r}")
        self.folder, self._batches = Path(folder), 0

    def next_batch(self) -> "BatchStore":
        self._batches += 1
        return BatchStore(self.folder / str(self._batches - 1))


class BatchStore:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._unsaved: list[Piece] = []
        self._saved_at = time.monotonic()

    def open(self, numbers: str, program: str) -> list[Piece]:
        """The stored pieces. Raises if they belong to a study with other numbers or code."""
        manifest = writable_folder(self.folder) / "study.json"
        versions = {"cstr_jax": source_digest(), "jax": jax.__version__}
        mine = {"format": _FORMAT, "numbers": numbers, "program": program, "versions": versions}
        parts = sorted(self.folder.glob("part-*.npz"))
        if not manifest.exists() and not parts:
            write_whole({manifest: json.dumps(mine, indent=1).encode()})
        try:
            stored = json.loads(manifest.read_bytes())
            stored_format = int(stored["format"])
        except (OSError, ValueError, KeyError, TypeError):
            raise self.refusal("has a missing or damaged study.json") from None
        if stored_format > _FORMAT:
            raise self.refusal(f"has format {stored_format}, which needs a newer cstr_jax")
        if stored.get("numbers") != numbers:
            raise self.refusal(
                "is from a different study: the scenario, controller, grid, objective, key, "
                "number of runs or precision differs"
            )
        # Other versions trace other programs. The caller then relies on repeating a piece.
        if stored.get("versions") == versions and stored.get("program") != program:
            raise self.refusal("is from a different study: its functions differ")
        return [piece for part in parts for piece in _read(part)]

    def add(self, piece: Piece) -> None:
        self._unsaved.append(piece)
        if time.monotonic() - self._saved_at > _SECONDS_BETWEEN_PARTS:
            self.save()

    def save(self) -> None:
        if self._unsaved:
            where = [(p.candidate, len(p.values), p.run, p.values.shape[1]) for p in self._unsaved]
            values = np.concatenate([piece.values.ravel() for piece in self._unsaved])
            np.savez(content := io.BytesIO(), where=where, values=values)
            write_whole({self.folder / f"part-{uuid.uuid4().hex}.npz": content.getvalue()})
        self._unsaved, self._saved_at = [], time.monotonic()

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"the checkpoint in {self.folder.parent} {reason}. "
            "Use another folder, or delete this one"
        )


def digest(parts: Iterable[object]) -> str:
    """A hash of arrays and text."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, jax.Array) and jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key):
            part = jax.random.key_data(part)
        array = np.asarray(part)
        state.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return state.hexdigest()


def _read(part: Path) -> list[Piece]:
    try:
        # The archive's checksums catch a file that was cut short or altered.
        with np.load(io.BytesIO(part.read_bytes()), allow_pickle=False) as stored:
            where, values = stored["where"], stored["values"]
        sizes = where[:, 1] * where[:, 3]
        flat = np.split(values, np.cumsum(sizes)[:-1] * (values.size // sizes.sum()))
        return [
            Piece(int(candidate), int(run), entries.reshape(candidates, runs, -1))
            for (candidate, candidates, run, runs), entries in zip(where, flat, strict=True)
        ]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        warn(f"{part} is damaged, so its runs are simulated again")
        return []
