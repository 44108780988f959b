"""The release's example studies and `cstr-jax paper`, as shares of the release's own time.

`python -m benchmarks.studies [name ...]` times only some: `reactor`, say, or `paper`.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import heading, require_agreement, row
from benchmarks.release import CHECKOUT, release_folder

_STUDIES = sorted(Path(__file__).with_name("release_studies").glob("*.toml"))
_COMMANDS = {study.stem: ["run", str(study)] for study in _STUDIES} | {"paper": ["paper"]}
_LIBRARIES = "cstr_jax.cli, clarabel, cvxpy, optax, scipy.linalg, matplotlib.figure"
_ROUNDS = int(os.environ.get("ROUNDS", 3))


def _seconds(code: Path, arguments: list[str], work: Path, bytecode: str) -> float:
    """Both sides start as an installed package does, with Python's bytecode at hand."""
    unset = ("PYTHONDONTWRITEBYTECODE", "JAX_COMPILATION_CACHE_DIR")
    env = {name: value for name, value in os.environ.items() if name not in unset} | {
        "PYTHONPATH": str(code),
        "PYTHONPYCACHEPREFIX": bytecode,
        "CSTR_JAX_CACHE": str(work / "cache"),
    }
    started = time.perf_counter()
    done = subprocess.run([sys.executable, *arguments], cwd=work, env=env, capture_output=True)
    if done.returncode:
        raise SystemExit(done.stderr.decode())
    return time.perf_counter() - started


def _one_round(name: str, bytecode: str) -> list[float]:
    """The release's time, then the checkout's with an empty cache and with a full one."""
    sides = {"release": release_folder(), "cold": CHECKOUT, "warm": CHECKOUT}
    with tempfile.TemporaryDirectory() as folder:
        work, command = Path(folder), ["-m", "cstr_jax", *_COMMANDS[name], "--out"]
        seconds = [_seconds(code, [*command, side], work, bytecode) for side, code in sides.items()]
        if name != "paper":
            release, cold, warm = (_tuned_cost(work / side) for side in sides)
            require_agreement(f"The tuned cost of {name}", cold / release, 1, 0.01)
            require_agreement(f"The tuned cost of {name} from the cache", warm, cold, 0)
    return seconds


def _tuned_cost(folder: Path) -> float:
    return json.loads((folder / "results.json").read_text())["cost"]["pi"]["mean"]


def main(names: list[str]) -> None:
    if unknown := set(names) - set(_COMMANDS):
        raise SystemExit(f"unknown study {', '.join(unknown)}; choose from {', '.join(_COMMANDS)}")
    heading("The command, from starting Python to the written report")
    with tempfile.TemporaryDirectory() as bytecode:
        for code in (release_folder(), CHECKOUT):
            _seconds(code, ["-c", f"import {_LIBRARIES}"], Path(bytecode), bytecode)
        for name in names or _COMMANDS:
            release, cold, warm = np.transpose([_one_round(name, bytecode) for _ in range(_ROUNDS)])
            row(f"{name}, the release", release, "s")
            row(f"{name}, empty cache / the release", cold / release, most=0.6)
            row(
                f"{name}, again / the release",
                warm / release,
                most=0.4 if name != "paper" else None,
            )


if __name__ == "__main__":
    main(sys.argv[1:])
