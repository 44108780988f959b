import codecs

import equinox as eqx
import numpy as np
import pytest

from cstr_jax.study_file.sections import read_study, read_tables, run_study
from tests.support import DATA

CLEAN = (DATA / "study-format-1.toml").read_text(encoding="utf-8")
TABLE = 'kind = "table"\ngain = 2.0\nlag = 4.0\ninput_noise = 0.05'
PYTHON = 'kind = "python"\nfile = "plant.py"\ndrift = "drift"\nx_nominal = 0\nparams = { k = 2 }'


def written(folder, content):
    path = folder / "study.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def read(path):
    return read_study(read_tables(path), path)


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace(".0\n", "\n").replace("[0.0, 1.0]", "[0, 1]"),
        CLEAN.replace("steps = 24", "steps = 24.0"),
    ],
    ids=["BOM", "CRLF", "UTF-16", "UTF-16 without mark", "integers", "float count"],
)
def test_the_same_study_saved_another_way_reads_the_same(tmp_path, content):
    assert eqx.tree_equal(read(written(tmp_path, content)), read(DATA / "study-format-1.toml"))


def test_a_schedule_holds_each_value_from_its_time():
    (scenario,) = read(DATA / "study-format-1.toml")[1]["scenario"]
    np.testing.assert_array_equal(scenario.setpoint[:4, 0], [0, 0, 1, 1])


@pytest.mark.filterwarnings("ignore:the best kp")
@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("horizon", "horizn", r"\[mpc\].*did you mean 'horizon'"),
        ("[limits]", "[limit]", "did you mean 'limits'"),
        ('"table"', '"tabel"', "did you mean 'table'"),
        ("kp = 1.0", "", r"\[controller\]: kp must be given"),
        ("kp = 1.0", "kp = 1,5", "line 22.*decimals with a point"),
        ("kp = 1.0", 'kp = "1.0"', "kp must be a number"),
        ("kp = 1.0", "kp = nan", "kp must be finite"),
        ("ki = 0.8", "ki = -0.8", "does not stabilise"),
        ("z_max = 1.1", "z_max = [1, 2]", "z_max must be a scalar or have shape"),
        ("format = 1", "format = 3", "has format 3"),
        ("time = [0.0, 1.0]", "time = [0.0, 99.0]", "time 99 is after the end"),
        (TABLE, PYTHON, "file must name a Python file"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, words):
    with pytest.raises(ValueError, match=words):
        run_study(written(tmp_path, CLEAN.replace(old, new)))


def test_a_legacy_code_page_is_named(tmp_path):
    with pytest.raises(ValueError, match="line 2.*legacy code page.*UTF-8"):
        run_study(written(tmp_path, CLEAN.encode("cp1252")))


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("def drift(t, x, u, p)\n", "plant.py, line 1"),
        ("def drift(t, x, u, p):\n    return p['K'] * u - x\n", "plant.py, line 2: KeyError"),
        ("def drift(t, x, u, p):\n    return max(x, u)\n", "plant.py, line 2.*jnp.maximum"),
        ("def drifts(t, x, u, p):\n    return x\n", "did you mean 'drifts'"),
    ],
)
def test_a_mistake_in_the_users_python_is_shown_with_its_line(tmp_path, code, words):
    (tmp_path / "plant.py").write_text(code)
    with pytest.raises(ValueError, match=words):
        run_study(written(tmp_path, CLEAN.replace(TABLE, PYTHON)))


@pytest.mark.slow
def test_a_table_matrices_and_a_function_describe_one_plant(tmp_path):
    (tmp_path / "plant.py").write_text("def drift(t, x, u, p):\n    return (p['k'] * u - x) / 4\n")
    plants = (TABLE.replace("0.05", "0"), 'kind = "matrices"\nA = -0.25\nB = 0.5', PYTHON)
    designs = [run_study(written(tmp_path, CLEAN.replace(TABLE, plant)))[1] for plant in plants]
    costs = [design.comparison.cost.mpc.mean for design in designs]
    np.testing.assert_allclose(costs, costs[0], rtol=1e-4)


def test_the_integrator_can_be_chosen(tmp_path):
    text = CLEAN.replace("substeps = 2", 'integrator = "exponential"')
    (scenario,) = read(written(tmp_path, text))[1]["scenario"]
    assert scenario.integrator == "exponential"
