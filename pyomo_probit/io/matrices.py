"""Demand as a square table: origins down the first column, destinations along the header."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError, warn
from pyomo_probit.io.limits import need_within
from pyomo_probit.io.numbers import parse
from pyomo_probit.io.table import Table
from pyomo_probit.io.table_file import Row, TableFile
from pyomo_probit.network.ids import canonical

_TOTALS = {"total", "totals", "sum", "grand total"}


def _zones(header: list[Any], first_row: list[Any]) -> list[Any]:
    """The header's labels. It has a corner cell unless it is shorter than the rows."""
    zones = header if len(header) == len(first_row) - 1 and header[0] != "" else header[1:]
    return [zone for zone in zones if zone != ""]


def _begins_matrix(rows: Sequence[Row]) -> bool:
    """The header lists distinct zones, among them those that the rows below begin with."""
    if len(rows) < 3:
        return False
    zones = [canonical(zone) for zone in _zones(rows[0][1], rows[1][1])]
    starts = [canonical(cells[0]) for _, cells in rows[1:]]
    starts = [start for start in starts if str(start).lower() not in _TOTALS]
    values = [cell for _, cells in rows[1:3] for cell in cells[1:9]]
    numeric = sum(parse(cell, ".") is not None or parse(cell, ",") is not None for cell in values)
    distinct = len(set(zones)) == len(zones) >= 2 and len(set(starts)) == len(starts) >= 2
    return distinct and set(starts) <= set(zones) and 2 * numeric > len(values)


def holds_matrix(file: TableFile) -> bool:
    return file.locate(_begins_matrix) is not None


def read_matrix(file: TableFile) -> tuple[pd.DataFrame, Array]:
    """The matrix in long form, and the line of each entry. An empty cell holds no trips."""
    found = file.locate(_begins_matrix)
    assert found is not None
    layout, (line, header) = found
    zones = _zones(header, next(cells for number, cells in layout.rows(line) if number > line))
    need_within("zones", len(zones), f"{layout.name}, line {line}")
    names = [str(canonical(zone)) for zone in zones]
    table = file.below(
        layout,
        line,
        ["origin", *zones],
        ["first", *(f"zone {name}" for name in names)],
        [f"zone {name}" for name in names],
    )
    is_total = np.array([str(cell).lower() in _TOTALS for cell in table.cells["first"]])
    kept = [i for i, name in enumerate(names) if name.lower() not in _TOTALS]
    if is_total.any() or len(kept) < len(names):
        warn(f"{table.name}: the totals at the edge of the matrix are left out.")
        table = table.rows(~is_total)
    if len(table) != len(kept):
        raise InputError(
            f"{table.name}: the matrix has {len(kept)} destinations but {len(table)} origins. "
            "It must be square."
        )
    destinations = Table(table.name, {"header": [zones[i] for i in kept]}, np.full(len(kept), line)).labels(
        "header"
    )
    values = np.nan_to_num(np.column_stack([table.numbers(f"zone {names[i]}", blanks=True) for i in kept]))
    row, column = np.nonzero(values)
    long = {
        "origin": table.labels("first")[row],
        "destination": destinations[column],
        "demand": values[row, column],
    }
    return pd.DataFrame(long), table.lines[row]
