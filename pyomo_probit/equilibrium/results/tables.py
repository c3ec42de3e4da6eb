"""An equilibrium's tables of trips and totals, labelled as the user labelled the network and the demand."""

from collections.abc import Hashable, Iterable
from functools import lru_cache
from itertools import groupby
from operator import itemgetter

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.design import Input
from pyomo_probit.equilibrium.model.given_routes import route_links
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.outputs import OF_SURPLUS, TOTALS, over_day
from pyomo_probit.equilibrium.results.element_tables import day_table
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.errors import InputError
from pyomo_probit.network.ids import as_index, listed_ids

_IN_RESULTS = ["from_node", "to_node", "toll", "capacity", "free_flow_time"]


@lru_cache(maxsize=8)
def input_index(inputs: tuple[Input, ...]) -> pd.MultiIndex:
    """The index `(keyword, key)` of these inputs.

    It is built from codes and kept, since otherwise it takes as long as a small solve.
    """
    levels, codes = [], []
    for labels in ([item.keyword for item in inputs], [item.key for item in inputs]):
        code = {label: number for number, label in enumerate(dict.fromkeys(labels))}
        levels.append(as_index(code))
        codes.append([code[label] for label in labels])
    return pd.MultiIndex(levels, codes, names=["keyword", "key"], verify_integrity=False)


def with_input_columns(
    results: pd.DataFrame, given: pd.DataFrame, periods: Iterable[Hashable] = ()
) -> pd.DataFrame:
    """The results, followed by the other columns of an input with the same rows.

    A column with a result's name, such as `flow`, becomes `input_flow`.
    """
    stated = {f"{name}_{period}".casefold() for name in _IN_RESULTS for period in periods}
    others = given.drop(
        columns=[name for name in given if name in _IN_RESULTS or str(name).casefold() in stated]
    )
    names = {name: name for name in others}
    for name in others.columns.intersection(results.columns):
        while names[name] in results or (names[name] != name and names[name] in others):
            names[name] = f"input_{names[name]}"
    return pd.concat([results, others.rename(columns=names).set_axis(results.index)], axis=1)


def demand_as_solved(solution: Solution) -> pd.DataFrame:
    """The demand's other columns, in the order of `od_table`, with the design's costs of not travelling."""
    model, cost = solution.model, solution.design.no_travel_cost
    table = model.pairs.table.drop(columns=[*model.pairs.key_columns, "demand"])
    if (cost != model.base.no_travel_cost).any():  # Their variance has stayed, so beta no longer gives it.
        variance = model.segments.mean(model.problem.no_travel_deviation**2)
        cost = np.where(model.costs.is_cut_off(cost), np.nan, cost)
        table = table.assign(no_travel_cost=cost, no_travel_variance=variance)
    return table.iloc[model.pairs.as_given]


def zones(solution: Solution) -> list[Hashable]:
    """Every zone of the demand and of its file, whether or not it has trips."""
    demand = solution.model.description.demand
    return [
        *demand.attrs.get("zones", ()),
        *demand["origin"].unique().tolist(),
        *demand["destination"].unique().tolist(),
    ]


def od_table(solution: Solution) -> pd.DataFrame:
    outputs = solution.by_pair
    return solution.model.pairs.labelled(
        {
            "demand": solution.design.demand,
            "trips": outputs.trips,
            "expected_cost": expected_costs(solution),
            "consumer_surplus": np.full_like(outputs.trips, np.nan)
            if solution.model.has_choices
            else outputs.surplus,
        }
    )


def expected_costs(solution: Solution) -> Array:
    cost = solution.by_pair.cost
    return np.where(solution.model.costs.is_cut_off(cost) & solution.design.is_closed.any(), np.inf, cost)


def class_table(solution: Solution) -> pd.DataFrame:
    pairs, outputs = solution.model.pairs, solution.outputs
    of_rows = solution.model.alternatives.column("user_class")
    return pd.DataFrame(
        {
            "trips": np.bincount(pairs.user_class, outputs.trips, len(pairs.classes)),
            "total_time": over_day(solution.model, outputs.total_time),
            "revenue": over_day(solution.model, outputs.revenue),
            "consumer_surplus": np.bincount(of_rows, outputs.surplus, len(pairs.classes)),
        },
        index=as_index(pairs.classes.given, "user_class"),
    )


