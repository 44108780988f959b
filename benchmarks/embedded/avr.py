"""Build for an 8-bit AVR, whose `int` has 16 bits and whose `double` has 32, and run in simavr."""

import re
import subprocess
from pathlib import Path
from typing import NamedTuple

TOOLS = ("avr-gcc", "avr-size", "simavr")
_COMPILE = ["avr-gcc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-Os"]


class Outcome(NamedTuple):
    passed: bool
    flash: int  # bytes of the controller, with the library routines that it calls
    ram: int  # bytes of the whole test: constants, state and stack
    cycles: int  # of the longest step, rounded up to 1024


def run_test(folder: Path, processor: str) -> Outcome:
    """Run the test of the controller called `loop` in `folder`."""
    build = [*_COMPILE, f"-mmcu={processor}", "-I.", "loop.c"]
    harness = [Path(__file__).with_suffix(".c"), "-Wl,--wrap=main,--wrap=loop_step"]
    subprocess.check_call([*build, "loop_test.c", *harness, "-lm", "-o", "avr.elf"], cwd=folder)
    said = subprocess.check_output(
        ["simavr", "-m", processor, "-f", "16000000", folder / "avr.elf"],
        stdin=subprocess.DEVNULL,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=300,
    )
    if not (result := re.search(r"result (\d+) (\d+) (\d+)", said)):
        raise RuntimeError(f"the test did not reach its end: {said}")
    status, ram, cycles = map(int, result.groups())
    subprocess.check_call([*build, "-nostartfiles", "-lm", "-o", "alone"], cwd=folder)
    sizes = subprocess.check_output(["avr-size", folder / "alone"], text=True)
    return Outcome(status == 0, sum(map(int, sizes.splitlines()[1].split()[:2])), ram, cycles)
