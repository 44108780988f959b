"""The command's compiled programs, kept on disk from one run to the next.

JAX names an entry by a hash of the traced program, and `compiler/stored.py` by a hash of all that
tracing depends on. JAX's own store is not used: it neither writes atomically nor replaces a
damaged entry.
"""

import hashlib
import math
import os
import platform
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from secrets import token_hex

import jax
from jax._src import compilation_cache, config  # there is no public way to give JAX a store
from platformdirs import user_cache_path

SWITCH = "CSTR_JAX_CACHE"
_MOST_BYTES = 256 * 2**20
_OWN_FILE = re.compile(r"[0-9a-f]{64}(\.[0-9a-f]{16})?\.program")  # an entry, or a draft of one
_HIDDEN = ContextVar("hidden", default=False)
_declined: list[None] = []  # an entry for each running command that was told to keep nothing


class Store:
    """Bytes by name. Whatever goes wrong, the entry is merely absent."""

    def __init__(self, folder: Path, most_bytes: int = _MOST_BYTES) -> None:
        self._path, self._most_bytes = folder, most_bytes  # JAX reads `_path`
        self._processor = _processor()

    def get(self, key: str) -> bytes | None:
        if _HIDDEN.get():
            return None
        file = self._file(key)
        try:
            stored = file.read_bytes()
        except OSError:
            return None
        checksum, value = stored[:32], stored[32:]
        if checksum != _checksum(file, value):
            return None
        with suppress(OSError):
            os.utime(file)  # so that it is among the last to go
        return value

    def put(self, key: str, value: bytes) -> None:
        if len(value) + 32 > self._most_bytes:
            return
        file = self._file(key)
        draft = file.with_suffix(f".{token_hex(8)}.program")
        with suppress(OSError):
            self._path.mkdir(mode=0o700, parents=True, exist_ok=True)
            try:
                draft.write_bytes(_checksum(file, value) + value)
                draft.replace(file)
            finally:
                draft.unlink(missing_ok=True)
            self._trim()

    def _file(self, key: str) -> Path:
        # Unlike machines may share a home folder, and machine code suits only its own.
        name = hashlib.sha256(f"{self._processor} {key}".encode()).hexdigest()
        return self._path / f"{name}.program"

    def _trim(self) -> None:
        """Remove the entries that were used longest ago, and never anybody else's files."""
        entries = []
        for file in self._path.iterdir():
            with suppress(OSError):  # another process may be trimming too
                if _OWN_FILE.fullmatch(file.name):
                    status = file.stat()
                    entries.append((status.st_mtime_ns, status.st_size, file))
        total = 0
        for _, size, file in sorted(entries, reverse=True):
            total += size
            if total > self._most_bytes:
                with suppress(OSError):
                    file.unlink()


def cache_folder() -> Path | None:
    """None if the cache is switched off."""
    choice = os.environ.get(SWITCH, "")
    if choice.lower() in ("0", "false", "off"):
        return None
    if choice.lower() in ("", "1", "true", "on"):
        return user_cache_path("cstr-jax", appauthor=False)
    return Path(choice).expanduser()


@contextmanager
def programs_kept_in(folder: Path | None) -> Iterator[None]:
    """JAX's settings are put back afterwards. A cache that the user gave JAX is left in charge."""
    if folder is None:
        _declined.append(None)
        try:
            yield
        finally:
            _declined.pop()
        return
    if jax.config.values["jax_compilation_cache_dir"]:
        yield
        return
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
        "jax_persistent_cache_enable_xla_caches": "none",  # they would lie outside the bound
    }
    with ExitStack() as stack:
        stack.callback(compilation_cache.reset_cache)
        for name, value in settings.items():
            stack.callback(jax.config.update, name, jax.config.values[name])
            jax.config.update(name, value)
        compilation_cache.reset_cache()
        setattr(compilation_cache, "_cache", Store(folder))  # noqa: B010
        yield


def store_in_use() -> Store | None:
    store: object = getattr(compilation_cache, "_cache", None)
    return store if isinstance(store, Store) else None


@contextmanager
def hidden_from_jax() -> Iterator[None]:
    """In this thread, JAX finds no program in the store, and offers it none."""
    token = _HIDDEN.set(True)
    try:
        with config.persistent_cache_min_compile_time_secs(math.inf):
            yield
    finally:
        _HIDDEN.reset(token)


def kept(key: str, make: Callable[[], bytes]) -> bytes:
    """`make()`, from the cache if one is in use. `key` must say all that the bytes depend on."""
    if (store := store_in_use()) is None:
        return make()
    if (value := store.get(key)) is None:
        store.put(key, value := make())
    return value


def lasting_store() -> Store | None:
    """For what is worth remembering outside the command too. None if the cache is switched off."""
    folder = None if _declined else cache_folder()
    return Store(folder) if folder else None


def _checksum(file: Path, value: bytes) -> bytes:
    """It covers the name, so that an entry under another's name counts as damaged."""
    return hashlib.sha256(file.name.encode() + value).digest()


def _processor() -> str:
    try:
        from llvmlite import binding as llvm
    except (ImportError, OSError):  # XLA's programs are still worth keeping, for this host alone
        return f"{platform.machine()} {platform.node()}"

    features = ""
    with suppress(RuntimeError):  # LLVM cannot list them on every system
        features = llvm.get_host_cpu_features().flatten()
    return f"{platform.machine()} {llvm.get_host_cpu_name()} {sorted(features.split(','))}"
