"""Everything that has a cost and a flow, in one order, and the keys by which users name it."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping
from itertools import chain
from numbers import Real

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array, starts
from pyomo_probit.errors import InputError
from pyomo_probit.network.charges import Charge
from pyomo_probit.network.checks import ByKey, listing
from pyomo_probit.network.delays import LinkTimes
from pyomo_probit.network.ids import Labels, as_index, canonical, paired
from pyomo_probit.network.network import Network, interactions_of, roads_of, turns_of


class Elements:
    """The links, then the listed turns, then the keys of each charge. Each of the three has its slice."""

    def __init__(self, network: Network, charges: Mapping[Hashable, Charge]) -> None:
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
        self.times = LinkTimes(
            roads.times.groups + turns.times.moved(start[1] + np.arange(len(turns))).groups
        )

    def interactions(self) -> csr_array | None:
        """The matrix of what each element feels of each other's flow. None if that is nothing."""
        weights = self._weights.copy()
        weights.resize((len(self), len(self)))
        return weights if weights.nnz else None

    def __len__(self) -> int:
        return len(self.keys)

    def draw_numbers(self) -> Array:
        links, turns = self.roads.draw_numbers(), self.listed_turns
        charges = Labels(self.keys.given[self.charges]).draw_numbers()
        return np.concatenate([links, paired(links[turns.before], links[turns.after]), charges])

    def column(self, name: str) -> Array:
        """Each element's value in this column. A charge has only a toll, and so is 0 in any other."""
        charges = (
            each.table[name] if name == "toll" else np.zeros(len(each.keys))
            for each in self.placed_charges.values()
        )
        return np.concatenate([self.roads.column(name), self.listed_turns.column(name), *charges])

    def is_banned(self) -> Array:
        """A mask of the elements that are turns and are banned today."""
        banned = np.zeros(len(self), dtype=bool)
        banned[self.turns] = self.listed_turns.is_banned
        return banned

    def name(self, position: int) -> str:
        kind = "link" if position < self.links.stop else "turn" if position < self.turns.stop else "charge"
        return f"{kind} {self.keys.given[position]}"

    def knows(self, key: Hashable) -> bool:
        return self.keys.find(key) >= 0 or self._names.find(key) >= 0

    def find(self, key: Hashable, use: str, *, has_time: bool = False) -> list[int]:
        """The positions of the elements that a user's key names.

        A charge's name stands for all its keys. With `has_time`, only a link or a turn will do.
        """
        if (position := self.keys.find(key)) >= 0:
            found = [position]
        elif (number := self._names.find(key)) >= 0:
            found = list(range(*self.charge_start[number : number + 2]))
        else:
            raise self._unknown(key, use)
        if has_time and not 0 <= position < self.turns.stop:
            raise InputError(f"{use} names the charge {key}, but it is only for links and listed turns.")
        return found

    def _unknown(self, key: Hashable, use: str) -> InputError:
        if isinstance(key, tuple) and len(key) == 2 and min(map(self.roads.link_ids.find, key)) >= 0:
            return InputError(f"{use} names the turn {key}, which is not listed in the network's turns.")
        if isinstance(key, tuple) and len(key) == 3 and self._names.find(key[0]) >= 0:
            return InputError(f"{use} names {key}, but no trip can enter and leave that tollway there.")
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
            tables = self.roads.links, self.listed_turns.table
            if not (cells := [cell for table in tables if given in table for cell in table[given].items()]):
                raise InputError(f"{use} is {given!r}, but the links have only {listing(tables[0], 20)}.")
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
                raise InputError(
                    f"{use} of {self.name(at[0]) if at else key} is {amount!r}; it must be {allowed}."
                )
            if is_given[at].any():
                raise InputError(f"{use} lists {key} twice.")
            amounts[at] = amount
            is_given[at] = True
        return amounts
