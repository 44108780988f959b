import shutil
import signal
import time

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


LONG_STUDY = """
import signal, sys, cstr_jax as cj
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
from tests.support import COST, PI, lag
stats = cj.monte_carlo(lag(steps=2000), PI, COST, 0, int(sys.argv[2]), checkpoint=sys.argv[1])
"""


def started_study(folder, runs):
    process = start_python(LONG_STUDY, folder, runs)
    while len(list(folder.glob("0/part-*.npz"))) < 2:
        assert process.poll() is None, process.communicate()
        time.sleep(0.02)
    return process


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_uninterrupted_result(tmp_path, simulated):
    process = started_study(tmp_path, 100_000)
    process.kill()
    process.communicate()
    arguments = (lag(steps=2000), PI, COST, 0, 100_000)
    resumed = cj.monte_carlo(*arguments, checkpoint=tmp_path)
    assert 512 < sum(simulated) < 100_000
    np.testing.assert_array_equal(resumed.values, cj.monte_carlo(*arguments).values)


@pytest.mark.slow
def test_ctrl_c_ends_a_study_of_an_hour(tmp_path):
    process = started_study(tmp_path, 50_000_000)
    process.send_signal(signal.SIGINT)
    try:
        assert "KeyboardInterrupt" in process.communicate(timeout=120)[1]
    finally:
        process.kill()
