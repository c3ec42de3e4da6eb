"""What each row of a table of counts is of: which links or turns, which class and which period."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError, warn
from pyomo_probit.network.checks import Where, listing, need_columns, refuse
from pyomo_probit.network.columns.headings import DEMAND, count_kind, meanings, simplified
from pyomo_probit.network.columns.vehicles import means_all, means_cars
from pyomo_probit.network.ids import Labels, as_index
from pyomo_probit.network.network import Network, roads_of, turns_of, with_turns_listed
from pyomo_probit.network.periods import Periods
from pyomo_probit.network.roads import Roads
from pyomo_probit.network.source import recall

KEYS = "link_id", "from_node", "via_node", "to_node", "from_link", "to_link", "user_class"
_MAY_BE_A_CLASS = "class", "vehicle", "mode"  # or a kind of road
_DAY = "day", "daily", "allday", "wholeday", "24h", "24hr", "24hours"

WHOLE_DAY = -1  # in place of the number of a period

Movement = tuple[int, ...]
"""The position of a link, or those of a turn's two links."""


def count_table(given: Any, classes: Sequence[Hashable], periods: Periods) -> pd.DataFrame:
    """The counts, whose columns that say what is counted are now named `period` and as in `KEYS`."""
    keys = {*KEYS, *["period"] * bool(periods.names)}
    if isinstance(given, pd.Series) and set(given.index.names) <= keys and given.index.nlevels > 1:
        given = given.to_frame("count")
    if isinstance(given, Mapping | pd.Series):
        items = list(given.items())
        scopes = [periods.scope(key) for key, _ in items]
        table = pd.DataFrame({"link_id": as_index(own.key for own in scopes), "count": [n for _, n in items]})
        return (
            table.assign(period=as_index((*own.prefix, None)[0] for own in scopes))
            if periods.names
            else table
        )
    if not isinstance(given, pd.DataFrame):
        raise InputError(f"counts must be a Series, a dict or a DataFrame, not {type(given).__name__}.")
    table = given.reset_index() if keys & set(given.index.names) - set(given) else given
    headings = [str(name) for name in table]
    found = meanings(headings, count_kind(headings, {}), {})
    names = {table.columns[at[0]]: name for name, at in found.items() if name in KEYS[1:] and len(at) == 1}
    if periods.names and (at := meanings(headings, DEMAND, {}).get("period")):
        names[table.columns[at[0]]] = "period"
    if "user_class" not in found:
        known = Labels(classes)
        fitting = (
            name
            for name in table
            if str(name).lower() in _MAY_BE_A_CLASS and (known.find_all(table[name]) >= 0).any()
        )
        names |= dict.fromkeys(itertools.islice(fitting, 1), "user_class")
    return table.rename(columns=names)


def keys_of(table: pd.DataFrame) -> list[Hashable]:
    """What each row counts: a link's id or two nodes, or a turn's three nodes or two links in tuples."""
    if not {"link_id", "from_link"} & set(table):
        need_columns(table, ["from_node", "to_node"], "A table of counts with no link_id")
    cells = table.reindex(columns=KEYS[:-1]).astype(object)
    keys: list[Hashable] = []
    for number, row in enumerate(cells.itertuples(index=False)):
        link, tail, via, head, before, after = (None if _is_blank(cell) else cell for cell in row)
        if link is before is None and None in (tail, head):
            place = recall(table, number) or f"Row {number + 1} of the table of counts"
            raise InputError(f"{place} names no link and no turn.")
        if before is not None:
            keys.append(before if after is None else ((before,), (after,)))
        elif via is not None:
            keys.append((tail, via, head))
        else:
            keys.append((tail, head) if link is None else link)
    return keys


def _is_blank(cell: Any) -> bool:
    return not isinstance(cell, tuple) and (pd.isna(cell) or cell == "")


def describe(key: Any) -> str:
    if isinstance(key, tuple) and isinstance(key[0], tuple) and len(key[0]) == 1:
        return f"turn {(*key[0], *key[1])}"
    return f"{'turn' if isinstance(key, tuple) and len(key) == 3 else 'link'} {key}"


