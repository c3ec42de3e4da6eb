"""Cells that carry their own unit, such as `50km/h`."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_probit.network.checks import refuse
from pyomo_probit.network.columns import units
from pyomo_probit.network.tables.table import Table

_WITH_UNIT = re.compile(r"(.*\d)\s*([a-z]+(?:/[a-z]+)?)", re.IGNORECASE)
_SIZES: dict[str, Callable[[str], float | None]] = {
    "length": partial(units.size, sizes=units.METRES),
    "free_speed": units.metres_a_minute,
    "free_flow_time": partial(units.size, sizes=units.MINUTES),
    "penalty": partial(units.size, sizes=units.MINUTES),
}


def with_units_in_headings(table: Table) -> Table:
    """Such cells become numbers in one unit: that of their heading, or else the first that they name."""
    for name, size in _SIZES.items():
        target = ""
        for column in (own for own in (name, f"{name}_ab", f"{name}_ba") if own in table):
            table, target = _converted(table, column, size, target)
    return table


def _converted(
    table: Table, column: str, size: Callable[[str], float | None], target: str
) -> tuple[Table, str]:
    cells = table.cells[column]
    texts = (cell for cell in dict.fromkeys(cells) if isinstance(cell, str) and cell[-1:].isalpha())
    parts = {cell: found for cell in texts if (found := _WITH_UNIT.fullmatch(cell)) and size(found[2])}
    if not parts:
        return table, target
    bare, own = units.split_unit(table.headings[column])
    own = own if size(own) else ""
    target = own or target or next(iter(parts.values()))[2]
    has_unit = np.array([cell in parts for cell in cells])
    is_worded = np.array([cell not in parts and str(cell)[-1:].isalpha() for cell in cells])
    amounts = [
        parts[cell][1] if cell in parts else "" if worded else cell for cell, worded in zip(cells, is_worded)
    ]
    values = replace(table, cells={column: amounts}, whole=table).numbers(column, blanks=True, signed=True)
    refuse(
        ~has_unit & (values > 0) & (not own),
        lambda row: (
            f"{table.where(row, column)}: {cells[row]} has no unit, though other cells do. Give it one, or "
            f"put it in the heading, as in '{bare} ({target})'."
        ),
    )
    factors = {cell: (size(found[2]) or 1) / (size(target) or 1) for cell, found in parts.items()}
    converted = [
        value * factors[cell] if cell in parts else cell for cell, value in zip(cells, values.tolist())
    ]
    heading = table.headings[column] + f" ({target})" * (not own)
    return table.with_column(column, converted, heading), target
