"""What two equilibria have in common: their labels, and their travellers."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.network.ids import Labels, as_index
from pyomo_probit.network.values_of_time import mean, median


def joined(before: pd.Index, after: pd.Index) -> tuple[pd.Index, list[Array]]:
    """The labels of both, and each one's row before and after; -1 where it has none."""
    if before.equals(after):
        return after, [np.arange(len(after))] * 2

    sides = [Labels(each) for each in (before, after)]
    labels = [*after, *(label for label in before if sides[1].find(label) < 0)]
    is_nested = isinstance(after, pd.MultiIndex) and before.nlevels == after.nlevels
    index = (
        pd.MultiIndex.from_tuples(labels, names=after.names) if is_nested else as_index(labels, after.name)
    )
    return index, [np.array([side.find(label) for label in labels]) for side in sides]


def unlike_classes(before: Solution, after: Solution) -> set[Hashable]:
    """A surplus holds a constant, the worth of the trips themselves. It cancels only for the same people."""
    cost = before.model.trip_cost
    sides = [_travellers(each, cost) for each in (before, after)]
    _, rows = joined(*(each.model.pairs.index for each in (before, after)))
    first, second = (np.insert(own, len(own), 0, axis=0)[at] for own, at in zip(sides, rows))
    differs = ~np.isclose(first, second, rtol=1e-9, atol=0, equal_nan=True).all(axis=1)
    return {
        side.model.pairs.classes.given[number]
        for side, at in zip((before, after), rows)
        for number in np.unique(side.model.pairs.user_class[at[differs & (at >= 0)]])
    }


def _travellers(solution: Solution, cost: float) -> Array:
    """By pair: its demand times each thing that its surplus rests on, apart from its costs."""
    model, segments = solution.model, solution.model.segments
    values = np.array(
        [(median(own.value_of_time), mean(own.value_of_time)) for own in model.classes.values()]
    )
    surplus = segments.mean(segments.surplus(np.full(len(segments), cost)))
    may_stay_home = np.full(len(surplus), 1.0 + model.layout.has_no_travel)
    traits = np.column_stack([values[model.pairs.user_class], surplus, may_stay_home])
    return solution.design.demand[:, None] * traits
