"""An equilibrium's tables of links, turns and charges, for the day and for each period."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.parameters import PARAMETERS
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.network.ids import as_index
from pyomo_probit.network.periods import Periods

Columns = dict[str, Array]

_ENDS = ["from_node", "to_node"]
_ADDING_UP = "flow", "payers", "trips", "revenue"  # over the day, as do those of each class
_ALWAYS_BY_PERIOD = "flow", "time", "payers", "trips"


def link_table(solution: Solution, *, with_periods: bool = False) -> pd.DataFrame:
    """The day's table of links. `with_periods` adds the columns of `columns_by_period`."""
    model = solution.model
    columns = _columns(solution, model.elements.links)
    added = columns_by_period(model.periods, columns) if with_periods else {}
    return model.roads.links[_ENDS].assign(**of_the_day(model.periods, columns), **added)


def period_link_table(solution: Solution) -> pd.DataFrame:
    model = solution.model
    ends, index = model.roads.links[_ENDS], model.periods.before(model.roads.links.index)
    columns = {name: own[: len(index)] for name, own in _columns(solution, model.elements.links).items()}
    return ends.iloc[np.arange(len(index)) % len(ends)].set_axis(index).assign(**columns)


def turn_table(solution: Solution) -> pd.DataFrame:
    elements = solution.model.elements
    return day_table(elements.periods, _columns(solution, elements.turns), elements.listed_turns.table.index)


def charge_table(solution: Solution) -> pd.DataFrame:
    elements = solution.model.elements
    flow, money = (
        own[:, elements.are(elements.charges)] for own in (solution.outputs.flow, solution.design.money)
    )
    every = _columns(solution, elements.charges)
    columns = {"toll": every["toll"], "payers": flow.sum(axis=0), "revenue": (money * flow).sum(axis=0)}
    columns |= {
        name.replace("flow", "payers", 1): own for name, own in every.items() if name.startswith("flow_")
    }
    columns |= {name: own for name, own in every.items() if name.startswith("class_")}
    return day_table(elements.periods, columns, as_index(elements.keys.given[elements.charges], "key"))


def charge_file(solution: Solution) -> pd.DataFrame:
    """The table of charges for a file, with each key in the three columns name, entry and exit."""
    charges = solution.model.elements.placed_charges
    ends = pd.concat(
        {name: each.table.astype(object).reset_index(drop=True) for name, each in charges.items()},
        names=["name"],
    )
    ends = ends.reindex(columns=["entry", "exit"]).droplevel(1)
    return ends.assign(**{name: column.to_numpy() for name, column in charge_table(solution).items()})


def links_in_period(day: pd.DataFrame, by_period: pd.DataFrame, period: Hashable) -> pd.DataFrame:
    """The rows of one period, by link; or if it is None, the day's table."""
    if period is None:
        return day
    periods = Periods(dict.fromkeys(by_period.index.unique("period"), 1.0))
    return by_period.xs(periods.names[periods.find(period, "The plot")], level="period")


def day_table(periods: Periods, columns: Columns, index: pd.Index) -> pd.DataFrame:
    """The day's values and then each period's, from columns by period and row."""
    return pd.DataFrame(of_the_day(periods, columns) | columns_by_period(periods, columns), index)


def of_the_day(periods: Periods, columns: Columns) -> Columns:
    """Flows and money are sums, a road is built if it is ever open, and all else is a mean over the hours."""

    def daily(name: str, values: Array) -> Array:
        if name == "built":
            return periods.apart(values).max(axis=0)
        return periods.total(values) if name.partition("_")[0] in _ADDING_UP else periods.mean(values)

    return {name: daily(name, values) for name, values in columns.items()}


def columns_by_period(periods: Periods, columns: Mapping[str, Array]) -> Columns:
    """Columns such as `flow_pm`: of the flows and times, and of any other value that differs by period."""
    return {
        f"{name}_{period}": own
        for name, values in columns.items()
        for by_period in [periods.apart(values)]
        if name in _ALWAYS_BY_PERIOD or (by_period != by_period[0]).any()
        for period, own in zip(periods.names, by_period)
    }


def _columns(solution: Solution, kind: slice) -> Columns:
    """The results and design values of one kind of element, by period and key."""
    model, design, outputs = solution.model, solution.design, solution.outputs
    flow, rows = model.classes.pce @ outputs.flow, model.elements.are(kind)
    columns = {
        "flow": flow,
        "time": outputs.time,
        "toll": PARAMETERS["toll"].values(model, design),
        "capacity": design.capacity,
        "added_capacity": PARAMETERS["added_capacity"].values(model, design),
        "free_flow_time": design.free_flow_time,
        "marginal_delay": model.costs.slopes(design, flow).marginal_delay(outputs.flow.sum(axis=0)),
    }
    if design.is_closed[rows].any():
        columns["built"] = (~design.is_closed).astype(int)
    names = model.classes.names
    tolls = PARAMETERS["class_toll"].values(model, design).reshape(outputs.flow.shape)
    columns |= {f"flow_{name}": own for name, own in zip(names, outputs.flow)}
    columns |= {f"class_toll_{name}": own for name, own in zip(names, tolls) if own[rows].any()}
    return {name: column[rows] for name, column in columns.items()}
