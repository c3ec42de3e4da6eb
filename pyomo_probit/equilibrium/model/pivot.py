"""The problem that choices pivot from, and which of its costs stand for today's on each segment."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array, starts
from pyomo_probit.equilibrium.model.pairs import Pairs
from pyomo_probit.equilibrium.model.segments import Segments
from pyomo_probit.network.checks import listing, refuse
from pyomo_probit.network.ids import as_index
from pyomo_probit.runtime.immutable import Immutable

if TYPE_CHECKING:
    from pyomo_probit.equilibrium.model.model import Model

Found = TypeVar("Found")


@dataclass(frozen=True, eq=False)
class Pivot(Immutable):
    """Today's problem. Each solver finds today's costs in its own way, so that their errors cancel."""

    model: Model
    equilibrium: Any = None  # its `Solution`, if the user had already asked for it

    def kept(self, key: Hashable, find: Callable[[], Found]) -> Found:
        """What a solver finds of today serves every problem that pivots from it."""
        if key not in self._kept:
            self._kept[key] = find()
        return self._kept[key]

    @cached_property
    def _kept(self) -> dict[Hashable, Any]:
        return {}

    def holding(self, pairs: Pairs) -> Pivot:
        """With a row of no trips for any of these pairs that is empty today, so that it has a cost."""
        is_new = (self._rows(pairs) < 0) & (pairs.columns["demand"] > 0)
        if not is_new.any():
            return self
        model = self.model
        added = pairs.table.loc[is_new, ["origin", "destination"]].assign(demand=0.0)
        if "user_class" in model.demand:
            added["user_class"] = as_index(model.classes)[self._classes(pairs)[is_new]]
        listed = pd.MultiIndex.from_frame(model.demand[added.columns.drop("demand")])
        added = added[~pd.MultiIndex.from_frame(added.drop(columns="demand")).isin(listed)]
        demand = pd.concat([model.demand, added], ignore_index=True)
        wider = Pivot(type(model)(replace(model.description, demand=demand), model.points))
        refuse(
            is_new & (wider._rows(pairs) < 0),
            lambda row: (
                f"{pairs.where(row)}: the problem that the choices pivot from has no route for these trips, "
                "so they have no cost today. Call with_choices on a network that has one."
            ),
        )
        return wider

    def matching(self, pairs: Pairs, segments: Segments) -> Matching:
        """A pair that today lacks has no trips, so any cost will do for it."""
        model, groups = self.model, segments.groups
        if segments is model.segments:
            return Matching(segments, None)
        own = model.segments.groups
        pair = segments.spread(np.maximum(self._rows(pairs), 0))
        user_class = model.pairs.user_class[pair]
        sizes = np.bincount(model.pairs.user_class, minlength=len(model.classes))
        points = np.bincount(own.user_class)
        is_alike = points[user_class] == groups.spread(np.bincount(groups.user_class))[segments.group]
        first = starts(sizes * points)[user_class] + groups.place[segments.group] * sizes[user_class]
        segment = np.where(is_alike, first + pair - starts(sizes)[user_class], len(model.segments) + pair)
        return Matching(model.segments, segment)

    def _rows(self, pairs: Pairs) -> Array:
        return self.model.pairs.find_all(pairs.table, self._classes(pairs))

    def _classes(self, pairs: Pairs) -> Array:
        """By pair: the class of the same name today, or today's only one."""
        known = self.model.pairs.classes
        numbers = np.array([known.find(name) if len(known) > 1 else 0 for name in pairs.classes.given])
        refuse(
            numbers[pairs.user_class] < 0,
            lambda row: (
                f"{pairs.where(row)}: the problem that the choices pivot from has only the classes "
                f"{listing(known.given)}, so this one has no cost today."
            ),
        )
        return numbers[pairs.user_class]


class Matching(NamedTuple):
    """Each segment takes the cost of the same value of time today; or if there is none, its pair's mean."""

    today: Segments
    entries: Array | None  # among today's segments, followed by today's pairs; None if they are the same

    def costs(self, of_today: Array) -> Array:
        if self.entries is None:
            return of_today
        return np.concatenate([of_today, self.today.mean(of_today)])[self.entries]
