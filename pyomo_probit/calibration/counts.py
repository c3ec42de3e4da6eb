"""Traffic counts as sums of flows, and the measures of fit that planners report."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array
from pyomo_probit.calibration import counted
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.errors import InputError, warn
from pyomo_probit.network.checks import Where, amounts, listing, need_columns, refuse
from pyomo_probit.network.columns.headings import COUNTS
from pyomo_probit.network.columns.unused import account_for_frame
from pyomo_probit.network.ids import as_index, canonical, warn_of_spellings
from pyomo_probit.network.network import Network, roads_of
from pyomo_probit.network.periods import Periods
from pyomo_probit.network.roads import Roads
from pyomo_probit.network.source import recall

_BOTH_WAYS = re.compile(r"true|t|yes|y|1|2|both.*|(two|2)[ _-]?way|bi-?directional|combined|\w+ ?[+&/] ?\w+")
_ONE_WAY = re.compile(
    r"|false|f|no|0|(one|1)[ _-]?way|ab|ba|(for|back)ward|reverse|(in|out)(bound)?|[nsew]{1,2}b?|"
    r"(north|south|east|west)+(bound)?"
)
_OF_DIRECTION = re.compile(r"dir(ection)?s?|ways?|(is)?(two|2|both)(ways?|directions?)?|bidirectional")
_OF_A_STATION = re.compile(r"count(er)?(id|no|name)|station|screen|cordon|site|location|group")


@dataclass(frozen=True)
class Counts:
    """A link may be counted more than once. A weight is in proportion to one over the count's variance."""

    network: Network  # with every counted turn listed
    periods: Periods
    sums: csr_array  # counts by `countable_flows`: 1 for each flow that is in the count
    value: Array
    weight: Array
    link: Array  # the first link or turn that its rows name
    user_class: Array  # of its first row, from 1; or 0 for all traffic
    period: Array  # its number, or `WHOLE_DAY`
    name: Array  # its value in the column `sum_by`, or None

    def kept(self, mask: Array) -> Counts:
        rows = np.flatnonzero(mask)
        return replace(
            self,
            **{name: part[rows] for name, part in vars(self).items() if name not in ("network", "periods")},
        )

    @property
    def hours(self) -> Array:
        """The hours that each count covers."""
        return np.r_[self.periods.hours, self.periods.hours.sum()][self.period]

    @property
    def by_element(self) -> csr_array:
        """Counts by links and listed turns, whatever their class and period."""
        size = len(counted.positions(self.network))
        rows, columns = self.sums.nonzero()
        return csr_array((np.ones(len(rows)), (rows, columns % size)), (len(self.value), size))


def countable_flows(solution: Solution) -> Array:
    """All traffic in car equivalents, and then each class's vehicles, by period and link or listed turn."""
    model = solution.model
    vehicles = solution.outputs.flow[:, ~model.elements.are(model.elements.charges)]
    return np.r_[model.classes.pce @ vehicles, vehicles.ravel() if model.classes.names else []]


