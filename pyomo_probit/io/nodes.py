"""Node tables, and which nodes routes may not cross."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from pyomo_probit.io import tntp
from pyomo_probit.io.headers import NODES
from pyomo_probit.io.places import Place
from pyomo_probit.io.table import is_missing
from pyomo_probit.io.table_file import Options, TableFile
from pyomo_probit.network.checks import listing, refuse
from pyomo_probit.network.ids import canonical
from pyomo_probit.network.network import Network, roads_of


def read_nodes(place: Place, options: Options) -> pd.DataFrame:
    file = TableFile(place, replace(options, columns=options.node_columns, sheet=None, delimiter=None))
    table = tntp.read_nodes(file) if ".tntp" in place.name.lower() else file.read(NODES)
    nodes = table.frame(["node_id"], [])
    for axis in {"x", "y"} & set(nodes):
        nodes[axis] = table.numbers(axis, blanks=True, signed=True)
    if "zone_id" in table:  # Blanks must not turn large ids into floats.
        zones = [None if is_missing(cell) else canonical(cell) for cell in table.cells["zone_id"]]
        nodes["zone_id"] = pd.Series(zones, dtype=object)
    is_repeated = nodes["node_id"].duplicated().to_numpy()
    refuse(is_repeated, lambda row: f"{table.where(row, 'node_id')}: the node is listed twice.")
    return nodes.set_index("node_id")


def centroids(nodes: pd.DataFrame) -> list[Hashable]:
    if "node_type" in nodes:
        return nodes.index[nodes["node_type"].astype(str).str.lower() == "centroid"].tolist()
    if "is_centroid" in nodes:
        return nodes.index[nodes["is_centroid"] == 1].tolist()
    return []


def zone_nodes(nodes: pd.DataFrame | None) -> list[Hashable]:
    """Those that are the only node of a zone. Many tools write a zone of 0 or -1 for none."""
    if nodes is None or "zone_id" not in nodes:
        return []
    zones = nodes["zone_id"].dropna()
    return zones.index[~zones.isin([0, -1]) & ~zones.duplicated(keep=False)].tolist()


def crossed_zones(network: Network) -> str | None:
    """A doubt, if nodes that stand for zones lie on a way from one other node to another."""
    roads = roads_of(network)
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
