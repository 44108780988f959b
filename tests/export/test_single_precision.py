"""The float export over long runs, and whether its checks notice when it goes wrong."""

import shutil

import pytest

import cstr_jax as cj
from benchmarks.embedded import avr
from cstr_jax.export import c_text
from tests.export.tools import STRICT, attempt, require, run

slow = pytest.mark.slow
TIME = 1e-3
SLOW_LOOP = {"kaw": 0.01, "u_min": 0, "u_max": 100, "u_safe": 0, "safe_after": 3}
PI = cj.PI(2.0, 2 / 1200, rate_max=0.003, **SLOW_LOOP)
PID = cj.PID(2.0, 2 / 1200, 20, filter_time=2, **SLOW_LOOP)


def mpc_at_a_short_sample_time():
    model = cj.LinearModel([[0.999]], [[0.001]], [[1.0]], TIME, x=50.0, u=70.0)
    law = PI.replace(ki=0.5, u_bias=70)
    return cj.matched_mpc(model, law, 4, Gamma=1.0, z_max=90, estimator="kalman")


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """A copy of its own for each caller."""
    folders = {}

    def export(kind):
        if kind not in folders:
            folders[kind] = tmp_path_factory.mktemp(kind)
            controller = {"pi": PI, "pid": PID}.get(kind) or mpc_at_a_short_sample_time()
            cj.export_c(controller, folders[kind], precision="float", sample_time=TIME)
        return shutil.copytree(folders[kind], tmp_path_factory.mktemp("copy") / kind)

    require("gcc")
    return export


def own_test(folder, *command):
    run(folder, *(command or ["gcc"]), "loop.c", "loop_test.c", "-lm", "-o", "test")
    return attempt(folder, "./test")


def printed_by(folder, body):
    (folder / "main.c").write_text(
        '#include <stdio.h>\n#include "loop.h"\nstatic loop_state s;\n'
        f"int main(void) {{ {body} return 0; }}\n"
    )
    run(folder, "gcc", *STRICT, "-O2", "loop.c", "main.c", "-lm", "-o", "main")
    return float(run(folder, "./main"))


@slow
def test_the_offset_goes_in_twenty_million_samples(exported):
    body = """double x = 50; loop_real r = 70, y = 50, u = 50;
        loop_init(&s, &y, &y, &u);
        for (long k = 0; k < 20000000; k++) {
            y = (loop_real)x; loop_step(&s, &y, &r, &u); x += 1e-3 * (u - x) / 1200;
        }
        printf("%g", 70 - x);"""
    assert abs(printed_by(exported("pid"), body)) < 1e-4


@pytest.mark.parametrize(
    ("kind", "y", "direction"),
    [
        ("pi", 50, 1),
        pytest.param("mpc", 50, 1, marks=slow),
        pytest.param("mpc", 95, -1, marks=slow),
    ],
)
def test_the_input_moves_at_its_rate_limit(exported, kind, y, direction):
    body = f"""loop_real r = {y} + 5, y = {y}, u = 70;
        loop_init(&s, &y, &y, &u);
        for (long k = 0; k < 20000; k++) if (loop_step(&s, &y, &r, &u)) return 1;
        printf("%g", u - 70);"""
    assert printed_by(exported(kind), body) == pytest.approx(0.06 * direction, rel=1e-3)


PLAIN_SUM = ("state->memory_remainder[k] + change[k]", "change[k]")
PLAIN_FILTER = ("memory_remainder[k] + change", "memory_remainder[k] * (k < LOOP_NU) + change")
PLAIN_RATE = ("owed = state->u_remainder[i]", "owed = 0")


