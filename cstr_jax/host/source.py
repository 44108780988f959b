"""The package's own code. It stands for the version, which two installs from git can share."""

import hashlib
from functools import cache
from pathlib import Path

import psutil

_PACKAGE = Path(__file__).parents[1]


@cache
def source_digest() -> str:
    state = hashlib.sha256()
    for path in _files():
        state.update(path.relative_to(_PACKAGE).as_posix().encode())
        state.update(hashlib.sha256(path.read_bytes()).digest())
    return state.hexdigest()


def source_is_as_imported() -> bool:
    """False if a file has changed since this process began, or if there are no files to read."""
    try:
        changed = [max(each.st_mtime, each.st_ctime) for each in map(Path.stat, _files())]
        return Path(__file__) in _files() and max(changed) < psutil.Process().create_time()
    except (OSError, psutil.Error):
        return False


@cache
def _files() -> list[Path]:
    return sorted(_PACKAGE.rglob("*.py"))
