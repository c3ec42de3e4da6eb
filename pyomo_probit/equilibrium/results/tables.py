"""An equilibrium's tables, labelled as the user labelled the network and the demand."""

from collections.abc import Hashable, Iterable
from functools import lru_cache

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.errors import InputError
from pyomo_probit.network.design import Input
from pyomo_probit.network.ids import as_index
from pyomo_probit.network.network import Network, roads_of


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
    model, design, outputs = solution.model, solution.design, solution.outputs
    table = model.roads.links[["from_node", "to_node"]].assign(
        flow=model.pce @ outputs.flow,
        time=outputs.time,
        toll=design.toll,
        capacity=model.capacity + design.added_capacity,
        added_capacity=design.added_capacity,
        free_flow_time=design.free_flow_time,
    )
    slope = model.times.slopes(table["flow"].to_numpy(), table["capacity"].to_numpy()).flow
    table["marginal_delay"] = outputs.flow.sum(axis=0) * slope
    if (design.built < 1 / 2).any():
        table["built"] = (design.built > 1 / 2).astype(int)
    for name, flow in zip(model.pairs.classes.given if model.has_classes else (), outputs.flow):
        table[f"flow_{name}"] = flow
    return table


def with_input_columns(links: pd.DataFrame, network: Network) -> pd.DataFrame:
    """One whose name a result has taken, such as an observed `flow`, becomes `input_flow`."""
    others = roads_of(network).links.drop(
        columns=["from_node", "to_node", "toll", "capacity", "free_flow_time"], errors="ignore"
    )
    names = {name: name for name in others}
    for name in others.columns.intersection(links.columns):
        while names[name] in links or (names[name] != name and names[name] in others):
            names[name] = f"input_{names[name]}"
    return pd.concat([links, others.rename(columns=names)], axis=1)


def od_table(solution: Solution) -> pd.DataFrame:
    outputs = solution.by_pair
    return solution.model.pairs.labelled(
        {
            "demand": solution.design.demand,
            "trips": outputs.trips,
            "expected_cost": expected_costs(solution),
            "consumer_surplus": outputs.surplus,
        }
    )


def expected_costs(solution: Solution) -> Array:
    cost = solution.by_pair.cost
    return np.where(solution.model.is_cut_off(cost) & (solution.design.built < 1 / 2).any(), np.inf, cost)


def class_table(solution: Solution) -> pd.DataFrame:
    pairs, outputs = solution.model.pairs, solution.outputs
    return pd.DataFrame(
        {
            "trips": np.bincount(pairs.user_class, outputs.trips, len(pairs.classes)),
            "total_time": outputs.total_time,
            "revenue": outputs.revenue,
            "consumer_surplus": np.bincount(pairs.user_class, outputs.surplus, len(pairs.classes)),
        },
        index=pd.Index(pairs.classes.given, name="user_class"),
    )


def route_table(solution: Solution) -> pd.DataFrame:
    model = solution.model
    if (used := solution.route_flows()) is None:
        raise InputError(
            "This equilibrium was found without listing routes. Use select_link, "
            'or solve with routes="generate".'
        )
    routes, flow = used
    incidence = routes.incidence(model.setting)
    labels = model.roads.link_ids.given
    time = solution.outputs.time
    table = model.pairs.index[routes.pair].to_frame(index=False)
    table["links"] = [
        tuple(labels[link] for link in route) for route in np.split(routes.links, routes.link_start[1:-1])
    ]
    table["flow"] = flow
    table["time"] = incidence @ np.tile(time, len(model.pce))
    table["cost"] = incidence @ model.link_costs(solution.design, time).ravel()
    rank = np.argsort(model.pairs.as_given)[routes.pair]
    is_open = incidence @ np.tile(solution.design.built < 1 / 2, len(model.pce)) == 0
    order = np.lexsort((-flow, rank))
    return table.iloc[order[is_open[order]]].reset_index(drop=True)


def skim_table(solution: Solution) -> pd.DataFrame:
    model = solution.model
    classes = len(model.pce)
    values = {
        "time": np.tile(solution.outputs.time, classes),
        "toll": np.outer(model.toll_factor, solution.design.toll).ravel(),
    }
    if "length" in model.roads.links:
        values["distance"] = np.tile(model.roads.column("length"), classes)
    means, _ = solution.along_routes(np.column_stack(list(values.values())))
    return model.pairs.labelled({**dict(zip(values, means.T)), "expected_cost": expected_costs(solution)})


def select_link_tables(solution: Solution, links: Iterable[Hashable]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The trips that use each of these links, by pair and by the links they travel on."""
    model = solution.model
    roads = model.roads
    positions = [roads.find_link(link, "select_link") for link in links]
    if not positions:
        raise InputError("select_link needs at least one link.")
    selected = np.zeros((model.links, len(positions)))
    selected[positions, np.arange(len(positions))] = 1
    share, flow = solution.along_routes(np.tile(selected, (len(model.pce), 1)))
    columns = roads.links.index[positions]
    trips = np.nan_to_num(share) * solution.outputs.trips[:, None]
    by_pair = model.pairs.labelled(dict(enumerate(trips.T))).set_axis(columns, axis=1)
    return by_pair, pd.DataFrame(model.road_flow(flow).clip(0), index=roads.links.index, columns=columns)
