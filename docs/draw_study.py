"""Runs the worked study, which draws its pictures in images/. Run it with `make docs`."""

import os
import re
from pathlib import Path
from types import SimpleNamespace


def code_of(page: Path) -> list[str]:
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run_page(page: Path) -> SimpleNamespace:
    """Run a page's Python from top to bottom, and return the names that it defined."""
    names = {"__name__": "__main__"}
    for code in code_of(page):
        exec(compile(code, str(page), "exec"), names)
    return SimpleNamespace(**names)


if __name__ == "__main__":
    docs = Path(__file__).resolve().parent
    os.chdir(docs / "images")
    run_page(docs / "tutorial.md")
