"""The code in the README, the docs and the notebooks runs as it is printed."""

import re
import runpy
import shlex
import tomllib

import pytest

import cstr_jax as cj
from cstr_jax.cli import main
from cstr_jax.study_file.sections import read_study
from notebooks.refresh import executed
from tests.support import DATA, ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def name_of(path):
    return path.name


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)


def anchors(page):
    """Those of its headings, as git hosts and Sphinx make them."""
    headings = re.findall(r"^#+ (.*)$", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def broken_links(page):
    for link in re.findall(r"\]\(([^)]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        linked = page.parent / name if name else page
        if not linked.exists() or (anchor and anchor not in anchors(linked)):
            yield link


@pytest.fixture
def beside_the_examples(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name_of)
def test_a_pages_code_runs_without_a_warning(page, beside_the_examples):
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.slow
def test_the_tutorials_commands_run_without_a_warning(beside_the_examples, tmp_path, capsys):
    lines = "".join(blocks(ROOT / "docs" / "tutorial.md", "sh")).splitlines()
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("cstr-jax")]
    assert [main(command) for command in commands] == [0, 0, 0]
    assert "warning" not in capsys.readouterr().err
    assert (tmp_path / "firmware" / "loop_test.c").exists()


@pytest.mark.slow
def test_the_readmes_commands_print_what_it_shows(beside_the_examples, capsys):
    lines = "".join(blocks(PAGES[0], "sh")).replace("\\\n", "").splitlines()
    commands = [shlex.split(each, True)[1:] for each in lines if each.startswith("cstr-jax")]
    assert [main(command) for command in commands] == [0, 0, 0]
    # The last digits depend on the processor.
    texts = (blocks(PAGES[0], "text")[0], capsys.readouterr().out)
    shown, printed = (" ".join(re.sub(r"\d[\d.]*", "0", each).split()) for each in texts)
    assert shown in printed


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
def test_links_lead_to_files_and_headings(page):
    assert list(broken_links(page)) == []


def test_a_broken_link_or_anchor_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `title`\n[a](#a-title) [b](page.md#a-title) [c](#other) [d](other.md)")
    assert list(broken_links(page)) == ["#other", "other.md"]


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"`([\w.]+)`", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    assert {*cj.__all__, *(f"plants.{name}" for name in cj.plants.__all__)} - listed == {"plants"}


def test_the_built_reference_has_every_public_class():
    settings = runpy.run_path(str(ROOT / "docs" / "conf.py"))
    built = {*settings["PUBLIC"], *(kind.__name__ for kind in settings["result_classes"]())}
    on_record = re.findall(r"^(\w+):", (DATA / "public-interface.txt").read_text(), re.M)
    assert {*on_record, "ProcessFit", "EquationFit", "Validation"} - built == set()
