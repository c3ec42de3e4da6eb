"""One trial of link flows `x`: the costs they cause, the flows `L` those costs attract, and `H`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.linear import DenseSolver, IterativeSolver
from pyomo_probit.equilibrium.readings import Readings, take_readings
from pyomo_probit.equilibrium.system import System
from pyomo_probit.errors import InputError
from pyomo_probit.loading.seam import Loaded, Loading
from pyomo_probit.network.delays import Slopes
from pyomo_probit.network.design import Design, Input
from pyomo_probit.runtime.rebuilt import Rebuilt


@dataclass(frozen=True, eq=False)
class State(Rebuilt):
    """`temper` widens every error by that factor, which makes a stiff problem easy to start on.

    Far from its anchor, a local model whose demand has fallen can take a link's flow below zero. Such a
    link is timed and read as empty.
    """

    system: System
    design: Design
    loading: Loading
    flow: Array
    temper: float = 1.0

    @cached_property
    def time(self) -> Array:
        return self.system.time(self.design, self.flow)

    @cached_property
    def slopes(self) -> Slopes:
        capacity = self.system.capacity + self.design.added_capacity
        slopes = self.system.times.slopes(np.maximum(self.flow, 0), capacity)
        return slopes if self.flow.min() >= 0 else Slopes(*(part * (self.flow >= 0) for part in slopes))

    @cached_property
    def costs(self) -> Array:
        return self.system.costs(self.design, self.time)

    @cached_property
    def loaded(self) -> Loaded:
        """Wider errors are smaller means: `S(means, k * errors) = k * S(means / k, errors)`."""
        system = self.system
        costs = np.where(system.layout.shapes_errors(), self.costs, self.costs / self.temper)
        share = (lambda cost: system.share(self.temper * cost)) if system.has_function else None
        return self.loading.at(costs, self.design.demand, share)

    @cached_property
    def expected_cost(self) -> Array:
        return self.temper * self.loaded.expected_cost

    @cached_property
    def share(self) -> Array:
        return self.system.share(self.expected_cost)

    @cached_property
    def share_slope(self) -> Array:
        return self.system.demand_function.slope(self.expected_cost, self.system.pairs.columns)

    @cached_property
    def surplus(self) -> Array:
        """Per unit of demand, in time units."""
        return self.system.demand_function.surplus(self.expected_cost, self.system.pairs.columns)

    @cached_property
    def excess(self) -> Array:
        """`L - x`."""
        return self.system.road_flow(self.loaded.gradient) - self.flow

    @cached_property
    def size(self) -> float:
        """The norm of the flows, kept away from zero for when hardly anyone travels."""
        return max(float(np.linalg.norm(self.flow + self.excess)), 1e-6 * self.system.base.demand.mean())

    @cached_property
    def residual(self) -> float:
        return float(np.linalg.norm(self.excess)) / self.size if np.isfinite(self.time).all() else np.inf

    @cached_property
    def readings(self) -> Readings:
        """At an equilibrium. `x` is closer to it than `L` is, so class flows are scaled to add up to `x`."""
        loaded = self.flow + self.excess
        scale = np.divide(
            self.flow, loaded, out=np.ones_like(loaded), where=np.abs(self.excess) < 1e-3 * loaded
        )
        return self.read(scale)

    @cached_property
    def in_use(self) -> Array:
        """By class and link: false where the flow is read as zero because it would be negative."""
        return self.system.by_class(self.loaded.gradient[self.system.layout.mean]) >= 0

    def read(self, scale: Array | float = 1.0) -> Readings:
        system, loaded = self.system, self.loaded
        flow = scale * system.by_class(loaded.gradient[system.layout.mean]) * self.in_use
        trips = (
            loaded.weights - loaded.gradient[system.layout.no_travel]
            if system.layout.has_no_travel
            else loaded.weights
        )
        return take_readings(
            system,
            self.design,
            flow,
            self.time,
            np.maximum(trips, np.minimum(loaded.weights, 0)),
            self.expected_cost,
        )

    def respond(self, changes: Array, demand_change: Array | None = None) -> tuple[Array | None, Array]:
        """How the assigned trips (None if they do not) and the loading's gradient move with the costs."""
        assigned = None
        if self.system.has_function:
            assigned = (self.design.demand * self.share_slope)[:, None] * self.loaded.slope(changes)
        if demand_change is not None and demand_change.any():
            assigned = self.share[:, None] * demand_change + (0 if assigned is None else assigned)
        weights = self.loaded.weights if self.temper == 1 else self.loaded.weights / self.temper
        return assigned, self.loaded.tangent(weights, changes, assigned)

    def times_h(self, time_changes: Array) -> Array:
        """`H @ time_changes`: the flow that longer times drive away."""
        return -self.system.road_flow(self.respond(self.system.from_times(time_changes))[1])

    def factors(self, columns: int = 1) -> bool:
        """Whether solving for this many right-hand sides is quicker with `H` in full."""
        return self.loading.traits.matrix_cost <= tuning.USUAL_PRODUCTS * (1 + (columns - 1) / 4)

    def linear_solver(self, columns: int = 1, slope: Array | None = None) -> DenseSolver | IterativeSolver:
        """For `I + H D`. The state does not keep it, lest the cycle delay freeing the loading."""
        slope = self.slopes.flow if slope is None else slope
        if self.factors(columns):
            return DenseSolver(slope, self._h)
        return IterativeSolver(slope, self.times_h, self.h_diagonal)

    @property
    def _road_weights(self) -> Array:
        return self.system.pce[self.system.pairs.user_class] * self.loaded.weights / self.temper

    @cached_property
    def h_diagonal(self) -> Array:
        return np.abs(self.loaded.time_diagonal(self._road_weights))

    @cached_property
    def _h(self) -> Array:
        if self.system.has_function:
            return self.times_h(np.eye(self.system.links))
        return -self.loaded.time_hessian(self._road_weights)

    @cached_property
    def drift(self) -> float:
        """How far these costs have strained the frozen loading. Up to 1 is within its sampling error."""
        return self.loading.drift(self.costs, self.loaded.weights)

    def uncovered(self, effort: float = 1.0) -> float:
        """The share of trips whose best perceived route the loading does not hold."""
        demand = self.design.demand
        return float(self.loading.uncovered(self.costs, effort) @ demand / (demand.sum() or 1.0))

    def resampled(self, *, pilot: bool = False) -> State:
        """The same flows, on a loading that is anchored at their costs."""
        return replace(self, loading=self.loading.refreshed(self.costs, self.loaded.weights, pilot=pilot))

    def at_design(self, design: Design, flow_change: Array | None = None) -> State:
        """A start for another design, on the same frozen loading. `flow_change` is a prediction."""
        system = self.system
        costs = system.costs(design, system.time(design, self.flow))
        demand_change = design.demand - self.design.demand
        if flow_change is None and self.factors() and np.isfinite(costs).all():
            _, gradient = self.respond((costs - self.costs)[:, None], demand_change[:, None])
            flow_change = self.linear_solver().flow_change(system.road_flow(gradient), 0.0)[:, 0]
        flow = self.flow
        if flow_change is not None:
            flow = flow + np.clip(flow_change, -np.abs(flow) / 2, np.abs(flow) / 2)
        reshaped = np.flatnonzero((costs != self.costs) & system.layout.shapes_errors())
        return State(system, design, self.loading.varying(reshaped, np.flatnonzero(demand_change)), flow)

    def differentiable_in(self, inputs: Sequence[Input], pairs: Sequence[int] = ()) -> State:
        """The same, on a loading with derivatives in these inputs, and of these pairs' own costs."""
        layout = self.system.layout
        mask = np.zeros(layout.size, dtype=bool)
        for item in inputs:
            if item.keyword == "variance":
                if self.design.variance[item.position] <= 0:
                    raise InputError(
                        f"variance of link {item.key} is 0, where it has no derivative. Start above 0."
                    )
                self.system.by_class(mask[layout.deviation])[:, item.position] = True
            elif item.keyword == "free_flow_time":
                self.system.by_class(mask[layout.floor])[:, item.position] = True
        named = [*pairs, *(item.position for item in inputs if item.keyword == "demand")]
        loading = self.loading.varying(np.flatnonzero(mask), np.array(named, dtype=np.int64))
        return self if loading is self.loading else replace(self, loading=loading)
