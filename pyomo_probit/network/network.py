"""The road network: checked once, then immutable."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import networkx as nx
import pandas as pd

from pyomo_probit.network import graphs
from pyomo_probit.network.columns.unused import accounted
from pyomo_probit.network.delays import LinkFunction
from pyomo_probit.network.ids import Labels, as_index
from pyomo_probit.network.interaction_table import Interactions
from pyomo_probit.network.links import REQUIRED
from pyomo_probit.network.roads import Roads
from pyomo_probit.network.tables.frames import link_frame, turn_frame
from pyomo_probit.network.turns import ENDS, Turns
from pyomo_probit.runtime.immutable import Immutable

LinkFunctions = LinkFunction | Mapping[Hashable, LinkFunction] | None


class Network(Immutable):
    """Directed links with `time = free_flow_time + delay * (flow / capacity) ** power`.

    Args:
        links: A table with `from_node`, `to_node` and `free_flow_time`, and optionally `link_id`
            (else 1 to n), `capacity`, `power`, one of `b` (BPR's) or `delay`, `variance`, `length`
            and `toll`. Other columns are kept, with a warning if they may bear on the result. A GeoDataFrame
            is read as a layer is by `read_network`.
        nodes: A table with `node_id` as a column or as its index; `x` and `y`, or points, place nodes.
        no_through: Nodes that a route may start or end at but not cross.
        link_function: Replaces the formula above; see `pyomo_probit.link_functions`. A dict of them
            is matched to the links' `link_function` column.
        turns: A table of `from_link` and `to_link`, with `banned` or with the columns of a link. A listed
            turn acts as a link would in its place, and its key is `(from_link, to_link)`. Other turns are
            free.
        u_turns: False bans every unlisted turn straight back to the node just left, except at a dead end.
        interactions: A table of `link`, `other` and `weight`; either may be a turn's key. The link function
            then sees `ratio = (flow + preload + sum(weight * other's flow)) / capacity`. See
            `pyomo_probit.interactions`.
    """

    def __init__(
        self,
        links: pd.DataFrame,
        nodes: pd.DataFrame | None = None,
        no_through: Iterable[Hashable] = (),
        *,
        link_function: LinkFunctions = None,
        turns: pd.DataFrame | None = None,
        u_turns: bool = True,
        interactions: pd.DataFrame | None = None,
    ) -> None:
        roads = roads_from(links, nodes, no_through, link_function)
        self._hold(roads, Turns(turn_frame(turns, roads), roads, u_turns), interactions)

    @classmethod
    def _of(cls, roads: Roads, turns: Turns, interactions: pd.DataFrame | None) -> "Network":
        network = cls.__new__(cls)
        network._hold(roads, turns, interactions)
        return network

    def _hold(self, roads: Roads, turns: Turns, interactions: pd.DataFrame | None) -> None:
        self._roads, self._turns = roads, turns
        self._interactions = Interactions(interactions, roads, turns)

    @property
    def links(self) -> pd.DataFrame:
        """A copy of the link table, indexed by `link_id`."""
        links = accounted(self._roads.links.copy())
        links.attrs |= {"crs": self._roads.crs} if self._roads.crs else {}
        return links

    @property
    def nodes(self) -> pd.DataFrame:
        """A copy of the node table, indexed by `node_id`."""
        return accounted(self._roads.nodes.copy())

    @property
    def turns(self) -> pd.DataFrame:
        """A copy of the turn table, indexed by `from_link` and `to_link`."""
        return accounted(self._turns.table.copy())

    @property
    def interactions(self) -> pd.DataFrame:
        """A copy of the table of interactions."""
        return accounted(self._interactions.table.copy())

    @property
    def no_through(self) -> tuple[Hashable, ...]:
        """The nodes that a route may start or end at but not cross."""
        return tuple(self._roads.nodes.index[~self._roads.through].tolist())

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
        links.attrs["crs"] = str(graph.graph.get("crs", ""))
        return cls(
            links,
            nodes,
            closed if no_through is None else no_through,
            link_function=link_function or graph.graph.get("link_function"),
            **graph.graph.get("junctions", {}),
        )

    def to_networkx(self) -> nx.MultiDiGraph:
        """A graph with one edge per link, keyed by `link_id`, which `from_networkx` reads back."""
        graph = graphs.graph(
            self._roads.links, self._roads.nodes, self._roads.tail, self._roads.head, self._roads.through
        )
        if self._roads.link_function is not None:
            graph.graph["link_function"] = self._roads.link_function
        if len(self._turns) or not self._turns.u_turns or len(self.interactions):
            graph.graph["junctions"] = {
                "turns": self.turns,
                "u_turns": self._turns.u_turns,
                "interactions": self.interactions,
            }
        if self._roads.crs:
            graph.graph["crs"] = self._roads.crs
        return graph

    def __repr__(self) -> str:
        turns = f", {len(self._turns):,} turns" if len(self._turns) else ""
        closed = f" ({(~self._roads.through).sum():,} not crossed)" if not self._roads.through.all() else ""
        return f"Network: {len(self._roads.links):,} links, {len(self._roads.nodes):,} nodes{closed}{turns}"

    def _repr_html_(self) -> str:
        return f"<p>{self!r}</p>{self._roads.links.to_html(max_rows=10)}"


def roads_of(network: Network) -> Roads:
    return network._roads


def turns_of(network: Network) -> Turns:
    return network._turns


def interactions_of(network: Network) -> Interactions:
    return network._interactions


def roads_from(
    links: Any, nodes: Any, no_through: Iterable[Hashable], link_function: LinkFunctions, **origin: Any
) -> Roads:
    """The roads of these arguments of `Network`. `origin` is what a reader knows, as keywords of `Roads`."""
    found = link_frame(links, nodes)
    origin = {"crs": found.crs, "left_out": found.left_out} | origin
    return Roads(found.table, found.nodes, no_through, link_function or found.link_function, **origin)


def network_of(roads: Roads, turns: Turns, interactions: pd.DataFrame | None = None) -> Network:
    """The network of roads and turns that have been read and checked already."""
    return Network._of(roads, turns, interactions)


def with_turns_listed(network: Network, keys: Iterable[tuple[Hashable, Hashable]]) -> Network:
    """A copy of the network with these further turns listed as free, so that they have flows."""
    own = network._turns
    added = {end: as_index(links) for end, links in zip(ENDS, zip(*keys))}
    table = pd.concat([own.table.reset_index().astype(dict.fromkeys(ENDS, object)), pd.DataFrame(added)])
    turns = Turns(accounted(table), network._roads, own.u_turns, are_inferred=own.are_inferred)
    return network_of(network._roads, turns, network.interactions)


def with_variances_scaled(network: Network, factor: float) -> Network:
    """The network with its links' and turns' own variances, in any period, times the factor."""
    roads, turns = network._roads, network._turns
    of_links = [name for name in roads.links if str(name).casefold().partition("_")[0] == "variance"]
    if not of_links and "variance" not in turns.table:
        return network

    def scaled(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
        return accounted(
            table.assign(
                **{
                    name: factor * pd.to_numeric(table[name], errors="coerce")
                    for name in names
                    if name in table
                }
            )
        )

    origin = {name: getattr(roads, name) for name in ("crs", "left_out", "reading", "has_ids", "time_unit")}
    roads = Roads(
        scaled(roads.links, of_links), network.nodes, network.no_through, roads.link_function, **origin
    )
    table = scaled(turns.table, ["variance"]) if len(turns) else None
    return network_of(
        roads, Turns(table, roads, turns.u_turns, are_inferred=turns.are_inferred), network.interactions
    )


def merged(before: Network, labels: pd.Index, after: Network) -> Network:
    """A network to draw on, with the links of both. `labels` are the ids in it of the links before.

    If links were removed, it has only the links' ends and shapes, and the links before come first.
    """
    old, new = before._roads, after._roads
    if not (is_gone := new.link_ids.find_all(labels) < 0).any():
        return after
    links = pd.concat([new.links, old.links.set_axis(labels)[is_gone]]).filter([*REQUIRED, "geometry"])
    order = Labels(links.index).find_all(as_index(Labels([*labels, *new.links.index]).given))
    nodes = pd.concat([new.nodes, old.nodes[new.node_ids.find_all(old.nodes.index) < 0]]).filter(["x", "y"])
    links, nodes = accounted(links.iloc[order].rename_axis("link_id")), accounted(nodes)
    roads = Roads(links, nodes, (), None, crs=new.crs or old.crs, time_unit=new.time_unit)
    return network_of(roads, Turns(None, roads, True))
