"""The whole of `cstr-jax paper`, from starting Python to the written report."""

import sys
import tempfile

import numpy as np

from benchmarks.harness import baseline, heading, in_a_process, row

_SWEEP_RUNS = 6e6


def main() -> None:
    scalar, rounds = baseline("sweep_scalar", 1500), []
    for _ in range(3):
        before = scalar().rate
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "cstr_jax", "paper", "--out", folder, "--no-cache"]
            seconds, memory, _ = in_a_process(command)
        rounds.append((seconds, memory, _SWEEP_RUNS / np.mean([before, scalar().rate])))
    seconds, memory, in_c = np.transpose(rounds)
    heading("cstr-jax paper, compilation included")
    row("Time", seconds, "s")
    row("Time / sweep_scalar.c's for the sweeps alone", seconds / in_c, most=0.2)
    row("Peak memory", memory, "GB", most=2)


if __name__ == "__main__":
    main()
