"""Timing, checking and printing, for every benchmark."""

import atexit
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_BASELINES = Path(__file__).with_name("baselines")
# The C programs get the instructions that XLA, and so the kernels, are held to.
_HELD_TO_AVX2 = "max_isa=AVX2" in os.environ.get("XLA_FLAGS", "")
_FLAGS = ["-march=native", *["-mno-avx512f"] * _HELD_TO_AVX2]


class Trial(NamedTuple):
    rate: float  # units of work a second
    answer: Any


def timed(work: Callable[[], Any], units: float = 1.0) -> Callable[[], Trial]:
    """`work` must return NumPy values or Python numbers, so that nothing is still running."""

    def trial() -> Trial:
        started = time.perf_counter()
        answer = work()
        return Trial(units / (time.perf_counter() - started), answer)

    return trial


def interleaved(trials: Mapping[str, Callable[[], Trial]], rounds: int = 5) -> tuple[Any, Any]:
    """Each one's rates and answer, after a round to warm up. Turns share out the noise."""
    answers = {name: trial().answer for name, trial in trials.items()}
    rates = np.array([[trial().rate for trial in trials.values()] for _ in range(rounds)])
    return dict(zip(trials, rates.T, strict=True)), answers


def baseline(name: str, runs: int, cores: int | None = None) -> Callable[[], Trial]:
    """A C program. Its answer is the mean Φ1 at kp = -2.04e-3."""
    command = [_compiled(name), str(runs)]
    env = None if cores is None else os.environ | {"OMP_NUM_THREADS": str(cores)}
    return lambda: Trial(*map(float, subprocess.check_output(command, env=env).split()))


@cache
def _compiled(name: str) -> Path:
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    source, program = _BASELINES / f"{name}.c", folder / name
    subprocess.check_call(["gcc", "-O3", *_FLAGS, "-fopenmp", source, "-o", program, "-lm"])
    return program


def in_a_process(command: Sequence[Any]) -> tuple[float, float, str]:
    """The seconds, the peak memory in GB and the output of a command."""
    started = time.perf_counter()
    with tempfile.TemporaryFile() as errors:
        process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True)
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            errors.seek(0)
            raise SystemExit(errors.read().decode())
    return time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e9, output


def require_agreement(name: str, found: Any, wanted: Any, tolerance: float) -> float:
    """A peer that computes something else says nothing about speed."""
    error = float(np.max(np.abs(np.subtract(found, wanted))))
    if not error <= tolerance:
        raise SystemExit(f"{name} differs by {error:.3g}, more than {tolerance:.3g}")
    return error


def heading(title: str) -> None:
    print(f"\n## {title}\n\n| Figure | Measured | Target |\n|---|---|---|", flush=True)


def row(
    name: str, values: Any, unit: str = "", least: float | None = None, most: float | None = None
) -> None:
    middle, target = np.median(values), ""
    spread = f" ({_short(np.min(values))} to {_short(np.max(values))})" * (np.size(values) > 1)
    if least is not None:
        target = f"≥ {least:g}: {'met' if middle >= least else 'MISSED'}"
    if most is not None:
        target = f"≤ {most:g}: {'met' if middle <= most else 'MISSED'}"
    print(f"| {name} | {_short(middle)}{f' {unit}'.rstrip()}{spread} | {target} |", flush=True)


def _short(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
