"""The checked problem as arrays, in frozen parts. `build.py` makes it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.alternatives import Alternatives
from pyomo_probit.equilibrium.model.classes import Classes
from pyomo_probit.equilibrium.model.costs import CostModel
from pyomo_probit.equilibrium.model.demand import DemandModel
from pyomo_probit.equilibrium.model.description import Description
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.elements import Elements
from pyomo_probit.equilibrium.model.measures import Measures
from pyomo_probit.equilibrium.model.pairs import Pairs
from pyomo_probit.equilibrium.model.perception import Logit, Probit
from pyomo_probit.equilibrium.model.routing import Routing
from pyomo_probit.equilibrium.model.segments import Groups, Segments
from pyomo_probit.loading.chain_problem import ChainProblem, on_chains
from pyomo_probit.loading.chains import no_chains
from pyomo_probit.loading.layout import CostLayout
from pyomo_probit.loading.problem import LoadingProblem
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.network.choices import Sensitivities
from pyomo_probit.network.periods import Periods
from pyomo_probit.network.roads import Roads
from pyomo_probit.runtime.immutable import Keeping
from pyomo_probit.runtime.sharing import Shared

_GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples spread evenly over the unit interval.


@dataclass(frozen=True, eq=False, repr=False)
class Model(Keeping):
    """Who travels, on what, and at what cost. Each variant replaces some parts, and shares the rest.

    Attributes:
        description: The arguments that it was built from.
        costs, measures: The roads with their costs, and the user's own totals over them.
        base: The design of the network as it is.
        trip_cost: The cost of a mean trip at free flow, which is the scale of all costs.
        classes, pairs, demand_model: The travellers, and the trips that they make at given costs.
        perception, routing: How travellers misjudge costs, and the routes that they may take.
        problem: All that a loading sees, with the draws and the seed.
        is_deterministic: Whether there are no errors at all.
        points: How many values stand for each spread of values of time.
        variance_scale: A factor on all the variances that were described.
    """

    description: Description
    costs: CostModel
    measures: Measures
    base: Design
    trip_cost: float
    classes: Classes
    pairs: Pairs
    demand_model: DemandModel[Model]
    perception: Probit | Logit
    routing: Routing
    problem: LoadingProblem
    is_deterministic: bool
    points: int
    variance_scale: float = 1.0

    @property
    def elements(self) -> Elements:
        return self.costs.elements

    @property
    def periods(self) -> Periods:
        return self.costs.elements.periods

    @property
    def roads(self) -> Roads:
        return self.costs.elements.roads

    @property
    def segments(self) -> Segments:
        return self.costs.segments

    @property
    def alternatives(self) -> Alternatives:
        return self.demand_model.alternatives

    @property
    def layout(self) -> CostLayout:
        return self.costs.layout

    @property
    def has_interactions(self) -> bool:
        return self.costs.interactions is not None

    @property
    def has_choices(self) -> bool:
        return self.demand_model.pivot is not None

    @cached_property
    def choices(self) -> Sensitivities | None:
        """The arguments of `with_choices`, by class."""
        given = self.description.choices
        return None if given is None else given.by_class(self.classes.labels, len(self.periods))

    @property
    def has_retiming(self) -> bool:
        """Whether some travellers choose their period, so that a period has no surplus of its own."""
        return self.choices is not None and bool(self.choices.period.any())

    @property
    def is_own_reference(self) -> bool:
        """Whether it has choices, and at its base design is the very problem that they pivot from."""
        pivot, routing = self.demand_model.pivot, self.routing
        return pivot is not None and pivot.entries is None and not (routing.altered or routing.dead_ends)

    @cached_property
    def fixed_routes(self) -> RouteSet | None:
        """Each segment's routes, if they are given or are few enough to list, so that none needs a search."""
        routes = self.routing.listed
        return routes and routes.for_pairs(self.segments.pair)

    @cached_property
    def on_chains(self) -> ChainProblem:
        """The problem on the chains that its routes are made of. Listed routes may turn back anywhere."""
        problem, layout = self.problem, self.layout
        if self.fixed_routes is None:
            return on_chains(problem)
        single = no_chains(problem.shared, problem.origins, layout)
        return on_chains(replace(problem, chains=single))

    def least_costs(self, costs: Array) -> Array:
        """The cost of each segment's cheapest route, from mean costs by group and element."""
        problem, routes = self.problem, self.fixed_routes
        costs = np.where(problem.banned, np.inf, costs)
        if routes is None:
            return problem.chains.least_costs(costs)
        return np.minimum.reduceat(routes.sums(problem, costs), routes.pair_start[:-1])

    def with_routes_for(self, design: Design) -> Model:
        """The model with the routes that this design needs, which is this very one if it has them."""
        routing, problem = self.routing.for_design(design), self.problem
        if routing.graph is not self.routing.graph:
            shared = Shared(routing.graph, self.description.executor)
            problem = problem.searching(shared, problem.origins, problem.layout)
        return self if routing is self.routing else replace(self, routing=routing, problem=problem)

    def with_designed(self, elements: Iterable[int]) -> Model:
        """The model with one list of routes that serves whatever these elements cost."""
        if (designed := frozenset(elements)) == self.routing.designed:
            return self
        marked = replace(self, routing=replace(self.routing, designed=designed))
        return self if (routed := marked.with_routes_for(self.base)) is marked else routed

    def with_variance_scale(self, factor: float) -> Model:
        """The model with every variance multiplied by this factor, at every design.

        So it also scales a variance that is designed, which `assuming(beta=)` does not.
        """
        return replace(
            self,
            variance_scale=factor * self.variance_scale,
            costs=replace(self.costs, variance_ratio=factor * self.costs.variance_ratio),
            perception=self.perception.with_variance_scale(factor),
            problem=replace(
                self.problem,
                no_travel_deviation=factor**0.5 * self.problem.no_travel_deviation,
                trip_deviation=factor**0.5 * self.problem.trip_deviation,
            ),
            demand_model=self.demand_model.with_reference(lambda own: own.with_variance_scale(factor)),
        )

    def with_others_held(self, flow: Array) -> Model:
        """The model in which each link feels the others at these flows, as it would a preload."""
        if (weights := self.costs.interactions) is None:
            return self
        preload = self.costs.preload + weights @ np.maximum(flow, 0) / self.elements.hours
        return replace(self, costs=replace(self.costs, preload=preload, interactions=None))

    def without_choices(self) -> Model:
        """The model with its observed trips fixed, for a start too rough to compare with the reference."""
        fixed: DemandModel[Model] = DemandModel(Alternatives(self.segments), self.costs.closed_cost)
        return replace(self, demand_model=fixed) if self.has_choices else self

    def with_fewer_segments(self, design: Design, count: int) -> Model:
        """The model with about this many segments standing for all, for rough deterministic flows only."""
        if len(self.segments) <= 2 * count or self.fixed_routes is not None or not design.demand.any():
            return self
        fewer = self._with_segments(self.segments.sample(self.segments.demand(design), count))
        problem = self.problem.searching(self.problem.shared, fewer.segments.origins, fewer.layout)
        return replace(fewer, problem=problem)

    def with_other_values(self, replicate: int) -> Model:
        """The model with other points for each spread of values of time. Replicate 0 has the model's own."""
        if not replicate or not self.segments.groups.is_split:
            return self
        groups = Groups(list(self.classes.given.values()), self.points, (0.5 + replicate * _GOLDEN) % 1)
        other = self._with_segments(
            Segments.of(self.pairs.user_class, groups, self.pairs, self.elements.size)
        )
        demand_model = other.demand_model.with_reference(lambda own: own.with_other_values(replicate))
        return replace(other, demand_model=demand_model)

    def _with_segments(self, segments: Segments) -> Model:
        layout = self.layout.with_pairs(len(segments))
        return replace(
            self,
            costs=replace(self.costs, segments=segments, layout=layout),
            demand_model=replace(
                self.demand_model, alternatives=replace(self.alternatives, segments=segments)
            ),
        )
