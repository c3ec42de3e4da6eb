"""The small tables that go with a network: counts, a charge's links, a tariff, and interactions."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.io import places
from pyomo_probit.io.places import FilePath
from pyomo_probit.io.table_file import Options, TableFile
from pyomo_probit.network.checks import listing, refuse
from pyomo_probit.network.columns.headings import (
    CHARGED_LINKS,
    COUNTS,
    INTERACTIONS,
    LINKS,
    TARIFF,
    Kind,
    count_kind,
    meanings,
)
from pyomo_probit.network.columns.understanding import understood
from pyomo_probit.network.columns.unused import account_for
from pyomo_probit.network.ids import as_index, canonical
from pyomo_probit.network.roads import Roads
from pyomo_probit.network.tables.links.reading import LABELS
from pyomo_probit.network.tables.links.uses import on_roads
from pyomo_probit.network.tables.table import Table, word_in
from pyomo_probit.network.tables.totals import without_totals

_INSIDE = dict.fromkeys(["1", "true", "t", "yes", "y", "x"], True) | dict.fromkeys(
    ["0", "false", "f", "no", "n", ""], False
)
_KEYS = (*LABELS, "from_link", "to_link", "via_node", "user_class")


def _opened(path: FilePath, wanted: str, kind: Kind, options: Options) -> TableFile:
    return TableFile(places.find(path, wanted), options).with_any_headings(kind)


def read_counts(path: FilePath, options: Options) -> pd.DataFrame:
    """A table for `calibrate`."""
    file = _opened(path, "counts", COUNTS, options)
    with understood(file.path) as understanding:
        kind = count_kind(file.headings(COUNTS), file.options.columns)
        table = without_totals(file.read(kind), LABELS, understanding)
    numbers = {name: table.numbers(name, blanks=True) for name in ("count", "weight") if name in table}
    keys = {name: table.optional_labels(name) for name in _KEYS if name in table}
    return table.remembered(table.frame((), ()).assign(**numbers, **keys), LABELS)


def read_charged_links(path: FilePath, roads: Roads, options: Options) -> list[Hashable]:
    """The links of a charge, from a table of their ids or of their end nodes."""
    table = _opened(path, "link", CHARGED_LINKS, options).read(CHARGED_LINKS)
    keys = ["link_id"] if "link_id" in table else ["from_node", "to_node"]
    if not all(key in table for key in keys):
        raise InputError(f"{table.name} needs a column link_id, or both from_node and to_node.")
    with understood(table.name) as understanding:
        table = _inside(table)
        account_for(CHARGED_LINKS, table.unused(CHARGED_LINKS.synonyms), understanding)
        table = on_roads(table, roads, [keys], understanding)
        written = zip(*(table.labels(key) for key in keys))
        found = [
            roads.links_between(*own) if len(own) == 2 else [roads.link_ids.find(*own)] for own in written
        ]
        refuse(
            np.array([links in ([], [-1]) for links in found], bool),
            lambda row: f"{table.place(row)}: the network has no such link.",
        )
        if "toll" in table:
            _refuse_own_tolls(table, roads.column("toll")[[links[0] for links in found]])
        ids = roads.links.index[[link for links in found for link in links]].tolist()
        others = {f"{link}_reverse" for link in ids} - set(ids)
        if keys == ["link_id"] and (missed := sorted(own for own in others if roads.link_ids.find(own) >= 0)):
            understanding.doubts.append(
                "an id stands for one direction of a two-way road, so these are not charged: "
                f"{listing(missed)}."
            )
    return ids


def _inside(table: Table) -> Table:
    """The rows that a column marks: one that is named so, or the only one that could be a mark."""
    others = [
        name for name in table.cells if name not in CHARGED_LINKS.synonyms and not meanings([name], LINKS, {})
    ]
    marks = [
        name for name in others if {_INSIDE.get(word_in(cell)) for cell in table.cells[name]} == {True, False}
    ]
    column = "inside" if "inside" in table else marks[0] if len(marks) == 1 else None
    if column is None and marks:
        raise InputError(
            f"{table.name}: any of {listing(marks)} could mark the links. Keep one, or pass "
            f"columns={{'inside': {marks[0]!r}}}."
        )
    if column is None:
        return table
    words = [word_in(cell) for cell in table.cells[column]]
    refuse(
        np.array([word not in _INSIDE for word in words]),
        lambda row: f"{table.where(row, column)}: found {words[row][:40]!r}, but it must be true or false.",
    )
    table = table.rows(np.array([_INSIDE[word] for word in words]))
    return replace(table, cells={name: own for name, own in table.cells.items() if name != column})


def _refuse_own_tolls(table: Table, of_links: Array) -> None:
    """A table that was cut from the network's own has the links' tolls, which are in force anyway."""
    toll = np.nan_to_num(table.numbers("toll", blanks=True, signed=True))
    refuse(
        (toll != 0) & (toll != of_links),
        lambda row: (
            f"{table.where(row, 'toll')}: a charge is not paid link by link. Take the column out, and give "
            "its price with --toll NAME=PRICE, or a tollway's with --tariff."
        ),
    )


def read_tariff(path: FilePath, options: Options) -> dict[tuple[Hashable, Hashable], float]:
    """A tollway's tolls, by entry and exit."""
    table = _opened(path, "tariff", TARIFF, options).read(TARIFF)
    with understood(table.name) as understanding:
        account_for(TARIFF, table.unused(TARIFF.synonyms), understanding)
    runs = list(zip(table.labels("entry").tolist(), table.labels("exit").tolist()))
    refuse(
        as_index(map(canonical, runs)).duplicated(),
        lambda row: f"{table.place(row)}: the run {runs[row]} is listed twice.",
    )
    return dict(zip(runs, table.numbers("toll").tolist()))


def read_interactions(path: FilePath, roads: Roads, options: Options) -> pd.DataFrame:
    table = _opened(path, "interactions", INTERACTIONS, options).read(INTERACTIONS)
    with understood(table.name) as understanding:
        account_for(INTERACTIONS, table.unused(INTERACTIONS.synonyms), understanding)
        table = on_roads(table, roads, [["link"], ["other"]], understanding)

    def key(label: Any) -> Hashable:
        return tuple(label.split("/")) if "/" in str(label) and roads.link_ids.find(label) < 0 else label

    keys = {name: as_index(map(key, table.labels(name))) for name in ("link", "other")}
    return table.remembered(pd.DataFrame(keys | {"weight": table.numbers("weight")}), keys)
