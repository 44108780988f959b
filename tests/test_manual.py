"""The code in the README, the docs and the notebooks runs as it is printed."""

import re
import tomllib

import pytest

import cstr_jax as cj
from cstr_jax.cli import main
from cstr_jax.study_file.sections import read_study
from notebooks.refresh import executed
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def name_of(path):
    return path.name


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name_of)
def test_a_pages_code_runs_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.slow
def test_the_manuals_study_file_runs_without_a_warning(tmp_path, capsys):
    study, _ = blocks(ROOT / "docs" / "study-files.md", "toml")
    (tmp_path / "study.toml").write_text(study, encoding="utf-8")
    assert main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path)]) == 0
    assert "warning" not in capsys.readouterr().err


def test_the_manuals_fitted_plant_is_read(tmp_path):
    _, study = blocks(ROOT / "docs" / "study-files.md", "toml")
    (scenario,) = read_study(tomllib.loads(study), tmp_path / "study.toml")[1]["scenario"]
    assert scenario.plant.params["slopes"].shape == (1, 1, 3)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=name_of)
def test_a_notebook_runs_and_draws_the_figures_that_it_stores(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    stored = path.read_text(encoding="utf-8").count("image/png")
    assert str(executed(path)).count("image/png") == stored > 0


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"`([\w.]+)`", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    assert {*cj.__all__, *(f"plants.{name}" for name in cj.plants.__all__)} - listed == {"plants"}
