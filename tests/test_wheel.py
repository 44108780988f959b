import os
import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.slow
def test_the_wheel_runs_the_quick_study_outside_the_checkout(tmp_path):
    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        command = [sys.executable, *map(str, arguments)]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, encoding="utf-8")

    python("-m", "pip", "wheel", "-q", "--no-deps", ROOT)
    python("-m", "pip", "install", "-q", "--no-deps", "-t", "site", *tmp_path.glob("*.whl"))
    assert python("-c", "import cstr_jax; print(cstr_jax.__file__)").startswith(str(tmp_path))
    assert (tmp_path / "site" / "cstr_jax" / "py.typed").exists()
    assert "Quick, reduced run" in python("site/bin/cstr-jax", "paper", "--quick")
    assert (tmp_path / "results" / "paper" / "report.html").stat().st_size > 100_000