def mode_table(solution: Solution) -> pd.DataFrame:
    alternatives, fare, trips = (
        solution.model.alternatives,
        solution.design.fare,
        solution.outputs.other_trips,
    )
    columns = {
        "trips": alternatives.riders(trips),
        "fare": fare,
        "revenue": alternatives.by_mode(alternatives.revenue(fare, trips)),
    }
    return day_table(solution.model.periods, columns, as_index(alternatives.other.modes.given, "mode"))


def period_columns(model: Model) -> pd.Index:
    """The names of `Outputs.period_totals`. A measure that has a total's name is marked as a measure."""
    taken = "hours", *TOTALS
    return as_index(
        [*TOTALS, *(f"{name} (measure)" if name in taken else name for name in model.measures.names)], "total"
    )


def period_table(model: Model, figures: Array) -> pd.DataFrame:
    """A table by period, from figures in the order of `Outputs.period_totals`."""
    periods = model.periods
    table = pd.DataFrame(
        periods.apart(figures)[: len(periods.names)], periods.index, period_columns(model).rename(None)
    )
    return table.assign(**dict.fromkeys(OF_SURPLUS, np.nan)) if model.has_retiming else table


def route_table(solution: Solution) -> pd.DataFrame:
    model = solution.model
    if (used := solution.route_flows()) is None:
        raise InputError(
            "This equilibrium was found without listing routes. Use select_link, "
            'or solve with routes="generate".'
        )
    routes, flow = used
    incidence = routes.incidence(model.problem)
    groups = model.layout.groups
    time = solution.outputs.time
    pair = model.segments.pair[routes.pair]
    weight = flow + 1e-100 * model.segments.groups.portion[model.segments.group[routes.pair]]
    cost = incidence @ model.costs.at(solution.design, time)[model.layout.mean]
    listed = pd.DataFrame({"pair": pair, "links": route_links(model.elements, routes), "flow": flow})
    listed = listed.assign(time=incidence @ np.tile(time, groups), cost=weight * cost, weight=weight)
    listed = listed[incidence @ np.tile(solution.design.is_closed, groups) == 0]
    sums = {"flow": "sum", "time": "first", "cost": "sum", "weight": "sum"}  # over the values of time
    merged = listed.groupby(["pair", "links"], sort=False, as_index=False).agg(sums)
    merged["cost"] /= merged.pop("weight")
    merged = merged.iloc[np.lexsort((-merged["flow"], np.argsort(model.pairs.as_given)[merged["pair"]]))]
    ends = model.pairs.index[merged.pop("pair")].to_frame(index=False)
    return pd.concat([ends, merged.reset_index(drop=True)], axis=1)


def skim_table(solution: Solution) -> pd.DataFrame:
    model = solution.model
    values = {"time": solution.outputs.time, "toll": solution.design.money}
    if "length" in model.roads.links:
        values["distance"] = model.elements.column("length")
    means, _ = solution.along_routes(np.stack(np.broadcast_arrays(*values.values()), axis=-1))
    return model.pairs.labelled({**dict(zip(values, means.T)), "expected_cost": expected_costs(solution)})


def select_link_tables(solution: Solution, links: Iterable[Hashable]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The trips that use each of these links, by pair and by the links they travel on."""
    model = solution.model
    roads = model.roads
    named = [
        (key, [at for _, at in own])
        for link in listed_ids(links, "select_link")
        for key, own in groupby(model.elements.named(link, "select_link"), itemgetter(0))
    ]
    if not named:
        raise InputError("select_link needs at least one link.")
    selected = np.zeros((len(model.classes), len(model.elements), len(named)))
    for column, (_, positions) in enumerate(named):
        selected[:, positions, column] = 1
    share, flow = solution.along_routes(selected)
    columns = as_index((key for key, _ in named), "link_id")
    trips = np.nan_to_num(share) * solution.outputs.trips[:, None]
    by_pair = model.pairs.labelled(dict(enumerate(trips.T))).set_axis(columns, axis=1)
    by_link = model.periods.total(flow.clip(0))[model.elements.links]
    return by_pair, pd.DataFrame(by_link, index=roads.links.index, columns=columns)
