"""The exported C under other compilers, under sanitizers, and on a microcontroller."""

import re
import shutil
import subprocess
from functools import cache

import pytest

import cstr_jax as cj
from benchmarks.embedded import board
from tests.export.tools import STRICT, WARNINGS, attempt, lacking, require, run
from tests.support import DATA, ROOT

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
@pytest.mark.parametrize("compiler", ["g++", "clang++"])
def test_it_builds_as_cpp(exported, kind, precision, compiler):
    require(compiler)
    folder = exported(kind, precision)
    run(folder, compiler, "-xc++", *WARNINGS, "loop.c", "loop_test.c", "-o", "cpp")
    run(folder, "./cpp")


@slow
@pytest.mark.parametrize("kind", ["pid", "mpc"])
def test_no_internal_name_ends_as_a_public_one_does(exported, kind):
    folder = exported(kind, "float")
    sources = [*folder.glob("loop*.[ch]"), *(ROOT / "cstr_jax/export/c").iterdir()]
    code = re.sub(r"/\*.*?\*/", "", " ".join(path.read_text() for path in sources), flags=re.S)
    words = set(re.findall(r"\w+", code))
    endings = tuple({word[4:] for word in words if word.startswith(("loop_", "LOOP_"))})
    assert {"_OK", "_MEMORY", "_init"} < set(endings)
    assert [word for word in words if word[4:] not in endings and word.endswith(endings)] == []
    assert not [one for one in endings for other in endings if one != other and one.endswith(other)]


ISO_C = (
    "assert complex ctype errno fenv float inttypes iso646 limits locale math setjmp signal "
    "stdalign stdarg stdatomic stdbool stddef stdint stdio stdlib stdnoreturn string tgmath "
    "threads time uchar wchar wctype"
)
POSIX = "aio fcntl netdb netinet/in pthread semaphore spawn sys/socket sys/stat termios unistd"


@slow
def test_a_name_that_the_c_library_uses_is_refused(exported, tmp_path):
    require("gcc")

    def preprocessed(headers):
        (tmp_path / "all.c").write_text(
            "".join(f"#include <{each}.h>\n" for each in headers.split())
        )
        return run(tmp_path, "gcc", "-D_GNU_SOURCE", "-E", "-dD", "-dI", "all.c")

    header = (exported("mpc", "float") / "loop.h").read_text()
    header += (ROOT / "cstr_jax/export/c/loop.h").read_text()  # with the branches of other MPCs
    endings = "|".join(set(re.findall(r"\b(?:loop|LOOP)(_\w+)", header)))
    taken = re.findall(rf"\b([A-Za-z]\w*)(?:{endings})\b", preprocessed(f"{ISO_C} {POSIX}"))
    hidden = re.findall(r"#include\w* <([a-z]\w*)\.h>", preprocessed(ISO_C))
    assert "X" in taken and "math" in hidden
    for name in {*taken, *hidden}:
        with pytest.raises(ValueError, match=f"use 'my_{name}'"):
            cj.export_c(cj.PI(1.0), tmp_path, name, sample_time=1)


@slow
def test_names_that_differ_in_case_alone_stop_the_build(exported, tmp_path):
    require("gcc")
    first, second = exported("pid", "double"), exported("pid", "double", "Loop")
    (tmp_path / "both.c").write_text('#include "loop.h"\n#include "Loop.h"\n')
    built = attempt(tmp_path, "gcc", "-I", first, "-I", second, "-c", "both.c")
    assert built.returncode and "export with another name" in built.stderr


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
