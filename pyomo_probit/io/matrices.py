"""Demand as a matrix: origins down the first column, destinations along the header."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.io.limits import need_within
from pyomo_probit.io.table_file import TableFile
from pyomo_probit.network.columns.understanding import Understanding
from pyomo_probit.network.ids import canonical
from pyomo_probit.network.tables.numbers import is_number, parse
from pyomo_probit.network.tables.table import NO_TRIPS, Row, Table
from pyomo_probit.network.tables.totals import totals_among


def _zones(header: list[Any], first_row: list[Any]) -> list[Any]:
    """The header's labels. It has a corner cell unless it is shorter than the rows."""
    zones = header if len(header) == len(first_row) - 1 and header[0] != "" else header[1:]
    return [zone for zone in zones if zone != ""]


def _begins_matrix(rows: Sequence[Row]) -> bool:
    """The header lists distinct zones, and the rows below begin with some of them.

    Origins that are not destinations need more evidence: every zone a number, and a corner that is not.
    """
    if len(rows) < 2:
        return False
    across = _zones(rows[0][1], rows[1][1])
    down = [cells[0] for _, cells in rows[1:]]
    zones, starts = (
        [canonical(zone) for zone in own if zone not in totals]
        for own in (across, down)
        for totals in [totals_among(own)]
    )
    values = [cell for _, cells in rows[1:] for cell in cells[1:9] if cell not in NO_TRIPS]
    numeric = sum(is_number(cell) for cell in values)
    if (
        len(set(zones)) < len(zones)
        or len(set(starts)) < len(starts)
        or 2 * numeric < len(values)
        or not starts
    ):
        return False
    corner = rows[0][1][0]
    is_numbered = all(isinstance(zone, int) for zone in zones + starts) and (
        corner == "" or parse(corner, ".") is None
    )
    return len(zones) >= 2 and ((len(starts) >= 2 and set(starts) <= set(zones)) or is_numbered)


def holds_matrix(file: TableFile) -> bool:
    return file.locate(_begins_matrix) is not None


def read_matrix(file: TableFile, understanding: Understanding) -> tuple[pd.DataFrame, Array]:
    """The matrix in long form, and the line of each entry. A cell that is empty or a dash holds no trips."""
    found = file.locate(_begins_matrix)
    assert found is not None
    layout, (line, header) = found
    zones = _zones(header, next(cells for number, cells in layout.rows(line) if number > line))
    need_within("zones", len(zones), f"{layout.name}, line {line}")
    names = [f"zone {canonical(zone)}" for zone in zones]
    table = file.below(layout, line, ["origin", *zones], ["first", *names], names)

    totals = totals_among(zones) | totals_among(table.cells["first"])
    kept = [i for i, zone in enumerate(zones) if zone not in totals]
    table = table.rows(np.array([cell not in totals for cell in table.cells["first"]]))
    understanding.file = table.name
    understanding.form = f"a matrix of {len(table):,} origins, down its side, by {len(kept):,} destinations"
    if totals:
        understanding.left_out.append("the totals at the edge of the matrix are left out.")
    if len(table) < len(kept):
        understanding.doubts.append(
            f"the matrix has {len(kept)} destinations but {len(table)} origins. "
            "Check that it is not cut short."
        )
    header_row = Table(table.name, {"header": [zones[i] for i in kept]}, np.full(len(kept), line))
    values = _cells(table, [names[i] for i in kept])
    row, column = np.nonzero(values)
    long = {
        "origin": table.labels("first")[row],
        "destination": header_row.labels("header")[column],
        "demand": values[row, column],
    }
    demand = pd.DataFrame(long)
    demand.attrs["zones"] = [*table.labels("first").tolist(), *header_row.labels("header").tolist()]
    return demand, table.lines[row]


def _cells(table: Table, columns: list[str]) -> Array:
    """The trips in these columns, as a matrix. Of several faults, the one on the first line is reported."""
    try:
        return np.column_stack([table.trips(column) for column in columns])
    except InputError:
        if len(table) > 1:
            for half in np.array_split(np.arange(len(table)), 2):
                _cells(table.taken(half), columns)
        raise
