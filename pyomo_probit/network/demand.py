"""The demand table: its forms and checks."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import Where, amounts, listing, need_columns, need_labels, refuse
from pyomo_probit.network.ids import Labels, as_index, warn_of_spellings
from pyomo_probit.network.source import recall

Demand = pd.DataFrame | Mapping[tuple[Any, Any], float]
MAY_BE_BLANK = "no_travel_cost", "no_travel_variance"  # for those who always travel
NUMERIC = ("demand", *MAY_BE_BLANK)


def key_columns(table: pd.DataFrame, has_periods: bool) -> list[str]:
    """The columns that tell rows apart. To a problem without periods, `period` is a column like any other."""
    further = ["user_class", "period"] if has_periods else ["user_class"]
    return ["origin", "destination", *(name for name in further if name in table)]


def pair_name(table: pd.DataFrame, row: int) -> str:
    of_class = f" in class {table['user_class'].iloc[row]}" if "user_class" in table else ""
    during = f" in the period {table['period'].iloc[row]}" if "period" in table else ""
    return f"from {table['origin'].iloc[row]} to {table['destination'].iloc[row]}{of_class}{during}"


def locator(table: pd.DataFrame) -> Where:
    def where(row: int) -> str:
        place = recall(table, row)
        return f"{place} ({pair_name(table, row)})" if place else f"Demand {pair_name(table, row)}"

    return where


def checked_demand(demand: Any, has_periods: bool) -> pd.DataFrame:
    """A private copy of the demand as a table, with one row per pair, class and period."""
    table = _as_table(demand)
    need_columns(table, ["origin", "destination", "demand"], "The demand table")
    table = table.reset_index(drop=True).copy()
    where = locator(table)
    keys = key_columns(table, has_periods)
    for name in keys:
        need_labels(table[name], where)
    warn_of_spellings(table["user_class"].unique() if "user_class" in table else (), "classes")
    for name in NUMERIC:
        if name in table:
            table[name] = amounts(table[name], where, blanks=name in MAY_BE_BLANK)
    if "no_travel_variance" in table:
        if "no_travel_cost" not in table:
            raise InputError("The demand table has no_travel_variance but no no_travel_cost.")
        refuse(
            (table["no_travel_variance"].isna() & table["no_travel_cost"].notna()).to_numpy(),
            lambda row: f"{where(row)}: no_travel_variance is blank, but no_travel_cost is not.",
        )
    remedy = "Add its rows up, or give each a user_class." + periods_advice(table, keys)
    refuse(is_repeat(table, keys), lambda row: f"{where(row)}: the pair is listed twice. {remedy}")
    return table


def periods_advice(table: pd.DataFrame, keys: list[str]) -> str:
    """What to say of repeated rows, if the table has a column of periods that is not in use."""
    if "period" in keys or "period" not in table:
        return ""
    return f" If they are of a day, give the hours of {listing(table['period'].unique())} as periods=."


def is_repeat(table: pd.DataFrame, keys: list[str]) -> Array:
    """Whether an earlier row has the same labels as each row, however they were typed."""
    codes = pd.DataFrame({name: Labels(table[name].unique()).find_all(table[name]) for name in keys})
    return codes.duplicated().to_numpy()


def _as_table(demand: Any) -> pd.DataFrame:
    if isinstance(demand, pd.DataFrame):
        return demand.reset_index() if "origin" in demand.index.names and "origin" not in demand else demand
    if isinstance(demand, pd.Series) and demand.index.nlevels > 2 and "origin" in demand.index.names:
        return demand.rename("demand").reset_index()
    if not isinstance(demand, Mapping | pd.Series):
        raise InputError(
            f"demand must be a DataFrame or a dict {{(origin, destination): trips}}, not "
            f"{type(demand).__name__}. For a file, use read_demand."
        )
    items = list(demand.items())
    for key, _ in items:
        if not (isinstance(key, tuple) and len(key) == 2):
            raise InputError(f"The demand key {key!r} is not a pair (origin, destination).")
    return pd.DataFrame(
        {
            "origin": as_index(key[0] for key, _ in items),
            "destination": as_index(key[1] for key, _ in items),
            "demand": [trips for _, trips in items],
        }
    )
