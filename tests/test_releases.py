"""The models, examples and manual pages of each release run unchanged."""

import runpy
import subprocess
import sys

import matplotlib.pyplot as plt
import pytest

from docs.draw_study import code_of, run_page
from tests.cases import ROOT, tntp


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The optimum is known")  # One model had too few draws to know it to 5%.
# And one fixed today's surplus as a number, with the bias of listed routes, which the check rightly finds.
@pytest.mark.filterwarnings("ignore:Under other draws the design misses equity")
@pytest.mark.parametrize("commit", ["584dbcd", "f656806", "287cc69", "674fb7c"])
def test_what_was_written_for_a_release_still_runs(commit, tmp_path, monkeypatch):
    archive = subprocess.run(
        ["git", "archive", commit, "README.md", "docs", "examples", "models"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        pytest.skip("The history is not here.")
    subprocess.run(["tar", "-x", "-C", tmp_path], input=archive.stdout, check=True)
    monkeypatch.chdir(tmp_path)
    for part in ("net", "trips", "node"):  # The first release's study reads these.
        (tmp_path / f"SiouxFalls_{part}.tntp").symlink_to(tntp("SiouxFalls", part))
    scripts = [*tmp_path.glob("models/*.py"), *tmp_path.glob("examples/*.py")]
    pages = [page for page in tmp_path.rglob("*.md") if code_of(page)]
    assert min(len(scripts), len(pages)) > 3
    for script in scripts:
        monkeypatch.setattr(sys, "argv", [script.name, str(tmp_path)])
        runpy.run_path(str(script), run_name="__main__")
        plt.close("all")
    for page in pages:
        run_page(page)
        plt.close("all")
