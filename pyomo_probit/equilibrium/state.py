"""One trial of link flows `x`: the costs they cause, the flows `L` those costs attract, and `H`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.linear import DenseSolver, IterativeSolver
from pyomo_probit.equilibrium.readings import Readings, take_readings
from pyomo_probit.equilibrium.system import System
from pyomo_probit.errors import InputError
from pyomo_probit.loading.seam import DENSE_LINKS, Loaded, Loading
from pyomo_probit.network.delays import Slopes
from pyomo_probit.network.design import Design, Input
from pyomo_probit.runtime.rebuilt import Rebuilt

_STIFF = 500  # flow times slope over deviation, past which forming H takes fewer sweeps than iterating


@dataclass(frozen=True, eq=False)
class State(Rebuilt):
    """`temper` widens every error by that factor, which makes a stiff problem easy to start on."""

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
        return self.system.times.slopes(self.flow, self.system.capacity + self.design.added_capacity)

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

    def read(self, scale: Array | float = 1.0) -> Readings:
        system, loaded = self.system, self.loaded
        flow = scale * system.by_class(loaded.gradient[system.layout.mean])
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
        return assigned, self.loaded.tangent(self.loaded.weights / self.temper, changes, assigned)

    def times_h(self, time_changes: Array) -> Array:
        """`H @ time_changes`: the flow that longer times drive away."""
        return -self.system.road_flow(self.respond(self.system.from_times(time_changes))[1])

    def linear_solver(self) -> DenseSolver | IterativeSolver:
        """For `I + H D`. The state does not keep it, lest the cycle delay freeing the loading."""
        if self.loading.is_cheap:
            return DenseSolver(self.slopes.flow, self._h)
        spread = self.temper * self.system.by_class(self.costs[self.system.layout.deviation]).mean(axis=0)
        spread = np.hypot(spread, np.median(spread)) + 1e-300
        flow_per_deviation = (self.flow + self.excess) / spread
        if self.system.links <= DENSE_LINKS and (self.slopes.flow * flow_per_deviation).max() > _STIFF:
            return DenseSolver(self.slopes.flow, self._h)
        return IterativeSolver(self.slopes.flow, self.times_h, flow_per_deviation)

    @cached_property
    def _h(self) -> Array:
        system = self.system
        if system.has_function:
            return self.times_h(np.eye(system.links))
        weights = system.pce[system.pairs.user_class] * self.loaded.weights / self.temper
        return -self.loaded.time_hessian(weights, system.layout)

    def at_design(self, design: Design, flow_change: Array | None = None) -> State:
        """A start for another design, on the same frozen loading. `flow_change` is a prediction."""
        system = self.system
        costs = system.costs(design, system.time(design, self.flow))
        if flow_change is None and self.loading.is_cheap and np.isfinite(costs).all():
            _, gradient = self.respond(
                (costs - self.costs)[:, None], (design.demand - self.design.demand)[:, None]
            )
            flow_change = self.linear_solver().flow_change(system.road_flow(gradient), 0.0)[:, 0]
        flow = (
            self.flow
            if flow_change is None
            else np.clip(self.flow + flow_change, self.flow / 2, self.flow * 1.5)
        )
        moved = (costs != self.loading.anchor) & system.layout.shapes_errors()
        return State(system, design, self.loading.varying(moved), flow)

    def differentiable_in(self, inputs: Sequence[Input]) -> State:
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
        loading = self.loading.varying(mask)
        return self if loading is self.loading else replace(self, loading=loading)
