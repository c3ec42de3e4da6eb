"""Everything that has a cost and a flow, in one order, and the keys by which users name it."""

import math
from collections.abc import Hashable, Mapping
from numbers import Real

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import ByKey, listing
from pyomo_probit.network.roads import Roads


class Elements:
    """`links` is the slice of them that are links."""

    def __init__(self, roads: Roads) -> None:
        self.roads = roads
        self.links = slice(0, len(roads.links))
        self.keys = roads.link_ids
        self.times = roads.times

    def __len__(self) -> int:
        return len(self.keys)

    def column(self, name: str) -> Array:
        return self.roads.column(name)

    def name(self, position: int) -> str:
        return f"link {self.keys.given[position]}"

    def find(self, key: Hashable, use: str) -> list[int]:
        return [self.roads.find_link(key, use)]

    def amounts(self, given: ByKey, use: str, least: float = -math.inf) -> Array:
        """By element; 0 where none is given, or a column is blank."""
        amounts = np.zeros(len(self))
        if given is None:
            return amounts
        if isinstance(given, str):
            table = self.roads.links
            if given not in table:
                raise InputError(f"{use} is {given!r}, but the links have only {listing(table, 20)}.")
            column = table[given].mask(table[given].isin([""])).dropna()
            given = pd.to_numeric(column, errors="coerce").astype(object).fillna(column)
        if not isinstance(given, Mapping | pd.Series):
            raise InputError(f"{use} is {given!r}; give a dict or a Series by link id, or a column's name.")
        is_given = np.zeros(len(self), dtype=bool)
        for key, amount in given.items():
            at = self.find(key, use)
            if not isinstance(amount, Real) or not math.isfinite(amount) or amount < least:
                allowed = "a finite number" + ", and not negative" * (least == 0)
                raise InputError(f"{use} of {self.name(at[0])} is {amount!r}; it must be {allowed}.")
            if is_given[at].any():
                raise InputError(f"{use} lists {key} twice.")
            amounts[at] = amount
            is_given[at] = True
        return amounts
