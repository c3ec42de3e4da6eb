"""The Python in the README and docs/ runs, page by page, and so do the examples."""

import re
import runpy
import sys

import matplotlib.pyplot as plt
import pytest

import pyomo_probit as pp
from tests.cases import ROOT, tntp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name)
def test_page_runs(page, tmp_path, monkeypatch):
    for part in ("net", "trips", "node"):
        (tmp_path / f"SiouxFalls_{part}.tntp").symlink_to(tntp("SiouxFalls", part))
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code in code_of(page):
        exec(compile(code, str(page), "exec"), names)
    plt.close("all")
    assert names["pp"] is pp
    if page.name == "tutorial.md":
        assert set(names["curve"].status) == {"optimal"}
        assert (tmp_path / "frontier.png").exists()


def test_links_lead_somewhere_and_every_public_name_is_documented():
    text = {page: page.read_text(encoding="utf-8") for page in PAGES}
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", text[page]):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    assert [name for name in pp.__all__ if not any(name in each for each in text.values())] == []


@pytest.mark.parametrize(
    ("name", "figures"),
    [("first_steps", []), ("paper_two_links", range(1, 5)), ("paper_five_links", range(6, 17))],
)
def test_example_runs(name, figures, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    plt.close("all")
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        f"figure_{number:02}.png" for number in figures
    ]
