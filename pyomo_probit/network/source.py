"""Where the rows of a table came from, so that a later error can name the file and line."""

from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array


class Source(str):
    """A file's name, kept in `table.attrs["source"]`, that also knows the line of each row.

    Rows are recognised by their key columns, so the table may be filtered or sorted meanwhile.
    """

    keys: pd.DataFrame
    lines: Array
    counted_in: str

    def __deepcopy__(self, memo: dict[int, Any]) -> "Source":
        return self


def remember(
    table: pd.DataFrame, name: str, keys: list[str], lines: Array, counted_in: str = "line"
) -> pd.DataFrame:
    source = Source(name)
    source.keys = table[keys].copy()
    source.lines = lines
    source.counted_in = counted_in
    source.keys.attrs = {}
    table.attrs["source"] = source
    return table


def recall(table: pd.DataFrame, row: int) -> str:
    """`"trips.csv, line 41"` for the row at this position, or nothing if that is not known."""
    source = table.attrs.get("source")
    if not isinstance(source, Source) or not set(source.keys) <= set(table):
        return ""

    def matching(rows: pd.DataFrame) -> Array:
        wanted = {key: table[key].iloc[row] for key in source.keys}
        return np.flatnonzero(np.all([rows[key].isin([label]) for key, label in wanted.items()], axis=0))

    then, now = matching(source.keys), matching(table)
    if len(then) != len(now):
        return ""
    return f"{source}, {source.counted_in} {source.lines[then[np.searchsorted(now, row)]]}"
