"""The small tables that go with a network: counts, a charge's links, a tariff, and interactions."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.errors import InputError
from pyomo_probit.io import places
from pyomo_probit.io.headers import CHARGED_LINKS, COUNTS, INTERACTIONS, TARIFF
from pyomo_probit.io.links.reading import LABELS
from pyomo_probit.io.places import FilePath
from pyomo_probit.io.table_file import TableFile, options_of
from pyomo_probit.io.totals import without_totals
from pyomo_probit.io.understanding import understood
from pyomo_probit.network.checks import refuse
from pyomo_probit.network.ids import as_index
from pyomo_probit.network.network import Network, roads_of
from pyomo_probit.network.source import remember


def read_counts(path: FilePath, sum_by: str | None = None, **options: Any) -> pd.DataFrame:
    """A table for `calibrate`. Rows with a blank count are left out, unless they are part of a sum."""
    file = TableFile(places.find(path, "counts"), options_of(**options))
    with understood(file.path) as understanding:
        table = without_totals(file.read(COUNTS), LABELS, understanding)
        is_counted = np.array([cell != "" for cell in table.cells["count"]])
        if sum_by is not None and sum_by in table:
            names = np.array(table.cells[sum_by], object)
            is_counted |= (names != "") & np.isin(names, names[is_counted])
        if not is_counted.all():
            understanding.left_out.append(f"{(~is_counted).sum():,} rows have no count, and are left out.")
        table = table.rows(is_counted)
    numbers = {name: table.numbers(name, blanks=True) for name in ("count", "weight") if name in table}
    counts = table.frame(LABELS, ()).assign(**numbers)
    return remember(counts, str(file.path), [name for name in LABELS if name in counts], table.lines)


def read_charged_links(path: FilePath, network: Network, **options: Any) -> list[Hashable]:
    """The links of a charge, from a table of their ids or of their end nodes."""
    table = TableFile(places.find(path, "link"), options_of(**options)).read(CHARGED_LINKS)
    roads = roads_of(network)
    if "link_id" in table:
        found = [[link] if link >= 0 else [] for link in roads.link_ids.find_all(table.labels("link_id"))]
    elif "from_node" in table and "to_node" in table:
        found = [
            roads.links_between(*ends) for ends in zip(table.labels("from_node"), table.labels("to_node"))
        ]
    else:
        raise InputError(f"{table.name} needs a column link_id, or both from_node and to_node.")
    refuse(
        np.array([not links for links in found]),
        lambda row: f"{table.name}, line {table.lines[row]}: the network has no such link.",
    )
    return roads.links.index[[link for links in found for link in links]].tolist()


def read_tariff(path: FilePath, **options: Any) -> dict[tuple[Hashable, Hashable], float]:
    """A tollway's tolls, by entry and exit."""
    table = TableFile(places.find(path, "tariff"), options_of(**options)).read(TARIFF)
    runs = list(zip(table.labels("entry").tolist(), table.labels("exit").tolist()))
    refuse(
        as_index(runs).duplicated(),
        lambda row: f"{table.name}, line {table.lines[row]}: the run {runs[row]} is listed twice.",
    )
    return dict(zip(runs, table.numbers("toll").tolist()))


def read_interactions(path: FilePath, network: Network, **options: Any) -> pd.DataFrame:
    table = TableFile(places.find(path, "interactions"), options_of(**options)).read(INTERACTIONS)
    ids = roads_of(network).link_ids

    def key(label: Any) -> Hashable:
        return tuple(label.split("/")) if "/" in str(label) and ids.find(label) < 0 else label

    keys = {name: as_index(map(key, table.labels(name))) for name in ("link", "other")}
    return remember(
        pd.DataFrame(keys | {"weight": table.numbers("weight")}), table.name, list(keys), table.lines
    )
