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
        self.assigned = self._response.assigned
        gradient = self._response.gradient
        self.road_flow = model.costs.road_flow(gradient)
        self.vehicles = model.segments.groups.total(model.layout.table(gradient) * state.in_use[:, :, None])

    def __getitem__(self, name: str) -> Array:
        """A term of the design, or an attribute."""
        return self.change[name] if name in self.change else getattr(self, name)

    @cached_property
    def expected_cost(self) -> Array:
        known = self._response.expected_cost
        return self._state.loaded.slope(self.costs) if known is None else known

    def outputs(self, *, with_pairs: bool = True) -> Outputs:
        now = self._state.outputs
        paid = revenue(self._state.design.money, self.vehicles)
        if "money" in self.change:
            paid += revenue(self.change["money"], now.flow)
        by_pair = self._by_pair() if with_pairs else (self.time[:0],) * 3
        return Outputs(
            self.vehicles, self.time, paid, now.time @ self.vehicles + now.flow @ self.time, *by_pair
        )

    def _by_pair(self) -> tuple[Array, Array, Array]:
        state, cost = self._state, self.expected_cost
        segments = state.model.segments
        assigned = np.zeros_like(cost) if self.assigned is None else self.assigned
        trips = state.model.layout.travelling(assigned, self._response.gradient)
        surplus = -state.loaded.weights[:, None] * cost
        if "demand" in self.change:
            surplus += state.travel_per_demand.surplus[:, None] * segments.spread(self.change["demand"])
        surplus *= segments.value_of_time[:, None]
        return segments.total(trips), segments.mean(cost), segments.total(surplus)
