"""A damaged file is either usable or refused with one short `ValueError`.

For a longer search, set CSTR_JAX_FUZZ to the number of files, and add `-s` to see the counts.
"""

import json
import os
import tomllib
from collections import Counter
from random import Random

import pytest

import cstr_jax as cj
from cstr_jax.designing import pipeline as design
from cstr_jax.study_file.sections import run_study
from cstr_jax.tuning import gradient, grid
from tests.design_file.mutations import as_toml, mutated
from tests.support import DATA

pytestmark = pytest.mark.filterwarnings("ignore")

TWO_LOOPS = """
runs = 8
[plant]
kind = "matrices"
A = [[-0.5, 0.1], [0.0, -0.3]]
B = [[0.5, 0.1], [0.0, 0.4]]
diffusion = [[0.1], [0.1]]
dead_time = [0.5, 0.0]
disturbances = { feed = [1.0, 0.0] }
[model]
kind = "table"
gain = [[1.0, 0.4], [0.0, 1.3]]
lag = 2.0
delay = 0.5
disturbances = { feed = { gain = [1.0, 0.5], lag = 3.0, delay = 1.0 } }
[[scenario]]
setpoint = [1.0, 0.5]
sample_time = 0.5
steps = 8
x0 = [0.0, 0.0]
u0 = 0.0
weight = 2.0
disturbance.feed = { time = [0, 2], value = [0, 1] }
[controller]
kp = [0.5, 0.5]
ki = 0.1
kd = 0.1
filter_time = 0.5
kaw = 0.5
rate_max = 4.0
[objective]
output_weight = [1.0, 2.0]
cvar_level = 0.5
signal = "y"
[limits]
z_min = -1.0
[tuning]
tune = ["kp[0]", "ki"]
bounds = { ki = [0.0, 1.0] }
fresh_runs = 8
max_steps = 5
tolerance = 0.01
[mpc]
horizon = 4
Gamma = [1.0, 2.0]
slack_linear = 10.0
max_iterations = 50
solver = "active_set"
disturbance_cov = 0.1
"""


class PassedTheChecks(Exception):
    pass


def fuzz(path, texts, loads, dumps, use, count):
    outcomes, faults = Counter(), []
    for seed in range(int(os.environ.get("CSTR_JAX_FUZZ", count))):
        path.write_bytes(mutated(Random(seed), texts[seed % len(texts)], loads, dumps))
        try:
            outcomes[use(path)] += 1
        except Exception as error:
            if not isinstance(error, ValueError) or len(str(error)) > 2500:
                faults.append(f"seed {seed}: {error!r:.200}")
            outcomes["refused"] += 1
    print(dict(outcomes))
    assert not faults, "\n".join(faults)
    assert outcomes["refused"] > outcomes["accepted"] > 0


@pytest.mark.parametrize(
    "names",
    [
        pytest.param(("1", "1-pid", "1-matrix"), id="format 1"),
        pytest.param(("4-nonlinear", "4-preview"), id="format 4", marks=pytest.mark.slow),
    ],
)
def test_damaged_designs(tmp_path, names):
    def use(path):
        loaded = cj.load_design(path)
        try:
            repr(loaded)
            loaded.save(path)
            cj.load_design(path)
        except ValueError as error:
            raise AssertionError("it loaded, but is of no use") from error
        return "accepted"

    texts = [(DATA / f"design-format-{name}.json").read_text() for name in names]
    fuzz(tmp_path / "design.json", texts, json.loads, json.dumps, use, 200)


@pytest.mark.parametrize(
    ("text", "count"),
    [
        pytest.param((DATA / "study-format-1.toml").read_text(encoding="utf-8"), 60, id="one loop"),
        pytest.param(TWO_LOOPS, 200, id="two loops", marks=pytest.mark.slow),
    ],
)
def test_damaged_studies(tmp_path, monkeypatch, text, count):
    def stop(*_, **__):
        raise PassedTheChecks

    def use(path):
        try:
            run_study(path)
        except PassedTheChecks:
            return "accepted"

    # Where the work starts: in either tuner, or after them if nothing is tuned.
    monkeypatch.setattr(grid, "built_candidates", stop)
    monkeypatch.setattr(gradient, "Landscape", stop)
    monkeypatch.setattr(design, "choose_prediction", stop)
    monkeypatch.setattr(design, "compile_ahead", lambda *_: None)
    fuzz(tmp_path / "study.toml", [text], tomllib.loads, as_toml, use, count)
