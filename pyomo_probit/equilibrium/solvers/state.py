"""Link flows `x` on a frozen loading: the costs they cause, the flows `L` those costs attract, and `H`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy.sparse import csc_array, csr_array

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.costs import TimeSlopes
from pyomo_probit.equilibrium.model.demand import Travel
from pyomo_probit.equilibrium.model.design import Changes, Design
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.outputs import Outputs, take_outputs
from pyomo_probit.equilibrium.model.parameters import Situation
from pyomo_probit.equilibrium.solvers.linear import CoupledSolver, DenseSolver, IterativeSolver, Solver
from pyomo_probit.equilibrium.solvers.solution import Provenance
from pyomo_probit.equilibrium.solvers.today import Today
from pyomo_probit.errors import InputError
from pyomo_probit.loading.interface import Loaded, Loading, Replicate, Step
from pyomo_probit.loading.route_set import RouteFlows
from pyomo_probit.runtime.immutable import Immutable

_USUAL_PRODUCTS = 20
"""What conjugate gradients take for one right-hand side, to weigh against factoring the matrix."""


class Baseline(NamedTuple):
    """The equilibrium that a change is measured from.

    Its sample was taken at an offset from its costs. Later samples are taken at the same offset from theirs,
    so wherever a design changes nothing, the same draws take the same routes and their noise cancels.
    """

    costs: Array
    offset: Array


class Exact(NamedTuple):
    """Where a loading is taken as exact: where it was sampled for, or the baseline."""

    costs: Array
    flow: Array


class Response(NamedTuple):
    """How a loading and its demand move, one direction a column. If the trips cannot, no cost is needed."""

    gradient: Array
    trips: Array | None  # this and the next by alternative
    cost: Array | None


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
    exact: Exact
    today: Today
    homotopy: float = 1.0
    baseline: Baseline | None = None  # if it was reached by changing another design

    @cached_property
    def time(self) -> Array:
        return self.model.costs.time(self.design, self.flow)

    @cached_property
    def slopes(self) -> TimeSlopes:
        return self.model.costs.slopes(self.design, self.flow)

    @cached_property
    def rates(self) -> tuple[Array, Array, Array]:
        """Those of the measures, and their first two derivatives in the times."""
        return self.model.measures.at(self.time), *self.model.measures.slopes(self.time)

    @cached_property
    def demand(self) -> Array:
        """By segment, as is all else here that belongs to a pair, but for the outputs."""
        return self.model.segments.demand(self.design)

    @cached_property
    def costs(self) -> Array:
        return self.model.costs.at(self.design, self.time)

    @cached_property
    def _route_choices(self) -> Loaded:
        """Wider errors are smaller means: `S(means, k * errors) = k * S(means / k, errors)`."""
        costs = np.where(self.model.layout.shapes_errors(), self.costs, self.costs / self.homotopy)
        return self.loading.at(costs, self.demand)

    @cached_property
    def expected_cost(self) -> Array:
        cost = self._route_choices.expected_cost
        return cost if self.homotopy == 1 else self.homotopy * cost

    @cached_property
    def travel(self) -> Travel:
        return self.model.demand_model.at(self.design, self.expected_cost, self.today.cost)

    @cached_property
    def travel_per_demand(self) -> Travel:
        """Its derivative in each pair's demand, in which it is linear wherever that can be designed."""
        one_each = replace(self.design, demand=np.ones(len(self.design.demand)))
        return self.model.demand_model.at(one_each, self.expected_cost)

    @cached_property
    def loaded(self) -> Loaded:
        return self._route_choices.carrying(self.model.alternatives.on_roads(self.travel.trips))

    @cached_property
    def excess(self) -> Array:
        """`L - x`."""
        return self.model.costs.road_flow(self.loaded.gradient) - self.flow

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
        return self.read(scale)

    @cached_property
    def in_use(self) -> Array:
        """By group and element: false where the flow is read as zero because it would be negative."""
        return self.model.layout.table(self.loaded.gradient) >= 0

    def read(self, scale: Array | float = 1.0) -> Outputs:
        """The outputs of the flows that the loading gives, at this state's times."""
        flow = scale * np.maximum(self.model.layout.table(self.loaded.gradient), 0)
        return self._outputs(flow, self.expected_cost, self.travel)

    def _outputs(self, flow: Array, cost: Array, travel: Travel) -> Outputs:
        trips = self.model.alternatives.joined(self.trips, self.travel.trips[len(cost) :])
        return take_outputs(self.model, self.design, flow, self.time, trips, cost, travel.surplus)

    @property
    def trips(self) -> Array:
        """Those made on the roads."""
        assigned = self.loaded.weights
        made = self.model.layout.travelling(assigned, self.loaded.gradient)
        return np.maximum(made, np.minimum(assigned, 0))

    def redrawn(self, replicate: Replicate) -> State:
        """The same flows under other draws, and other points for the values of time. It is good only here."""
        other = self.of(self.model.with_other_values(replicate.number))
        sampler = self.loading.redrawn(other.costs, other.loaded.weights, replicate)
        return replace(other, loading=cast(Loading, sampler), today=self.today.redrawn(replicate))

    @property
    def least_fraction(self) -> float:
        return self.loading.traits.least_fraction

    def segment_delays(self, delays: Array, fraction: float) -> Array:
        """What these changes in the times add to each one's cost, by a pass with this fraction of the draws.

        A local model would share them out evenly among the pairs.
        """
        rough = self.loading.redrawn(self.costs, self.loaded.weights, Replicate(0, fraction))
        values = np.tile(delays, (self.model.layout.groups, 1))
        return cast(Loading, rough).pair_slopes(self.costs, self.loaded.weights, values)

    def respond(self, changes: Array, terms: Changes | None = None) -> Response:
        """To these changes in the loading's costs, and in the terms of the design that demand reads."""
        terms = terms or {}
        alternatives = self.model.alternatives
        cost = trips = assigned = None
        if self.model.demand_model.is_elastic:
            cost = alternatives.costs(self.loaded.slope(changes), terms.get("fare"))
            trips = self.travel.slope(cost)
        if "demand" in terms:
            added = self.travel_per_demand.trips[:, None] * self.model.segments.spread(terms["demand"])
            trips = added if trips is None else added + trips
        if trips is not None:
            assigned = alternatives.on_roads(trips)
        weights = self.loaded.weights if self.homotopy == 1 else self.loaded.weights / self.homotopy
        return Response(self.loaded.tangent(weights, changes, assigned), trips, cost)

    def times_h(self, time_changes: Array) -> Array:
        """`H @ time_changes`: the flow that longer times drive away."""
        return -self.model.costs.road_flow(self.respond(self.model.costs.from_times(time_changes)).gradient)

    def factors(self, columns: int = 1) -> bool:
        """Whether solving for this many right-hand sides is quicker with `H` in full."""
        return self.loading.traits.matrix_cost <= _USUAL_PRODUCTS * (1 + (columns - 1) / 4)

    def linear_solver(self, columns: int = 1, *, transposed: bool = False) -> Solver:
        """For `I + H D`, or `I + H D'`. It is not kept, lest the cycle delay freeing the loading."""
        if self.model.has_interactions:
            return self._coupled(columns, self.slopes.matrix.T if transposed else self.slopes.matrix)
        return self._separable(columns, self.slopes.flow)

    def damped_step(self, damping: Array) -> Array:
        """Newton's step, roughly, with this added to the diagonal of `H`."""
        stiffening = 1 + damping * self.slopes.flow
        if self.model.has_interactions:
            solver = self._coupled(1, self.slopes.matrix, damping)
            return solver.flow_change(self.excess[:, None], tuning.ROUGH_STEP)[:, 0]
        solver = self._separable(1, self.slopes.flow / stiffening)
        return solver.flow_change(self.excess[:, None], tuning.ROUGH_STEP)[:, 0] / stiffening

    def _separable(self, columns: int, slope: Array) -> Solver:
        if self.factors(columns):
            return DenseSolver(slope, self.h)
        return IterativeSolver(slope, self.times_h, self.h_diagonal)

    def _coupled(self, columns: int, slopes: csr_array, damping: Array | float = 0.0) -> Solver:
        added = damping * np.ones(len(self.flow))
        if self.factors(columns):
            return CoupledSolver(slopes, self.h + np.diag(added))
        return CoupledSolver(
            slopes, (lambda times: self.times_h(times) + added[:, None] * times, self.h_diagonal + added)
        )

    @property
    def _road_weights(self) -> Array:
        return self.model.segments.pce * self.loaded.weights / self.homotopy

    @cached_property
    def h_diagonal(self) -> Array:
        """Roughly. Demand counts as if no trip that leaves a pair came back to the same link."""
        diagonal = np.abs(self.loaded.time_diagonal(self._road_weights))
        if not self.model.demand_model.is_elastic:
            return diagonal
        steepness = self.model.alternatives.on_roads(self.travel.steepness(self.travel))
        return diagonal + np.abs(self.model.costs.road_flow(self.loaded.carrying(steepness).gradient))

    @cached_property
    def h(self) -> Array:
        if self.model.demand_model.is_elastic:
            return self.times_h(np.eye(len(self.flow)))
        return -self.loaded.time_hessian(self._road_weights)

    @cached_property
    def staleness(self) -> float:
        """The frozen loading's error in the flows, or in their change from a baseline, over the noise."""
        costs, exact = self.model.costs, self.exact
        time = costs.time(self.design, exact.flow)
        step = Step(
            now=self.costs,
            weights=self.loaded.weights,
            costs=self.costs - exact.costs,
            by_design=costs.at(self.design, time) - exact.costs,
            flow=self.flow - exact.flow,
            total_time=np.maximum(self.flow, exact.flow) * (self.time - time),
            slope=self.slopes.flow,
            marginal_delay=self.flow * self.slopes.flow,
            change=self.baseline and self.costs - self.baseline.costs,
        )
        return self.loading.staleness(step)

    @property
    def is_stale(self) -> bool:
        return self.staleness > 1

    def as_baseline(self) -> State:
        """For measuring changes from here. Steps on one sample add up, so they keep the first one's."""
        if self.baseline is not None and np.array_equal(self.baseline.costs, self.exact.costs):
            return self
        baseline = Baseline(self.costs, self.loading.offset(self.costs))
        return replace(self, exact=Exact(self.costs, self.flow), baseline=baseline)

    def uncovered(self, effort: float = 1.0) -> float:
        """The share of trips whose best perceived route the loading does not hold."""
        return float(self.loading.uncovered(self.costs, effort) @ self.demand / (self.demand.sum() or 1.0))

    def of(self, model: Model) -> State:
        """The same flows and loading, in a variant of its model."""
        return self if model is self.model else replace(self, model=model)

    def with_others_held(self, flow: Array) -> State:
        return self.of(self.model.with_others_held(flow))

    def resampled(self, *, is_small: bool = False) -> State:
        """The same flows, on a loading that is made for them. No offset takes a link below free flow."""
        anchor, layout = self.costs.copy(), self.model.layout
        if self.baseline is not None:
            least = np.minimum(anchor[layout.mean], anchor[layout.floor])
            anchor[layout.mean] = np.maximum((anchor + self.baseline.offset)[layout.mean], least)
        return self._on(self.loading.refreshed(anchor, self.loaded.weights, is_small=is_small))

    def completed(self) -> State:
        """The same flows with any routes that its loading lacks here, and otherwise itself."""
        loading = self.loading.completed(self.costs, self.loaded.weights, is_change=bool(self.baseline))
        return self if loading is self.loading else self._on(loading)

    def _on(self, loading: Loading) -> State:
        return replace(self, loading=loading, exact=Exact(self.costs, self.flow))

    def at_design(self, design: Design, flow_change: Array | None = None) -> State:
        """A start for another design, on the same frozen loading. `flow_change` is a prediction."""
        model = self.model
        costs = model.costs.at(design, model.costs.time(design, self.flow))
        demand_change = design.demand - self.design.demand
        if flow_change is None and self.factors() and np.isfinite(costs).all():
            moved = {"demand": demand_change, "fare": design.fare - self.design.fare}
            terms = {term: change[:, None] for term, change in moved.items() if change.any()}
            gradient = self.respond((costs - self.costs)[:, None], terms).gradient
            flow_change = self.linear_solver().flow_change(model.costs.road_flow(gradient), 0.0)[:, 0]
        flow = self.flow
        if flow_change is not None:
            flow = flow + np.clip(flow_change, -np.abs(flow) / 2, np.abs(flow) / 2)
        reshaped = np.flatnonzero((costs != self.costs) & model.layout.shapes_errors())
        loading = self.loading.varying(reshaped, np.flatnonzero(model.segments.spread(demand_change)))
        return replace(self, design=design, loading=loading, flow=flow)

    def differentiable_in(
        self, effects: Mapping[str, csc_array], pairs: Sequence[int] = (), *, daganzo: bool = False
    ) -> State:
        """The same, with derivatives in the inputs that have these effects, and of these pairs' own costs."""
        model = self.model
        moved = {term: np.unique(effect.indices) for term, effect in effects.items()}
        for position in moved.get("variance", ()):
            if self.design.variance[position] <= 0:
                name = model.elements.name(position)
                raise InputError(f"variance of {name} is 0, where it has no derivative. Start above 0.")
        entries = [np.zeros(0, np.int64), *(model.costs.shaped_by(*each) for each in moved.items())]
        named = np.array([*pairs, *moved.get("demand", ())], np.int64)
        if len(named):
            named = np.flatnonzero(np.isin(model.segments.pair, named))
        loading = self.loading.varying(np.concatenate(entries), named, daganzo=daganzo)
        return self if loading is self.loading else replace(self, loading=loading)

    @property
    def method(self) -> Provenance:
        traits = self.loading.traits
        return Provenance("newton", traits.name, traits.reason, traits.errors)

    @cached_property
    def by_pair(self) -> Outputs:
        model, cost = self.model, self.loaded.pair_costs()
        travel = model.demand_model.at(self.design, cost, self.today.cost)
        found = self._outputs(model.layout.table(self.loaded.gradient), cost, travel)
        return self.outputs._replace(cost=found.cost, surplus=found.surplus)

    @property
    def situation(self) -> Situation:
        cost = self.outputs.cost
        costs = np.where(self.model.costs.is_cut_off(cost), 0, np.abs(cost))
        return Situation(self.model, self.design, self.loading.traits.reach, costs, self.slopes)

    def differentiable(self) -> State:
        return self

    def route_flows(self) -> RouteFlows | None:
        return self.loaded.route_flows()

    def along_routes(self, values: Array) -> tuple[Array, Array]:
        segments = self.model.segments
        means, flow = self.loaded.along_routes(segments.groups.spread(values).reshape(-1, values.shape[-1]))
        return segments.mean_over(self.trips, means), self.model.costs.road_flow(flow)
