"""On a system where kernels have never run, a child process tries one first."""

import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from llvmlite import binding as llvm

import cstr_jax as cj
from cstr_jax.compiler import native, probe
from cstr_jax.compiler.kernels import accelerated
from cstr_jax.compiler.probe import SWITCH
from cstr_jax.host.cache import programs_kept_in
from tests.compiler.test_kernels import decay
from tests.support import PI, lag

STARTS = f"print({probe.STARTED!r}, flush=True)"
PASSES = f"{STARTS}; print({probe.PASSED!r})"
CRASHES = f"{STARTS}; os.write(2, b'LLVM ERROR: no\\n'); os._exit(134)"


@pytest.fixture(autouse=True)
def unproven(monkeypatch, tmp_path):
    monkeypatch.setattr(probe, "_is_proven", lambda: False)
    monkeypatch.setattr(native, "_examined", native.cache(native._examined.__wrapped__))
    monkeypatch.setenv("CSTR_JAX_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv(SWITCH, raising=False)


@pytest.fixture
def trial(monkeypatch, tmp_path):
    """Sets what the child does, and gives a function that counts the children so far."""
    log = tmp_path / "children"
    log.touch()

    def choose(code):
        script = f"import os, time; print(file=open({str(log)!r}, 'a'), flush=True); {code}"
        monkeypatch.setattr(probe, "_TRIAL", ("-S", "-c", script))
        return lambda: len(log.read_text().splitlines())

    return choose


def in_a_new_process():
    native._examined.cache_clear()
    return native.why_no_processor()


@pytest.mark.slow
def test_the_real_trial_passes(monkeypatch):
    monkeypatch.setattr(probe, "_MOST_SECONDS", 3600)  # however slow the machine
    assert native.why_no_processor() is None


def test_a_pass_is_remembered_and_threads_share_one_trial(trial):
    children = trial(PASSES)
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda _: native.this_processor(), range(4)))
    assert in_a_new_process() is None and children() == 1


def test_after_a_crash_xla_gives_the_answer_with_a_warning(trial):
    children = trial(CRASHES)
    with pytest.warns(UserWarning, match="through XLA.*status 134: LLVM ERROR: no"):
        function = jax.jit(accelerated(decay))
        assert "cstr_jax_" not in function.lower(np.ones(2), 0.1).as_text()
    np.testing.assert_allclose(function(np.ones(2), 0.1), decay(np.ones(2), 0.1), rtol=1e-6)
    assert "LLVM ERROR" in cj.execution_path(lag(), PI)["substeps"]
    with pytest.warns(UserWarning):
        assert "LLVM ERROR" in in_a_new_process() and children() == 1


@pytest.mark.parametrize("code", [f"{STARTS}; raise MemoryError", "os._exit(134)", "pass"])
def test_a_trial_that_proves_nothing_is_repeated_in_the_next_process(trial, code):
    trial(code)
    with pytest.warns(UserWarning, match="ended with status"):
        assert native.this_processor() is None
    trial(PASSES)
    assert in_a_new_process() is None


def test_a_trial_that_never_ends_is_given_up(trial, monkeypatch):
    trial("time.sleep(3600)")
    monkeypatch.setattr(probe, "_MOST_SECONDS", 0.1)
    with pytest.warns(UserWarning, match="did not end in 0.1 s"):
        assert native.this_processor() is None


def test_the_answer_is_for_one_processor(trial):
    children = trial(PASSES)
    assert [probe.objection_to_kernels(name) for name in "aba"] == [None] * 3 and children() == 2


def test_nothing_is_written_where_the_cache_is_declined(trial, tmp_path):
    trial(PASSES)
    with programs_kept_in(None):
        assert native.this_processor()
    assert not (tmp_path / "cache").exists()


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("frozen", True, "frozen or embedded"),
        ("executable", "/opt/application", "frozen or embedded"),
        ("executable", None, "frozen or embedded"),
        ("executable", "/absent/python", "could not start"),
    ],
)
def test_without_a_python_to_start_kernels_must_be_forced(trial, monkeypatch, name, value, reason):
    children = trial(PASSES)
    monkeypatch.setattr(sys, name, value, raising=False)
    with pytest.warns(UserWarning, match=f"{reason}.*{SWITCH}=force"):
        assert native.this_processor() is None
    monkeypatch.setenv(SWITCH, "force")
    assert in_a_new_process() is None and children() == 0


@pytest.mark.parametrize(
    ("function", "reason"),
    [("check_jit_execution", "refuses executable memory"), ("get_process_triple", "llvmlite")],
)
def test_a_system_on_which_llvm_cannot_work_is_named(monkeypatch, function, reason):
    def refuse():
        raise PermissionError

    monkeypatch.setattr(llvm, function, refuse)
    with pytest.warns(UserWarning, match=reason):
        assert native.this_processor() is None