def checked_counts(
    network: Network,
    given: Any,
    two_way: bool | str = False,
    sum_by: str | None = None,
    classes: Sequence[Hashable] = (),
    periods: Periods | None = None,
) -> Counts:
    periods = periods or Periods()
    table = counted.count_table(given, classes, periods)
    if not isinstance(two_way, bool | np.bool_ | str):
        raise InputError(f"two_way is {two_way!r}; give True, or the name of a column.")
    need_columns(
        table,
        ["count", *(name for name in (two_way, sum_by) if isinstance(name, str))],
        "The table of counts",
    )
    if (table := _without_blanks(table, sum_by)).empty:
        raise InputError("There are no counts.")
    keys = counted.keys_of(table)

    def where(row: int) -> str:
        place, what = recall(table, row), counted.describe(keys[row])
        return f"{place} ({what})" if place else what[0].upper() + what[1:]

    roads = roads_of(network)
    found = [counted.find_counted(roads, key, recall(table, row) or "counts") for row, key in enumerate(keys)]
    counted.warn_of_other_ends(table, roads, found)
    user_class = counted.counted_classes(table, classes, where)
    period = counted.counted_periods(table, periods, where)
    network = counted.with_counted_turns(network, found, where)
    position = counted.positions(network)
    links = np.array([position[own[0]] for own in found])
    if sum_by is not None and sum_by not in table:
        raise InputError(f"sum_by is {sum_by!r}; give the name of a column.")
    names = [
        None if sum_by is None or not _word(name) else canonical(name) for name in table[sum_by or "count"]
    ]
    warn_of_spellings(dict.fromkeys(names), f"values of {sum_by}")
    number = pd.factorize(
        as_index((row,) if name is None else (period[row], name) for row, name in enumerate(names))
    )[0]
    first = np.unique(number, return_index=True)[1]
    value = _of_each_count(table["count"], number, where)
    weight = _of_each_count(table["weight"], number, where) if "weight" in table else np.ones(len(first))
    if not value @ weight:
        raise InputError("Every count, or its weight, is 0.")

    is_two_way = _flags(table[two_way], where) if isinstance(two_way, str) else np.full(len(table), two_way)
    is_link = links < len(roads.tail)
    refuse(is_two_way & ~is_link, lambda row: f"{where(row)}: a count of a turn cannot be two_way.")
    rows, reverse = _reverse_links(roads, links, is_two_way, where)
    rows = np.r_[np.repeat(np.arange(len(found)), [len(own) for own in found]), rows]
    places = np.r_[[position[each] for own in found for each in own], reverse]
    entry, during = np.nonzero(
        (period[rows, None] == np.arange(len(periods))) | (period[rows, None] == counted.WHOLE_DAY)
    )
    columns = (user_class[rows[entry]] * len(periods) + during) * len(position) + places[entry]
    shape = len(first), (1 + len(classes)) * len(periods) * len(position)
    sums = csr_array(csr_array((np.ones(len(entry)), (number[rows[entry]], columns)), shape) > 0, dtype=float)
    weight = weight / weight[weight > 0].mean()
    of_rows = links, user_class, period, np.array(names, object)
    counts = Counts(network, periods, sums, value, weight, *(own[first] for own in of_rows))
    is_alone = is_link & (np.diff(counts.by_element.indptr)[number] == 1)
    _warn_of_sums(
        table[is_alone], links[is_alone], roads, asks_two_way=not two_way, asks_sum_by=sum_by is None
    )
    used = {*counted.KEYS, "count", "weight", two_way, sum_by, *["period"] * bool(periods.names)}
    account_for_frame(COUNTS, table, used)
    return counts


def _without_blanks(table: pd.DataFrame, sum_by: str | None) -> pd.DataFrame:
    """The table without the rows that have no count, and are not part of a sum that has one."""
    is_counted = ~(table["count"].isna() | table["count"].isin([""]))
    table = table.assign(count=table["count"].where(is_counted))
    if sum_by in table:
        names = table[sum_by].map(_word)
        is_counted |= (names != "") & names.isin(names[is_counted])
    if not is_counted.all():
        source = table.attrs.get("source", "The table of counts")
        warn(f"{source}: {(~is_counted).sum():,} rows have no count, and are left out.")
    return table[is_counted]


def _word(cell: Any) -> str:
    return "" if pd.isna(cell) else str(canonical(cell)).lower()


def _of_each_count(column: pd.Series, number: Array, where: Where) -> Array:
    """The rows of one count repeat its value, or leave it blank."""
    rows = np.flatnonzero(column.notna().to_numpy() | ~np.isin(number, number[column.notna()]))
    given = amounts(column.iloc[rows], lambda row: where(rows[row]))
    values = np.zeros(number.max() + 1)
    values[number[rows[::-1]]] = given[::-1]
    refuse(
        given != values[number[rows]],
        lambda row: (
            f"{where(rows[row])}: {column.name} is {given[row]:g}, but {values[number[rows[row]]]:g} in an "
            "earlier row of the same sum. Give each row the value for the whole sum."
        ),
    )
    return values


