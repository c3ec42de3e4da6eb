"""Numbers as different locales write them."""

import re
from typing import Any

import numpy as np

from pyomo_probit.arrays import Array

_SPACED = re.compile(r"(?<=\d)[ '\u2019\u00a0\u2009\u202f](?=\d{3}(\D|$))")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}  # signs, marks and digits
_FORMS = {
    mark: re.compile(
        rf"[-+]?([1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}}|\d*)([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, group in ((".", ","), (",", r"\."))
}


def parse(cell: Any, mark: str) -> float | None:
    """The cell's value with this decimal mark, NaN if it is blank, or None if it is not such a number."""
    if not isinstance(cell, str):
        return float(cell)
    if not cell:
        return np.nan
    if "_" in cell or len(cell) > 400:
        return None
    text = _SPACED.sub("", cell.translate(_FULL_WIDTH)).replace("\u2212", "-")
    if "." in text or "," in text:
        if not _FORMS[mark].fullmatch(text):
            return None
        text = text.replace("," if mark == "." else ".", "").replace(",", ".")
    try:
        return float(text)
    except ValueError:
        return None


def parse_plain(cells: list[Any], mark: str) -> Array | None:
    """All the cells at once, if they are numbers as Python writes them, but for the decimal mark."""
    try:
        joined = "".join(cells)
        if "_" in joined or (mark == "," and "." in joined):
            return None
        plain = cells if mark == "." else (cell.replace(",", ".") for cell in cells)
        return np.fromiter(map(float, plain), float, len(cells))
    except (TypeError, ValueError):
        return None


def telling_mark(cell: Any) -> str | None:
    """The only decimal mark that makes this cell a number, "?" if both do but differently, or None."""
    if not isinstance(cell, str) or not ("." in cell or "," in cell):
        return None
    valid = [mark for mark in ".," if parse(cell, mark) is not None]
    return "?" if len(valid) == 2 else valid[0] if valid else None


def is_number(cell: Any) -> bool:
    """Whether a cell is a number, with either decimal mark. A blank is none."""
    return cell != "" and any(parse(cell, mark) is not None for mark in ".,")
