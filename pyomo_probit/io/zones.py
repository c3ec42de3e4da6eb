"""From the zones that demand is given by to the nodes that trips start and end at."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from pyomo_probit.errors import InputError, warn
from pyomo_probit.network.checks import listing
from pyomo_probit.network.demand import locator
from pyomo_probit.network.ids import as_index, canonical


def centroids(nodes: pd.DataFrame) -> list[Hashable]:
    if "node_type" not in nodes:
        return []
    return nodes.index[nodes["node_type"].astype(str).str.lower() == "centroid"].tolist()


def zones_to_nodes(
    demand: pd.DataFrame, nodes: pd.DataFrame | None, stated: Mapping[Any, Any]
) -> pd.DataFrame:
    """A zone's node is the stated one, its only node, its centroid, or the one of its nodes with its id.

    Where nearly all those have their zone's id, a zone that is left over takes the node with its id.
    """
    members: dict[Hashable, list[Hashable]] = {}
    ends = {end: pd.factorize(demand[end]) for end in ("origin", "destination")}
    zones = {canonical(zone): zone for _, distinct in ends.values() for zone in distinct.tolist()}
    chosen = {canonical(zone): node for zone, node in stated.items()}
    if nodes is not None and "zone_id" in nodes:
        for node, zone in nodes["zone_id"].dropna().items():
            members.setdefault(canonical(zone), []).append(node)
        marked = set(centroids(nodes))
        for key, own in members.items():
            for candidates in (own, [n for n in own if n in marked], [n for n in own if canonical(n) == key]):
                if len(candidates) == 1:
                    chosen.setdefault(key, candidates[0])
        alike = sum(canonical(chosen[key]) == key for key in zones.keys() & chosen.keys())
        ids = {canonical(node) for node in nodes.index} if alike >= 0.9 * len(zones) else set()
        if members and (borrowed := [key for key in zones if key in ids and key not in chosen]):
            warn(
                f"The node table gives no single node to zones {listing(borrowed)}, "
                "so each takes the node with its id."
            )
            chosen |= {key: zones[key] for key in borrowed}
    for key, zone in zones.items():
        if members and key not in chosen:
            own = members.get(key, [])
            fault = (
                f"has {len(own)} nodes ({listing(own, 4)}) and no single centroid" if own else "has no node"
            )
            row = int(demand[list(ends)].isin([zone]).any(axis=1).argmax())
            raise InputError(
                f"{locator(demand)(row)}: zone {zone} {fault}. Pass zone_nodes={{{zone!r}: node}}."
            )
    mapped = {
        end: as_index(chosen.get(canonical(zone), zone) for zone in distinct.tolist())[codes]
        for end, (codes, distinct) in ends.items()
    }
    return demand.assign(**mapped)
