"""The cost model: from a design and the elements' flows to their times, and to the costs of a loading.

    load = (flow + interactions @ flow) / hours + preload
    time = free_flow_time + delay(load, capacity)
    cost = time + running_cost + money / value_of_time

A flow is that of a whole period, and a load is that of one hour. Each term of the design adds its own part
of these sums, as `terms.py` sets out.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array, diags_array

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.elements import Elements
from pyomo_probit.equilibrium.model.segments import Segments
from pyomo_probit.errors import ConvergenceError
from pyomo_probit.loading.layout import CostLayout
from pyomo_probit.network.delays import CapacitySlopes, LinkTimes


class CostTerm(Protocol):
    """What the cost model asks of a `Term`."""

    def add_times(self, value: Array, time: Array) -> None: ...

    def add_costs(self, costs: CostModel, value: Array, vector: Array) -> None: ...


@dataclass(frozen=True, eq=False)
class CostModel:
    """The roads, and what they cost each group of travellers. Flows are by element, in car equivalents.

    Attributes:
        terms: Those of a design, by name.
        preload: The fixed flow on each element, in an hour.
        interactions: Elements by elements: the weight of each other's flow in an element's load.
        variance_ratio: By class and element: the variance of the error, over the design's `variance`.
        closed_cost: The least that an element costs if it is not built.
    """

    terms: dict[str, CostTerm]
    elements: Elements
    segments: Segments
    layout: CostLayout
    preload: Array
    interactions: csr_array | None
    variance_ratio: Array
    closed_cost: float

    def time(self, design: Design, flow: Array) -> Array:
        time = self.elements.times.delay(self._load(flow), design.capacity)
        for name, term in self.terms.items():
            term.add_times(design.terms[name], time)
        return time

    def finite_time(self, design: Design, flow: Array) -> Array:
        """The times, or a `ConvergenceError` that names an element whose time overflows."""
        with np.errstate(over="ignore", invalid="ignore"):
            time = self.time(design, flow)
        if not np.isfinite(time).all():
            name = self.elements.name(int(np.argmin(np.isfinite(time))))
            raise ConvergenceError(f"The time on {name} is not finite. Check its capacity and power.")
        return time

    def slopes(self, design: Design, flow: Array) -> TimeSlopes:
        return TimeSlopes(
            self.elements.times,
            self._load(flow),
            design.capacity,
            (flow >= 0) / self.elements.hours,
            self.interactions,
        )

    def own_slopes(self, design: Design, flow: Array) -> Array:
        """The slope of each element's time in its own flow, which is all that a Wardrop solver reads."""
        return self.slopes(design, flow).flow

    def _load(self, flow: Array) -> Array:
        flow = np.maximum(flow, 0) / self.elements.hours
        return flow + self.preload + (0 if self.interactions is None else self.interactions @ flow)

    def from_times(self, time: Array) -> Array:
        """A vector of costs that holds these times for every group. They may have one direction a column."""
        vector = np.zeros((self.layout.size, *time.shape[1:]))
        self.layout.table(vector)[:] = time
        return vector

    def if_open(self, design: Design, time: Array) -> Array:
        """The vector of costs at these times, as if every element were built."""
        vector = self.from_times(time)
        for name, term in self.terms.items():
            term.add_costs(self, design.terms[name], vector)
        return vector

    def at(self, design: Design, time: Array) -> Array:
        """The vector of costs that a loading takes at these times, in the order of `layout`."""
        vector = self.if_open(design, time)
        if design.is_closed.any():  # The cost grows in large steps if gridlock brings the others near it.
            means = self.layout.table(vector)
            rival = max(10 * np.abs(means).sum() / self.closed_cost, 1.0)
            means[:, design.is_closed] += self.closed_cost * 1000 ** np.ceil(np.log10(rival) / 3)
        return vector

    def is_cut_off(self, cost: Array) -> Array:
        """Whether a route or a pair of this cost needs an element that is not built."""
        return cost > self.closed_cost / 2

    def road_flow(self, gradient: Array) -> Array:
        """The flow on each element in car equivalents, from a loading's gradient or from changes in it."""
        return np.einsum("g,g...->...", self.segments.groups.pce, self.layout.table(gradient))


@dataclass(frozen=True, eq=False)
class TimeSlopes:
    """The derivatives of the times at one load. An element whose flow is below zero is timed as empty."""

    _times: LinkTimes
    _load: Array
    _capacity: Array
    _per_flow: Array  # the slope of an element's load in its own flow
    _interactions: csr_array | None

    @cached_property
    def flow(self) -> Array:
        """The diagonal of `D`, which is d time / d flow."""
        return self._by_load * self._per_flow

    @cached_property
    def matrix(self) -> csr_array:
        """The whole sparse matrix `D`, which has entries off its diagonal where links interact."""
        return csr_array(diags_array(self._by_load) @ self._loading)

    @cached_property
    def _by_load(self) -> Array:
        return self._times.slope(self._load, self._capacity)

    @cached_property
    def _loading(self) -> csr_array:
        """The matrix d load / d flow."""
        size = len(self._load)
        own = csr_array((self._per_flow, np.arange(size), np.arange(size + 1)))
        return own if self._interactions is None else csr_array(own + self._interactions @ own)

    @cached_property
    def capacity(self) -> CapacitySlopes:
        return self._times.by_capacity(self._load, self._capacity)

    def marginal_delay(self, vehicles: Array) -> Array:
        """The time that one more car costs all of these, wherever they are."""
        return (vehicles * self._by_load) @ self._loading

    def load_change(self, flow_change: Array) -> Array:
        return self._loading @ flow_change

    def curvature(self, on_time: Array, flow_change: Array) -> Array:
        """Half the Hessian of `on_time @ time` in the flows, times these changes in them."""
        bend = self._times.curvature(self._load, self._capacity)
        return self._loading.T @ ((on_time * bend / 2)[:, None] * self.load_change(flow_change))
