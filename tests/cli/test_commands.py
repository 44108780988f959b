import json
import shutil
from dataclasses import replace

import pytest

import cstr_jax as cj
from cstr_jax import cli
from cstr_jax.cli import export_command, paper_command
from tests.support import DATA

STUDY = DATA / "study-format-1.toml"


@pytest.mark.slow
def test_a_study_file_gives_a_report_whose_names_stay_text(tmp_path, capsys):
    assert cli.main(["run", str(STUDY), "--out", str(tmp_path)]) == 0
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Kühler &lt;b&gt;$x$&lt;/b&gt;" in report and "<script" not in report
    assert report.count("data:image/png") == 3
    results, design = (tmp_path / name for name in ("results.json", "design.json"))
    results, design = json.loads(results.read_text()), cj.load_design(design)
    assert results["format"] == 1 and results["pi"]["kp"] == design.pi.kp
    assert design.pi.kp == cj.load_design(DATA / "design-format-1.json").pi.kp
    assert repr(design) in capsys.readouterr().out


def test_an_unwritable_folder_is_found_before_the_work_starts(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(paper_command, "run_paper", None)
    (tmp_path / "file").touch()
    assert cli.main(["paper", "--out", str(tmp_path / "file" / "out")]) == 2
    assert "cannot write to the folder" in capsys.readouterr().err


def test_earlier_results_survive_a_failed_run(tmp_path, capsys):
    earlier = shutil.copy(STUDY, tmp_path / "results.json")
    assert cli.main(["run", str(tmp_path / "absent.toml"), "--out", str(tmp_path)]) == 2
    assert capsys.readouterr().err.startswith("cstr-jax: error:")
    assert list(tmp_path.iterdir()) == [earlier] and earlier.read_bytes() == STUDY.read_bytes()


@pytest.mark.slow
def test_export_writes_the_mpc_beside_its_design(tmp_path, capsys):
    path = shutil.copy(DATA / "design-format-1.json", tmp_path / "design.json")
    assert cli.main(["export", str(path), "--name", "oven"]) == 0
    assert f"Wrote oven.c, oven.h, oven_test.c to {tmp_path}" in capsys.readouterr().out
    for wanted in cj.export_c(cj.load_design(path), tmp_path / "wanted", "oven"):
        assert (tmp_path / wanted.name).read_bytes() == wanted.read_bytes()


def test_export_gives_the_pi_its_sample_time_and_its_measurements(tmp_path, monkeypatch):
    design = cj.load_design(DATA / "design-format-1-pid.json")
    scalar = cj.PI(kp=1.0, ki=0.3, u_min=-3, u_max=3)  # which would also fit a single loop
    monkeypatch.setattr(export_command, "load_design", lambda _: replace(design, pi=scalar))
    flags = ["--pi", "--precision", "float", "--out", str(tmp_path)]
    assert cli.main(["export", "design.json", *flags]) == 0
    header = (tmp_path / "loop.h").read_text()
    assert "loop: PI." in header and "typedef float loop_real;" in header
    assert "LOOP_NY 2" in header and "LOOP_SAMPLE_TIME 0.5" in header


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent/design.json"], "there is no file"),
        (["loop.c"], "loop.c"),
        (["design.json", "--name", "my loop"], "name"),
        (["design.json", "--name", "taken"], "taken.h: it is a folder"),
    ],
)
def test_a_failed_export_changes_nothing(tmp_path, capsys, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    shutil.copy(DATA / "design-format-1.json", "design.json")
    (tmp_path / "loop.c").write_text("earlier")
    (tmp_path / "taken.h").mkdir()
    assert cli.main(["export", *arguments]) == 2
    message = capsys.readouterr().err
    assert message.startswith("cstr-jax: error:") and cause in message
    assert {path.name for path in tmp_path.iterdir()} == {"design.json", "loop.c", "taken.h"}
    assert (tmp_path / "loop.c").read_text() == "earlier"


def test_the_version_is_printed(capsys):
    with pytest.raises(SystemExit):
        cli.main(["--version"])
    assert capsys.readouterr().out == f"cstr-jax {cj.__version__}\n"
