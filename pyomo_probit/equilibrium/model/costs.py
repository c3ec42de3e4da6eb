"""The cost model: from a design and the elements' flows to times, money and a loading's costs.

    load = flow + preload + interactions @ flow
    time = free_flow_time + delay(load, capacity)
    cost = time + running_cost + money / value_of_time
    revenue = sum(money * vehicles)

Each map stands beside its derivative, the transpose of that, and its second derivatives.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.design import Changes, Design
from pyomo_probit.equilibrium.model.elements import Elements
from pyomo_probit.equilibrium.model.segments import Segments
from pyomo_probit.errors import ConvergenceError
from pyomo_probit.loading.problem import CostLayout
from pyomo_probit.network.delays import CapacitySlopes, LinkTimes


@dataclass(frozen=True, eq=False)
class CostModel:
    """Flows are by element, in car equivalents. Changes and weights have one direction a column."""

    elements: Elements
    segments: Segments
    layout: CostLayout
    preload: Array
    interactions: csr_array | None
    variance_ratio: Array  # by class and element: over the first class's
    closed_cost: float  # the least that an element costs if it is not built

    def time(self, design: Design, flow: Array) -> Array:
        return design.free_flow_time + self.elements.times.delay(self._load(flow), design.capacity)

    def finite_time(self, design: Design, flow: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            time = self.time(design, flow)
        if not np.isfinite(time).all():
            name = self.elements.name(int(np.argmin(np.isfinite(time))))
            raise ConvergenceError(f"The time on {name} is not finite. Check its capacity and power.")
        return time

    def slopes(self, design: Design, flow: Array) -> TimeSlopes:
        return TimeSlopes(
            self.elements.times, self._load(flow), design.capacity, flow >= 0, self.interactions
        )

    def _load(self, flow: Array) -> Array:
        flow = np.maximum(flow, 0)
        return flow + self.preload + (0 if self.interactions is None else self.interactions @ flow)

    def at(self, design: Design, time: Array) -> Array:
        """What a loading takes, in the order of `layout`."""
        costs = self._linear({term: getattr(design, term) for term in _LINEAR}, time)
        self.layout.table(costs, "deviation")[:] = self._deviation(design)
        if design.is_closed.any():  # The cost grows in large steps if gridlock brings the others near it.
            means = self.layout.table(costs)
            rival = max(10 * np.abs(means).sum() / self.closed_cost, 1.0)
            means[:, design.is_closed] += self.closed_cost * 1000 ** np.ceil(np.log10(rival) / 3)
        return costs

    def is_cut_off(self, cost: Array) -> Array:
        """Whether a route or a pair of this cost needs an element that is not built."""
        return cost > self.closed_cost / 2

    def changes(self, design: Design, change: Changes, time_change: Array) -> Array:
        """The derivative of `at`."""
        changes = self._linear(change, time_change)
        if "variance" in change:
            slope = self._deviation_slope(design)[:, :, None]
            self.layout.table(changes, "deviation")[:] = slope * change["variance"]
        return changes

    def from_times(self, time_change: Array) -> Array:
        return self._linear({}, time_change)

    def _linear(self, terms: Changes, time: Array) -> Array:
        layout, groups = self.layout, self.segments.groups
        costs = np.zeros((layout.size, *time.shape[1:]))
        means = layout.table(costs)
        means[:] = time
        if "running_cost" in terms:
            means += groups.spread(terms["running_cost"])
        if "money" in terms:
            means += groups.in_time_units(terms["money"])
        if "free_flow_time" in terms:
            layout.table(costs, "floor")[:] = terms["free_flow_time"]
        if "no_travel_cost" in terms:
            costs[layout.no_travel] = self.segments.spread(terms["no_travel_cost"])
        return costs

    def pulled_back(self, design: Design, term: str, on_costs: Array) -> Array | float:
        """The transpose of `changes`, for one term."""
        layout, groups = self.layout, self.segments.groups
        match term:
            case "running_cost":
                return groups.total(layout.table(on_costs))
            case "money":
                return groups.total(layout.table(on_costs) / groups.value_of_time[:, None, None])
            case "free_flow_time":
                return layout.table(on_costs, "floor").sum(axis=0)
            case "no_travel_cost":
                return self.segments.total(on_costs[layout.no_travel])
            case "variance":
                on_deviation = layout.table(on_costs, "deviation")
                return np.einsum("ge,ge...->e...", self._deviation_slope(design), on_deviation)
        return 0.0

    def curvature(self, design: Design, on_costs: Array, change: Changes) -> Changes:
        """By term: half the Hessian of `on_costs @ costs`, times the change."""
        if "variance" not in change:
            return {}
        second = -self.pulled_back(design, "variance", on_costs) / (2 * np.maximum(design.variance, 1e-300))
        return {"variance": second[:, None] * change["variance"] / 2}

    def shaped_by(self, term: str, elements: Array) -> Array:
        """The entries of the costs through which this term of these elements shapes the errors."""
        if term not in _SHAPES:
            return np.zeros(0, np.int64)
        return self.layout.entries(_SHAPES[term], elements)

    def _deviation(self, design: Design) -> Array:
        return self.segments.groups.spread(np.sqrt(self.variance_ratio * design.variance))

    def _deviation_slope(self, design: Design) -> Array:
        return self._deviation(design) / (2 * np.where(design.variance > 0, design.variance, np.inf))

    def road_flow(self, gradient: Array) -> Array:
        """From a loading's gradient."""
        return np.einsum("g,g...->...", self.segments.groups.pce, self.layout.table(gradient))


