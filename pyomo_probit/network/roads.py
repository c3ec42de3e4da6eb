"""A network's checked tables and arrays, as the rest of the package reads them."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import Where, listing, need_columns, need_labels, refuse
from pyomo_probit.network.columns.headings import NODES
from pyomo_probit.network.columns.understanding import Understanding
from pyomo_probit.network.columns.unused import account_for_frame
from pyomo_probit.network.ids import (
    Labels,
    as_index,
    canonical,
    in_id_order,
    listed_ids,
    paired,
    warn_of_spellings,
)
from pyomo_probit.network.links import checked_links, link_times
from pyomo_probit.network.shapes import Lines, node_places


class Roads:
    """`tail` and `head` give each link's nodes by position, and `through` marks those that may be crossed.

    Attributes:
        has_ids: Whether the links' ids were given, and are not just their order.
        crs: The system of the coordinates, if that is known.
        left_out: The id, if any, and the end nodes of each link of the file that cars may not use.
        reading: How that file was understood, if there was one.
        time_unit: That of the links' times, or "" if it is not known.
    """

    def __init__(
        self,
        links: Any,
        nodes: Any,
        no_through: Iterable[Hashable],
        link_function: Any,
        *,
        crs: str = "",
        left_out: tuple[tuple[Any, Any, Any], ...] = (),
        reading: Understanding | None = None,
        has_ids: bool | None = None,
        time_unit: str = "",
    ) -> None:
        self.links, where = checked_links(links, link_function)
        self.crs, self.left_out, self.reading = crs, left_out, reading
        self.time_unit = reading.units.get("free_flow_time", "") if reading else time_unit
        if has_ids is None:
            has_ids = "link_id" in links or getattr(getattr(links, "index", None), "name", "") == "link_id"
        self.has_ids = has_ids
        self.link_function = link_function
        self.times = link_times(self.links, link_function, where)
        self.link_ids = Labels(self.links.index)
        self.nodes = in_id_order(self._checked_nodes(nodes, where))
        self.node_ids = Labels(self.nodes.index)
        warn_of_spellings(self.node_ids.given, "nodes")
        self.tail = self.node_ids.find_all(self.links["from_node"])
        self.head = self.node_ids.find_all(self.links["to_node"])
        self.through = np.ones(len(self.nodes), dtype=bool)
        for node in listed_ids(no_through, "no_through"):
            if (position := self.node_ids.find(node)) < 0:
                raise InputError(f"no_through lists node {node}, which is not in the network.")
            self.through[position] = False
        self._account_for_nodes()
        self._place_nodes()

    def _account_for_nodes(self) -> None:
        """Marks of centroids bear on nothing once `no_through` is given."""
        kinds = self.nodes.get("node_type", pd.Series()).astype(str).str.lower()
        marks = ["node_type"] * (not kinds.eq("centroid").any())
        marks += [name for name in self.nodes if re.search("centroid|node_type", str(name))] * (
            not self.through.all()
        )
        account_for_frame(NODES, self.nodes, marks)
        self.nodes.attrs = {}

    def _place_nodes(self) -> None:
        """Put each node that has no coordinates at the end of one of its links' lines."""
        if "geometry" in self.links and np.isnan(places := self.coordinates()).any():
            drawn = node_places(Lines.of(self.links["geometry"]), self.tail, self.head, len(places))
            if not np.isnan(drawn).all():
                self.nodes["x"], self.nodes["y"] = np.where(np.isnan(places), drawn, places).T

    def _checked_nodes(self, nodes: pd.DataFrame | None, where: Where) -> pd.DataFrame:
        ends = self.links["from_node"], self.links["to_node"]
        if nodes is None:
            used = Labels(node for end in ends for node in end.unique().tolist())
            return pd.DataFrame(index=as_index(used.given, "node_id"))
        table = nodes if isinstance(nodes, pd.DataFrame) else pd.DataFrame(nodes)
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

    def is_left_out(self, *key: Any) -> bool:
        """Whether the link with this id, or with these end nodes, is in the file but not in the network."""
        is_there = self.link_ids.find(*key) >= 0 if len(key) == 1 else self.links_between(*key)
        return not is_there and canonical(key) in self._left_out

    @cached_property
    def _left_out(self) -> set[Hashable]:
        return {canonical(key) for link in self.left_out for key in (link[:1], link[1:])}

    def draw_numbers(self) -> Array:
        """The number of each link's draws, from its ends and its rank among parallel links, not its id."""
        order = np.argsort(self.link_ids.draw_numbers(), kind="stable")
        ends = pd.Series((self.tail * len(self.nodes) + self.head)[order], order)
        rank = ends.groupby(ends.to_numpy()).cumcount().sort_index().to_numpy(np.uint64)
        nodes = self.node_ids.draw_numbers()
        return paired(nodes[self.tail], nodes[self.head]) + rank

    def find_link(self, link: Any, use: str) -> int:
        if (position := self.link_ids.find(link)) < 0:
            known = listing(self.link_ids.given, 5)
            raise InputError(f"{use} names link {link}, which is not in the network (links: {known}).")
        return position
