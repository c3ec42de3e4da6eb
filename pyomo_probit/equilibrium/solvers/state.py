"""Link flows `x` on a frozen loading: the costs they cause, the flows `L` those costs attract, and `H`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.outputs import Outputs, take_outputs
from pyomo_probit.equilibrium.model.parameters import PARAMETERS
from pyomo_probit.equilibrium.solvers.linear import DenseSolver, IterativeSolver
from pyomo_probit.equilibrium.solvers.solution import Provenance
from pyomo_probit.loading.interface import Baseline, Flows, Loaded, Loading, Replicate
from pyomo_probit.loading.route_set import RouteFlows
from pyomo_probit.network.delays import Slopes
from pyomo_probit.network.design import Design, Input
from pyomo_probit.runtime.immutable import Immutable

_USUAL_PRODUCTS = 20
"""What conjugate gradients take for one right-hand side, to weigh against factoring the matrix."""

STALE = 4.0  # A solve ends within a drift of 1, so this leaves room for small steps.


@dataclass(frozen=True, eq=False)
class State(Immutable):
    """An iterate of Newton's method, and once its residual is small, a `Solution`.

    `homotopy` widens every error by that factor, which makes a stiff problem easy to start on.

    Far from its anchor, a local model whose demand has fallen can take a link's flow below zero. Such a
    link is timed and read as empty.
    """

    model: Model
    design: Design
    loading: Loading
    flow: Array
    homotopy: float = 1.0
    baseline: Baseline | None = None  # if it was reached by changing another design

    @cached_property
    def time(self) -> Array:
        return self.model.time(self.design, self.flow)

    @cached_property
    def slopes(self) -> Slopes:
        capacity = self.model.capacity + self.design.added_capacity
        slopes = self.model.times.slopes(np.maximum(self.flow, 0), capacity)
        return slopes if self.flow.min() >= 0 else Slopes(*(part * (self.flow >= 0) for part in slopes))

    @cached_property
    def costs(self) -> Array:
        return self.model.costs(self.design, self.time)

    @cached_property
    def loaded(self) -> Loaded:
        """Wider errors are smaller means: `S(means, k * errors) = k * S(means / k, errors)`."""
        model = self.model
        costs = np.where(model.layout.shapes_errors(), self.costs, self.costs / self.homotopy)
        share = (lambda cost: model.share(self.homotopy * cost)) if model.has_function else None
        return self.loading.at(costs, self.design.demand, share)

    @cached_property
    def expected_cost(self) -> Array:
        return self.homotopy * self.loaded.expected_cost

    @cached_property
    def share(self) -> Array:
        return self.model.share(self.expected_cost)

    @cached_property
    def share_slope(self) -> Array:
        return self.model.share_slope(self.expected_cost)

    @cached_property
    def surplus(self) -> Array:
        """Per unit of demand, in time units."""
        return self.model.demand_function.surplus(self.expected_cost, self.model.pairs.columns)

    @cached_property
    def excess(self) -> Array:
        """`L - x`."""
        return self.model.road_flow(self.loaded.gradient) - self.flow

    @cached_property
    def size(self) -> float:
        """The norm of the flows, kept away from zero for when hardly anyone travels."""
        return max(float(np.linalg.norm(self.flow + self.excess)), 1e-6 * self.model.base.demand.mean())

    @cached_property
    def residual(self) -> float:
        return float(np.linalg.norm(self.excess)) / self.size if np.isfinite(self.time).all() else np.inf

    @cached_property
    def outputs(self) -> Outputs:
        """At an equilibrium. `x` is closer to it than `L` is, so class flows are scaled to add up to `x`."""
        loaded = self.flow + self.excess
        scale = np.divide(
            self.flow, loaded, out=np.ones_like(loaded), where=np.abs(self.excess) < 1e-3 * loaded
        )
        return self.read(self.loaded, scale)

    @cached_property
    def in_use(self) -> Array:
        """By class and link: false where the flow is read as zero because it would be negative."""
        return self.model.by_class(self.loaded.gradient[self.model.layout.mean]) >= 0

    def read(self, flows: Flows, scale: Array | float = 1.0) -> Outputs:
        """The outputs of these flows, at this state's times."""
        layout = self.model.layout
        flow = scale * np.maximum(self.model.by_class(flows.gradient[layout.mean]), 0)
        trips = flows.weights - (flows.gradient[layout.no_travel] if layout.has_no_travel else 0)
        trips = np.maximum(trips, np.minimum(flows.weights, 0))
        return take_outputs(self.model, self.design, flow, self.time, trips, flows.expected_cost)

    def redrawn(self, replicate: Replicate) -> Flows:
        """The loading's values at these costs, under other draws."""
        anchor = (
            self.as_baseline.anchor_for(self.costs, self.model.layout) if replicate.has_lead else self.costs
        )
        sampler = self.loading.redrawn(anchor, self.loaded.weights, replicate)
        return sampler.at(
            self.costs, self.design.demand, self.model.share if self.model.has_function else None
        )

    def respond(self, changes: Array, demand_change: Array | None = None) -> tuple[Array | None, Array]:
        """How the assigned trips (None if they do not) and the loading's gradient move with the costs."""
        assigned = None
        if self.model.has_function:
            assigned = (self.design.demand * self.share_slope)[:, None] * self.loaded.slope(changes)
        if demand_change is not None and demand_change.any():
            assigned = self.share[:, None] * demand_change + (0 if assigned is None else assigned)
        weights = self.loaded.weights if self.homotopy == 1 else self.loaded.weights / self.homotopy
        return assigned, self.loaded.tangent(weights, changes, assigned)

    def times_h(self, time_changes: Array) -> Array:
        """`H @ time_changes`: the flow that longer times drive away."""
        return -self.model.road_flow(self.respond(self.model.from_times(time_changes))[1])

    def factors(self, columns: int = 1) -> bool:
        """Whether solving for this many right-hand sides is quicker with `H` in full."""
        return self.loading.traits.matrix_cost <= _USUAL_PRODUCTS * (1 + (columns - 1) / 4)

    def linear_solver(self, columns: int = 1, slope: Array | None = None) -> DenseSolver | IterativeSolver:
        """For `I + H D`. The state does not keep it, lest the cycle delay freeing the loading."""
        slope = self.slopes.flow if slope is None else slope
        if self.factors(columns):
            return DenseSolver(slope, self._h)
        return IterativeSolver(slope, self.times_h, self.h_diagonal)

    @property
    def _road_weights(self) -> Array:
        return self.model.pce[self.model.pairs.user_class] * self.loaded.weights / self.homotopy

    @cached_property
    def h_diagonal(self) -> Array:
        return np.abs(self.loaded.time_diagonal(self._road_weights))

    @cached_property
    def _h(self) -> Array:
        if self.model.has_function:
            return self.times_h(np.eye(self.model.links))
        return -self.loaded.time_hessian(self._road_weights)

    @cached_property
    def drift(self) -> float:
        """The frozen loading's error at these costs. Up to 1 is within its sampling error."""
        return self.loading.drift(self.costs, self.loaded.weights)

    @cached_property
    def strain(self) -> float:
        """The same of the change from the baseline, whose sampling error is far smaller."""
        return 0.0 if self.baseline is None else self.loading.strain(self.costs, self.baseline)

    @property
    def is_stale(self) -> bool:
        return self.drift > STALE or self.strain > 1

    @cached_property
    def as_baseline(self) -> Baseline:
        """For measuring changes from here. Steps on one sample add up, so they keep the first one's."""
        known = self.baseline
        if known is not None and np.array_equal(known.lead, self.loading.lead(known.costs)):
            return known
        return Baseline(self.costs, self.loading.lead(self.costs))

    def uncovered(self, effort: float = 1.0) -> float:
        """The share of trips whose best perceived route the loading does not hold."""
        demand = self.design.demand
        return float(self.loading.uncovered(self.costs, effort) @ demand / (demand.sum() or 1.0))

    def resampled(self, *, pilot: bool = False) -> State:
        """The same flows, on a loading that is anchored at their costs."""
        anchor = (
            self.costs if self.baseline is None else self.baseline.anchor_for(self.costs, self.model.layout)
        )
        return replace(self, loading=self.loading.refreshed(anchor, self.loaded.weights, pilot=pilot))

    def at_design(self, design: Design, flow_change: Array | None = None) -> State:
        """A start for another design, on the same frozen loading. `flow_change` is a prediction."""
        model = self.model
        costs = model.costs(design, model.time(design, self.flow))
        demand_change = design.demand - self.design.demand
        if flow_change is None and self.factors() and np.isfinite(costs).all():
            _, gradient = self.respond((costs - self.costs)[:, None], demand_change[:, None])
            flow_change = self.linear_solver().flow_change(model.road_flow(gradient), 0.0)[:, 0]
        flow = self.flow
        if flow_change is not None:
            flow = flow + np.clip(flow_change, -np.abs(flow) / 2, np.abs(flow) / 2)
        reshaped = np.flatnonzero((costs != self.costs) & model.layout.shapes_errors())
        loading = self.loading.varying(reshaped, np.flatnonzero(demand_change))
        return State(model, design, loading, flow, baseline=self.baseline or self.as_baseline)

    def differentiable_in(
        self, inputs: Sequence[Input], pairs: Sequence[int] = (), *, daganzo: bool = False
    ) -> State:
        """The same, on a loading with derivatives in these inputs, and of these pairs' own costs."""
        entries = [PARAMETERS[item.keyword].error_entries(self, item) for item in inputs]
        named = [*pairs, *(item.position for item in inputs if item.keyword == "demand")]
        loading = self.loading.varying(
            np.concatenate([np.zeros(0, np.int64), *entries]), np.array(named, np.int64), daganzo=daganzo
        )
        return self if loading is self.loading else replace(self, loading=loading)

    @property
    def method(self) -> Provenance:
        traits = self.loading.traits
        return Provenance("newton", traits.name, traits.reason, traits.errors)

    @cached_property
    def by_pair(self) -> Outputs:
        flow, time, trips, *_ = self.outputs
        return take_outputs(self.model, self.design, flow, time, trips, self.loaded.pair_costs())

    def differentiable(self) -> State:
        return self

    def route_flows(self) -> RouteFlows | None:
        return self.loaded.route_flows()

    def along_routes(self, values: Array) -> tuple[Array, Array]:
        return self.loaded.along_routes(values)
