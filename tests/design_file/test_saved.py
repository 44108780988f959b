import dataclasses
import json
import math
import re

import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax.design_file import schema
from cstr_jax.design_file.containers import Field, Maybe, Part
from cstr_jax.design_file.values import Count, Place
from cstr_jax.host.limits import MOST_DESIGN_BYTES
from tests.design_file.mutations import slots
from tests.support import DATA

PID = DATA / "design-format-1-pid.json"
GONE = object()


def loaded_with(folder, changes, source=PID):
    stored = json.loads(source.read_text())
    for path, value in changes.items():
        node, (*steps, last) = stored["design"], path.split(".")
        for step in steps:
            node = node.get("fields", node)[step]
        node = node.get("fields", node)
        if value is GONE:
            del node[last]
        else:
            node[last] = value
    (folder / "design.json").write_text(json.dumps(stored))
    return cj.load_design(folder / "design.json")


def array(value):
    return {"array": np.ravel(value).tolist(), "shape": np.shape(value), "dtype": "float64"}


FORMAT_2 = ["automatic", "pid", "measured", "matrix"]


EARLIER = [
    "1",
    "1-pid",
    "1-matrix",
    *(f"2-{kind}" for kind in FORMAT_2),
    "4-nonlinear",
    "4-preview",
]


@pytest.mark.parametrize("name", EARLIER)
def test_a_file_of_an_earlier_format_loses_nothing(tmp_path, name):
    source = DATA / f"design-format-{name}.json"
    cj.load_design(source).save(tmp_path / "again.json")
    old, new = (json.loads(path.read_text()) for path in (source, tmp_path / "again.json"))
    assert holds_all_of(new["design"], old["design"]) and new["format"] == 5


def holds_all_of(new, old):
    if isinstance(old, dict):
        return all(holds_all_of(new[name], value) for name, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds_all_of, new, old))
    return new == old


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pid", "matrix"])
def test_a_file_of_format_1_with_two_loops_gives_the_moves_it_gave(name):
    mpc = cj.load_design(DATA / f"design-format-1-{name}.json").mpc
    wanted = json.loads((DATA / f"design-format-1-{name}-moves.json").read_text())
    state = mpc.init(np.zeros(2), np.ones(2), 0.5)
    for y, move in zip((0.0, 0.5, 0.9, 1.2, 1.0), wanted, strict=True):
        u, state, _ = mpc.step(state, np.full(2, y), np.ones(2))
        np.testing.assert_allclose(u, move, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMAT_2)
def test_a_file_of_format_2_gives_the_moves_it_gave(name):
    design = cj.load_design(DATA / f"design-format-2-{name}.json")
    record = json.loads((DATA / f"design-format-2-{name}-moves.json").read_text())
    for kind, controller in {"pi": design.pi, "mpc": design.mpc}.items():
        state, sample_time = None, design.mpc.model.sample_time
        for sample in record["samples"]:
            signals = np.array(sample["y"], float), sample["setpoint"]
            told = {"measured": sample["measured"]} if kind == "mpc" else {}
            state = state or controller.init(*signals, sample_time, **told)
            u, state, ok = controller.step(state, *signals, **told)
            np.testing.assert_allclose(u, sample[kind], atol=2e-5)
            assert ok == np.isfinite(signals[0]).all()


def test_a_safe_input_is_saved(tmp_path):
    design, safe = cj.load_design(PID), {"u_safe": [0.0, -1.0], "safe_after": 30}
    design = dataclasses.replace(
        design, pi=design.pi.replace(**safe), mpc=design.mpc.replace(**safe)
    )
    design.save(tmp_path / "design.json")
    loaded = cj.load_design(tmp_path / "design.json")
    for law in (loaded.pi, loaded.mpc.controller):
        assert (law.u_safe.tolist(), law.safe_after) == ([0, -1], 30)
    assert loaded.start.u_safe is None


def test_the_schema_has_every_field_of_every_class():
    def parts(kind):
        inner = [*getattr(kind, "parts", ()), *([kind.kind] if hasattr(kind, "kind") else [])]
        if isinstance(kind, Part):
            yield kind
            inner = [field.kind for field in kind.fields.values()]
        for each in inner:
            yield from parts(each)

    for part in parts(schema.DESIGN):
        kind = cj.Design if part is schema.DESIGN else part.build
        names = getattr(kind, "_fields", None) or [each.name for each in dataclasses.fields(kind)]
        assert {field.attribute or name for name, field in part.fields.items()} == set(names)


