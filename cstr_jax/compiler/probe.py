"""Where kernels have never run, try one in a child process, which may crash in our place.

A crash or wrong numbers are remembered in the cache, for that interpreter, processor and set of
versions. If the child cannot start, raises or takes over two minutes, the next process tries again.
In each case, and where Python is frozen or embedded, XLA runs, with a warning.
"""

import os
import platform
import re
import signal
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from cstr_jax.host.cache import lasting_store

STARTED, PASSED = "the trial has started", "the trial has passed"
SWITCH, _FORCE = "CSTR_JAX_KERNELS", "force"
_PROVEN_LLVMLITE = "0.50."
_TRIAL = ("-P", "-m", "cstr_jax.compiler.probe_kernel")
_MOST_SECONDS = 120
# A Python exception, or a signal from outside (9 is SIGKILL), says nothing about the next time.
_PASSING_FAILURES = (1, -signal.SIGINT, -signal.SIGTERM, -9)


class _Verdict(NamedTuple):
    objection: str  # empty if kernels work
    lasts: bool


def objection_to_kernels(processor: str) -> str | None:
    """Why kernels cannot be trusted on this system; None if they can."""
    from llvmlite import binding as llvm

    try:
        llvm.check_jit_execution()
    except OSError:
        return "this system refuses executable memory"
    if _is_proven() or os.environ.get(SWITCH, "").lower() == _FORCE:
        return None
    system = (platform.system(), platform.release(), sys.executable, sys.version, processor)
    key = f"trial {system} {[version(name) for name in ('cstr_jax', 'jaxlib', 'llvmlite')]}"
    store = lasting_store()
    if store and (remembered := store.get(key)) is not None:
        return remembered.decode() or None
    verdict = _trial()
    if store and verdict.lasts:
        store.put(key, verdict.objection.encode())
    return verdict.objection or None


def _is_proven() -> bool:
    from llvmlite import __version__
    from llvmlite import binding as llvm

    known = re.fullmatch(r"x86_64-\w+-linux-gnu", llvm.get_process_triple())
    return bool(known) and __version__.startswith(_PROVEN_LLVMLITE)


def _trial() -> _Verdict:
    untried = f"they are untested on this system, and {{}} ({SWITCH}={_FORCE} skips the trial)"
    if not _can_start_python():
        return _Verdict(untried.format("a frozen or embedded Python cannot try one safely"), False)
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    try:
        done = subprocess.run(
            [sys.executable, *_TRIAL],
            env=os.environ | {"PYTHONPATH": path, "JAX_PLATFORMS": "cpu", SWITCH: _FORCE},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_MOST_SECONDS,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except subprocess.TimeoutExpired:
        return _Verdict(untried.format(f"a trial did not end in {_MOST_SECONDS} s"), False)
    except OSError as error:
        return _Verdict(untried.format(f"a trial could not start: {error}"), False)
    if PASSED in done.stdout and done.returncode == 0:
        return _Verdict("", True)
    last_words = "".join(f": {line[:300]}" for line in done.stderr.strip().splitlines()[-1:])
    return _Verdict(
        f"a trial kernel in a child process ended with status {done.returncode}{last_words}",
        STARTED in done.stdout and done.returncode not in _PASSING_FAILURES,
    )


def _can_start_python() -> bool:
    """In a frozen or embedded Python, `sys.executable` would start the whole application again."""
    frozen = getattr(sys, "frozen", False) or "__compiled__" in globals()  # the second is Nuitka's
    return not frozen and Path(sys.executable or "").name.lower().startswith("python")
