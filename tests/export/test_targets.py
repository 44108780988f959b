"""The exported C under other compilers, under sanitizers, and on a microcontroller."""

import os
import re
import shutil
import subprocess
from functools import cache

import pytest

import cstr_jax as cj
from benchmarks.embedded import board
from tests.support import DATA

WARNINGS = ["-pedantic", "-Wall", "-Wextra", "-Werror"]
STRICT = ["-std=c99", *WARNINGS]
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
HEADERS = {"<float.h>", "<math.h>", "<stddef.h>", "<string.h>", '"loop.h"'}
LIBRARY = re.compile(r"mem(cpy|move|set)|(sqrt|fabs|fma|fmin|fmax|hypot|copysign)f?")
slow = pytest.mark.slow
every_export = pytest.mark.parametrize(
    ("kind", "precision"),
    [
        ("pid", "double"),
        ("pid", "float"),
        pytest.param("mpc", "double", marks=slow),
        pytest.param("mpc", "float", marks=slow),
    ],
)


def lacking(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


def require(*tools):
    for tool in tools:
        if not shutil.which(tool):
            lacking(tool)


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    design = cj.load_design(DATA / "design-format-1-pid.json")

    @cache
    def export(kind, precision, name="loop"):
        folder = tmp_path_factory.mktemp(kind)
        if kind == "mpc":
            cj.export_c(design.mpc, folder, name, precision)
        else:
            cj.export_c(
                design.pi, folder, name, precision, sample_time=design.mpc.model.sample_time
            )
        return folder

    return export


@every_export
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_it_builds_without_a_warning_and_passes(exported, kind, precision, compiler):
    require(compiler)
    folder = exported(kind, precision)
    run(folder, compiler, *STRICT, "-O2", "loop.c", "loop_test.c", "-lm", "-o", "plain")
    run(folder, "./plain")


@slow
@every_export
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_the_sanitizers_find_nothing(exported, kind, precision, compiler):
    require(compiler)
    folder = exported(kind, precision)
    (folder / "empty.c").write_text("int main(void) { return 0; }\n")
    if subprocess.call([compiler, *SANITIZE, "empty.c"], cwd=folder):
        lacking(f"the sanitizer library of {compiler}")
    run(folder, compiler, *STRICT, *SANITIZE, "loop.c", "loop_test.c", "-lm", "-o", "sanitized")
    run(folder, "./sanitized")


@every_export
def test_no_heap_no_writable_globals_and_no_name_without_the_prefix(exported, kind, precision):
    require("gcc", "nm")
    folder = exported(kind, precision)
    source = (folder / "loop.c").read_text("utf-8") + (folder / "loop.h").read_text("utf-8")
    assert set(re.findall(r"^\s*#\s*include\s*(\S+)", source, re.M)) <= HEADERS
    run(folder, "gcc", "-std=c99", "-fno-pie", "-fno-stack-protector", "-c", "loop.c")
    symbols = [line.split()[:2] for line in run(folder, "nm", "-P", "loop.o").splitlines()]
    assert ["loop_init", "T"] in symbols and ["loop_step", "T"] in symbols
    for name, section in symbols:
        if section == "U":
            assert LIBRARY.fullmatch(name), name
        else:  # code or constants
            assert section in "tr" or (section in "TR" and name.startswith("loop_")), name


BOTH = """
#include "loop.h"
#include "other.h"
#include "loop.h"

int main(void)
{
    static loop_state first;
    static other_state second;
    loop_real y[2] = {0, 0}, u[2];
    other_real z[2] = {0, 0}, v[2];
    loop_init(&first, y, y, 0);
    other_init(&second, z, z, 0);
    return loop_step(&first, y, y, u) || other_step(&second, z, z, v);
}
"""


@slow
@pytest.mark.parametrize(("compiler", "file"), [("gcc", "both.c"), ("g++", "both.cpp")])
def test_two_controllers_link_into_one_program(exported, tmp_path, compiler, file):
    require("gcc", compiler)
    first, second = exported("mpc", "double"), exported("mpc", "float", "other")
    (tmp_path / file).write_text(BOTH)
    run(tmp_path, "gcc", *STRICT, "-c", first / "loop.c", second / "other.c")
    run(tmp_path, compiler, *WARNINGS, "-I", first, "-I", second, file, "loop.o", "other.o", "-lm")
    run(tmp_path, "./a.out")


@slow
@every_export
def test_it_passes_its_own_test_on_a_small_cortex_m4(exported, kind, precision):
    require(*board.TOOLS)
    flash, state, stack = board.footprint(exported(kind, precision))
    assert 0 < flash < 128 * 1024 and state > 0 and stack > 0 and state + stack < 64 * 1024


@slow
def test_the_board_reports_a_wrong_move(exported, tmp_path):
    require(*board.TOOLS)
    folder = shutil.copytree(exported("mpc", "float"), tmp_path / "copy")
    (folder / "wrong.c").write_text("""
        #include "loop.h"
        int right_step(loop_state *, const loop_real[], const loop_real[], loop_real[]);
        int loop_step(loop_state *state, const loop_real y[], const loop_real r[], loop_real u[])
        {
            int status = right_step(state, y, r, u);
            u[0] += 0.5f;
            return status;
        }
    """)
    (folder / "right.c").write_text('#define loop_step right_step\n#include "loop.c"\n')
    assert board.run_on_board(folder, "right.c", "wrong.c", "loop_test.c").returncode == 1
