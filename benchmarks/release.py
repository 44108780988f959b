"""The released code, which benchmarks time beside the checkout's."""

import atexit
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

RELEASE = "c526193"  # 0.2.0
CHECKOUT = Path(__file__).resolve().parent.parent


@functools.cache
def release_folder() -> Path:
    """A temporary copy of the release, to put on ``PYTHONPATH``. It is removed at exit."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=CHECKOUT, capture_output=True)
    if archive.returncode:
        raise RuntimeError(
            f"The release's commit {RELEASE} cannot be read: {archive.stderr.decode().strip()}. "
            "Run the benchmarks in a clone with its whole history."
        )
    folder = Path(tempfile.mkdtemp(prefix="cstr-jax-release-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder
