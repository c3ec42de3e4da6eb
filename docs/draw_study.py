"""Runs the worked study, which draws its pictures in images/. Run it with `make docs`."""

import os
import re
import sys
from io import BytesIO
from pathlib import Path
from types import SimpleNamespace

import numpy as np


def code_of(page: Path) -> list[str]:
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run_page(page: Path) -> SimpleNamespace:
    """Run a page's Python from top to bottom, and return the names that it defined."""
    names = {"__name__": "__main__"}
    for code in code_of(page):
        exec(compile(code, str(page), "exec"), names)
    return SimpleNamespace(**names)


def photograph(report: Path, picture: Path) -> None:
    """The top of the report beside its first map. Without Chromium, the picture stays as it is."""
    from matplotlib.image import imread, imsave

    from tests import browser as browsers

    if not browsers.is_installed():
        return
    with browsers.chromium() as browser:
        browsers.resize(browser, 860, 7000)
        browsers.show(browser, report)
        section = browser.find_element("css selector", ".with-map").rect
        page = imread(BytesIO(browser.get_screenshot_as_png()))
    top, height = int(section["y"]) - 20, 1000
    imsave(picture, np.hstack([page[:height], page[top : top + height]]))


if __name__ == "__main__":
    docs = Path(__file__).resolve().parent
    sys.path.append(str(docs.parent))
    os.chdir(docs / "images")
    run_page(docs / "tutorial.md")
    photograph(Path("report.html"), Path("report.png"))
    for name in ("report.html", "scheme.sue"):
        os.remove(name)
