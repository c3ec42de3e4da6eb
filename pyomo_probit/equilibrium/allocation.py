"""Adding draws where they cut the error of a scheme's figure most.

An *allocation* gives each origin the value of `draws` at which it would get what it now has. If one draw from
an origin has the deviation `stake` in the figure, the figure's variance is in proportion to

    sum(stake**2 / (allocation * trips))

which is least when draws go by the stakes. That is Neyman's allocation of a stratified sample.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.build import rebuilt
from pyomo_probit.equilibrium.model.draws import DrawsByOrigin
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.equilibrium.solvers.solve import solve_equilibrium
from pyomo_probit.equilibrium.solvers.state import State

_BY_TRIPS = 1 / 4
"""Of the added draws. Stakes are only estimates, and this keeps a wrong one from costing more than four times
the draws."""


@dataclass(frozen=True, eq=False)
class Allocation:
    """The draws and the trips of each origin."""

    draws: Array
    trips: Array

    @classmethod
    def of(cls, state: State) -> "Allocation":
        model = state.model
        trips = _by_origin(model, model.problem.demand)
        if isinstance(given := model.description.draws, DrawsByOrigin):
            return cls(given.of(_origin_ids(model)), trips)
        shares = len(model.segments) / len(model.pairs)  # Values of time share a pair's draws out.
        draws = given or math.ceil(shares * state.loading.draws)
        return cls(np.full(len(trips), float(draws)), trips)

    @property
    def mean(self) -> int:
        """The mean draws over all trips, which is how `ProbitSUE` counts draws."""
        return round(np.average(self.draws, weights=self.trips))

    def joined(self, other: "Allocation") -> "Allocation":
        """An allocation that gives each origin the larger of its two numbers of draws."""
        return replace(self, draws=np.maximum(self.draws, other.draws))

    def covers(self, other: "Allocation") -> bool:
        return bool((self.draws >= other.draws).all())

    def grown(self, stakes: Array, cut: float, most: float) -> "Allocation":
        """The allocation whose added draws divide the variance by `cut`, with a mean of at most `most`."""
        trips = np.maximum(self.trips, 1e-100)
        stakes = stakes if stakes.any() else trips
        share = _BY_TRIPS + (1 - _BY_TRIPS) * (stakes / stakes.sum()) / (trips / trips.sum())

        def variance(added: float) -> float:
            return stakes**2 @ (1 / ((self.draws + added * share) * trips))

        def left_to_cut(added: float) -> float:
            return math.log(cut * variance(added) / variance(0))

        room = most - self.mean
        added = room if left_to_cut(room) >= 0 else brentq(left_to_cut, 0, room)
        return replace(self, draws=self.draws + math.ceil(added) * share)

    def applied_to(self, model: Model) -> Model:
        return rebuilt(model, draws=DrawsByOrigin(zip(_origin_ids(model), self.draws.tolist())))


def stakes(base: State, scheme: State, on_flows: Array) -> Array:
    """Each origin's stake in a figure that gains `on_flows` from a vehicle of each group on each element.

    Under common draws, only those who switch route add noise to a change. So a trip matters if its routes
    differ both in how the scheme changed their cost and in what they add to the figure. Its stake is the
    geometric mean of those two spreads, before and after.
    """
    changes = np.abs(scheme.costs - base.costs)[scheme.model.layout.mean]
    values = np.column_stack([changes, on_flows])
    by_segment = (
        each.loaded.weights * np.sqrt(each.loaded.spread_along_routes(values).prod(axis=1))
        for each in (base, scheme)
    )
    return _by_origin(scheme.model, sum(by_segment, np.zeros(1)))


def on_common_draws(before: Solution, after: Solution) -> tuple[Solution, Solution]:
    """The two solutions under the same draws, so that their noise cancels.

    If `precision` added draws to one side, the other is solved again with them.
    """
    first, second = (each.model.description for each in (before, after))
    tables = [own.draws for own in (second, first) if isinstance(own.draws, DrawsByOrigin)]

    def matched(side: Solution) -> Solution:
        if not side.keeps_draws or side.model.description.draws == tables[0]:
            return side
        return solve_equilibrium(rebuilt(side.model, draws=tables[0]), side.design)

    return (matched(before), matched(after)) if tables and first.seed == second.seed else (before, after)


def _by_origin(model: Model, by_segment: Array) -> Array:
    number = np.unique(model.pairs.origin, return_inverse=True)[1]
    return np.bincount(number, model.segments.total(by_segment))


def _origin_ids(model: Model) -> pd.Index:
    return model.roads.nodes.index[np.unique(model.pairs.origin)]
