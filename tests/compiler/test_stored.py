"""Programs that the command's cache finds without tracing."""

import functools
import os
import shutil
import time

import jax
import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax.compiler import fallback, programs, stored
from cstr_jax.compiler.programs import Program
from cstr_jax.host import source
from cstr_jax.host.cache import programs_kept_in
from cstr_jax.model.plant import drift_at
from cstr_jax.simulation.noise import covariance_factor
from tests.support import ROOT, lag, output_of, start_python


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "source_is_as_imported", lambda: True)  # it may be under work
    monkeypatch.setattr(fallback, "failures", set())
    stored._code.cache_clear()
    with programs_kept_in(tmp_path):
        yield tmp_path
    stored._code.cache_clear()


@pytest.fixture
def afresh(monkeypatch):
    """Runs a program as a new process would, and says whether that took tracing."""
    traces, trace = [], programs.Jitted.trace
    monkeypatch.setattr(programs.Jitted, "trace", lambda *args: traces.append(1) or trace(*args))

    def run(function, *args):
        traces.clear()
        programs._jitted.cache_clear()
        program = Program(function, *args, brief=True)
        result = program(None)
        assert program.shapes().shape == result.shape
        return result.tolist(), bool(traces)

    return run


def test_only_new_shapes_are_traced(afresh):
    found = [afresh(covariance_factor, np.array(x)) for x in ([4.0], [9.0], [4.0, 1.0])]
    assert found == [([2], True), ([3], False), ([2, 1], True)]


def test_a_damaged_entry_is_made_again(afresh, folder):
    afresh(covariance_factor, 4.0)
    for entry in folder.iterdir():
        entry.write_bytes(entry.read_bytes()[:-5])
    assert [afresh(covariance_factor, 4.0) for _ in range(2)] == [(2, True), (2, False)]


def test_nothing_is_stored_after_a_kernel_has_failed(afresh):
    fallback.failures.add("no memory")
    assert [afresh(covariance_factor, 4.0) for _ in range(2)] == [(2, True), (2, True)]


GAIN = [1.0]


def reads_a_global(t, x, u, p):
    return GAIN[0] * u


@functools.wraps(covariance_factor)
def disguised(t, x, u, p):
    return GAIN[0] * u


@pytest.mark.parametrize(
    "drift",
    [reads_a_global, disguised, jax.tree_util.Partial(reads_a_global), jax.jit(reads_a_global)],
    ids=["plain", "disguised", "partial", "jitted"],
)
def test_an_edit_to_what_a_users_function_reads_takes_effect(afresh, drift):
    for gain in (2.0, 3.0):
        GAIN[0] = gain
        getattr(drift, "clear_cache", int)()
        arguments = (cj.Plant(drift), 0.0, np.ones(1), np.ones(1), None)
        assert afresh(drift_at, *arguments)[0] == [gain]


def test_the_name_changes_with_all_that_tracing_depends_on(monkeypatch):
    def scenario(**changes):
        settings = {"x0": 0, "setpoint": 1, "sample_time": 1, "steps": 9} | changes
        return jax.tree.structure(cj.Scenario(cj.plants.gain_lag_delay(2, 7), **settings))

    first = scenario()
    assert stored.name_of(first) == stored.name_of(scenario(setpoint=2))
    assert stored.name_of(jax.tree.structure(lag())) is None
    parts = (first, scenario(steps=8), scenario(integrator="exponential"), 1, 1.0, True)
    names = [stored.name_of(part) for part in parts]
    for setting in (jax.enable_x64(), jax.threefry_partitionable(False)):
        with setting:
            names.append(stored.name_of(first))
    for variable in ("CSTR_JAX_KERNELS", "CSTR_JAX_ONE_KERNEL", "XLA_FLAGS"):
        monkeypatch.setenv(variable, "0")
        names.append(stored.name_of(first))
    for function in ("source_digest", "version"):
        monkeypatch.setattr(stored, function, lambda *_: "another")
        stored._code.cache_clear()
        names.append(stored.name_of(first))
    assert None not in names and len(set(names)) == len(names)


def test_source_that_changed_under_a_process_names_nothing(monkeypatch):
    class Process:
        def create_time(self):
            return started

    monkeypatch.setattr(source.psutil, "Process", Process)
    monkeypatch.setattr(stored, "source_is_as_imported", source.source_is_as_imported)
    started = os.stat(source.__file__).st_mtime - 1
    assert stored.name_of(1) is None
    started = np.inf
    stored._code.cache_clear()
    assert stored.name_of(1) is not None


STUDY = """
import sys
from pathlib import Path
import cstr_jax as cj
from cstr_jax.compiler.programs import Jitted
from cstr_jax.host.cache import programs_kept_in

traces, trace = [], Jitted.trace
Jitted.trace = lambda *args: traces.append(1) or trace(*args)
plant = cj.plants.gain_lag_delay(2, 7, measurement_cov=1e-2)
with programs_kept_in(Path(sys.argv[1])):
    controller = cj.PI(1, 0.2, u_min=-3, u_max=3)
    if sys.argv[2] == "mpc":
        model = cj.linearize(plant, 0, 0, 1)
        controller = cj.matched_mpc(model, controller, horizon=4, z_max=0.9, solver="qpax")
    scenario = cj.Scenario(plant, [0], 1, 1, 20)
    mean = cj.monte_carlo(scenario, controller, cj.TrackingCost(), 0, 8).mean
    print(mean * cj.simulate(scenario, cj.PI(1, 0.2), 0).y.sum(), bool(traces))
"""


@pytest.mark.slow
def test_a_new_process_loads_kernels_and_lapack(folder):
    first, second = (output_of(start_python(STUDY, folder, "mpc")).split() for _ in range(2))
    assert second == [first[0], "False"] and np.isfinite(float(first[0]))


@pytest.mark.slow
def test_an_edit_to_the_package_takes_effect(folder, monkeypatch):
    def cost():
        time.sleep(2)  # a process's start is known only to the second
        process = start_python(STUDY, folder / "cache", "pi", PYTHONPATH=str(folder))
        return output_of(process).split()

    shutil.copytree(ROOT / "cstr_jax", folder / "cstr_jax")
    monkeypatch.chdir(folder)
    before = cost()[0]
    assert cost() == [before, "False"]
    with (folder / "cstr_jax/simulation/monte_carlo.py").open("a") as file:
        file.write("\nonce = scalar_value\nscalar_value = lambda *args: 2 * once(*args)\n")
    assert float(cost()[0]) == pytest.approx(2 * float(before))