def find_counted(roads: Roads, key: Any, use: str) -> list[Movement]:
    """What a key stands for. Three nodes stand for several turns if links run side by side."""
    if not isinstance(key, tuple) or len(key) not in (2, 3) or roads.link_ids.find(key) >= 0:
        return [(roads.find_link(key, use),)]
    if len(key) == 3:
        found = list(itertools.product(roads.links_between(*key[:2]), roads.links_between(*key[1:])))
        if not found:
            raise InputError(f"{use} names the turn at the nodes {key}, which is not in the network.")
        return [*found]
    if len(between := roads.links_between(*key)) == 1:
        return [tuple(between)]
    is_turn = isinstance(key[0], tuple) and len(key[0]) == 1
    before, after = (
        (roads.find_link(each[0], use) for each in key) if is_turn else map(roads.link_ids.find, key)
    )
    if not between and min(before, after) >= 0 and roads.head[before] == roads.tail[after]:
        return [(before, after)]
    if is_turn:
        raise InputError(f"{use} names the {describe(key)}, whose links do not meet.")
    fault = f"could be any of {listing(roads.links.index[between])}" if between else "is not in the network"
    raise InputError(f"{use} names the link from {key[0]} to {key[1]}, which {fault}.")


def positions(network: Network) -> dict[Movement, int]:
    """The position of each link and then each listed turn, as in a model's elements."""
    turns = turns_of(network)
    links = ((link,) for link in range(len(network.links)))
    every = itertools.chain(links, zip(turns.before.tolist(), turns.after.tolist()))
    return {movement: position for position, movement in enumerate(every)}


def with_counted_turns(network: Network, counted: Sequence[Sequence[Movement]], where: Where) -> Network:
    """A turn has a flow only if it is listed. Listing it as free changes nothing else."""
    roads, listed = roads_of(network), positions(network)
    new = {turn: row for row, own in enumerate(counted) for turn in own if turn not in listed}
    for (before, after), row in new.items():
        if not turns_of(network).u_turns and roads.tail[before] == roads.head[after]:
            raise InputError(
                f"{where(row)} is a U-turn, and u_turns is False. List it, or leave the count out."
            )
    ids = roads.link_ids.given
    return (
        with_turns_listed(network, [(ids[before], ids[after]) for before, after in new]) if new else network
    )


def counted_classes(table: pd.DataFrame, classes: Sequence[Hashable], where: Where) -> Array:
    """The class that each row counts: 0 for all traffic, or else the class's position from 1."""
    if "user_class" not in table:
        return np.zeros(len(table), int)
    names = table["user_class"]
    found = Labels(classes).find_all(names) + 1
    for row in np.flatnonzero(found == 0).tolist():
        word = str(names.iloc[row])
        if not (pd.isna(names.iloc[row]) or means_all(word) or (not classes and means_cars(word))):
            have = f"its classes are {listing(classes)}" if classes else "it has no classes"
            raise InputError(f"{where(row)}: user_class is {word!r}, which the problem lacks; {have}.")
    return found


def counted_periods(table: pd.DataFrame, periods: Periods, where: Where) -> Array:
    """The number of the period that each row counts, or `WHOLE_DAY`."""
    if not periods.names or "period" not in table:
        return np.full(len(table), WHOLE_DAY)
    names = table["period"]
    found = periods.labels.find_all(names)
    is_day = np.array(
        [pd.isna(name) or means_all(str(name)) or simplified(str(name)) in _DAY for name in names]
    )
    refuse(
        (found < 0) & ~is_day,
        lambda row: (
            f"{where(row)}: its period is {names.iloc[row]}, but {periods.known}. "
            "Leave it blank for a count of the whole day."
        ),
    )
    return np.where(found < 0, WHOLE_DAY, found)


def warn_of_other_ends(table: pd.DataFrame, roads: Roads, counted: Sequence[Sequence[Movement]]) -> None:
    """Warn of rows that name one link by its id and another by its end nodes."""
    if not {"link_id", "from_node", "to_node"} <= set(table):
        return
    links = np.array([own[0][0] for own in counted])
    tail, head = (roads.node_ids.find_all(table[end]) for end in ("from_node", "to_node"))
    is_link = np.array([len(own[0]) == 1 for own in counted]) & (tail >= 0) & (head >= 0)
    if len(rows := np.flatnonzero(is_link & ((tail != roads.tail[links]) | (head != roads.head[links])))):
        warn(
            f"{recall(table, rows[0]) or 'The table of counts'}: the end nodes are not those of the link_id, "
            f"which is used, for {listing(roads.links.index[links[rows]])}. Drop link_id to go by the nodes."
        )
