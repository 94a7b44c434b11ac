"""The whole specs and the Python in the docs run as written."""

import re
import shutil

import pytest

import dynest
from tests.specs import CONFIGS

ROOT = CONFIGS.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language, start):
    return [
        pytest.param(text, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, text in enumerate(
            re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
        )
        if text.startswith(start)
    ]


@pytest.fixture(autouse=True)
def like_a_clone(tmp_path, monkeypatch):
    for folder in ("configs", "data"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("text", blocks("yaml", "model:"))
def test_specs_are_estimated(text, write):
    spec = dynest.load(write(text))
    if spec.document.data is None:
        dynest.save(dynest.simulate(spec), "simulated")
        spec = dynest.load(spec.path, data="simulated/panel.csv")
    assert dynest.estimate(spec).status == "converged"


@pytest.mark.parametrize("text", blocks("python", "import dynest"))
def test_python_runs(text, capsys):
    exec(text, {})
    assert "converged" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8").replace("`", "")):
        assert (page.parent / target).exists()
