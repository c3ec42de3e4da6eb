"""Totals at the edge of a table, which are no link and no zone."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_probit.network.checks import listing
from pyomo_probit.network.columns.understanding import Understanding
from pyomo_probit.network.ids import canonical
from pyomo_probit.network.tables.table import Table

_TOTAL = re.compile(r"((row|col|column|grand|sub|origin|destination|\d+)[ _-]*)?(totals?|sums?)( \w+)?:?|all")


def totals_among(labels: Iterable[Any]) -> set[Any]:
    """`All` may be a place's name, so it counts only where the other labels are numbers, or it comes last."""
    distinct = list(dict.fromkeys(labels))
    found = {label for label in distinct if isinstance(label, str) and _TOTAL.fullmatch(label.lower())}
    if not found:
        return found
    is_numbered = all(
        isinstance(canonical(label), int) for label in distinct if label not in found and label != ""
    )
    is_short = {
        label for label in found if " " not in label.strip() or "total" not in label.lower().split()[0]
    }
    return {
        label
        for label in found
        if is_numbered or (label in is_short and (label.lower() != "all" or label == distinct[-1]))
    }


def without_totals(table: Table, columns: Iterable[str], understanding: Understanding) -> Table:
    is_total = np.zeros(len(table), dtype=bool)
    for cells in (table.cells[column] for column in columns if column in table):
        if totals := totals_among(cells):
            is_total |= [cell in totals for cell in cells]
    if not is_total.any() or is_total.all():
        return table
    understanding.left_out.append(
        f"the totals on {table.counted_in} {listing(table.lines[is_total])} are left out."
    )
    return table.rows(~is_total)
