"""The README, the docs and the vignettes do what they say."""

import re
import runpy
from pathlib import Path

import jupytext
import pytest

import dyadreg

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    pattern = rf"(?<!<!-- not run -->\n)^```{language}\n(.*?)^```"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.sweep("panels.md", "data.md", "results.md", "variance.md")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_examples(page, tmp_path, monkeypatch, capsys, request):
    if page.name == "README.md":
        monkeypatch.setenv("DYADREG_DATA", str(request.getfixturevalue("data_folder")))
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {"__name__": "__main__"})
    assert capsys.readouterr().out == "".join(blocks(page, "text"))


@pytest.mark.sweep("quickstart.py", "link_formation.py", "ordered_outcome.py", "your_own_data.py")
@pytest.mark.parametrize("script", sorted((ROOT / "vignettes").glob("*.py")), ids=lambda p: p.name)
def test_vignettes(script, tmp_path, monkeypatch, capsys, request):
    if script.name == "paper_application.py":
        monkeypatch.setenv("DYADREG_DATA", str(request.getfixturevalue("data_folder")))
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script))
    assert capsys.readouterr().out
    assert {cell.cell_type for cell in jupytext.read(script).cells} == {"markdown", "code"}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_changelog_has_this_version():
    assert f"## {dyadreg.__version__}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    assert f"\nversion: {dyadreg.__version__}\n" in (ROOT / "CITATION.cff").read_text()
