"""Build for a Cortex-M4 with hardware single precision, and run under QEMU."""

import subprocess
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).parent
TOOLS = ("arm-none-eabi-gcc", "arm-none-eabi-size", "qemu-system-arm")
_COMPILE = [
    *["arm-none-eabi-gcc", "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"],
    *["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2"],
    *["-ffunction-sections", "-fdata-sections", "-nostartfiles", "-Wl,--gc-sections"],
]


class Footprint(NamedTuple):
    """In bytes."""

    flash: int  # code and constants, with the library routines that they call
    state: int
    stack: int  # the deepest of any step in the controller's own test


def run_on_board(folder: Path, *sources: Any) -> subprocess.CompletedProcess[str]:
    """The status and the output of the program that `sources` make."""
    board = ["--specs=rdimon.specs", "-T", HERE / "mps2.ld", HERE / "startup.c"]
    command = [*_COMPILE, "-I.", *board, *sources, "-lm", "-o", "board.elf"]
    subprocess.check_call(command, cwd=folder)
    machine = ["-M", "mps2-an386", "-display", "none", "-monitor", "none", "-serial", "none"]
    return subprocess.run(
        ["qemu-system-arm", *machine, "-semihosting", "-kernel", folder / "board.elf"],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=120,
    )


def footprint(folder: Path) -> Footprint:
    """Of the controller called `loop` in `folder`, which must pass its own test on the board."""
    subprocess.check_call([*_COMPILE, "-c", "loop.c", "-o", "board.o"], cwd=folder)
    wrap = "-Wl,--wrap=main,--wrap=loop_step"
    run = run_on_board(folder, "board.o", "loop_test.c", HERE / "stack.c", wrap)
    if run.returncode:
        raise RuntimeError(f"the test ended with status {run.returncode}: {run.stdout}{run.stderr}")
    alone = ["board.o", "-Wl,-e,loop_step,-u,loop_init", "-lm", "-o", "alone"]
    subprocess.check_call([*_COMPILE, *alone], cwd=folder)
    sizes = subprocess.check_output(["arm-none-eabi-size", folder / "alone"], text=True)
    text, data = map(int, sizes.splitlines()[1].split()[:2])
    return Footprint(text + data, *map(int, run.stdout.split()[-2:]))
