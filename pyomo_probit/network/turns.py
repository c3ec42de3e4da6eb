"""The turn table: its checks and defaults. A listed turn acts as a link would in its place."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import Where, amounts, need_columns, refuse
from pyomo_probit.network.columns.headings import TURNS_BY_LINKS
from pyomo_probit.network.columns.understanding import Understanding
from pyomo_probit.network.columns.unused import account_for_frame
from pyomo_probit.network.delays import LinkTimes
from pyomo_probit.network.ids import as_index
from pyomo_probit.network.links import NUMERIC, add_bpr_defaults, link_times
from pyomo_probit.network.roads import Roads
from pyomo_probit.network.source import recall

ENDS = ["from_link", "to_link"]


class Turns:
    """`before` and `after` give each listed turn's links by position."""

    def __init__(
        self,
        given: Any,
        roads: Roads,
        u_turns: bool,
        *,
        are_inferred: bool = False,
        reading: Understanding | None = None,
    ) -> None:
        """Inferred turns come from a file that no one asked for, so their bans may be lifted.

        `reading` says how their file was understood, if there was one.
        """
        if not isinstance(u_turns, bool | np.bool_):
            raise InputError(f"u_turns is {u_turns!r}; it must be True or False.")
        self.u_turns = bool(u_turns)
        self.are_inferred, self.reading = are_inferred, reading
        table = _as_table(given)
        account_for_frame(
            TURNS_BY_LINKS, table, {*ENDS, "banned", *NUMERIC, "link_function", *_shared(table, roads)}
        )
        written = list(zip(*(table[end].tolist() for end in ENDS)))

        def where(row: int) -> str:
            place = recall(table, row)
            return f"{place} (turn {written[row]})" if place else f"Turn {written[row]}"

        self.before, self.after = ends = [roads.link_ids.find_all(table[end]) for end in ENDS]
        _check_ends(roads, self.before, self.after, where)
        labels = [as_index(roads.link_ids.given[link] for link in end.tolist()) for end in ends]
        self.table = table.drop(columns=ENDS).set_axis(pd.MultiIndex.from_arrays(labels, names=ENDS))
        self.table.attrs = {}
        self.table["banned"] = self.is_banned = _flags(
            table.get("banned", pd.Series(False, table.index)), where
        )
        self.table["free_flow_time"] = self.table.get("free_flow_time", 0.0)
        for name in self.table.columns.intersection(NUMERIC):
            column = self.table[name].mask(self.is_banned & self.table[name].isin([np.inf]))
            self.table[name] = np.where(column.isna(), np.nan, amounts(column.mask(column.isna(), 0), where))
        is_blank = self.table["free_flow_time"].isna()
        self.table.loc[is_blank, "free_flow_time"] = 0.0
        self.has_delay = self.table.reindex(columns=["capacity", "delay"]).notna().any(axis=1).to_numpy()
        self.times, self.capacity = _times(self.table, self.has_delay, roads.link_function, where)

    def __len__(self) -> int:
        return len(self.table)

    def column(self, name: str) -> Array:
        """0 where it is blank."""
        if name == "capacity":
            return self.capacity
        return self.table[name].fillna(0).to_numpy(float) if name in self.table else np.zeros(len(self))


def _as_table(given: Any) -> pd.DataFrame:
    try:
        table = given if isinstance(given, pd.DataFrame) else pd.DataFrame(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"turns must be a table, not {type(given).__name__}: {error}") from error
    if ENDS[0] in table.index.names and ENDS[0] not in table:
        table = table.reset_index()
    if table.columns.empty:
        return pd.DataFrame(columns=ENDS)
    need_columns(table, ENDS, "The turn table")
    if "b" in table and "delay" in table:
        raise InputError("The turn table has both b and delay. Give one: delay = b * free_flow_time.")
    if len(table) and len(table.columns) > len(ENDS) and not {"banned", *NUMERIC} & set(table):
        need_columns(table, ["free_flow_time"], "A turn table with no column banned")
    return table


def _shared(table: pd.DataFrame, roads: Roads) -> list[str]:
    """Numbers that links have too, which a preload, a class's tolls or a link function may read from both."""
    return [name for name in table.select_dtypes("number") if name in roads.links]


def _check_ends(roads: Roads, before: Array, after: Array, where: Where) -> None:
    for name, links in zip(ENDS, (before, after)):
        refuse(links < 0, lambda row, name=name: f"{where(row)}: its {name} is not in the network.")  # type: ignore[misc]
    nodes = roads.node_ids.given
    refuse(
        roads.head[before] != roads.tail[after],
        lambda row: (
            f"{where(row)}: its links do not meet. The first ends at node {nodes[roads.head[before[row]]]}, "
            f"and the second starts at node {nodes[roads.tail[after[row]]]}."
        ),
    )
    is_repeat = pd.Series(before * len(roads.tail) + after).duplicated().to_numpy()
    refuse(is_repeat, lambda row: f"{where(row)} is listed twice.")


def _flags(column: pd.Series, where: Where) -> Array:
    refuse(
        ~(column.isna() | column.isin([0, 1])).to_numpy(),
        lambda row: f"{where(row)}: banned is {column.iloc[row]!r}; it must be True or False.",
    )
    return column.isin([1]).to_numpy(dtype=bool)


def _times(
    table: pd.DataFrame, has_delay: Array, link_function: Any, where: Where
) -> tuple[LinkTimes, Array]:
    """The turns' delays and capacities. One with no capacity and no delay takes a constant time."""
    capacity = np.ones(len(table))
    is_shut = table["banned"] & (table.get("capacity") == 0)
    if not len(rows := np.flatnonzero(has_delay & ~is_shut.to_numpy())):
        return LinkTimes([]), capacity
    own = table.iloc[rows].dropna(axis=1, how="all")
    for name in own.columns.intersection(["capacity", "b", "delay", "power"]):
        amounts(own[name], lambda row: where(rows[row]))
    if isinstance(link_function, Mapping) and "link_function" not in own:
        link_function = None
    add_bpr_defaults(own, link_function, "turns")
    capacity[rows] = own.get("capacity", 1.0)
    return link_times(own, link_function, lambda row: where(rows[row])).moved(rows), capacity
