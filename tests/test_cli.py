import json
import shutil

import pytest

import cstr_jax as cj
from cstr_jax import cli
from tests.support import DATA

STUDY = DATA / "study-format-1.toml"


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
    monkeypatch.setattr(cli, "run_paper", None)
    (tmp_path / "file").touch()
    assert cli.main(["paper", "--out", str(tmp_path / "file" / "out")]) == 2
    assert "cannot write to the folder" in capsys.readouterr().err


def test_earlier_results_survive_a_failed_run(tmp_path, capsys):
    earlier = shutil.copy(STUDY, tmp_path / "results.json")
    assert cli.main(["run", str(tmp_path / "absent.toml"), "--out", str(tmp_path)]) == 2
    assert capsys.readouterr().err.startswith("cstr-jax: error:")
    assert list(tmp_path.iterdir()) == [earlier] and earlier.read_bytes() == STUDY.read_bytes()


def test_the_version_is_printed(capsys):
    with pytest.raises(SystemExit):
        cli.main(["--version"])
    assert capsys.readouterr().out == f"cstr-jax {cj.__version__}\n"
