"""From parsed arguments to the library's objects."""

import re
from argparse import Namespace
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.equilibrium.calibration import calibrate_no_travel
from pyomo_probit.equilibrium.sue import ProbitSUE
from pyomo_probit.errors import InputError
from pyomo_probit.io.headers import DEMAND
from pyomo_probit.io.limits import need_within
from pyomo_probit.io.read import read_demand, read_network
from pyomo_probit.modeling.formulations import OBJECTIVES, design_model
from pyomo_probit.network.checks import listing, setting, whole_number
from pyomo_probit.network.ids import canonical
from pyomo_probit.network.network import Network


def items(given: list[str]) -> list[str]:
    return [item.strip() for words in given for item in words.split(",") if item.strip()]


def assignments(given: list[str], flag: str) -> dict[str, str]:
    pairs = [item.rpartition("=") for item in items(given)]
    if wrong := [value for key, _, value in pairs if not key]:
        raise InputError(f"{flag} takes items like 16=2.5 here, not {wrong[0]!r}.")
    if len({key for key, _, _ in pairs}) < len(pairs):
        raise InputError(f"{flag} names something twice.")
    return {key: value for key, _, value in pairs}


def values(given: list[str], flag: str) -> dict[str, float]:
    written = assignments(given, flag)
    try:
        return {key: float(value) for key, value in written.items()}
    except ValueError as error:
        raise InputError(f"{flag}: {error}.") from error


def read_files(options: Namespace) -> tuple[Network, pd.DataFrame]:
    if options.beta is not None:
        setting("--beta", options.beta)
    shared = {name: getattr(options, name) for name in ("encoding", "delimiter", "decimal", "sheet")}
    columns = assignments(options.columns, "--columns")
    network = read_network(
        options.network,
        nodes=options.nodes,
        length_unit=options.length_unit,
        speed_unit=options.speed_unit,
        columns={name: heading for name, heading in columns.items() if name not in DEMAND.synonyms},
        **shared,
    )
    demand = read_demand(
        options.demand,
        network=network if "zone_id" in network._nodes else None,
        zone_nodes={
            zone: canonical(node) for zone, node in assignments(options.zone_nodes, "--zone-nodes").items()
        },
        matrix=options.matrix,
        lookup=options.lookup,
        zones=[zone for item in items(options.zones) for zone in _zone_range(item)] or None,
        columns={name: heading for name, heading in columns.items() if name in DEMAND.synonyms},
        **shared,
    )
    return network, demand


def _zone_range(item: str) -> list[Hashable]:
    if ends := re.fullmatch(r"(\d{1,18})\.\.(\d{1,18})", item):
        need_within("zones", int(ends[2]) - int(ends[1]) + 1, "--zones")
        return list(range(int(ends[1]), int(ends[2]) + 1))
    return [canonical(item)]


def problem(options: Namespace) -> ProbitSUE:
    network, demand = read_files(options)
    names = ("beta", "routes", "errors", "draws", "seed", "value_of_time", "distance_weight", "memory_limit")
    settings = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    if options.elasticity is not None:
        demand = calibrate_no_travel(network, demand, elasticity=options.elasticity, **settings)
    return ProbitSUE(network, demand, **settings)


def objective_names(given: list[str]) -> list[str]:
    names = [name.replace("-", "_") for name in items(given)]
    names = ["total_time" if name in ("time", "travel_time") else name for name in names]
    if wrong := [name for name in names if name not in OBJECTIVES]:
        raise InputError(f"--objective is {wrong[0]}; it must be one of {listing(OBJECTIVES)}.")
    return names


def model(options: Namespace, sue: ProbitSUE) -> Any:
    def links(given: list[str]) -> list[Any]:
        return sue.network.links.index.tolist() if items(given) == ["all"] else items(given)

    def bounds(name: str) -> tuple[float, float | None]:
        lower, upper = (getattr(options, f"{end}_{name}") for end in ("min", "max"))
        if not (lower < float("inf") and (upper is None or lower <= upper)):
            raise InputError(f"The bounds on {name} are {lower} to {upper}, which leaves no room.")
        return lower, upper

    sites = (
        options.toll_sites
        if options.toll_sites is None
        else whole_number("--toll-sites", options.toll_sites, 0)
    )
    tolled = options.toll or ["all"] * (sites is not None)
    if not (tolled or options.added_capacity or options.build):
        raise InputError("Name the links to design, with --toll or --added-capacity, or with --build.")
    return design_model(
        sue,
        links(tolled),
        links(options.added_capacity),
        toll_bounds=bounds("toll"),
        added_capacity_bounds=bounds("added_capacity"),
        build_cost=_build_costs(options, sue.network),
        budget=options.budget and setting("--budget", options.budget),
        toll_sites=sites,
    )


def _build_costs(options: Namespace, network: Network) -> dict[Hashable, float]:
    """By candidate. With "all", or a column's name, those are the links that have a cost above 0."""
    named, table = items(options.build), network.links
    if not named:
        return {}
    is_column = len(named) == 1 and named[0] in table
    column = named[0] if is_column else options.cost_column
    is_every = is_column or named == ["all"]
    if column not in table:
        if is_every or options.budget is not None:
            raise InputError(
                f"The links have no column {column}; name one with --cost-column. "
                f"They have: {listing(table, 20)}."
            )
        return dict.fromkeys(named, 0.0)
    cost = pd.to_numeric(table[column], errors="coerce")
    is_blank = table[column].isna() | (table[column] == "")
    rows = (
        np.flatnonzero(~is_blank & (cost != 0))
        if is_every
        else [network._find_link(link, "--build") for link in named]
    )
    if not len(rows):
        raise InputError(f"No link has a {column} above 0, so there is nothing to build.")
    for link, given in table[column].iloc[rows].items():
        if not 0 <= cost[link] < np.inf:
            raise InputError(f"{column} of link {link} is {given!r}; it must be a number, and not negative.")
    return cost.iloc[rows].to_dict()
