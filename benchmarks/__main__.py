"""`python -m benchmarks [name ...]` runs each benchmark in a process of its own."""

import argparse
import platform
import re
import subprocess
import sys
from importlib.metadata import distributions
from pathlib import Path

import psutil

NAMES = (
    "mpc_loops",
    "identification",
    "fit_census",
    "studies",
    "growth",
    "sweep",
    "scaling",
    "mpc",
    "export",
    "nonlinear",
    "nonlinear_peers",
    "matching",
    "exactness",
    "tuning",
    "precision",
    "paper",
    "robust",
    "automatic",
    "best_pid",
    "batch_plants",
    "starts",
    "limits",
    "census",
    "measured",
)
_PACKAGES = ("cstr_jax", "jax", "daqp", "qpax", "diffrax", "do_mpc")


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    fields = dict(re.findall(r"^(.+?)\s*: (.*)$", info.read_text(), re.M)) if info.exists() else {}
    if "model name" not in fields:
        return platform.processor() or platform.machine()
    return f"{fields['model name']} (family {fields.get('cpu family')})"


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks")
    parser.add_argument("names", nargs="*", metavar="name", help=f"any of {', '.join(NAMES)}")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(NAMES)}")
    installed = {each.name.replace("-", "_"): each.version for each in distributions()}
    memory = psutil.virtual_memory().total / 2**30
    print(f"{_processor()}, {psutil.cpu_count()} cores, {memory:.0f} GiB, {platform.system()}")
    versions = (f"{name} {installed.get(name, 'absent')}" for name in _PACKAGES)
    print(f"Python {platform.python_version()}, {', '.join(versions)}")
    print("Figures are medians of interleaved rounds, with the range in brackets.", flush=True)
    failed = [
        name for name in names if subprocess.call([sys.executable, "-m", f"benchmarks.{name}"])
    ]
    if failed:
        print(f"\nFailed: {', '.join(failed)}", file=sys.stderr)
    return bool(failed)


sys.exit(main())
