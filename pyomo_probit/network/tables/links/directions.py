"""From rows that may stand for both directions of a road to a row for each direction."""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import listing, refuse
from pyomo_probit.network.columns.headings import BY_DIRECTION, simplified
from pyomo_probit.network.columns.understanding import Understanding
from pyomo_probit.network.tables.numbers import parse
from pyomo_probit.network.tables.table import Table, word_in

_FORWARD = 1
_BOTH = 0
_BACK = -1
_NEITHER = 2
_YES = dict.fromkeys(["1", "true", "t", "yes", "y"], True) | dict.fromkeys(
    ["0", "false", "f", "no", "n"], False
)
_BY_LETTER = {"b": _BOTH, "f": _FORWARD, "t": _BACK}  # both, from the line's first node, or to it
_BY_ENDS = {"ft": _FORWARD, "tf": _BACK, "": _BOTH, "b": _BOTH, "n": _NEITHER}
_BY_COUNT = {"1": _FORWARD, "2": _BOTH}
_WAYS = {
    "directed": [
        {word: _FORWARD if yes else _BOTH for word, yes in _YES.items()} | {"-1": _BACK},
        _BY_LETTER,
        _BY_ENDS,
        _BY_COUNT,
    ],
    "two_way": [{word: _BOTH if yes else _FORWARD for word, yes in _YES.items()}, _BY_COUNT],
    "direction": [
        {"1": _FORWARD, "ab": _FORWARD, "0": _BOTH, "both": _BOTH, "-1": _BACK, "ba": _BACK},
        _BY_LETTER,
        _BY_ENDS,
    ],
}
"""For each column, the codes that it may be in. The first that has all its words is taken."""


def by_direction(
    table: Table, row_per: str | None, understanding: Understanding
) -> tuple[Table, Array, Array]:
    """The table with a row for each direction; which rows run backwards; and which of those are seconds.

    GMNS's `dir_flag` only says which way the geometry is drawn, so it is not consulted.
    """
    if row_per not in (None, "road", "direction"):
        raise InputError(f'row_per is {row_per!r}; it must be "road" or "direction".')
    ways, used = _ways(table, understanding)
    is_flagged = used is not None and simplified(table.headings[used]) != "directed"
    if row_per is None and is_flagged and _are_listed_twice(table, ways == _BOTH):
        row_per = "direction"
        understanding.notes.append(
            f"two-way roads have a row each way, so {table.headings[used or '']} adds none. If they are "
            'roads side by side, pass row_per="road"'
        )
    ways = np.where((ways == _BOTH) & (row_per == "direction"), _FORWARD, ways)
    if (is_closed := ways == _NEITHER).any():
        closed = listing(table.rows(is_closed).row_names())
        understanding.left_out.append(
            f"{is_closed.sum():,} links are left out, being closed both ways: {closed}."
        )
    rows = np.repeat(np.arange(len(table)), 1 + (ways == _BOTH) - is_closed)
    is_second = np.diff(rows, prepend=-1) == 0
    is_back = is_second | (ways[rows] == _BACK)
    directed = table.taken(rows)
    cells = {name: own for name, own in directed.cells.items() if name != used}
    headings = dict(table.headings)

    def chosen(forward: list[str], back: list[str]) -> list[str]:
        return [b if turned else f for f, b, turned in zip(forward, back, is_back)]

    tail, head = cells["from_node"], cells["to_node"]
    cells["from_node"], cells["to_node"] = chosen(tail, head), chosen(head, tail)
    for name in BY_DIRECTION:
        if marked := [f"{name}_{way}" for way in ("ab", "ba") if f"{name}_{way}" in cells]:
            shared = cells.get(name, [""] * len(rows))
            own = chosen(cells.pop(f"{name}_ab", shared), cells.pop(f"{name}_ba", shared))
            cells[name] = [both if cell == "" else cell for cell, both in zip(own, shared)]
            headings[name] = " or ".join(headings.pop(each) for each in marked)
    if is_back.any():
        understanding.notes.append(
            f"{is_second.sum():,} rows are two-way, and {(ways == _BACK).sum():,} run backwards"
        )
    return replace(directed, cells=cells, headings=headings), is_back, is_second


def doubt_doubling(links: pd.DataFrame, is_second: Array, understanding: Understanding) -> None:
    """Doubt the links that two-way rows have added beside a link that has a row of its own."""
    ends = list(zip(links["from_node"].tolist(), links["to_node"].tolist()))
    listed, added = (
        {own for own in compress(ends, rows) if own[0] != own[1]} for rows in (~is_second, is_second)
    )
    if doubled := {
        frozenset(own): f"{own[0]}-{own[1]}" for own in reversed(ends) if own in listed and own in added
    }:
        understanding.doubts.append(
            f"{len(doubled):,} roads are doubled, since a two-way row has another row that runs the other "
            f"way: {listing(reversed(doubled.values()))}. If every row is one direction, whatever its flag, "
            'pass row_per="direction" or take the flag out. If they lie side by side, pass row_per="road".'
        )


def _ways(table: Table, understanding: Understanding) -> tuple[Array, str | None]:
    """The directions that each row stands for, and the column that says so."""
    for column, codes in _WAYS.items():
        if column not in table:
            continue
        known = {cell: word_in(cell) for cell in set(table.cells[column])}
        words = [known[cell] for cell in table.cells[column]]
        meaning = next((code for code in codes if _is_in(code, set(words))), codes[0])
        is_unknown = np.array([word != "" and word not in meaning for word in words])
        if column == "direction" and is_unknown.any():  # such as points of the compass
            continue
        refuse(
            is_unknown,
            lambda row, words=words, column=column: (  # type: ignore[misc]
                f"{table.where(row, column)}: found {words[row][:40]!r}, but it must be true or false."
            ),
        )
        if "" in words and "" not in meaning:
            understanding.defaults.append(f"one way only on {words.count(''):,} links")
        return np.array([meaning.get(word, _FORWARD) for word in words]), column
    return _ways_with_values(table), None


def _is_in(code: dict[str, int], words: set[str]) -> bool:
    """`N` alone is more likely north, or no, than a network with every road closed."""
    return words - {""} <= code.keys() and not (code is _BY_ENDS and words.isdisjoint({"ft", "tf"}))


def _are_listed_twice(table: Table, is_two_way: Array) -> bool:
    """Whether each two-way road already has a row for each direction, as OSMnx lists them."""
    ends = [
        end for end, both in zip(zip(table.cells["from_node"], table.cells["to_node"]), is_two_way) if both
    ]
    listed = set(ends)
    return bool(ends) and all((head, tail) in listed for tail, head in ends)


def _ways_with_values(table: Table) -> Array:
    """Each row's directions, if no column says: those whose own capacity, or else own time, is not 0."""
    for name in ("capacity", "free_flow_time", "free_speed", "lanes"):
        if f"{name}_ba" in table:
            forward, back = (
                np.array(
                    [
                        cell != "" and parse(cell, ".") != 0
                        for cell in table.cells.get(column, ["1"] * len(table))
                    ]
                )
                for column in (f"{name}_ab", f"{name}_ba")
            )
            return np.where(back, np.where(forward, _BOTH, _BACK), _FORWARD)
    return np.full(len(table), _FORWARD)