_LINEAR = "running_cost", "money", "free_flow_time", "no_travel_cost"
_SHAPES = {"variance": "deviation", "free_flow_time": "floor"}


def revenue(money: Array, vehicles: Array) -> Array:
    """By class, from both by class and element. Either may have one direction a column."""
    return np.einsum("ke...,ke...->k...", money, vehicles)


@dataclass(frozen=True, eq=False)
class TimeSlopes:
    """The derivatives of the times at one load. An element whose flow is below zero is timed as empty."""

    _times: LinkTimes
    _load: Array
    _capacity: Array
    _is_loaded: Array
    _interactions: csr_array | None

    @cached_property
    def flow(self) -> Array:
        """The diagonal of `D`, which is d time / d flow."""
        return self._by_load * self._is_loaded

    @cached_property
    def matrix(self) -> csr_array:
        """`D` in full."""
        return csr_array(diags_array(self._by_load) @ self._loading)

    @cached_property
    def _by_load(self) -> Array:
        return self._times.slope(self._load, self._capacity)

    @cached_property
    def _loading(self) -> csr_array:
        """d load / d flow."""
        size = len(self._load)
        own = csr_array((1.0 * self._is_loaded, np.arange(size), np.arange(size + 1)))
        return own if self._interactions is None else csr_array(own + self._interactions @ own)

    @cached_property
    def capacity(self) -> CapacitySlopes:
        return self._times.by_capacity(self._load, self._capacity)

    def marginal_delay(self, vehicles: Array) -> Array:
        """The time that one more car costs all of these, wherever they are."""
        return (vehicles * self._by_load) @ self._loading

    def by_term(self, term: str) -> Array:
        """d time / d term, at fixed flows, for one of `TIME_TERMS`."""
        return self.capacity.first if term == "capacity" else np.ones(len(self._load))

    def curvature(self, on_time: Array, flow_change: Array, change: Changes) -> Changes:
        """By what it multiplies: half the Hessian of `on_time @ time`, times the changes."""
        load_change = self._loading @ flow_change
        bend = self._times.curvature(self._load, self._capacity)
        halves = {"road_flow": self._loading.T @ ((on_time * bend / 2)[:, None] * load_change)}
        if "capacity" in change:
            _, mixed, second = (on_time[:, None] * part[:, None] for part in self.capacity)
            halves["capacity"] = mixed * load_change + second * change["capacity"] / 2
        return halves


TIME_TERMS = "free_flow_time", "capacity"
