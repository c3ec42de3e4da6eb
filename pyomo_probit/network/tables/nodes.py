"""Node tables, and which nodes routes may not cross."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError, require
from pyomo_probit.network.checks import listing, refuse
from pyomo_probit.network.columns.headings import NODES
from pyomo_probit.network.columns.understanding import Understanding
from pyomo_probit.network.columns.unused import account_for, accounted
from pyomo_probit.network.ids import Labels, as_index
from pyomo_probit.network.roads import Roads
from pyomo_probit.network.tables.table import Table
from pyomo_probit.network.tables.totals import without_totals


def node_table(table: Table, shapes: Array | None, understanding: Understanding) -> pd.DataFrame:
    """The nodes by `node_id`. The points of a layer give `x` and `y`, whatever its columns say."""
    if shapes is None:
        table = without_totals(table, ["node_id"], understanding)
    nodes = table.frame(["node_id"], [])
    for axis in {"x", "y"} & set(nodes):
        nodes[axis] = table.numbers(axis, blanks=True, signed=True)
    if shapes is not None:
        nodes["x"], nodes["y"] = point_places(shapes, table.name)
    if "zone_id" in table:
        nodes["zone_id"] = table.optional_labels("zone_id")
    is_repeated = nodes["node_id"].duplicated().to_numpy()
    refuse(is_repeated, lambda row: f"{table.where(row, 'node_id')}: the node is listed twice.")
    account_for(NODES, table.unused(NODES.synonyms), understanding)
    return accounted(nodes.set_index("node_id"))


def point_places(shapes: Array, name: str) -> tuple[Array, Array]:
    shapely = require("shapely", "gis", "Reading geometry")
    if (shapely.get_dimensions(shapes) > 0).any():
        raise InputError(f"{name} holds lines or polygons, but nodes need a layer of points.")
    points = shapely.centroid(shapes)
    return shapely.get_x(points), shapely.get_y(points)


def with_linked_nodes(nodes: pd.DataFrame, links: pd.DataFrame) -> pd.DataFrame:
    """The nodes, with a blank row for each one that only the links name."""
    linked = (node for end in ("from_node", "to_node") for node in links[end].unique().tolist())
    return nodes.reindex(as_index(Labels([*nodes.index, *linked]).given, "node_id"))


def centroids(nodes: pd.DataFrame) -> list[Hashable]:
    marks = nodes.reindex(columns=["node_type", "is_centroid"]).astype(str).apply(lambda own: own.str.lower())
    is_marked = marks["is_centroid"].isin(["1", "1.0", "true", "t", "yes", "y"])
    return nodes.index[is_marked | (marks["node_type"] == "centroid")].tolist()


def zone_nodes(nodes: pd.DataFrame | None) -> list[Hashable]:
    """The nodes that are the only one of a zone. Many tools write a zone of 0 or -1 for none."""
    if nodes is None or "zone_id" not in nodes:
        return []
    zones = nodes["zone_id"].dropna()
    return zones.index[~zones.isin([0, -1]) & ~zones.duplicated(keep=False)].tolist()


def crossed_zones(roads: Roads) -> str | None:
    """A doubt, if nodes that stand for zones lie on a way from one other node to another."""
    zones = np.array([roads.node_ids.find(node) for node in zone_nodes(roads.nodes)], dtype=int)
    if not roads.through.all() or not 0 < len(zones) < len(roads.nodes):
        return None
    ends = pd.DataFrame({"tail": roads.tail, "head": roads.head})
    ways = ends[ends["head"].isin(zones)].merge(ends, left_on="head", right_on="tail", suffixes=("", "_next"))
    crossed = np.unique(ways["head"][ways["tail"] != ways["head_next"]])
    if not len(crossed):
        return None
    return (
        f"routes may cross these nodes, which stand for zones: {listing(roads.nodes.index[crossed])}. "
        'If they are centroids, pass no_through="zones".'
    )