def test_no_field_can_go_missing_unnoticed():
    stored = json.loads(PID.read_text())["design"]
    fields = [parent[key] for parent, key in slots(stored) if key == "fields"]
    for node in fields:
        for name in list(node):
            value = node.pop(name)
            with pytest.raises(ValueError, match=rf"^design.*\.{name} is missing"):
                schema.DESIGN.read(stored, Place("design", 1))
            node[name] = value
    assert len(fields) > 20


WRONG_SIGN = array([-1.0, -1.0])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mpc.controller.u_max": GONE}, "design.mpc.controller.u_max is missing"),
        ({"mpc.controller.u_max": None}, "design.mpc.controller.u_max must be an object"),
        ({"mpc.colour": 1}, "design.mpc.colour is not a field"),
        ({"mpc.model.A.dtype": "int8"}, "design.mpc.model.A.dtype must be float64"),
        ({"mpc.model.A.array": [1, 0, 0, math.nan]}, "design.mpc.model.A[3] must be a finite"),
        ({"mpc.model.A.array": [1, 0, 0, "1"]}, "design.mpc.model.A[3] must be a number"),
        ({"mpc.model.A.shape": [10**9] * 2}, "model.A has nx = 1,000,000,000, and the limit"),
        ({"mpc.model.A.shape": [3, 3]}, "design.mpc.model.A must be a list of 9 entries"),
        (
            {"mpc.model.x": array([0.0])},
            "model.x has shape (1,), but design.mpc.model.A has nx = 2",
        ),
        ({"mpc.model.A": array(0.5 * np.eye(2))}, "estimator.A does not agree with model.A"),
        ({"mpc.estimator.gain": array(-np.eye(4, 2))}, "mpc.estimator: gain makes it unstable"),
        ({"mpc.Gamma": array(np.ones((2, 2)))}, "design.mpc: Gamma must be positive definite"),
        ({"mpc.horizon": 10**9}, "design.mpc.horizon must be a whole number from 1 to"),
        ({"mpc.solver": "best"}, "design.mpc: unknown solver"),
        ({"pi.kp": array([0.9, 0.9])}, "pi.kp differs from mpc.controller.kp"),
        (
            {f"{law}.ki": WRONG_SIGN for law in ("pi", "mpc.controller", "tuning.controller")},
            "design.mpc: the controller does not stabilise",
        ),
        ({"comparison.cost.pi.mean": {"float": "nan"}}, "design.comparison.cost: pi.mean is NaN"),
        ({"comparison.bands": []}, "design.comparison.bands must be of length 1 or more"),
        ({"limits": None}, "limits and comparison.out_of_range"),
    ],
)
def test_damage_is_refused_with_its_place(tmp_path, changes, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        loaded_with(tmp_path, changes)


def test_the_mpc_may_have_hard_limits_of_its_own(tmp_path):
    design = loaded_with(tmp_path, {"mpc.controller.u_min": array(-1.0)})
    assert (design.pi.u_min, design.mpc.controller.u_min) == (-3, -1)


def test_a_design_whose_runs_all_failed_loads(tmp_path):
    changes = {f"comparison.cost.{side}.mean": {"float": "inf"} for side in ("pi", "mpc")}
    changes |= {"comparison.cost.difference.mean": {"float": "nan"}, "comparison.failed": [16, 16]}
    assert math.isnan(loaded_with(tmp_path, changes).comparison.cost.difference.mean)


def test_saving_what_will_not_load_warns_and_still_writes(tmp_path):
    design = cj.load_design(PID)
    with pytest.warns(UserWarning, match="will refuse.*pi.kp differs"):
        dataclasses.replace(design, pi=design.start).save(tmp_path / "design.json")
    assert (tmp_path / "design.json").stat().st_size > 1000


@pytest.mark.parametrize(
    ("text", "words"),
    [("[" * 100_000, "nesting is deeper"), ('{"format": 1, "format": 1}', "given twice")],
    ids=["deep", "repeated"],
)
def test_json_that_no_design_has_is_refused(tmp_path, text, words):
    (tmp_path / "design.json").write_text(text)
    with pytest.raises(ValueError, match=words):
        cj.load_design(tmp_path / "design.json")


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "design.json").open("wb") as stream:
        stream.truncate(MOST_DESIGN_BYTES + 1)
    with pytest.raises(ValueError, match="size in bytes is 2,000,000,001"):
        cj.load_design(tmp_path / "design.json")


def test_a_later_field_has_its_default_only_in_earlier_formats():
    fields = {"old": Field(Count(), attribute="renamed"), "new": Field(Count(), since=2, default=7)}
    part, node = Maybe(Part("P", dict, fields)), {"type": "P", "fields": {"old": 1}}
    assert part.since == 2 and part.read(node, Place("p", 1)) == {"renamed": 1, "new": 7}
    with pytest.raises(ValueError, match="p.new is missing"):
        part.read(node, Place("p", 2))
