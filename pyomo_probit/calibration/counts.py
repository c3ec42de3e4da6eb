"""Traffic counts, matched to links, and the measures of fit that planners report."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import amounts, listing, need_columns
from pyomo_probit.network.ids import as_index
from pyomo_probit.network.network import Network, roads_of
from pyomo_probit.network.source import recall


class Counts(NamedTuple):
    """A link may be counted more than once. A weight is in proportion to one over the count's variance."""

    link: Array  # its position in the network
    value: Array
    weight: Array

    def kept(self, mask: Array) -> Counts:
        return Counts(*(part[mask] for part in self))


def checked_counts(network: Network, given: Any) -> Counts:
    table = _as_table(given)
    need_columns(table, ["count"], "The table of counts")
    if table.empty:
        raise InputError("There are no counts.")
    if "link_id" in table:
        keys = table["link_id"].tolist()
    else:
        need_columns(table, ["from_node", "to_node"], "A table of counts with no link_id")
        keys = list(zip(table["from_node"].tolist(), table["to_node"].tolist()))

    def where(row: int) -> str:
        place = recall(table, row)
        return f"{place} (link {keys[row]})" if place else f"Link {keys[row]}"

    links = [find_counted(network, key, recall(table, row) or "counts") for row, key in enumerate(keys)]
    weight = amounts(table["weight"], where) if "weight" in table else np.ones(len(table))
    value = amounts(table["count"], where)
    if not value @ weight:
        raise InputError("Every count, or its weight, is 0.")
    return Counts(np.array(links), value, weight / weight[weight > 0].mean())


def find_counted(network: Network, key: Hashable, use: str) -> int:
    """The position of the link with this id, or else with these end nodes."""
    roads = roads_of(network)
    if roads.link_ids.find(key) < 0 and isinstance(key, tuple) and len(key) == 2:
        between = roads.links_between(*key)
        if len(between) != 1:
            fault = (
                f"could be any of {listing(roads.links.index[between])}"
                if len(between)
                else "is not in the network"
            )
            raise InputError(f"{use} names the link from {key[0]} to {key[1]}, which {fault}.")
        return int(between[0])
    return roads.find_link(key, use)


def _as_table(given: Any) -> pd.DataFrame:
    if isinstance(given, pd.DataFrame):
        is_keyed = {"link_id", "from_node"} & set(given.index.names) - set(given)
        return given.reset_index() if is_keyed else given
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"counts must be a Series, a dict or a DataFrame, not {type(given).__name__}.")
    items = list(given.items())
    return pd.DataFrame(
        {"link_id": as_index(key for key, _ in items), "count": [count for _, count in items]}
    )


def relative_rmse(flow: Array, count: Array) -> float:
    """The root mean square error over the mean count."""
    return float(np.sqrt(np.mean((flow - count) ** 2)) / count.mean()) if count.any() else np.nan


def geh(flow: Array, count: Array) -> Array:
    """`sqrt(2 * (flow - count)**2 / (flow + count))`. For hourly flows, under 5 is a match."""
    return np.abs(flow - count) * np.sqrt(2 / np.maximum(flow + count, 1e-300))
