"""How everything in an equilibrium moves, given changes in its design and in its times."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.design import Changes
from pyomo_probit.equilibrium.model.outputs import Outputs, flattened, period_sums
from pyomo_probit.equilibrium.model.terms import Slopes
from pyomo_probit.equilibrium.solvers.state import State


def direct_changes(slopes: Mapping[str, Slopes], changes: Changes) -> Changes:
    """What these changes in some terms do to each channel at fixed flows. Both arguments are by term."""
    direct: Changes = {}
    for name, change in changes.items():
        for channel, matrix in slopes[name].items():
            moved = matrix @ change.reshape(matrix.shape[1], -1)
            direct[channel] = direct[channel] + moved if channel in direct else moved
    return direct


class Tangent:
    """The first-order change in an equilibrium. Each attribute has one direction a column.

    Those by alternative are large, and are made only on demand.

    Attributes:
        time, road_flow: The changes by element. The flow is in car equivalents.
        vehicles: The change in the flow by class and element.
        costs: The change in the loading's costs.
    """

    def __init__(self, state: State, direct: Changes, delay: Array) -> None:
        """`direct` is what a design does at fixed flows, and `delay` is what congestion adds to the times."""
        model = state.model
        self._state, self._direct = state, direct
        self.time = direct["time"] + delay if "time" in direct else delay
        self.costs = model.costs.from_times(self.time)
        if "costs" in direct:
            self.costs += direct["costs"]
        self._response = state.linear.respond(self.costs, direct)
        gradient = self._response.gradient
        self.road_flow = model.costs.road_flow(gradient)
        self.vehicles = model.segments.groups.total(model.layout.table(gradient) * state.in_use[:, :, None])

    @cached_property
    def expected_cost(self) -> Array:
        """The change in each alternative's cost."""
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
        now, model = self._state.outputs, self._state.model
        by_pair = self._by_pair() if with_pairs else (self.time[:0],) * 4
        total_time = period_sums(model, now.time, self.vehicles) + period_sums(model, now.flow, self.time)
        rate, slope, _ = self._state.rates
        measures = period_sums(model, rate, self.vehicles).sum(axis=1)
        measures += period_sums(model, (slope * now.flow).sum(axis=1), self.time)
        return Outputs(
            self.vehicles, self.time, self._revenue(), flattened(total_time), flattened(measures), *by_pair
        )

    def _revenue(self) -> Array:
        state, alternatives = self._state, self._state.model.alternatives
        fares = alternatives.by_class(alternatives.per_rider(state.design.fare)[:, None] * self.other_trips)
        tolls = flattened(period_sums(state.model, state.design.money, self.vehicles))
        return tolls + fares + self._direct.get("revenue", 0.0)

    def _by_pair(self) -> tuple[Array, Array, Array, Array]:
        state, cost = self._state, self.expected_cost
        segments, alternatives = state.model.segments, state.model.alternatives
        trips = state.model.layout.travelling(self.assigned, self._response.gradient)
        surplus = -state.travel.trips[:, None] * cost
        if "surplus" in self._direct:
            surplus += self._direct["surplus"]
        surplus *= alternatives.value_of_time[:, None]
        of_roads = segments.total(trips), segments.mean(alternatives.on_roads(cost))
        return *of_roads, self.other_trips, alternatives.total(surplus)
