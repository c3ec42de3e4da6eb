"""Tables of links that delay each other, for `Network(..., interactions=...)`."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.network.checks import refuse, setting
from pyomo_probit.network.ids import listed_ids
from pyomo_probit.network.network import Network, roads_of

__all__ = ["give_way", "opposing"]


def give_way(network: Network, minor: Iterable[Hashable]) -> pd.DataFrame:
    """Each minor link yields to the links that enter its end node and are not minor.

    The weight is its capacity over theirs, so its ratio is the sum of its own and theirs.

    Args:
        network: The links.
        minor: The ids of those that give way, or a Series by id that is true on them.
    """
    roads = roads_of(network)
    positions = [roads.find_link(link, "minor") for link in listed_ids(minor, "minor")]
    is_minor = np.isin(np.arange(len(roads.head)), positions)
    link, other = _matching(roads.head, roads.head)
    link, other = (each[is_minor[link] & ~is_minor[other]] for each in (link, other))
    capacity = roads.column("capacity")
    refuse(
        capacity[other] == 0,
        lambda row: f"Link {roads.links.index[other[row]]} has priority, but no capacity.",
    )
    return _table(network, link, other, capacity[link] / capacity[other])


def opposing(network: Network, weight: float) -> pd.DataFrame:
    """Each link feels the link that runs the other way.

    Args:
        network: The links.
        weight: What a vehicle that runs the other way counts for.
    """
    roads = roads_of(network)
    nodes = len(roads.through)
    link, other = _matching(roads.tail * nodes + roads.head, roads.head * nodes + roads.tail)
    return _table(network, link[link != other], other[link != other], setting("weight", weight))


def _matching(first: Array, second: Array) -> tuple[Array, Array]:
    """The positions of every two that are equal."""
    own, others = (pd.DataFrame({"key": each}).reset_index() for each in (first, second))
    found = own.merge(others, on="key")
    return found["index_x"].to_numpy(), found["index_y"].to_numpy()


def _table(network: Network, link: Array, other: Array, weight: Array | float) -> pd.DataFrame:
    ids = roads_of(network).links.index
    return pd.DataFrame({"link": ids[link], "other": ids[other], "weight": weight})
