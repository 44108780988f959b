"""Warm speed against release 0.1.0, which ran everything by XLA."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.harness import heading, require_agreement, row
from benchmarks.release import release_folder

_HERE = Path(__file__).parent


def _workloads(package: Path) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "benchmarks").symlink_to(_HERE)
        command = [sys.executable, "-m", "benchmarks.workloads"]
        environment = os.environ | {"PYTHONPATH": str(package)}
        return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def main() -> None:
    ours, released = _workloads(_HERE.parent), _workloads(release_folder("0.1.0"))
    heading("Speed as a multiple of release 0.1.0's, all cores")
    for name, (seconds, answer) in ours.items():
        require_agreement(name, answer, released[name][1], 0.01 * abs(answer))
        row(f"{name}, in {seconds:.3g} s", released[name][0] / seconds)


if __name__ == "__main__":
    main()
