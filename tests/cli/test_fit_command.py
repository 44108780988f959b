import json
import tomllib
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from cstr_jax.cli import fit_command, main
from cstr_jax.cli.fit_flags import as_flags
from cstr_jax.identification.identify import identify
from cstr_jax.identification.verdict import Doubt


@pytest.mark.parametrize(
    "message, wanted",
    [
        ("Give u_before=.", "Give --u-before."),
        ("Give u_before=[0, -1.5], or u_before=0.", "Give --u-before 0 -1.5, or --u-before 0."),
        ('form="integrating" or curve="input"', "--form integrating or --curve input"),
        ('form=[["none", None]]', "--form none auto"),
        ("as valid={'Room air': (None, 60)}", 'as --valid "Room air" none 60'),
        ("valid={'y': (low, high)}", "--valid {'y': (low, high)}"),
        ("It's in disturbances=, and it's in u=", "It's in --disturbance, and it's in --u"),
        ("day_first=True or day_first=False", "--day-first or --month-first"),
        ("decimal=',' or validate=", '--decimal "," or --validate'),
        ("u=5.csv: no column 'at time=3'", "u=5.csv: no column 'at time=3'"),
    ],
)
def test_arguments_become_flags(message, wanted):
    assert as_flags(message) == wanted


@pytest.fixture
def fit(tmp_path):
    t = np.arange(120)
    heat, outside = 50 * (t // 30 % 2), 5 * (t // 45 % 2)
    room = 15 + lfilter([0, 0.04], [1, -0.8], heat) + np.random.default_rng(0).normal(0, 0.05, 120)
    room[70] = -127
    table, path = np.c_[t, heat, outside, room], tmp_path / "room.csv"
    np.savetxt(path, table, "%.3f", ",", header="Time (ms),Heat,Outside,Room", comments="")
    start = ["fit", str(path), "--u", "Heat", "--y", "Room", "--out", str(tmp_path)]
    return lambda flags="": main([*start, *flags.split()])


def test_the_flags_reach_the_fit_and_a_lack_of_memory_is_explained(fit, monkeypatch, capsys):
    calls = []

    def exhausted(data, **options):
        calls.append((data[0], options))
        np.empty(2**60, "u1")

    monkeypatch.setattr(fit_command, "identify", exhausted)
    flags = "--disturbance Outside --valid Room -2e1 none --valid Heat -inf 100 --curve input"
    assert fit(f"{flags} --form auto none --u-before 0 5") == 2
    assert "not enough memory to fit 120 rows; export fewer" in capsys.readouterr().err
    ((data, options),) = calls
    assert data.disturbance_names == ("Outside",)
    assert np.flatnonzero(np.isnan(data.y)).tolist() == [70]
    wanted = {"form": [[None, "none"]], "u_before": [0, 5], "validate": None, "curve": "input"}
    assert options == wanted


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--valid Attic 0 1", "--valid names 'Attic'"),
        ("--valid Room low 1", "two numbers"),
        ("--valid Room 0 1 --valid Room 0 2", "twice"),
        ("--disturbance Outside --u-before 0 1 2", "--u-before must be"),
        ("--disturbance Outside --form none none none", "one name, or 2"),
        ("--disturbance Heat", "in --disturbance and also in --u"),
    ],
)
def test_wrong_flags_are_named(fit, capsys, flags, message):
    assert fit(flags) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_everything_that_is_written_names_flags(fit, tmp_path, monkeypatch, capsys):
    def doubtful(data, **options):
        warnings.warn(doubt := 'Try curve="input". It may help.', stacklevel=1)
        noted = replace(data[0], notes=["See time_unit=."])
        return replace(identify(noted, **options), _doubts=(Doubt(doubt),))

    monkeypatch.setattr(fit_command, "identify", doubtful)
    assert fit("--form first_order --valid Room 0 60") == 0
    out, err = capsys.readouterr()
    files = [(tmp_path / name).read_text("utf-8") for name in ("report.html", "results.json")]
    for text in (out, err, *files, (tmp_path / "study.toml").read_text("utf-8")):
        assert "--curve input" in text and "curve=" not in text
    assert out.startswith("The model is doubtful. Try --curve input.")
    assert all("See --time-unit." in text for text in (out, *files))
    assert json.loads(files[1])["gain"][0][0] == pytest.approx(0.2, rel=0.02)


@pytest.mark.slow
def test_limits_reach_the_study_and_its_setpoint_stays_inside_them(fit, tmp_path):
    def study(flags):
        assert fit(f"--valid Room 0 60 {flags}") == 0
        return tomllib.loads((tmp_path / "study.toml").read_text())

    assumed = study("")["scenario"]["setpoint"]["value"][-1][0]
    found = study("--u-min -1e1 --u-max none --rate-max 2 --z-max 18 --at-most 0.01")
    assert found["controller"] == {"u_min": [-10], "u_max": [np.inf], "rate_max": [2]}
    assert found["limits"] == {"z_max": [18], "at_most": 0.01}
    assert 17 < found["scenario"]["setpoint"]["value"][-1][0] < 18 < assumed
    assert study("--setpoint 22.5")["scenario"]["setpoint"]["value"][-1] == [22.5]


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--u-min 5 --u-max 1", "--u-min must be below --u-max"),
        ("--z-max 1 2", "--z-max takes one value; got 2"),
        ("--z-min nan", "--z-min takes finite numbers, or none"),
        ("--setpoint none", "--setpoint takes finite numbers"),
        ("--rate-max 0", "--rate-max must be positive"),
        ("--z-max 20 --at-most 5", "--at-most is a share between 0 and 1"),
        ("--at-most 0.01", "--at-most needs an output limit"),
    ],
)
def test_a_bad_limit_is_refused_before_the_fit(fit, monkeypatch, capsys, flags, cause):
    monkeypatch.delattr(fit_command, "identify")
    assert fit(flags) == 2 and cause in capsys.readouterr().err
