import math

import jax
import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax import cli
from cstr_jax.backend.checks import as_count, as_covariance, as_key, as_numbers, one_of
from cstr_jax.backend.limits import MOST_STUDY_BYTES
from tests.study.test_files import CLEAN, read, written
from tests.support import COST, PI, lag

RANGE = "{ from = 0.2, to = 3.0, count = 8 }"
WIDE = RANGE.replace("8", "5000")
ABSURD = {
    "steps": ("steps = 24", "steps = 1_000_000_000", "steps is 1,000,000,000, and the limit"),
    "steps of many runs": ("runs = 64\n\n", "runs = 4e9\n\n", "24 steps: keeping"),
    "substeps": ("substeps = 2", "substeps = 1e12", "the limit is"),
    "delay": ("lag = 4.0", "lag = 4.0\ndelay = 1e7", "the limit is"),
    "horizon": ("horizon = 4", "horizon = 1_000_000", "horizon is 1,000,000, and the limit"),
    "pivots": ("horizon = 4", "max_iterations = 1e12", "the limit is 2,147,483,647"),
    "states": ("gain = 2.0", f"gain = {[[1] * 80] * 80}", "states is 6,400, and the limit"),
    "seed": ("seed = 3", "seed = 1e30", "seed is over"),
    "runs": ("runs = 64\ngrid", "runs = 1e12\ngrid", "runs is 1,000,000,000,000, and the limit"),
    "grid": ("count = 8", "count = 1e9", "grid is 1,000,000,000, and the limit"),
    "joint grid": (RANGE, f"{WIDE}, ki = {WIDE}", "grid is 25,000,000, and the limit"),
    "brackets": ("gain = 2.0", f"gain = {'[' * 10_000}2{']' * 10_000}", "nesting is deeper"),
    "dotted key": ("gain = 2.0", "'a'." * 100_000 + "b = 2", "nesting is deeper"),
    "both": ("gain = 2.0", f"gain = {'{a.a.a = ' * 20}2{'}' * 20}", "nesting is deeper"),
    "huge integer": ("offset = 20.0", f"offset = {10**400}", "y_signals: a number is too large"),
    "long value": ("kp = 1.0", f"kp = {['x'] * 10_000}", "kp must be a number"),
    "long line": ("kp = 1.0", "kp = " + "x" * 100_000, "not valid TOML"),
    "long key": ("kp = 1.0", "k" * 100_000 + " = 1", "unknown key"),
}


@pytest.mark.parametrize(("old", "new", "words"), ABSURD.values(), ids=ABSURD)
def test_an_absurd_study_ends_with_one_short_message(tmp_path, capsys, old, new, words):
    study = written(tmp_path, CLEAN.replace(old, new))
    assert cli.main(["run", str(study), "--out", str(tmp_path)]) == 2
    said = capsys.readouterr().err
    assert words in said and len(said) < 1000


def test_a_huge_study_is_refused_unread(tmp_path):
    with (tmp_path / "study.toml").open("wb") as stream:
        stream.truncate(MOST_STUDY_BYTES + 1)
    with pytest.raises(ValueError, match="size in bytes"):
        read(tmp_path / "study.toml")


@pytest.mark.parametrize("quote", ['"', "'", '"""', "'''"])
def test_brackets_and_dots_in_text_and_comments_are_not_nesting(tmp_path, quote):
    title = "[{a." * 50 + "a." * 50
    text = CLEAN.replace('"Kühler <b>$x$</b>"', f"{quote}{title}{quote} # it's {title}")
    assert read(written(tmp_path, text))[0] == title


@pytest.mark.parametrize(
    ("tuner", "grid", "runs"),
    [
        (cj.tune_grid, {"kp": range(10**30)}, 8),
        (cj.tune_grid, {"kp": np.ones(5000), "ki": np.ones(5000)}, 8),
        (cj.tune_grid, {"kp": [1]}, 10**400),
        (cj.tune_in_turn, {"kp": [1], "ki": np.broadcast_to(1.0, 10**12)}, 8),
        (cj.tune_in_turn, {"kp": [1]}, 1e12),
        (lambda *common: cj.tune_gradient(*common[:4], fresh_runs=common[5]), None, 1e12),
    ],
    ids=range(6),
)
def test_an_absurd_tuning_is_refused(tuner, grid, runs):
    with pytest.raises(ValueError, match="and the limit is"):
        tuner(lag(), PI, COST, 0, grid, runs)


@pytest.mark.parametrize("value", [math.inf, -math.inf, math.nan, np.float32("inf"), 0.5])
def test_a_count_is_a_whole_number(value):
    with pytest.raises(TypeError, match="whole number"):
        as_count("steps", value)


def test_a_seed_has_64_bits():
    assert jax.random.key_data(as_key(2**64 - 1)).tolist() == [2**32 - 1] * 2
    for seed in (2**64, -(2**63) - 1, 10**5000):
        with pytest.raises(ValueError, match="must fit in 64 bits"):
            as_key(seed)


def test_many_variances_are_checked_without_their_matrix():
    assert as_covariance("R", np.ones(10**6)).shape == (10**6,)
    with pytest.raises(ValueError, match="eigenvalue -2"):
        as_covariance("R", np.append(np.ones(10**6), -2))


@pytest.mark.parametrize("check", [as_numbers, as_count, lambda *given: one_of(*given, ["a"])])
def test_a_message_does_not_repeat_a_huge_value(check):
    with pytest.raises((TypeError, ValueError)) as caught:
        check("it", [["x" * 1000] * 100] * 10)
    assert len(str(caught.value)) < 400
