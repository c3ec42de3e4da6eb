"""The road network: checked once, then immutable."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.network import graphs
from pyomo_probit.network.checks import Where, listing, need_columns, need_labels, refuse
from pyomo_probit.network.delays import LinkFunction
from pyomo_probit.network.ids import Labels, as_index, in_id_order
from pyomo_probit.network.links import checked_links, link_times
from pyomo_probit.runtime.rebuilt import Rebuilt

LinkFunctions = LinkFunction | Mapping[Hashable, LinkFunction] | None


class Network(Rebuilt):
    """Directed links with `time = free_flow_time + delay * (flow / capacity) ** power`.

    Args:
        links: A table with `from_node`, `to_node` and `free_flow_time`, and optionally `link_id`
            (else 1 to n), `capacity`, `power`, one of `b` (BPR's) or `delay`, `variance`, `length`
            and `toll`. Other columns are kept.
        nodes: A table with `node_id` as a column or as its index; `x` and `y` place nodes on maps.
        no_through: Nodes that a route may start or end at but not cross.
        link_function: Replaces the formula above; see `pyomo_probit.link_functions`. A dict of them
            is matched to the links' `link_function` column.
    """

    def __init__(
        self,
        links: pd.DataFrame,
        nodes: pd.DataFrame | None = None,
        no_through: Iterable[Hashable] = (),
        *,
        link_function: LinkFunctions = None,
    ) -> None:
        self._links, where = checked_links(links, link_function)
        self._link_function = link_function
        self._understanding = ""  # of the file that it was read from
        self._crs = ""  # the system of its coordinates, if that is known
        self._times = link_times(self._links, link_function, where)
        self._link_ids = Labels(self._links.index)
        self._nodes = in_id_order(self._checked_nodes(nodes, where))
        self._node_ids = Labels(self._nodes.index)
        self._tail = self._node_ids.find_all(self._links["from_node"])
        self._head = self._node_ids.find_all(self._links["to_node"])
        self._through = np.ones(len(self._nodes), dtype=bool)
        for node in no_through:
            if (position := self._node_ids.find(node)) < 0:
                raise InputError(f"no_through lists node {node}, which is not in the network.")
            self._through[position] = False

    def _checked_nodes(self, nodes: pd.DataFrame | None, where: Where) -> pd.DataFrame:
        ends = self._links["from_node"], self._links["to_node"]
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

    @property
    def links(self) -> pd.DataFrame:
        """A copy of the link table, indexed by `link_id`."""
        return self._links.copy()

    @property
    def nodes(self) -> pd.DataFrame:
        """A copy of the node table, indexed by `node_id`."""
        return self._nodes.copy()

    @property
    def no_through(self) -> tuple[Hashable, ...]:
        """The nodes that a route may start or end at but not cross."""
        return tuple(self._nodes.index[~self._through].tolist())

    @classmethod
    def from_networkx(
        cls,
        graph: nx.Graph,
        attributes: Mapping[str, Any] | None = None,
        *,
        no_through: Iterable[Hashable] | None = None,
        link_function: LinkFunctions = None,
    ) -> "Network":
        """One link per edge of a directed graph, and two per edge of an undirected one.

        Args:
            graph: Any networkx graph. An OSMnx graph needs no other argument: times in minutes and capacities
                come from its tags, with a warning of what had to be assumed.
            attributes: For each link column, the edge attribute that holds it, a function of the edge's
                attributes, or a number.
            no_through: As for `Network`.
            link_function: As for `Network`.
        """
        links, nodes, closed = graphs.tables(graph, attributes or {})
        network = cls(
            links,
            nodes,
            closed if no_through is None else no_through,
            link_function=link_function or graph.graph.get("link_function"),
        )
        network._crs = str(graph.graph.get("crs", ""))
        return network

    def to_networkx(self) -> nx.MultiDiGraph:
        """A graph with one edge per link, keyed by `link_id`, which `from_networkx` reads back."""
        graph = graphs.graph(self._links, self._nodes, self._tail, self._head, self._through)
        if self._link_function is not None:
            graph.graph["link_function"] = self._link_function
        return graph

    def _column(self, name: str, default: float = 0.0) -> Array:
        if name in self._links:
            return self._links[name].to_numpy(dtype=float, copy=True)
        return np.full(len(self._links), default)

    def _coordinates(self) -> Array:
        """Nodes by `x` and `y`, with NaN where they are not given."""
        return (
            self._nodes.reindex(columns=["x", "y"])
            .apply(pd.to_numeric, errors="coerce")
            .to_numpy(dtype=float)
        )

    def _links_between(self, tail: Any, head: Any) -> Array:
        return np.flatnonzero(
            (self._tail == self._node_ids.find(tail)) & (self._head == self._node_ids.find(head))
        )

    def _find_link(self, link: Any, use: str) -> int:
        if (position := self._link_ids.find(link)) < 0:
            known = listing(self._link_ids.given, 5)
            raise InputError(f"{use} names link {link}, which is not in the network (links: {known}).")
        return position

    def __repr__(self) -> str:
        closed = f" ({(~self._through).sum():,} not crossed)" if not self._through.all() else ""
        return f"Network: {len(self._links):,} links, {len(self._nodes):,} nodes{closed}"

    def _repr_html_(self) -> str:
        return f"<p>{self!r}</p>{self._links.to_html(max_rows=10)}"
