"""A network and its charges as the plain data of a saved file, and back."""

import warnings
from collections.abc import Mapping
from typing import Any

from pyomo_probit.errors import InputError, InputWarning
from pyomo_probit.io.stored_functions import Functions, recorded_function
from pyomo_probit.network.charges import KINDS, ChargeKind
from pyomo_probit.network.columns.unused import accounted
from pyomo_probit.network.network import Network, network_of, roads_of, turns_of
from pyomo_probit.network.roads import Roads
from pyomo_probit.network.turns import Turns

_OF_ROADS = "crs", "has_ids", "left_out", "time_unit"


def recorded_network(network: Network) -> dict[str, Any]:
    roads, turns = roads_of(network), turns_of(network)
    return {name: getattr(roads, name) for name in _OF_ROADS} | {
        "links": roads.links,
        "nodes": roads.nodes,
        "no_through": list(network.no_through),
        "link_function": recorded_function(roads.link_function),
        "turns": turns.table,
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
