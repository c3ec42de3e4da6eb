"""Travellers as solvers see them.

A *group* is the travellers of one class who have one value of time. A *segment* is those of one group in one
pair and period. A loading's pairs are these segments. Without a spread of values, groups are classes
and segments are pairs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array, owners, ranges, starts
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.pairs import Pairs
from pyomo_probit.loading.paths import Origins, make_origins
from pyomo_probit.network.checks import Columns
from pyomo_probit.network.classes import UserClass
from pyomo_probit.network.values_of_time import points
from pyomo_probit.runtime.immutable import Immutable

Parts = TypeVar("Parts", bound="Split")


class Groups:
    """The groups of travellers, with each attribute an array by group.

    `portion` is a group's share of its class, and `place` is its rank among that class's groups.
    """

    def __init__(self, classes: Sequence[UserClass], count: int, shift: float = 0.5) -> None:
        values, portions = zip(*(points(own.value_of_time, count, shift) for own in classes))
        self._start = starts([len(own) for own in values])
        self.user_class = owners(self._start)
        self.place = np.arange(len(self)) - self.spread(self._start)
        self.value_of_time = np.concatenate(values)
        self.portion = np.concatenate(portions)
        self.pce = self.spread(np.array([own.pce for own in classes]))
        self.is_split = len(self) > len(classes)

    def __len__(self) -> int:
        return len(self.user_class)

    def spread(self, by_class: Array) -> Array:
        return by_class[self.user_class]

    def total(self, by_group: Array) -> Array:
        """The sums by class of an array by group."""
        return np.add.reduceat(by_group, self._start[:-1]) if self.is_split else by_group

    def in_time_units(self, money: Array) -> Array:
        """The time that some money is worth to each group, from an array of money by class."""
        return (self.spread(money).T / self.value_of_time).T

    def weight(self) -> Array:
        """Each group's portion, over the largest in its class."""
        return self.portion / self.spread(np.maximum.reduceat(self.portion, self._start[:-1]))


@dataclass(frozen=True, eq=False)
class Split(Immutable):
    """Rows of travellers that are sorted by class, each split into a part for every group of its class.

    Parts are sorted by group, and then as the rows are. Arrays may have further axes after the first.
    """

    groups: Groups
    group: Array  # this and the next two by part
    _row: Array | slice
    _portion: Array | None  # of its row's demand; None if every part is a whole row
    _rows: int

    @classmethod
    def of(cls: type[Parts], user_class: Array, groups: Groups, *others: Any) -> Parts:
        """The parts of rows that have these classes. `others` are a subclass's own fields."""
        if not groups.is_split:
            return cls(groups, user_class, slice(None), None, len(user_class), *others)
        sizes = np.bincount(user_class, minlength=groups.user_class[-1] + 1)
        group = owners(starts(groups.spread(sizes)))
        row = ranges(groups.spread(starts(sizes)), groups.spread(sizes))
        return cls(groups, group, row, groups.portion[group], len(user_class), *others)

    def __len__(self) -> int:
        return len(self.group)

    @property
    def pce(self) -> Array:
        return self.groups.pce[self.group]

    @property
    def value_of_time(self) -> Array:
        return self.groups.value_of_time[self.group]

    def spread(self, by_row: Array) -> Array:
        """Each part gets its row's value. An empty array stays empty."""
        return by_row[self._row] if len(by_row) else by_row

    def shared_out(self, by_row: Array) -> Array:
        """Each part gets its portion of its row's value. It is the transpose of `mean`."""
        return by_row if self._portion is None else (self.spread(by_row).T * self._portion).T

    def mean(self, by_part: Array) -> Array:
        """The mean by row of an array by part, over all who might travel."""
        return by_part if self._portion is None else self._portions @ by_part

    def total(self, by_part: Array) -> Array:
        """The sums by row of an array by part. It is the transpose of `spread`."""
        return by_part if self._portion is None else self._members @ by_part

    @cached_property
    def _members(self) -> csr_array:
        rows = self.spread(np.arange(self._rows))
        return csr_array((np.ones(len(self)), (rows, np.arange(len(self)))), (self._rows, len(self)))

    @cached_property
    def _portions(self) -> csr_array:
        return csr_array(self._members * self._portion)


@dataclass(frozen=True, eq=False)
class Segments(Split):
    """The parts of the pairs, on a network that has this many elements in each period."""

    pairs: Pairs
    _elements: int

    @cached_property
    def origins(self) -> Origins:
        ends = self.spread(self.pairs.origin), self.spread(self.pairs.destination)
        layer = self.group * len(self.pairs.periods) + self.spread(self.pairs.period)
        return make_origins(layer, *ends, self._elements)

    def sample(self, demand: Array, count: int) -> "Segments":
        """A sample of about this many segments, at even steps through the demand.

        Each stands for those it steps over.
        """
        chance = np.minimum(demand * (count / (demand.sum() or 1.0)), 1)
        rows = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0)
        group = self.group[rows]
        return replace(
            self, group=group, _row=self.pair[rows], _portion=self.groups.portion[group] / chance[rows]
        )

    @property
    def pair(self) -> Array:
        return self.spread(np.arange(len(self.pairs)))

    def origin_numbers(self) -> Array:
        """The number that picks the draws of each group at each origin."""
        first = self.origins.pair_start[:-1]
        place = self.groups.place[self.group[first]]
        return self.pairs.origin_numbers(self.pair[first]) + (place.astype(np.uint64) << np.uint64(52))

    def mean_over(self, trips: Array, columns: Array) -> Array:
        """Each pair's mean of some columns by segment.

        It is over these trips, or if the pair makes none, over all who might travel.
        """
        if self._portion is None:
            return columns
        weight = (trips + 1e-100 * self._portion)[:, None] * ~np.isnan(columns)
        with np.errstate(invalid="ignore"):
            return self.total(weight * np.nan_to_num(columns)) / self.total(weight)

    @cached_property
    def columns(self) -> Columns:
        return self.pairs.columns.taken(self._row)

    def demand(self, design: Design) -> Array:
        return self.shared_out(design.demand)
