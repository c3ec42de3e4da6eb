"""A network's checked tables and arrays, as the rest of the package reads them."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import Where, listing, need_columns, need_labels, refuse
from pyomo_probit.network.ids import Labels, as_index, in_id_order
from pyomo_probit.network.links import checked_links, link_times


class Roads:
    """`tail` and `head` give each link's nodes by position, and `through` marks those that may be crossed."""

    def __init__(self, links: Any, nodes: Any, no_through: Iterable[Hashable], link_function: Any) -> None:
        self.links, where = checked_links(links, link_function)
        self.link_function = link_function
        self.understanding = ""  # of the file that it was read from
        self.crs = ""  # the system of its coordinates, if that is known
        self.times = link_times(self.links, link_function, where)
        self.link_ids = Labels(self.links.index)
        self.nodes = in_id_order(self._checked_nodes(nodes, where))
        self.node_ids = Labels(self.nodes.index)
        self.tail = self.node_ids.find_all(self.links["from_node"])
        self.head = self.node_ids.find_all(self.links["to_node"])
        self.through = np.ones(len(self.nodes), dtype=bool)
        for node in no_through:
            if (position := self.node_ids.find(node)) < 0:
                raise InputError(f"no_through lists node {node}, which is not in the network.")
            self.through[position] = False

    def _checked_nodes(self, nodes: pd.DataFrame | None, where: Where) -> pd.DataFrame:
        ends = self.links["from_node"], self.links["to_node"]
        if nodes is None:
            used = Labels(node for end in ends for node in end.unique().tolist())
            return pd.DataFrame(index=as_index(used.given, "node_id"))
        table = pd.DataFrame(nodes)
        if "node_id" not in table:
            if table.index.name is None and isinstance(table.index, pd.RangeIndex):
                need_columns(table, ["node_id"], "The node table")
            table = table.assign(node_id=table.index)
        need_labels(table["node_id"], lambda row: f"Row {row + 1} of the node table")
        known = Labels(table["node_id"])
        repeated = pd.Series(known.find_all(table["node_id"])).duplicated().to_numpy()
        refuse(repeated, lambda row: f"Node {table['node_id'].iloc[row]} is in the node table twice.")
        for end in ends:
            refuse(
                known.find_all(end) < 0,
                lambda row, end=end: f"{where(row)}: node {end.iloc[row]} is not in the node table.",  # type: ignore[misc]
            )
        return table.drop(columns="node_id").set_axis(as_index(known.given, "node_id")).copy()

    def column(self, name: str, default: float = 0.0) -> Array:
        if name in self.links:
            return self.links[name].to_numpy(dtype=float, copy=True)
        return np.full(len(self.links), default)

    def coordinates(self) -> Array:
        """Nodes by `x` and `y`, with NaN where they are not given."""
        return (
            self.nodes.reindex(columns=["x", "y"]).apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
        )

    @cached_property
    def _by_ends(self) -> dict[tuple[int, int], list[int]]:
        found = defaultdict(list)
        for link, ends in enumerate(zip(self.tail.tolist(), self.head.tolist())):
            found[ends].append(link)
        return dict(found)

    def links_between(self, tail: Any, head: Any) -> list[int]:
        """The positions of the links from one node to another, which are given by id."""
        return list(self._by_ends.get((self.node_ids.find(tail), self.node_ids.find(head)), ()))

    def find_link(self, link: Any, use: str) -> int:
        if (position := self.link_ids.find(link)) < 0:
            known = listing(self.link_ids.given, 5)
            raise InputError(f"{use} names link {link}, which is not in the network (links: {known}).")
        return position