@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        ("pi", PLAIN_SUM),
        ("pi", PLAIN_RATE),
        pytest.param("pid", ("#define PATIENCE 3000", "#define PATIENCE 3001"), marks=slow),
        pytest.param("pid", PLAIN_FILTER, marks=slow),
        pytest.param("pid", ("if (state->missed == 0) return;", "return;"), marks=slow),
        pytest.param("pid", ("if (was_safe) {", "if (0) {"), marks=slow),
        pytest.param("mpc", PLAIN_SUM, marks=slow),
        pytest.param("mpc", PLAIN_RATE, marks=slow),
        pytest.param("mpc", ("if (side != INSIDE) wanted", "if (0) wanted"), marks=slow),
    ],
)
def test_the_exported_test_notices_a_fault_of_long_runs(exported, kind, fault):
    folder = exported(kind)
    assert own_test(folder).returncode == 0
    source = (folder / "loop.c").read_text()
    assert fault[0] in source
    (folder / "loop.c").write_text(source.replace(*fault))
    assert "FAILED" in own_test(folder).stdout


@slow
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_fast_math_stops_the_build_and_rearranged_sums_stay_right(exported, compiler):
    require(compiler)
    folder = exported("pi")
    for flag in ("-ffast-math", "-Ofast", "-ffinite-math-only"):
        assert "without -ffast-math" in attempt(folder, compiler, flag, "-c", "loop.c").stderr
    loose = [compiler, "-O3", "-march=native", "-ffp-contract=fast", "-funsafe-math-optimizations"]
    assert own_test(folder, *loose).returncode == 0


@slow
def test_the_exported_test_notices_a_compiler_that_quietly_ignores_nan(exported):
    require("clang")
    assert own_test(exported("pi"), "clang", "-O2", "-fno-honor-nans").returncode == 1


@slow
@pytest.mark.parametrize("kind", ["pi", "pid", "mpc"])
def test_it_passes_its_own_test_on_an_avr_with_2_kb_of_ram(exported, kind):
    require(*avr.TOOLS)
    assert avr.run_test(exported(kind), "atmega328p").passed


@slow
def test_an_avr_reports_a_wrong_move_and_refuses_a_double_export(exported):
    require(*avr.TOOLS)
    folder = exported("pi")
    (folder / "loop.c").write_text((folder / "loop.c").read_text().replace(*PLAIN_RATE))
    assert not avr.run_test(folder, "atmega328p").passed
    cj.export_c(PI, folder, sample_time=TIME)
    built = attempt(folder, "avr-gcc", "-mmcu=atmega328p", "-c", "loop.c")
    assert built.returncode and "precision='float'" in built.stderr


@slow
def test_an_estimator_that_would_stall_gets_a_warning(tmp_path):
    model = cj.LinearModel([[1 - 1e-7]], [[1e-7]], [[1.0]], TIME, measurement_cov=1.0)
    with pytest.warns(UserWarning, match="estimator takes .* samples to settle"):
        mpc = cj.matched_mpc(model, [[1.0]], 4, Gamma=1.0, estimator="kalman", disturbance_cov=1e-8)
    with pytest.warns(UserWarning, match="estimator takes .* faster filter"):
        cj.export_c(mpc.controller, tmp_path, precision="float")


@slow
def test_the_export_runs_the_c_if_it_can_and_does_without_a_compiler(tmp_path, monkeypatch):
    require("cc")
    fill, mpc = c_text.fill, mpc_at_a_short_sample_time()
    monkeypatch.setattr(c_text, "fill", lambda *given: fill(*given).replace(*PLAIN_RATE))
    with pytest.warns(UserWarning, match="C fails its own test on this computer .* moves agree"):
        cj.export_c(mpc, tmp_path, precision="float")
    monkeypatch.setenv("PATH", "")
    assert "WARNING" not in cj.export_c(mpc, tmp_path, precision="float")[0].read_text()


@slow
def test_a_bias_that_swamps_the_inputs_range_gets_a_warning(tmp_path):
    pi = cj.PI(1.0, 0.1, u_bias=1e6, u_min=1e6 - 1, u_max=1e6 + 1)
    with pytest.warns(UserWarning, match="rounding changes a move"):
        cj.export_c(pi, tmp_path, precision="float", sample_time=1)
    assert "WARNING" not in cj.export_c(pi, tmp_path, sample_time=1)[0].read_text()
