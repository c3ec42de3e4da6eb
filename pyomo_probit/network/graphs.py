"""Link and node tables to and from networkx."""

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import networkx as nx
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError, warn
from pyomo_probit.network import osm
from pyomo_probit.network.checks import listing
from pyomo_probit.network.columns.unused import accounted
from pyomo_probit.network.ids import as_index, in_id_order
from pyomo_probit.network.links import BPR_B, BPR_POWER, NUMERIC


def graph(
    links: pd.DataFrame, nodes: pd.DataFrame, tail: Array, head: Array, through: Array
) -> nx.MultiDiGraph:
    result = nx.MultiDiGraph()
    labels = nodes.index.tolist()
    for label, attributes in zip(labels, nodes.assign(no_through=~through).to_dict("records")):
        result.add_node(label)
        result.nodes[label].update(attributes)
    rows = links.drop(columns=["from_node", "to_node"]).reset_index().to_dict("records")
    result.add_edges_from((labels[i], labels[j], row["link_id"], row) for i, j, row in zip(tail, head, rows))
    result.graph["link_order"] = links.index.tolist()
    return result


def tables(
    source: nx.Graph, attributes: Mapping[str, Any]
) -> tuple[pd.DataFrame, pd.DataFrame, list[Hashable]]:
    """The graph's links, its nodes, and the nodes marked `no_through`."""
    if not isinstance(source, nx.Graph):
        raise InputError(f"from_networkx needs a networkx graph, not {type(source).__name__}.")
    rows = []
    for tail, head, data in _edges(source, attributes):
        row = _row(tail, head, data, attributes)
        rows.append(row)
        if not source.is_directed() and tail != head:
            rows.append(row | {"from_node": head, "to_node": tail})
            if "link_id" in row:
                rows[-1]["link_id"] = f"{row['link_id']}_reverse"
    if not rows:
        raise InputError("The graph has no edges.")
    order = {link: place for place, link in enumerate(source.graph.get("link_order", ()))}
    rows.sort(key=lambda row: order.get(row.get("link_id"), len(order)))
    links = pd.DataFrame(rows)
    for name in {"link_id", "from_node", "to_node"} & set(links):
        links[name] = as_index(row.get(name) for row in rows)
    if "link_id" in links and not order:
        links = in_id_order(links.set_index("link_id"))
    if "toll" in links and "toll" not in attributes and links["toll"].map(_is_tag).any():
        warn("The edges' toll is OpenStreetMap's yes or no, not a price. It is kept as toll_tag.")
        links = links.rename(columns={"toll": "toll_tag"})
    for name in ("free_flow_time", *(name for name in NUMERIC if name in links)):
        if lacking := [row for row in rows if name not in row]:
            row = lacking[0]
            raise InputError(
                f"Edge {row['from_node']} to {row['to_node']} has no {name}. Say where it is with "
                f"attributes={{{name!r}: ...}}. The edge has: {listing(row, 20)}."
            )
    nodes = pd.DataFrame([data for _, data in source.nodes(data=True)], index=as_index(source, "node_id"))
    if "pos" in nodes and "x" not in nodes and nodes["pos"].notna().all():
        nodes["x"], nodes["y"] = zip(*(position[:2] for position in nodes["pos"]))
    closed = [node for node, flag in source.nodes(data="no_through") if flag]
    read = ["oneway", "lanes", "toll_tag"] * ("osmid" in links) + [
        own for own in attributes.values() if isinstance(own, str)
    ]
    accounted(links, links if order else read)
    return links, nodes.drop(columns=["no_through", "node_id"], errors="ignore"), closed


def _is_tag(toll: Any) -> bool:
    """OSMnx lists the tags of the ways that it has joined."""
    return isinstance(toll, list) or (isinstance(toll, str) and ("yes" in toll or "no" in toll))


def _edges(
    source: nx.Graph, attributes: Mapping[str, Any]
) -> list[tuple[Hashable, Hashable, dict[str, Any]]]:
    """An OSMnx graph that is given no times has them, and its capacities, from OpenStreetMap's tags."""
    edges = list(source.edges(data=True))
    is_osm = all(
        {"osmid", "highway", "length"} <= data.keys() and "free_flow_time" not in data for *_, data in edges
    )
    if not edges or not is_osm or "free_flow_time" in attributes:
        return edges
    if paths := [f"{tail} to {head}" for tail, head, data in edges if not osm.is_road(data)]:
        warn(f"{len(paths):,} edges are left out, being closed to cars: {listing(paths)}.")
    roads = []
    assumed = Counter[str]()
    for tail, head, data in edges:
        if osm.is_road(data):
            values, guessed = osm.edge_values(data)
            roads.append((tail, head, values | {"b": BPR_B, "power": BPR_POWER} | data))
            assumed.update(name for name in guessed if name not in attributes and name not in data)
    counts = "; ".join(f"{name} on {count:,} links" for name, count in assumed.items())
    warn(f"The graph leaves some values out, so defaults that suit each class of road are used: {counts}.")
    return roads


def _row(
    tail: Hashable, head: Hashable, data: dict[str, Any], attributes: Mapping[str, Any]
) -> dict[str, Any]:
    row = data | {"from_node": tail, "to_node": head}
    for column, source in attributes.items():
        try:
            row[column] = (
                data[source] if isinstance(source, str) else source(data) if callable(source) else source
            )
        except KeyError as error:
            raise InputError(
                f"Edge {tail} to {head} has no attribute {error} for {column}. It has: {listing(data, 20)}."
            ) from error
    return row
