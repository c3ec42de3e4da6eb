"""A network and its charges as the plain data of a saved file, and back."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_probit.errors import InputError, InputWarning
from pyomo_probit.io.stored_functions import Functions, own_functions, recorded_function
from pyomo_probit.network.charges import KINDS, ChargeKind
from pyomo_probit.network.columns.unused import accounted
from pyomo_probit.network.delays import TABLE_RATIOS, Tabulated
from pyomo_probit.network.network import Network, network_of, roads_of, turns_of
from pyomo_probit.network.roads import Roads
from pyomo_probit.network.turns import Turns

_OF_ROADS = "crs", "has_ids", "left_out", "time_unit"


def recorded_network(network: Network, *, is_tabulated: bool = False) -> dict[str, Any]:
    """The record of a network. If it `is_tabulated`, a table stands for the user's own link functions."""
    roads, turns = roads_of(network), turns_of(network)
    links, turn_table, function = roads.links, turns.table, roads.link_function
    if is_tabulated:
        parts = (roads.times, roads.column("capacity")), (turns.times, turns.capacity)
        with np.errstate(all="ignore"):
            delays = [
                np.concatenate([times.delay(ratio * own, own) for times, own in parts])
                for ratio in TABLE_RATIOS
            ]
        table = Tabulated(np.fmin(delays, 1e100))
        function = (
            {**function, **dict.fromkeys(own_functions(function), table)}
            if isinstance(function, Mapping)
            else table
        )
        rows = np.arange(len(links) + len(turn_table))
        links, turn_table = (
            links.assign(delay_row=rows[: len(links)]),
            turn_table.assign(delay_row=rows[len(links) :]),
        )
    return {name: getattr(roads, name) for name in _OF_ROADS} | {
        "links": links,
        "nodes": roads.nodes,
        "no_through": list(network.no_through),
        "link_function": recorded_function(function),
        "turns": turn_table,
        "u_turns": turns.u_turns,
        "are_inferred": turns.are_inferred,
        "interactions": network.interactions,
    }


def restored_network(record: Mapping[str, Any], functions: Functions) -> Network:
    links, nodes = (accounted(record[name].copy()) for name in ("links", "nodes"))
    turns, interactions = (
        accounted(record[name].copy()) if len(record[name]) else None for name in ("turns", "interactions")
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # They were given when it was first made.
        function = functions.restored(record["link_function"], "link_function")
        roads = Roads(links, nodes, record["no_through"], function, **{key: record[key] for key in _OF_ROADS})
        return network_of(
            roads, Turns(turns, roads, record["u_turns"], are_inferred=record["are_inferred"]), interactions
        )


def restored_charge(record: Mapping[str, Any]) -> ChargeKind:
    arguments = dict(record)
    if (kind := arguments.pop("kind")) not in KINDS:
        raise InputError(
            f"The file has a charge of the kind {kind}. Import the module that defines it first."
        )
    return KINDS[kind](**arguments)
