"""What a user waits for, by the clock and as a share of release 0.2.0's time.

`python -m benchmarks.studies [name ...]` times only some: `commands`, say, or `paper`.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.hand_step import hand_steps
from benchmarks.harness import heading, require_agreement, row
from benchmarks.release import CHECKOUT, release_folder

_STUDIES = sorted(Path(__file__).with_name("release_studies").glob("*.toml"))
_ROUNDS = int(os.environ.get("ROUNDS", 3))
_SECOND_DESIGN = """
import json, sys, time
import cstr_jax as cj

fit = cj.identify(cj.read_recording(sys.argv[1], u="Q1", y="T1"))
for setpoint, at_most in ((50, 0.005), (48, 0.01)):
    started = time.perf_counter()
    limits = {"u_min": 0, "u_max": 100, "z_max": setpoint + 0.5, "at_most": at_most}
    result = cj.design(fit.scenario(setpoint), **limits)
print(json.dumps([time.perf_counter() - started, result.comparison.cost.pi.mean]))
"""

Timed = tuple[dict[str, float], float | None]  # seconds by name, and a figure for both to share


class _Python:
    """Starts as an installed package does, with Python's bytecode at hand."""

    def __init__(self, code: Path, work: Path, bytecode: str) -> None:
        unset = ("PYTHONDONTWRITEBYTECODE", "JAX_COMPILATION_CACHE_DIR")
        self.code, self.work = code, work
        self.env = {name: value for name, value in os.environ.items() if name not in unset} | {
            "PYTHONPATH": str(code),
            "PYTHONPYCACHEPREFIX": bytecode,
            "CSTR_JAX_CACHE": str(work / "cache"),
        }

    def output(self, *arguments: object) -> str:
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, cwd=self.work, env=self.env, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(done.stderr)
        return done.stdout

    def seconds(self, *arguments: object) -> float:
        started = time.perf_counter()
        self.output("-m", "cstr_jax", *arguments)
        return time.perf_counter() - started

    def tuned_cost(self) -> float:
        return json.loads((self.work / "run" / "results.json").read_text())["cost"]["pi"]["mean"]


def _recording() -> Path:
    return release_folder() / "examples" / "step_test.csv"


def _commands(python: _Python) -> Timed:
    times = {}
    for cache in ("empty cache", "again"):
        each = {
            "fit": python.seconds("fit", _recording(), "--u", "Q1", "--y", "T1", "--out", "fit"),
            "run": python.seconds("run", "fit/study.toml", "--out", "run"),
            "export": python.seconds("export", "run/design.json"),
        }
        each["all three"] = sum(each.values())
        times |= {f"{name}, {cache}": seconds for name, seconds in each.items()}
    return times, python.tuned_cost()


def _second_design(python: _Python) -> Timed:
    seconds, cost = json.loads(python.output("-c", _SECOND_DESIGN, _recording()).splitlines()[-1])
    return {"in one process": seconds}, cost


def _steps(python: _Python) -> Timed:
    timings = hand_steps(python.code)
    moves = np.abs(timings["reactor"].moves).mean()
    return {name: timing.seconds for name, timing in timings.items()}, moves


def _study(study: Path, python: _Python) -> Timed:
    times = {c: python.seconds("run", study, "--out", "run") for c in ("empty cache", "again")}
    return times, python.tuned_cost()


def _paper(python: _Python) -> Timed:
    return {"empty cache": python.seconds("paper")}, None


_WORK: dict[str, Callable[[_Python], Timed]] = {
    "commands": _commands,
    "second_design": _second_design,
    "step": _steps,
    **{study.stem: partial(_study, study) for study in _STUDIES},
    "paper": _paper,
}


def _one_round(name: str, bytecode: str) -> list[dict[str, float]]:
    """The release's times, then the checkout's."""
    sides = []
    for code in (release_folder(), CHECKOUT):
        with tempfile.TemporaryDirectory() as work:
            sides.append(_WORK[name](_Python(code, Path(work), bytecode)))
    if (released := sides[0][1]) is not None:
        require_agreement(f"The answer of {name}", sides[1][1], released, 0.02 * released)
    return [times for times, _ in sides]


def main(names: list[str]) -> None:
    if unknown := set(names) - set(_WORK):
        raise SystemExit(f"unknown name {', '.join(unknown)}; choose from {', '.join(_WORK)}")
    heading("What a user waits for")
    with tempfile.TemporaryDirectory() as bytecode:
        _one_round("commands", bytecode)  # writes the bytecode
        for name in names or _WORK:
            rounds = [_one_round(name, bytecode) for _ in range(_ROUNDS)]
            for part in rounds[0][0]:
                release, ours = np.transpose([[side[part] for side in each] for each in rounds])
                row(f"{name}: {part}", ours, "s")
                row(
                    f"{name}: {part}, over the release's {np.median(release):.3g} s", ours / release
                )


if __name__ == "__main__":
    main(sys.argv[1:])
