"""Users' names stay inside comments, and bad arguments are refused before anything is written."""

import re

import pytest

import cstr_jax as cj
from tests.support import lag_drift

PI = cj.PI(1.0, 0.3, 0.5, 0.2, u_min=-1, u_max=1, rate_max=0.8)
LABELS = [
    "*/ int injected; /*",
    "ends in a backslash \\",
    "*\\\n/ int injected;",
    "*??/\n/ int injected;",
    "＊／ int injected;",
    "*\u0301/ int injected;",
    "a\r\n#error injected\x00\x1a",
    "/* @data */ loop_step \\1",
    "温度 \u202e \ud800",
]


def exported(folder, signal, time_unit="s", name="loop"):
    plant = cj.Plant(lag_drift, u_signals=[signal], y_signals=[signal], time_unit=time_unit)
    paths = cj.export_c(PI, folder, name, sample_time=0.5, plant=plant)
    return [path.read_text("ascii") for path in paths]


def code_of(text):
    return re.sub(r"/\*.*?\*/", "", text, flags=re.S)


def test_no_label_changes_the_code(tmp_path):
    plain = exported(tmp_path, "level")
    for label in LABELS:
        texts = exported(tmp_path, cj.Signal(label, label), label)
        assert list(map(code_of, texts)) == list(map(code_of, plain))
        assert not re.search(r"\?\?|\\|[^ -~\n]", texts[0])
        assert texts[0].count("/*") == plain[0].count("/*")


def test_the_header_says_in_which_unit_the_numbers_are(tmp_path):
    header = exported(tmp_path, cj.Signal("Température", "°C", offset=-273.15), "min")[0]
    assert "Temperature, in the model's own unit: y[0] - 273.15 is in degC" in header
    assert "Sample time: 0.5 min" in header


def test_the_prefix_replaces_the_placeholder_everywhere(tmp_path):
    texts = exported(tmp_path, "level", name="Tank_2")
    assert {path.name for path in tmp_path.iterdir()} == {"Tank_2.h", "Tank_2.c", "Tank_2_test.c"}
    assert not re.search("loop[_.]|LOOP|WITH_|@", "".join(texts))
    assert all(name.startswith("TANK_2_") for name in re.findall(r"#define (\w+)", texts[0]))


@pytest.mark.parametrize(
    "name", ["", "2nd", "a b", "../up", "a;b", "é", "loop\n", "_a", "a__b", "a_", "math", "x" * 41]
)
def test_a_name_that_is_no_safe_identifier_is_refused(name, tmp_path):
    with pytest.raises(ValueError, match="name"):
        cj.export_c(PI, tmp_path, name, sample_time=0.5)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("first", "second"), [("a", "A"), ("a", "a_test"), ("a_test", "a")])
def test_a_name_that_collides_with_an_export_in_the_folder_is_refused(first, second, tmp_path):
    texts = exported(tmp_path, "level", name=first)
    with pytest.raises(ValueError, match=f"collides with the export '{first}'"):
        exported(tmp_path, "level", name=second)
    assert len(list(tmp_path.iterdir())) == 3 and exported(tmp_path, "level", name=first) == texts


@pytest.mark.parametrize(
    ("controller", "options", "message"),
    [
        (PI, {}, "give sample_time="),
        (PI, {"sample_time": -1}, "sample_time must be positive"),
        (PI, {"sample_time": 10}, "anti-windup unstable"),
        (PI, {"sample_time": 1, "precision": "half"}, "precision"),
        (PI, {"sample_time": 1, "plant": "tank"}, "plant must be a Plant"),
        ([[1.0]], {}, "matched_mpc"),
    ],
)
def test_bad_arguments_name_the_cause(controller, options, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        cj.export_c(controller, tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())