def _flags(column: pd.Series, where: Where) -> Array:
    words = [_word(cell) for cell in column]
    if {"1", "2"} <= set(words):
        raise InputError(
            f"{column.name} holds 1 and 2, which may number the directions or count them. Write true for a "
            "count of both directions, and false for one."
        )
    refuse(
        np.array([not (_BOTH_WAYS.fullmatch(word) or _ONE_WAY.fullmatch(word)) for word in words]),
        lambda row: (
            f"{where(row)}: {column.name} is {words[row]!r}; it must be true, false, both or a direction."
        ),
    )
    return np.array([bool(_BOTH_WAYS.fullmatch(word)) for word in words])


def _reverse_links(roads: Roads, links: Array, is_two_way: Array, where: Where) -> tuple[Array, Array]:
    """The rows that have a link that runs the other way, and those links."""
    rows = np.flatnonzero(is_two_way)
    found = [
        np.flatnonzero((roads.tail == roads.head[a]) & (roads.head == roads.tail[a])) for a in links[rows]
    ]
    sizes = np.array([len(each) for each in found], int)
    refuse(
        sizes > 1,
        lambda row: f"{where(rows[row])}: several links run the other way. List those counted, with sum_by.",
    )
    if (sizes == 0).any():
        alone = listing(roads.links.index[links[rows[sizes == 0]]])
        warn(
            "These counts are of both directions, but no link runs the other way, so each is one link's: "
            f"{alone}."
        )
    return rows[sizes == 1], np.concatenate([rows[:0], *found])


def _warn_of_sums(
    table: pd.DataFrame, links: Array, roads: Roads, *, asks_two_way: bool, asks_sum_by: bool
) -> None:
    """Warn of rows that are taken as one link's count, but look like a sum."""
    rows = table.assign(_link=links)
    for name in table.columns.difference(["count", "weight", *counted.KEYS]):
        simple = re.sub(r"[\W_]", "", str(name).lower())
        words = {_word(cell) for cell in table[name]} - ({"1", "2"} if simple.startswith("dir") else set())
        if asks_two_way and _OF_DIRECTION.fullmatch(simple) and any(map(_BOTH_WAYS.fullmatch, words)):
            warn(
                "Some counts look like both directions together, but each is taken as one link's. If so, "
                f"pass two_way={name!r}."
            )
            return
        if asks_sum_by and _OF_A_STATION.search(simple):
            groups = rows.groupby(name)[["_link", "count"]].nunique().query("_link > 1")
            if len(groups) and (groups["count"] == 1).mean() > 1 / 2:
                warn(
                    f"Rows with the same {name} repeat one count, but each is taken as one link's. If it is "
                    f"their sum, pass sum_by={name!r}."
                )
                return
    ends = np.sort([roads.tail[links], roads.head[links]], axis=0)
    streets = rows.groupby(list(ends))[["_link", "count"]].nunique().query("_link > 1")
    if asks_two_way and len(streets) > 2 and (streets["count"] == 1).all():
        warn("Both directions of each road have the same count. If that is their sum, pass two_way=True.")


def relative_rmse(flow: Array, count: Array) -> float:
    """The root mean square error over the mean count."""
    return float(np.sqrt(np.mean((flow - count) ** 2)) / count.mean()) if count.any() else np.nan


def geh(flow: Array, count: Array, hours: Array) -> Array:
    """`sqrt(2 * (flow - count)**2 / (flow + count))`, of the flows in one hour. Under 5 is a match."""
    return np.abs(flow - count) * np.sqrt(2 / np.maximum(hours * (flow + count), 1e-300))
