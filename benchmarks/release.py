"""The released code, which benchmarks time beside the checkout's."""

import atexit
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

RELEASES = {"0.1.0": "a217b14", "0.2.0": "c526193"}
CHECKOUT = Path(__file__).resolve().parent.parent


@functools.cache
def release_folder(version: str = "0.2.0") -> Path:
    """A temporary copy of the release, to put on ``PYTHONPATH``. It is removed at exit."""
    archive = subprocess.run(
        ["git", "archive", RELEASES[version]], cwd=CHECKOUT, capture_output=True
    )
    if archive.returncode:
        raise RuntimeError(
            f"Release {version} cannot be read: {archive.stderr.decode().strip()}. "
            "Run the benchmarks in a clone with its whole history."
        )
    folder = Path(tempfile.mkdtemp(prefix="cstr-jax-release-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder
