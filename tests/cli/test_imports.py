"""Each command loads what it uses, since importing takes longer than most of their work."""

import sys

import pytest

from cstr_jax.host.machine import usable_cores
from tests.support import DATA, ROOT, output_of, start_python

CODE = """
import atexit, sys
from cstr_jax.cli import run
atexit.register(lambda: print("LOADED", *sys.modules))
run()
"""
SOLVERS = {"cvxpy", "optax", "scipy.optimize", "scipy.signal", "scipy.stats"}


def loaded(*arguments):
    return set(output_of(start_python(CODE, *arguments)).partition("LOADED")[2].split())


@pytest.mark.parametrize("arguments", ["--version", "fit --help"])
def test_help_loads_no_library(arguments):
    modules = loaded(*arguments.split())
    assert "argparse" in modules and not modules & {"numpy", "jax"}


def test_fit_loads_no_jax(tmp_path):
    recording = ROOT / "examples" / "step_test.csv"
    modules = loaded("fit", recording, "--u", "Q1", "--y", "T1", "--out", tmp_path)
    assert (tmp_path / "study.toml").exists() and "matplotlib" in modules
    assert not modules & {"jax", "equinox", "matplotlib.pyplot", "openpyxl", "babel", *SOLVERS}


@pytest.mark.slow
def test_export_loads_nothing_that_fits_tunes_or_draws(tmp_path):
    modules = loaded("export", DATA / "design-format-2-automatic.json", "--out", tmp_path)
    ours = {f"cstr_jax.{name}" for name in ("identification", "designing.pipeline", "paper")}
    assert "jax" in modules and not modules & {"matplotlib", *ours, *SOLVERS}


@pytest.mark.slow
def test_run_loads_nothing_that_fits_or_exports_and_draws_on_a_spare_core(tmp_path):
    modules = loaded("run", DATA / "study-format-1.toml", "--out", tmp_path)
    assert (tmp_path / "report.html").read_text("utf-8").count("data:image/png") == 3
    ours = {f"cstr_jax.{name}" for name in ("identification.estimation", "export", "paper")}
    assert not modules & ours
    assert ("matplotlib" in modules) == (sys.platform != "linux" or usable_cores() == 1)
