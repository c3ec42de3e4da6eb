"""The link table: its checks and defaults."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.errors import InputError, warn
from pyomo_probit.network.checks import Columns, Where, amounts, listing, need_columns, need_labels, refuse
from pyomo_probit.network.columns.headings import LINKS
from pyomo_probit.network.columns.unused import account_for_frame
from pyomo_probit.network.delays import BPR, LinkFunction, LinkTimes, check_link_function, delay_at_capacity
from pyomo_probit.network.ids import Labels, as_index
from pyomo_probit.network.source import recall

REQUIRED = ("from_node", "to_node", "free_flow_time")
NUMERIC = ("free_flow_time", "capacity", "b", "delay", "power", "variance", "length", "toll")
BPR_B, BPR_POWER = 0.15, 4.0


def checked_links(links: Any, link_function: Any) -> tuple[pd.DataFrame, Where]:
    """A private copy of the table, indexed by `link_id`, and a function that names its rows."""
    try:
        given = pd.DataFrame(links) if not isinstance(links, pd.DataFrame) else links
    except (TypeError, ValueError) as error:
        raise InputError(f"links must be a table, not {type(links).__name__}: {error}") from error
    need_columns(given, REQUIRED, "The link table")
    if given.empty:
        raise InputError("The link table has no rows.")
    if "link_id" in given:
        ids = given["link_id"]
    else:
        numbered = given.index if given.index.name == "link_id" else range(1, len(given) + 1)
        ids = pd.Series(numbered, name="link_id")

    def where(row: int) -> str:
        place = recall(given, row)
        return f"{place} (link {ids.iloc[row]})" if place else f"Link {ids.iloc[row]}"

    need_labels(ids, lambda row: recall(given, row) or f"Row {row + 1} of the link table")
    repeated = pd.Series(Labels(ids).find_all(ids)).duplicated().to_numpy()
    refuse(repeated, lambda row: f"{where(row)}: another link has the same link_id.")
    need_labels(given["from_node"], where)
    need_labels(given["to_node"], where)
    if "b" in given and "delay" in given:
        raise InputError("The link table has both b and delay. Give one: delay = b * free_flow_time.")

    account_for_frame(LINKS, given, {"link_id", *REQUIRED, *NUMERIC, *_of_functions(given, link_function)})

    table = given.drop(columns="link_id", errors="ignore").copy()
    table.attrs = {}
    table.index = as_index(ids.tolist(), "link_id")
    for name in NUMERIC:
        if name in table:
            table[name] = amounts(table[name], where)
    add_bpr_defaults(table, link_function, "links")
    return table, where


def _of_functions(table: pd.DataFrame, link_function: Any) -> list[Any]:
    """The columns that a link function of the user's choice may read."""
    if link_function is None:
        return []
    return [name for name in table if re.search("alpha|beta|gamma|vdf|function|cap|lanes", str(name).lower())]


def add_bpr_defaults(table: pd.DataFrame, link_function: Any, what: str) -> None:
    if not any(isinstance(function, BPR) for function in _by_name(link_function).values()):
        return
    if "delay" not in table and "b" not in table:
        if "capacity" not in table:
            table["delay"] = 0.0
        else:
            power = "" if "power" in table else f" and power = {BPR_POWER:g}"
            warn(f"The {what} have a capacity but no b or delay, so BPR's b = {BPR_B}{power} is used.")
            table["b"] = BPR_B
    if "capacity" not in table:
        if "b" in table and table["b"].any():
            warn(f"The {what} have a BPR b but no capacity, so a capacity of 1 is used.")
        table["capacity"] = 1.0
    if "power" not in table:
        table["power"] = BPR_POWER if "b" in table else 1.0


def _by_name(link_function: Any) -> Mapping[Any, LinkFunction]:
    functions = link_function if isinstance(link_function, Mapping) else {None: link_function or BPR()}
    for function in functions.values():
        if not isinstance(function, LinkFunction):
            raise InputError(
                f"link_function is {function!r}; give one from pyomo_probit.link_functions, such as "
                "Conical(4), or an instance of your own subclass of LinkFunction."
            )
    return functions


def link_times(table: pd.DataFrame, link_function: Any, where: Where) -> LinkTimes:
    """Group the links by their function, leaving out those whose time is constant."""
    functions = _by_name(link_function)
    need_columns(table, ["capacity"], "The link table")
    choice = np.zeros(len(table), dtype=int)
    if isinstance(link_function, Mapping):
        need_columns(table, ["link_function"], "The link table")
        choice = Labels(functions).find_all(table["link_function"])
        refuse(
            choice < 0,
            lambda row: (
                f"{where(row)}: link_function is {table['link_function'].iloc[row]}; "
                f"it must be one of {listing(functions)}."
            ),
        )
    groups = []
    for number, function in enumerate(functions.values()):
        chosen = choice == number
        if isinstance(function, BPR):
            chosen &= delay_at_capacity(Columns(table, "link")) > 0
        refuse(
            chosen & (table["capacity"].to_numpy() == 0),
            lambda row: (
                f"{where(row)}: capacity is 0, so any flow would take forever. "
                "Give the link a capacity or remove it."
            ),
        )
        rows = np.flatnonzero(chosen)
        links = Columns(table.iloc[rows], "link")
        check_link_function(function, links, lambda row, rows=rows: where(int(rows[row])))  # type: ignore[misc]
        groups.append((rows, function, links))
    return LinkTimes(groups)
