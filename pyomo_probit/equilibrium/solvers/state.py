"""An iterate of Newton's method: flows `x` on a frozen loading, their costs, and the flows `L` at those."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.costs import TimeSlopes
from pyomo_probit.equilibrium.model.demand import Travel
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.outputs import Outputs, take_outputs
from pyomo_probit.equilibrium.model.pivot import ReferenceCosts
from pyomo_probit.equilibrium.model.terms import Point
from pyomo_probit.equilibrium.solvers.linearisation import Linearisation
from pyomo_probit.loading.interface import Loaded, Loading, Replicate, Sampler, Step
from pyomo_probit.runtime.immutable import Immutable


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


@dataclass(frozen=True, eq=False)
class State(Immutable):
    """Flows on the elements at one design, on one frozen loading. They are an equilibrium if `excess` is 0.

    `homotopy` widens every error by that factor, which makes a stiff problem easy to start on.

    Far from its anchor, a local model whose demand has fallen can take a link's flow below zero. Such a
    link is timed and read as empty.
    """

    model: Model
    design: Design
    loading: Loading
    flow: Array
    exact: Exact
    reference: ReferenceCosts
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
        """The rates of the measures, and their first two derivatives in the times."""
        return self.model.measures.at(self.time), *self.model.measures.slopes(self.time)

    @cached_property
    def demand(self) -> Array:
        """The trips that each segment might make."""
        return self.model.segments.demand(self.design)

    @cached_property
    def costs(self) -> Array:
        return self.model.costs.at(self.design, self.time)

    @cached_property
    def _route_choices(self) -> Loaded:
        """The loading at these costs, with the errors widened by `homotopy`.

        Wider errors are smaller means: `S(means, k * errors) = k * S(means / k, errors)`.
        """
        costs = np.where(self.model.layout.shapes_errors(), self.costs, self.costs / self.homotopy)
        return self.loading.at(costs, self.demand)

    @cached_property
    def expected_cost(self) -> Array:
        cost = self._route_choices.expected_cost
        return cost if self.homotopy == 1 else self.homotopy * cost

    @cached_property
    def travel(self) -> Travel:
        return self.model.demand_model.at(self.design, self.expected_cost, self.reference.by_segment)

    @cached_property
    def loaded(self) -> Loaded:
        return self._route_choices.carrying(self.model.alternatives.on_roads(self.travel.trips))

    @cached_property
    def excess(self) -> Array:
        """The flow that the loading gives each element, less its present flow: `L - x`."""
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
        """The outputs, for a state that is an equilibrium.

        `x` is closer to it than `L` is, so the classes' flows are scaled to add up to `x`.
        """
        loaded = self.flow + self.excess
        scale = np.divide(
            self.flow, loaded, out=np.ones_like(loaded), where=np.abs(self.excess) < 1e-3 * loaded
        )
        return self.read(scale)

    @cached_property
    def in_use(self) -> Array:
        """A mask by group and element, which is false where a negative flow is read as zero."""
        return self.model.layout.table(self.loaded.gradient) >= 0

    def read(self, scale: Array | float = 1.0) -> Outputs:
        """The outputs of the flows that the loading gives, at this state's times."""
        flow = scale * np.maximum(self.model.layout.table(self.loaded.gradient), 0)
        return self.outputs_of(flow, self.expected_cost, self.travel)

    def outputs_of(self, flow: Array, cost: Array, travel: Travel) -> Outputs:
        """The outputs with these flows by group and element, costs by segment, and demand."""
        trips = self.model.alternatives.joined(self.trips, self.travel.trips[len(cost) :])
        return take_outputs(self.model, self.design, flow, self.time, trips, cost, travel.surplus)

    @property
    def trips(self) -> Array:
        """The trips that each segment makes on the roads."""
        assigned = self.loaded.weights
        made = self.model.layout.travelling(assigned, self.loaded.gradient)
        return np.maximum(made, np.minimum(assigned, 0))

    def redrawn(self, replicate: Replicate) -> State:
        """The state with other draws, and other points for the values of time. It is good only here."""
        other = self.of(self.model.with_other_values(replicate.number))
        return other._on_sampler(
            self.loading.redrawn(other.costs, other.loaded.weights, replicate), replicate
        )

    def replicates(self, replicates: Sequence[Replicate]) -> Iterator[State]:
        """`redrawn` for each of these. They share work, unless other values of time give them other costs."""
        if self.model.segments.groups.is_split:
            return map(self.redrawn, replicates)
        samplers = self.loading.replicates(self.costs, self.loaded.weights, replicates)
        return map(self._on_sampler, samplers, replicates)

    def _on_sampler(self, sampler: Sampler, replicate: Replicate) -> State:
        reference = replace(self.reference, replicate=replicate)
        return replace(self, loading=cast(Loading, sampler), reference=reference)

    @cached_property
    def linear(self) -> Linearisation:
        matrix_cost = self.loading.traits.matrix_cost
        return Linearisation(self.model, self.loaded, self.travel, self.slopes, self.homotopy, matrix_cost)

    def point(self, outputs: Outputs) -> Point:
        """What a term needs for its derivatives here, with these outputs of the state."""
        return Point(self.model, self.design, self.slopes, outputs, self.expected_cost)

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

    def of(self, model: Model) -> State:
        """The state with the same flows and loading, in a variant of its model."""
        return self if model is self.model else replace(self, model=model)

    def with_others_held(self, flow: Array) -> State:
        return self.of(self.model.with_others_held(flow))
