"""How everything in an equilibrium moves, given changes in its design and in its times."""

from functools import cached_property

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.costs import revenue
from pyomo_probit.equilibrium.model.design import Changes
from pyomo_probit.equilibrium.model.outputs import Outputs
from pyomo_probit.equilibrium.solvers.state import State


class Tangent:
    """Each attribute has one direction a column. Those by segment are large, and are made only on demand."""

    def __init__(self, state: State, change: Changes, time: Array) -> None:
        model = state.model
        self._state = state
        self.change = change
        self.time = time
        self.costs = model.costs.changes(state.design, change, time)
        self._response = state.respond(self.costs, change)
        gradient = self._response.gradient
        self.road_flow = model.costs.road_flow(gradient)
        self.vehicles = model.segments.groups.total(model.layout.table(gradient) * state.in_use[:, :, None])

    def __getitem__(self, name: str) -> Array:
        """A term of the design, or an attribute."""
        return self.change[name] if name in self.change else getattr(self, name)

    @cached_property
    def expected_cost(self) -> Array:
        """By alternative, as are the trips."""
        known = self._response.cost
        return self._state.loaded.slope(self.costs) if known is None else known

    @property
    def trips(self) -> Array:
        known = self._response.trips
        return np.zeros((len(self._state.model.alternatives), self.time.shape[1])) if known is None else known

    @property
    def assigned(self) -> Array:
        return self._state.model.alternatives.on_roads(self.trips)

    @property
    def other_trips(self) -> Array:
        alternatives = self._state.model.alternatives
        return alternatives.off_roads(self.trips) if len(alternatives.others) else self.time[:0]

    def outputs(self, *, with_pairs: bool = True) -> Outputs:
        now = self._state.outputs
        by_pair = self._by_pair() if with_pairs else (self.time[:0],) * 4
        total_time = now.time @ self.vehicles + now.flow @ self.time
        rate, slope, _ = self._state.rates
        measures = np.tensordot(rate, self.vehicles) + (slope * now.flow).sum(axis=1) @ self.time
        return Outputs(self.vehicles, self.time, self._revenue(), total_time, measures, *by_pair)

    def _revenue(self) -> Array:
        state, alternatives = self._state, self._state.model.alternatives
        paid = revenue(state.design.money, self.vehicles)
        if "money" in self.change:
            paid += revenue(self.change["money"], state.outputs.flow)
        fares = alternatives.per_rider(state.design.fare)[:, None] * self.other_trips
        if "fare" in self.change:
            fares += alternatives.fares(self.change["fare"]) * state.outputs.other_trips[:, None]
        return paid + alternatives.by_class(fares)

    def _by_pair(self) -> tuple[Array, Array, Array, Array]:
        state, cost = self._state, self.expected_cost
        segments, alternatives = state.model.segments, state.model.alternatives
        trips = state.model.layout.travelling(self.assigned, self._response.gradient)
        surplus = -state.travel.trips[:, None] * cost
        if "demand" in self.change:
            surplus += state.travel_per_demand.surplus[:, None] * segments.spread(self.change["demand"])
        surplus *= alternatives.value_of_time[:, None]
        of_roads = segments.total(trips), segments.mean(alternatives.on_roads(cost))
        return *of_roads, self.other_trips, alternatives.total(surplus)
