"""An equilibrium's tables, labelled as the user labelled the network and the demand."""

from collections.abc import Hashable, Iterable
from functools import lru_cache

import numpy as np
import pandas as pd

from pyomo_probit.equilibrium.solution import Solution
from pyomo_probit.errors import InputError
from pyomo_probit.network.design import Input
from pyomo_probit.network.ids import as_index


@lru_cache(maxsize=8)
def input_index(inputs: tuple[Input, ...]) -> pd.MultiIndex:
    """`(keyword, key)`, built from codes and kept: otherwise it takes as long as a small solve."""
    levels, codes = [], []
    for labels in ([item.keyword for item in inputs], [item.key for item in inputs]):
        code = {label: number for number, label in enumerate(dict.fromkeys(labels))}
        levels.append(as_index(code))
        codes.append([code[label] for label in labels])
    return pd.MultiIndex(levels, codes, names=["keyword", "key"], verify_integrity=False)


def link_table(solution: Solution) -> pd.DataFrame:
    system, design, readings = solution.problem.system, solution.design, solution.readings
    table = system.network._links[["from_node", "to_node"]].assign(
        flow=system.pce @ readings.flow,
        time=readings.time,
        toll=design.toll,
        capacity=system.capacity + design.added_capacity,
        added_capacity=design.added_capacity,
        free_flow_time=design.free_flow_time,
    )
    slope = system.times.slopes(table["flow"].to_numpy(), table["capacity"].to_numpy()).flow
    table["marginal_delay"] = readings.flow.sum(axis=0) * slope
    for name, flow in zip(system.pairs.classes.given if system.has_classes else (), readings.flow):
        table[f"flow_{name}"] = flow
    return table


def od_table(solution: Solution) -> pd.DataFrame:
    readings = solution.by_pair
    return solution.problem.system.pairs.labelled(
        {
            "demand": solution.design.demand,
            "trips": readings.trips,
            "expected_cost": readings.cost,
            "consumer_surplus": readings.surplus,
        }
    )


def class_table(solution: Solution) -> pd.DataFrame:
    pairs, readings = solution.problem.system.pairs, solution.readings
    return pd.DataFrame(
        {
            "trips": np.bincount(pairs.user_class, readings.trips, len(pairs.classes)),
            "total_time": readings.total_time,
            "revenue": readings.revenue,
            "consumer_surplus": np.bincount(pairs.user_class, readings.surplus, len(pairs.classes)),
        },
        index=pd.Index(pairs.classes.given, name="user_class"),
    )


def route_table(solution: Solution) -> pd.DataFrame:
    system, (routes, flow) = solution.problem.system, solution.route_flows
    incidence, labels, time = (
        routes.incidence(system.setting),
        system.network._link_ids.given,
        solution.readings.time,
    )
    table = system.pairs.index[routes.pair].to_frame(index=False)
    table["links"] = [
        tuple(labels[link] for link in route) for route in np.split(routes.links, routes.link_start[1:-1])
    ]
    table["flow"] = flow
    table["time"] = incidence @ np.tile(time, len(system.pce))
    table["cost"] = incidence @ system.link_costs(solution.design, time).ravel()
    rank = np.argsort(system.pairs.as_given)[routes.pair]
    return table.iloc[np.lexsort((-flow, rank))].reset_index(drop=True)


def skim_table(solution: Solution) -> pd.DataFrame:
    system = solution.problem.system
    classes = len(system.pce)
    values = {
        "time": np.tile(solution.readings.time, classes),
        "toll": np.outer(system.toll_factor, solution.design.toll).ravel(),
    }
    if "length" in system.network._links:
        values["distance"] = np.tile(system.network._column("length"), classes)
    means, _ = solution.along_routes(np.column_stack(list(values.values())))
    return system.pairs.labelled({**dict(zip(values, means.T)), "expected_cost": solution.by_pair.cost})


def select_link_tables(solution: Solution, links: Iterable[Hashable]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The trips that use each of these links, by pair and by the links they travel on."""
    system = solution.problem.system
    network = system.network
    positions = [network._find_link(link, "select_link") for link in links]
    if not positions:
        raise InputError("select_link needs at least one link.")
    selected = np.zeros((system.links, len(positions)))
    selected[positions, np.arange(len(positions))] = 1
    share, flow = solution.along_routes(np.tile(selected, (len(system.pce), 1)))
    columns = network._links.index[positions]
    trips = np.nan_to_num(share) * solution.readings.trips[:, None]
    by_pair = system.pairs.labelled(dict(enumerate(trips.T))).set_axis(columns, axis=1)
    return by_pair, pd.DataFrame(system.road_flow(flow).clip(0), index=network._links.index, columns=columns)
