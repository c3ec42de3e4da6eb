"""From the zones that demand is given by to the nodes that trips start and end at."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array, ranges, starts
from pyomo_probit.errors import InputError, warn
from pyomo_probit.network.checks import listing, setting
from pyomo_probit.network.demand import key_columns, locator
from pyomo_probit.network.ids import as_index, canonical
from pyomo_probit.network.tables.nodes import centroids


def zones_to_nodes(
    demand: pd.DataFrame, nodes: pd.DataFrame | None, stated: Mapping[Any, Any], split: bool
) -> tuple[pd.DataFrame, Array, Callable[[Hashable], Iterable[Hashable]]]:
    """A zone's node is the stated one, its only node, its centroid, or the one of its nodes with its id.

    Where nearly all those have their zone's id, a zone that is left over takes the node with its id. With
    `split`, a zone with no centroid shares its trips evenly among its nodes. Returns the table by node, the
    row that each of its rows came from, and a function that gives the nodes of any zone.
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
            central = [node for node in own if node in marked]
            for candidates in (own, central, [] if split else [n for n in own if canonical(n) == key]):
                if len(candidates) == 1:
                    chosen.setdefault(key, candidates[0])
            if split:
                chosen.setdefault(key, central or own)
        alike = sum(
            not isinstance(chosen[key], list | Mapping) and canonical(chosen[key]) == key
            for key in zones.keys() & chosen.keys()
        )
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
            node = own[0] if own else "NODE"
            remedy = ", or split_zones=True to share its trips among them" * bool(own)
            raise InputError(
                f"{locator(demand)(row)}: zone {zone} {fault}. Pass "
                f"zone_nodes={{{zone!r}: {node!r}}}{remedy}."
            )

    def nodes_of(zone: Hashable) -> Iterable[Hashable]:
        return (
            []
            if members and canonical(zone) not in chosen
            else _shares(zone, chosen.get(canonical(zone), zone))
        )

    shares = {key: _shares(zone, chosen.get(key, zone)) for key, zone in zones.items()}
    if all(list(shares[key]) == [zone] for key, zone in zones.items()):
        return demand, np.arange(len(demand)), nodes_of

    rows = np.arange(len(demand))
    trips = demand["demand"].to_numpy()
    is_within = (demand["origin"].astype(object) == demand["destination"].astype(object)).to_numpy()
    mapped: dict[str, Any] = {}
    for end, (codes, distinct) in ends.items():
        own_shares = [shares[canonical(zone)] for zone in distinct.tolist()]
        first = starts([len(each) for each in own_shares])
        count = np.where(is_within, 1, np.diff(first)[codes])[rows]  # Trips within a zone stay at one node.
        entry = ranges(first[codes[rows]], count)
        again = np.repeat(np.arange(len(rows)), count)
        rows = rows[again]
        share = np.array([part for each in own_shares for part in each.values()])[entry]
        trips = trips[again] * np.where(is_within[rows], 1, share)
        mapped = {name: nodes[again] for name, nodes in mapped.items()}
        mapped[end] = as_index(node for each in own_shares for node in each)[entry]
    return demand.iloc[rows].reset_index(drop=True).assign(**mapped, demand=trips), rows, nodes_of


def _shares(zone: Hashable, nodes: Any) -> dict[Hashable, float]:
    """Each node's share of a zone's trips, from one node, a list of them, or a dict of their weights."""
    if not isinstance(nodes, Mapping):
        nodes = dict.fromkeys(nodes if isinstance(nodes, list | set) else [nodes], 1.0)
    weights = {
        node: setting(f"The weight of node {node} in zone {zone}", weight) for node, weight in nodes.items()
    }
    if not sum(weights.values()):
        raise InputError(f"Zone {zone} is given no node with a weight above 0.")
    return {node: weight / sum(weights.values()) for node, weight in weights.items() if weight}


def summed(demand: pd.DataFrame, is_asked: bool, has_periods: bool) -> Array | None:
    """Add up each repeated pair's trips in place, and return the rows to keep; or None for all."""
    keys = key_columns(demand, has_periods)
    if not (is_repeat := demand.duplicated(keys).to_numpy()).any():
        return None
    where = locator(demand)
    if not is_asked:
        raise InputError(
            f"{where(int(is_repeat.argmax()))}: the pair is listed twice. To add its rows up, "
            "pass sum_repeats=True."
        )
    groups = demand.groupby(keys, sort=False)
    for name in {"no_travel_cost", "no_travel_variance"} & set(demand):
        if (differs := (groups[name].transform("nunique", dropna=False) > 1).to_numpy()).any():
            raise InputError(
                f"{where(int(differs.argmax()))}: the pair's rows differ in {name}, "
                "so they cannot be added up."
            )
    demand["demand"] = groups["demand"].transform("sum")
    return ~is_repeat
