"""Everything that has a cost and a flow, in one order, and the keys by which users name it."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping
from itertools import chain
from numbers import Real

import numpy as np
import pandas as pd
from scipy.sparse import block_diag, csr_array

from pyomo_probit.arrays import Array, starts
from pyomo_probit.errors import InputError
from pyomo_probit.network.charges import Charge
from pyomo_probit.network.checks import ByKey, Columns, listing
from pyomo_probit.network.delays import LinkFunction, LinkTimes
from pyomo_probit.network.ids import Labels, as_index, canonical, paired
from pyomo_probit.network.links import link_times
from pyomo_probit.network.network import Network, interactions_of, roads_of, turns_of
from pyomo_probit.network.periods import Periods, links_in


class Elements:
    """Each period's links, then its listed turns, then the keys of each of its charges.

    An array *by element* has all of these for the first period, and then all of them for the next.

    Attributes:
        keys, size: The user's keys for one period's elements, and how many those are.
        links, turns, charges: The slice of each kind among one period's elements.
        link_tables: The table of the links in each period.
        hours: By element: those of its period.
    """

    def __init__(
        self,
        network: Network,
        charges: Mapping[Hashable, Charge],
        periods: Periods | None = None,
        delay_factor: float = 1.0,
    ) -> None:
        self.periods = periods = periods or Periods()
        self.roads = roads = roads_of(network)
        self.listed_turns = turns = turns_of(network)
        self.placed_charges = charges
        self._weights = interactions_of(network).weights
        keys = [roads.link_ids.given, turns.table.index.tolist(), *(each.keys for each in charges.values())]
        start = starts([len(each) for each in keys]).tolist()
        self.links, self.turns, self.charges = map(slice, start, [*start[1:3], start[-1]])
        self.charge_start = start[2:]
        self.keys = Labels(chain(*keys))
        self._names = Labels(charges)
        names = [name for name, each in charges.items() if each.keys != [name]]
        repeats = Counter(map(canonical, chain(*keys, names))) if start[-1] > start[1] else Counter()
        if taken := [key for key, count in repeats.items() if count > 1]:
            raise InputError(f"The key {taken[0]!r} of a turn or a charge is also a link id or another key.")
        self.size = len(self.keys)
        periods.refuse_shared_names(roads.link_ids.given, "link")
        periods.refuse_shared_names(charges, "charge")
        self.hours = periods.hours.repeat(self.size)
        self.link_tables = [links_in(roads, name) for name in periods.labels.given]
        self.times = LinkTimes(
            [group for number in range(len(periods)) for group in self._delays(number)], delay_factor
        )

    def _delays(self, period: int) -> list[tuple[Array, LinkFunction, Columns]]:
        """The groups of `times` in one period."""
        roads, table, own = self.roads, self.link_tables[period], np.arange(self.size) + period * self.size
        times = roads.times
        if table is not roads.links:
            times = link_times(
                table,
                roads.link_function,
                lambda row: f"Link {table.index[row]}{self.periods.during(period)}",
            )
        return times.moved(own[self.links]).groups + self.listed_turns.times.moved(own[self.turns]).groups

    def interactions(self) -> csr_array | None:
        """The matrix of what each element feels of each other's flow. None if that is nothing."""
        weights = self._weights.copy()
        weights.resize((self.size, self.size))
        return csr_array(block_diag([weights] * len(self.periods))) if weights.nnz else None

    def __len__(self) -> int:
        return self.size * len(self.periods)

    def are(self, kind: slice) -> Array:
        """A mask of the elements of one kind, such as `links`, in every period."""
        mask = np.zeros(self.size, bool)
        mask[kind] = True
        return self.all_day(mask)

    def all_day(self, values: Array) -> Array:
        """The values of one period, which are along the last axis, repeated for every period."""
        return np.tile(values, len(self.periods))

    def draw_numbers(self) -> Array:
        links, turns = self.roads.draw_numbers(), self.listed_turns
        charges = Labels(self.keys.given[self.charges]).draw_numbers()
        return self.all_day(np.concatenate([links, paired(links[turns.before], links[turns.after]), charges]))

    def column(self, name: str) -> Array:
        """Each element's value in this column. A charge has only a toll, and so is 0 in any other."""
        charges = [
            each.table[name] if name == "toll" else np.zeros(len(each.keys))
            for each in self.placed_charges.values()
        ]
        links = (own[name] if name in own else np.zeros(len(own)) for own in self.link_tables)
        turns = self.listed_turns.column(name)
        return np.concatenate([part for own in links for part in (own, turns, *charges)], dtype=float)

    def is_banned(self) -> Array:
        """A mask of the elements that are turns and are banned today."""
        banned = np.zeros(len(self), dtype=bool)
        banned[self.are(self.turns)] = self.all_day(self.listed_turns.is_banned)
        return banned

    def key(self, position: int) -> Hashable:
        """The user's key for this element in its period alone."""
        period, at = divmod(position, self.size)
        return self.periods.keyed(period, self.keys.given[at])

    def name(self, position: int, *, with_period: bool = True) -> str:
        period, at = divmod(position, self.size)
        kind = "link" if at < self.links.stop else "turn" if at < self.turns.stop else "charge"
        return f"{kind} {self.keys.given[at]}{self.periods.during(period) * with_period}"

    def knows(self, key: Hashable) -> bool:
        key = self.periods.scope(key).key
        return self.keys.find(key) >= 0 or self._names.find(key) >= 0

    def named(self, key: Hashable, use: str, *, has_time: bool = False) -> list[tuple[Hashable, int]]:
        """The elements that a user's key names: each one's own key, and its position.

        A charge's name stands for all its keys. A key that starts with no period stands for all of them, and
        so has several positions. With `has_time`, only a link or a turn will do.
        """
        scope = self.periods.scope(key)
        if (position := self.keys.find(scope.key)) >= 0:
            found = [position]
        elif (number := self._names.find(scope.key)) >= 0:
            found = list(range(*self.charge_start[number : number + 2]))
        else:
            raise self._unknown(scope.key, use)
        if has_time and not 0 <= position < self.turns.stop:
            raise InputError(
                f"{use} names the charge {scope.key}, but it is only for links and listed turns."
            )
        return [
            (scope.named(self.keys.given[at]), period * self.size + at)
            for at in found
            for period in scope.numbers
        ]

    def find(self, key: Hashable, use: str, *, has_time: bool = False) -> list[int]:
        """The positions of those elements."""
        return [position for _, position in self.named(key, use, has_time=has_time)]

    def _unknown(self, key: Hashable, use: str) -> InputError:
        if isinstance(key, tuple) and len(key) == 2 and min(map(self.roads.link_ids.find, key)) >= 0:
            return InputError(f"{use} names the turn {key}, which is not listed in the network's turns.")
        if isinstance(key, tuple) and len(key) == 3 and self._names.find(key[0]) >= 0:
            return InputError(f"{use} names {key}, but no trip can enter and leave that tollway there.")
        if isinstance(key, tuple) and self.knows(key[1] if len(key) == 2 else key[1:]):
            return InputError(f"{use} names {key}, which may start with a period, but {self.periods.known}.")
        charges = f"; charges: {listing(self._names.given)}" if len(self._names) else ""
        links = listing(self.roads.link_ids.given, 5)
        return InputError(f"{use} names link {key}, which is not in the network (links: {links}{charges}).")

    def amounts(self, given: ByKey, use: str, *, is_flow: bool = False) -> Array:
        """An amount for each element, from a dict, a Series or a column's name.

        It is 0 where none is given.
        """
        amounts = np.zeros(len(self))
        if given is None:
            return amounts
        if isinstance(given, str):
            cells = [
                (self.periods.keyed(period, key), cell)
                for period, links in enumerate(self.link_tables)
                for table in (links, self.listed_turns.table)
                for key, cell in table.get(given, {}).items()
            ]
            if not cells:
                raise InputError(
                    f"{use} is {given!r}, but the links have only {listing(self.roads.links, 20)}."
                )
            column = pd.Series([cell for _, cell in cells], as_index(key for key, _ in cells))
            column = column[~column.isin([""])].dropna()
            given = pd.to_numeric(column, errors="coerce").astype(object).fillna(column)
        if not isinstance(given, Mapping | pd.Series):
            raise InputError(f"{use} is {given!r}; give a dict or a Series by link id, or a column's name.")
        is_given = np.zeros(len(self), dtype=bool)
        for key, amount in given.items():
            at = self.find(key, use, has_time=is_flow)
            if not isinstance(amount, Real) or not math.isfinite(amount) or (is_flow and amount < 0):
                allowed = "a finite number" + ", and not negative" * is_flow
                name = self.name(at[0], with_period=len(at) == 1) if at else key
                raise InputError(f"{use} of {name} is {amount!r}; it must be {allowed}.")
            if is_given[at].any():
                raise InputError(f"{use} lists {key} twice.")
            amounts[at] = amount
            is_given[at] = True
        return amounts
