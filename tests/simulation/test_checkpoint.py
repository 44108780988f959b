import shutil
import signal
from contextlib import contextmanager

import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax.simulation import checkpoint, workload
from tests.support import COST, DATA, PI, lag, start_python

GRID = {"kp": [0.3, 1.0, 3.0]}


def sweep(folder, scenario=None, objective=COST, key=0, grid=GRID, runs=700):
    return cj.tune_grid(scenario or lag(), PI, objective, key, grid, runs, checkpoint=folder).costs


@pytest.fixture
def simulated(monkeypatch):
    """The number of runs in each piece that is simulated. Each is saved as a part of its own."""
    sizes, work = [], workload._Batch._work

    def counted(*arguments):
        for piece in work(*arguments):
            sizes.append(piece.values.size)
            yield piece

    monkeypatch.setattr(workload._Batch, "_work", counted)
    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_PARTS", -1)
    return sizes


def test_only_what_is_missing_or_damaged_is_simulated_again(tmp_path, simulated):
    whole = sweep(tmp_path)
    part = next(tmp_path.glob("0/part-*.npz"))
    part.write_bytes(part.read_bytes()[:-30])
    simulated.clear()
    with pytest.warns(UserWarning, match="is damaged"):
        np.testing.assert_array_equal(sweep(tmp_path), whole)
    assert 188 < sum(simulated) <= 512 + 3 * 512


@pytest.mark.parametrize(
    "change",
    [
        {"key": 1},
        {"runs": 701},
        {"grid": {"kp": [0.3, 1.0, 3.1]}},
        {"scenario": lag(gain=2.01)},
        {"objective": cj.TrackingCost(move_weight=1.01)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_another_study_is_refused_and_the_checkpoint_kept(tmp_path, change):
    whole = sweep(tmp_path)
    with pytest.raises(ValueError, match="from a different study"):
        sweep(tmp_path, **change)
    np.testing.assert_array_equal(sweep(tmp_path), whole)


def test_a_changed_constant_in_a_function_is_noticed(tmp_path):
    cj.monte_carlo(lag(), PI, lambda run: 2.0 * run.z[-1], 0, 10, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="its functions differ"):
        cj.monte_carlo(lag(), PI, lambda run: 2.0001 * run.z[-1], 0, 10, checkpoint=tmp_path)


def test_a_stored_checkpoint_of_format_1_resumes(tmp_path, simulated):
    folder = shutil.copytree(DATA / "checkpoint-format-1", tmp_path / "checkpoint")
    resumed = sweep(folder)
    assert sum(simulated) == 256  # the one block that is repeated as a check
    np.testing.assert_allclose(resumed, sweep(None), rtol=1e-5)


# A study that cannot end by itself, however fast the machine. It prints the runs of each piece.
ENDLESS_STUDY = """
import gc, signal, sys, threading, cstr_jax as cj
from cstr_jax.simulation import checkpoint, workload
from tests.support import COST, PI, lag
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
gc.disable()  # Python drops a Ctrl-C that arrives during JAX's hook in the collector
add, work, pieces = checkpoint.BatchStore.add, workload._Batch._work, []

def add_and_tell(store, piece):
    add(store, piece)
    pieces.append(piece)
    if len(pieces) == 3:
        print(sum(piece.values.size for piece in pieces), flush=True)
        if sys.argv[2] == "stalls":
            threading.Event().wait()

def work_for_ever(*arguments):
    while True:
        yield from work(*arguments)

checkpoint.BatchStore.add = add_and_tell
if sys.argv[2] == "stalls":
    checkpoint._SECONDS_BETWEEN_PARTS = -1
else:
    checkpoint._SECONDS_BETWEEN_PARTS, workload._Batch._work = float("inf"), work_for_ever
cj.monte_carlo(lag(), PI, COST, 0, 5120, checkpoint=sys.argv[1])
"""


@contextmanager
def study_under_way(folder, behaviour):
    """The process, and the runs in its first three pieces."""
    with start_python(ENDLESS_STUDY, folder, behaviour) as process:
        try:
            line = process.stdout.readline()
            assert line, process.communicate()
            yield process, int(line)
        finally:
            process.kill()


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_uninterrupted_result(tmp_path, simulated):
    with study_under_way(tmp_path, "stalls") as (process, saved):
        process.kill()
    resumed = cj.monte_carlo(lag(), PI, COST, 0, 5120, checkpoint=tmp_path)
    assert sum(simulated) == 5120 - saved + saved // 3  # one piece is repeated as a check
    np.testing.assert_array_equal(resumed.values, cj.monte_carlo(lag(), PI, COST, 0, 5120).values)


@pytest.mark.slow
def test_ctrl_c_ends_an_endless_study_and_saves_what_is_done(tmp_path):
    with study_under_way(tmp_path, "repeats") as (process, _):
        assert not list(tmp_path.glob("0/part-*.npz"))
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=900)[1]
    assert len(list(tmp_path.glob("0/part-*.npz"))) == 1
