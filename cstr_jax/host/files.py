"""Writing files so that a failure never leaves half of one, or destroys an earlier one."""

import codecs
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path


def writable_folder(folder: str | os.PathLike[str]) -> Path:
    """Create `folder` and prove that it takes files, before any long work depends on it."""
    path = Path(folder)
    try:
        path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path):
            pass
    except OSError as error:
        reason = "it is a file" if path.is_file() else error.strerror
        raise ValueError(f"cannot write to the folder {path}: {reason}") from None
    return path


def write_whole(files: Mapping[Path, bytes]) -> None:
    """Write every file under a temporary name, and only then give each its own."""
    drafts = {path: path.with_name(f".{path.name}.{os.getpid()}.tmp") for path in files}
    try:
        for path, draft in drafts.items():
            with draft.open("wb") as stream:
                stream.write(files[path])
                stream.flush()
                os.fsync(stream.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def marked_encoding(content: bytes) -> str | None:
    """The wide encoding that a byte-order mark names. That of UTF-32 begins like UTF-16's."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    return "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else None
