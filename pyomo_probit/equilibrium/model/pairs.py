"""The demand, matched to the network: which pairs are loaded, in what order, and by what key."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.classes import Classes
from pyomo_probit.equilibrium.model.elements import Elements
from pyomo_probit.errors import InputError, warn
from pyomo_probit.loading.paths import Graph, least_costs, make_graph, make_origins
from pyomo_probit.network.charges import Site
from pyomo_probit.network.checks import Columns, Where, listing, refuse
from pyomo_probit.network.demand import key_columns, locator, pair_name
from pyomo_probit.network.ids import Labels, as_index, paired
from pyomo_probit.network.network import Network, roads_of, turns_of
from pyomo_probit.network.roads import Roads
from pyomo_probit.network.source import recall
from pyomo_probit.runtime.immutable import Immutable


class SetAside(NamedTuple):
    """The rows of the demand that have trips and are not loaded."""

    user_class: Array
    period: Array
    origin: Array
    destination: Array
    trips: Array


class Pairs(Immutable):
    """Rows of the demand that have a route, sorted by class, period and origin.

    Trips within a zone are set aside, and so are rows without demand that could not be loaded.

    Attributes:
        is_closed: By element: whether it is a turn that is banned today.
        user_class, period, origin, destination: The number of each, by pair.
        key_columns: The columns of `table` that tell its rows apart.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        elements: Elements,
        graph: Graph,
        travellers: Classes,
        *,
        needs_routes: bool,
    ) -> None:
        """The pairs of a demand table. Unless it `needs_routes`, trips with none are set aside too."""
        roads, classes, banned = elements.roads, travellers.labels, travellers.banned
        self._nodes = roads.node_ids
        self.classes, self.periods = classes, elements.periods
        trips = table["demand"].to_numpy()
        origin, destination = (self._nodes.find_all(table[end]) for end in ("origin", "destination"))
        user_class = class_numbers(table, classes, "the demand", locator(table))
        period = self._period_numbers(table)
        if self.periods.names and "period" not in table:
            table = table.assign(period=self.periods.names[0])
        self.key_columns = key_columns(table, bool(self.periods.names))
        layer = self.periods.layer(user_class, period)

        def trouble(row: int) -> str:
            place = recall(table, row)
            return f"{place}{': ' if place else ''}{trips[row]:g} trips {pair_name(table, row)}"

        for end, found in (("origin", origin), ("destination", destination)):
            refuse(
                (found < 0) & (trips > 0),
                lambda row, end=end: f"{trouble(row)}, but the network has no node {table[end].iloc[row]}.",  # type: ignore[misc]
            )
        self.intrazonal_trips = float(trips[origin == destination].sum())
        rows = np.lexsort((destination, origin, layer))
        rows = rows[((origin >= 0) & (destination >= 0) & (origin != destination))[rows]]
        if not trips[rows].any():
            raise InputError("The demand has no trips between different nodes.")

        origins = make_origins(layer[rows], origin[rows], destination[rows], elements.size)

        def without(closed: Array) -> Array:
            has_no_route = np.zeros(len(table), dtype=bool)
            cost = np.where(closed, np.inf, 0.0).ravel()  # Equal costs leave the search nothing to sort.
            has_no_route[rows] = np.isinf(least_costs(graph, origins, cost))
            return has_no_route

        self.is_closed = elements.is_banned()
        cut_off = without(banned | self.is_closed)
        if elements.listed_turns.are_inferred and (stranded := cut_off & (trips > 0)).any():
            anyway = without(banned)
            stranded &= ~anyway
            if stranded.any():
                cut_off, self.is_closed[:] = anyway, False
            names = (pair_name(table, row) for row in np.flatnonzero(stranded)[:4].tolist())
            if stranded.any() and not (needs_routes and trips[anyway].any()):
                warn(
                    f"The turn bans from movement.csv would cut off {stranded.sum():,} of the pairs, such as "
                    f"{listing(names)}. So no turn is banned. Mend the file, or read it with turns=False."
                )
        refuse(
            cut_off & (trips > 0) & needs_routes,
            lambda row: (
                f"{trouble(row)}, but no route joins them."
                + self._obstacle(
                    roads,
                    origin[row],
                    destination[row],
                    banned.reshape(-1, elements.size)[layer[row], elements.links],
                )
            ),
        )
        if self.intrazonal_trips:
            warn(f"{self.intrazonal_trips:,.10g} trips start and end in the same zone. They are not loaded.")

        aside = (trips > 0) & (cut_off | (origin == destination))
        self.set_aside = SetAside(*(own[aside] for own in (user_class, period, origin, destination, trips)))
        rows = rows[~cut_off[rows]]
        if not trips[rows].any():
            raise InputError("No trips have a route. Check the links' directions.")
        self.table = table.iloc[rows]
        self.as_given = np.argsort(rows)
        self.user_class = user_class[rows]
        self.period = period[rows]
        self.origin = origin[rows]
        self.destination = destination[rows]
        self.origins = make_origins(layer[rows], self.origin, self.destination, elements.size)

    def _period_numbers(self, table: pd.DataFrame) -> Array:
        numbers = self.periods.of_rows(table, "the demand", locator(table))
        if len(table) and len(
            lacking := np.flatnonzero(np.bincount(numbers, minlength=len(self.periods)) == 0)
        ):
            raise InputError(
                f"periods has {listing(self.periods.index[lacking])}, but the demand has no row in it."
            )
        return numbers

    def _obstacle(self, roads: Roads, origin: int, destination: int, banned: Array) -> str:
        if origin not in roads.tail:
            return f" Node {self._nodes.given[origin]} has no outgoing link."
        if destination not in roads.head:
            return f" Node {self._nodes.given[destination]} has no incoming link."
        pair = make_origins(np.zeros(1), np.array([origin]), np.array([destination]), len(banned))
        for through, reason in (
            (roads.through, " Every route makes a banned turn."),
            (
                roads.through | True,
                " Every route crosses a centroid. To allow that, pass no_through=[] for the network.",
            ),
        ):
            graph = make_graph(roads.tail, roads.head, through)
            if np.isfinite(least_costs(graph, pair, np.where(banned, np.inf, 1.0))[0]):
                return reason
        hints = ["the links' directions"] + ["the class's banned links"] * bool(banned.any())
        return f" Check {listing(hints)}."

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.table, "demand")

    @cached_property
    def index(self) -> pd.MultiIndex:
        """The pairs' labels, in loading order."""
        return pd.MultiIndex.from_arrays([as_index(self.table[name], name) for name in self.key_columns])

    def origin_numbers(self, rows: Array) -> Array:
        """The number that picks the draws of each of these rows, from its class, period and origin."""
        numbers = self._nodes.draw_numbers()[self.origin[rows]]
        if self.classes.given != [None]:
            numbers += self.classes.draw_numbers()[self.user_class[rows]] << np.uint64(32)
        if len(self.periods) > 1:
            numbers = paired(numbers, self.periods.labels.draw_numbers()[self.period[rows]])
        return numbers

    def where(self, row: int) -> str:
        return locator(self.table)(row)

    def labelled(self, columns: dict[Any, Array]) -> pd.DataFrame:
        """A table by pair, in the order of the user's demand."""
        return pd.DataFrame(columns, index=self.index).iloc[self.as_given]

    def find(self, key: Hashable, use: str) -> list[int]:
        """The rows of `(origin, destination)`, or of `(origin, destination, class)`.

        They are those of every class and every period, unless the key names one. A period comes first.
        """
        last = key[-1] if isinstance(key, tuple) and key else None
        has_class = "user_class" in self.key_columns and self._nodes.find(last) < 0 <= self.classes.find(last)
        periods, own, _ = self.periods.scope(key, parts=2 + has_class)
        if not isinstance(own, tuple) or len(own) not in (2, 2 + ("user_class" in self.key_columns)):
            raise InputError(f"{use} has the key {key!r}, which is not a pair (origin, destination).")
        origin, destination = (self._nodes.find(node) for node in own[:2])
        classes = [self.classes.find(own[2])] if len(own) == 3 else range(len(self.classes))
        rows = self._rows(np.array(classes)[:, None], np.array(periods), origin, destination)
        if not len(rows := rows[rows >= 0]):
            raise InputError(
                f"{use} names the pair {key}, which is not among the loaded pairs. A pair must be in the "
                "demand, if only with 0 trips, and have a route between two different nodes."
            )
        return rows.tolist()

    def key(self, row: int) -> Hashable:
        """The user's key for this row alone."""
        labels = self.index[row]
        return self.periods.keyed(self.period[row], labels[:-1]) if self.periods.names else labels

    def find_all(self, table: pd.DataFrame, user_class: Array, period: Array) -> Array:
        """The row here of each row of another table of pairs, or -1. The arrays number its labels."""
        return self._rows(
            user_class, period, *(self._nodes.find_all(table[end]) for end in ("origin", "destination"))
        )

    def _rows(self, user_class: Array, period: Array, origin: Array | int, destination: Array | int) -> Array:
        wanted = self._code(user_class, period, origin, destination)
        rows = np.searchsorted(self._codes, wanted).clip(max=len(self) - 1)
        return np.where((self._codes[rows] == wanted) & (np.minimum(origin, destination) >= 0), rows, -1)

    def _code(self, user_class: Array, period: Array, origin: Array | int, destination: Array | int) -> Array:
        layer = self.periods.layer(user_class, period)
        return (layer * len(self._nodes) + origin) * len(self._nodes) + destination

    @cached_property
    def _codes(self) -> Array:
        return self._code(self.user_class, self.period, self.origin, self.destination)


def class_numbers(table: pd.DataFrame, classes: Labels, name: str, where: Where) -> Array:
    if "user_class" not in table:
        if len(classes) > 1 and len(table):
            raise InputError(
                f"There are classes {listing(classes.given)}, but {name} has no user_class column."
            )
        return np.zeros(len(table), dtype=np.int64)
    numbers = classes.find_all(table["user_class"])
    known = (
        "the demand has no classes"
        if classes.given == [None]
        else f"classes has only {listing(classes.given)}"
    )
    refuse(numbers < 0, lambda row: f"{where(row)}: {known}.")
    return numbers


def site_of(network: Network, demand: pd.DataFrame, memory_limit: float) -> Site:
    """The roads with the zones of this demand marked, on which charges and the search graph are built."""
    roads, turns = roads_of(network), turns_of(network)
    nodes = np.arange(len(roads.through))
    origins, destinations = (
        np.isin(nodes, roads.node_ids.find_all(demand[end].drop_duplicates()))
        for end in ("origin", "destination")
    )
    return Site(roads, origins, destinations, bool(len(turns)) or not turns.u_turns, memory_limit)
