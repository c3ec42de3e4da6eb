"""The one interface between demand and the solvers, and its two plainest instances.

Demand is a convex function, the *surplus*, of what the alternatives cost. The trips are minus its gradient,
so their Jacobian is symmetric. Solvers need only products with that, and with the next derivative.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Generic, Protocol

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.alternatives import Alternatives
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.pivot import Pivot, Problem, Reference, ReferenceCosts, Source
from pyomo_probit.network.checks import Columns
from pyomo_probit.network.elastic import DemandFunction
from pyomo_probit.runtime.immutable import Immutable

_LEAST_MOVE = 1e-6  # of a mean trip's cost. A chord over less is mostly rounding.


class Travel(Protocol):
    """The demand at given costs. Arrays are by alternative, and `changes` hold one direction a column."""

    @property
    def trips(self) -> Array:
        """The trips that are assigned, whether to a route or, with a no-travel option, to staying home."""

    @property
    def surplus(self) -> Array:
        """The consumer surplus in time units.

        Where alternatives compete, only its sum over them has a meaning.
        """

    def slope(self, changes: Array) -> Array:
        """The change in the trips, for these changes in the costs."""

    def curvature(self, along: Array, changes: Array) -> Array:
        """The mixed second derivative of the trips, in `along` and each of `changes`."""

    def steepness(self, earlier: Travel) -> Array:
        """A bound on the trips that each alternative lost for a unit of its own cost, since `earlier`."""


@dataclass(frozen=True, eq=False)
class DemandModel(Immutable, Generic[Problem]):
    """How many travel by each alternative at given costs. In this base class, everyone is assigned.

    `closed_cost` is the cost of a pair that has no route.
    """

    alternatives: Alternatives
    closed_cost: float

    is_elastic: ClassVar[bool] = False  # whether the trips assigned depend on the costs

    @property
    def pivot(self) -> Pivot[Problem] | None:
        """The problem whose costs this demand measures its own from, if there is one."""
        return None

    @property
    def if_stranded(self) -> str:
        """What an error says after naming trips that have no route."""
        return "Build one, or give the demand a no_travel_cost."

    def at(self, design: Design, cost: Array, reference: Array | float = 0.0) -> Travel:
        """The demand at the segments' expected costs. One that pivots measures them from `reference`."""
        return _FixedTravel(self.alternatives.segments.demand(design), cost)

    def per_trip(self, design: Design, cost: Array) -> Travel:
        """The demand if each pair had one trip, which is its derivative in the pairs' own demand."""
        return self.at(design.with_terms(demand=np.ones(len(design.demand))), cost)

    def stranded(self, design: Design, is_cut_off: Array) -> Array:
        """The trips of each alternative that have no way to travel if these segments have no route."""
        return self.at(design, np.full(len(is_cut_off), self.closed_cost)).trips * is_cut_off

    def reference_costs(self, key: Hashable, solve: Callable[[Reference[Problem]], Source]) -> ReferenceCosts:
        """The costs to pass to `at` as `reference`, which a solver finds in its own way, with `solve`.

        Their errors then cancel with those of its other costs. What it finds is kept under `key`.
        """
        pivot = self.pivot
        return ReferenceCosts(pivot, pivot.reference.kept(key, solve)) if pivot else ReferenceCosts()

    def with_reference(self, change: Callable[[Problem], Problem]) -> DemandModel[Problem]:
        """The demand model with this change made to any problem that it pivots from."""
        return self


class _FixedTravel:
    def __init__(self, trips: Array, cost: Array) -> None:
        self.trips, self._cost = trips, cost

    @cached_property
    def surplus(self) -> Array:
        return -self.trips * self._cost

    def slope(self, changes: Array) -> Array:
        return np.zeros_like(changes)

    def curvature(self, along: Array, changes: Array) -> Array:
        return np.zeros_like(changes)

    def steepness(self, earlier: Travel) -> Array:
        return np.zeros_like(self.trips)


@dataclass(frozen=True, eq=False)
class OwnCostDemand(DemandModel[Problem]):
    """Each segment's trips are its demand, times a function of its own cost."""

    function: DemandFunction
    trip_cost: float

    is_elastic = True

    def at(self, design: Design, cost: Array, reference: Array | float = 0.0) -> Travel:
        segments = self.alternatives.segments
        return _OwnCostTravel(self.function, segments.columns, segments.demand(design), cost, self.trip_cost)


class _OwnCostTravel:
    """The demand under a function of each segment's own cost. A share that has reached zero stays there."""

    def __init__(
        self, function: DemandFunction, columns: Columns, demand: Array, cost: Array, trip_cost: float
    ) -> None:
        self._function, self._columns = function, columns
        self._demand, self._cost, self._trip_cost = demand, cost, trip_cost
        self._share = np.maximum(function.share(cost, columns), 0)
        self.trips = demand * self._share

    @cached_property
    def surplus(self) -> Array:
        return self._demand * self._function.surplus(self._cost, self._columns)

    @cached_property
    def _slope(self) -> Array:
        return self._demand * self._function.slope(self._cost, self._columns) * (self._share > 0)

    def slope(self, changes: Array) -> Array:
        return self._slope[:, None] * changes

    def curvature(self, along: Array, changes: Array) -> Array:
        bend = self._demand * self._function.curvature(self._cost, self._columns) * (self._share > 0)
        return (bend * along)[:, None] * changes

    def steepness(self, earlier: Travel) -> Array:
        """The chord stops an S-shaped function from cycling between its ends."""
        assert isinstance(earlier, _OwnCostTravel)
        moved = np.abs(self._cost - earlier._cost) + _LEAST_MOVE * self._trip_cost
        return np.maximum(-self._slope, np.abs(self.trips - earlier.trips) / moved)
