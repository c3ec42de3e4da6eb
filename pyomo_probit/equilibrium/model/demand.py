"""The one interface between demand and the solvers, and its two plainest instances.

Demand is a convex function, the *surplus*, of what the alternatives cost. The trips are minus its gradient,
so their Jacobian is symmetric. Solvers need only products with that, and with the next derivative.
"""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.segments import Segments
from pyomo_probit.network.checks import Columns
from pyomo_probit.network.elastic import DemandFunction

_LEAST_MOVE = 1e-6  # of a mean trip's cost. A chord over less is mostly rounding.


class Travel(Protocol):
    """The demand at given costs. Arrays are by alternative, and `changes` hold one direction a column."""

    @property
    def trips(self) -> Array:
        """With a no-travel option, those that are assigned, whether to a route or to staying home."""

    @property
    def surplus(self) -> Array:
        """In time units. Where alternatives compete, only its sum over them has a meaning."""

    def slope(self, changes: Array) -> Array:
        """The change in the trips, for these changes in the costs."""

    def curvature(self, along: Array, changes: Array) -> Array:
        """The mixed second derivative of the trips, in `along` and each of `changes`."""

    def steepness(self, earlier: Travel) -> Array:
        """At least the trips that each alternative loses for a unit of its own cost, from there to here."""


class DemandModel(Protocol):
    @property
    def is_elastic(self) -> bool:
        """Whether the trips assigned depend on the costs."""

    @property
    def if_stranded(self) -> str:
        """What an error says after naming trips that have no route."""

    def at(self, design: Design, cost: Array, today: Array | float = 0.0) -> Travel:
        """`cost` is each segment's expected cost. A demand that pivots measures it from `today`'s."""

    def stranded(self, design: Design, is_cut_off: Array) -> Array:
        """By alternative: the trips that are left with no way to travel if these segments have no route."""


class FixedDemand:
    """Everyone is assigned, whatever the cost."""

    is_elastic = False
    if_stranded = "Build one, or give the demand a no_travel_cost."

    def __init__(self, segments: Segments) -> None:
        self._segments = segments

    def at(self, design: Design, cost: Array, today: Array | float = 0.0) -> Travel:
        return _FixedTravel(self._segments.demand(design), cost)

    def stranded(self, design: Design, is_cut_off: Array) -> Array:
        return self._segments.demand(design) * is_cut_off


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


class OwnCostDemand:
    """Each segment's trips are its demand, times a function of its own cost."""

    is_elastic = True
    if_stranded = FixedDemand.if_stranded

    def __init__(
        self, segments: Segments, function: DemandFunction, trip_cost: float, closed_cost: float
    ) -> None:
        self._segments, self._function = segments, function
        self._trip_cost, self._closed_cost = trip_cost, closed_cost

    def at(self, design: Design, cost: Array, today: Array | float = 0.0) -> Travel:
        columns, demand = self._segments.columns, self._segments.demand(design)
        return _OwnCostTravel(self._function, columns, demand, cost, self._trip_cost)

    def stranded(self, design: Design, is_cut_off: Array) -> Array:
        return self.at(design, np.full(len(is_cut_off), self._closed_cost)).trips * is_cut_off


class _OwnCostTravel:
    """Past the cost at which its share reaches zero, a segment stays there."""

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
