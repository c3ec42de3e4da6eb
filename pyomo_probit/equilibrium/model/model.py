"""The checked problem as arrays."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.alternatives import NO_OTHER_TRIPS, Alternatives, other_trips
from pyomo_probit.equilibrium.model.choice_demand import ChoiceDemand
from pyomo_probit.equilibrium.model.costs import CostModel
from pyomo_probit.equilibrium.model.demand import DemandModel, FixedDemand, OwnCostDemand
from pyomo_probit.equilibrium.model.description import Description
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.elements import Elements
from pyomo_probit.equilibrium.model.given_routes import read_routes
from pyomo_probit.equilibrium.model.loops import Loops
from pyomo_probit.equilibrium.model.measures import Measures
from pyomo_probit.equilibrium.model.pairs import Pairs, zones
from pyomo_probit.equilibrium.model.pivot import Matching, Pivot
from pyomo_probit.equilibrium.model.search_graph import Rules, made_dead_ends, search_graph
from pyomo_probit.equilibrium.model.segments import Groups, Segments
from pyomo_probit.equilibrium.model.stranded import refuse_stranded
from pyomo_probit.errors import InputError
from pyomo_probit.loading.all_routes.loading import draws_in_all
from pyomo_probit.loading.generation import enumerate_routes
from pyomo_probit.loading.paths import has_cycle, least_costs
from pyomo_probit.loading.problem import CostLayout, LoadingProblem
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.network.charges import Site, placed_charges
from pyomo_probit.network.choices import Sensitivities
from pyomo_probit.network.elastic import check_demand_function
from pyomo_probit.network.ids import Labels
from pyomo_probit.network.network import roads_of, turns_of
from pyomo_probit.network.values_of_time import median
from pyomo_probit.runtime.immutable import Immutable
from pyomo_probit.runtime.sharing import Shared

_UNBUILT = 1e6
"""Times a mean trip's cost: what a link costs if it is not built, and staying home if that is no option. It
is far beyond any error, and still leaves ten digits for the costs of the links behind it."""

_POINTS = 128
_FEWEST_POINTS = 5
"""The points that stand for a spread of values of time: this many over the fourth root of origins times
links. A small network has few choices, each sharp in the value. A city's many choices smooth each other."""

_GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples spread evenly over the unit interval.


class Model(Immutable):
    """Who travels, on what, and at what cost.

    Attributes:
        base: The design of the network as it is.
        costs: The cost model.
        alternatives: The segments, and any other ways to travel.
        demand_model: The trips that are made at given costs.
        pivot, matching: With choices: today's problem, and which of its costs each segment starts from.
        sensitivities: Those of the choices.
        is_today: Whether its base design is that problem itself.
        problem: The part of the model that loadings see.
        trip_cost: That of a mean trip at free flow, which is the scale of all costs.
        pce, toll_factor, value_of_time: By class. The value is the median.
        class_toll, banned: By class and element.
        routes: What was asked for: "auto", "generate", "all" or "given".
        given_routes: By pair.
        points: How many stand for each spread of values of time.
        variance_scale: A factor on all the variances that were described.
        designed: The elements whose costs an optimiser may move.
    """

    variance_scale = 1.0
    pivot: Pivot | None = None
    matching: Matching
    sensitivities: Sensitivities
    is_today = False
    _other_trips = NO_OTHER_TRIPS
    designed: frozenset[int] = frozenset()
    _altered: frozenset[int] = frozenset()  # those, and any that the design in hand has moved
    _dead_ends: frozenset[int] = frozenset()

    def __init__(self, description: Description, points: int | None = None) -> None:
        """Without any choices, which `of` adds. The description must have been `checked`."""
        self.description = description
        self.network = network = description.network
        self.demand = demand = description.demand
        self.classes = classes = description.user_classes()
        self.perception = perception = description.perception()
        errors, memory_limit = description.errors, description.memory_limit
        self.roads = roads = roads_of(network)
        ends = zones(demand, roads)
        turns = turns_of(network)
        site = Site(roads, *ends, bool(len(turns)) or not turns.u_turns, memory_limit)
        self.elements = elements = Elements(network, placed_charges(description.charges, site))
        self._read_classes()
        self.measures = Measures(description.measures, elements, Labels(classes))

        graph = search_graph(elements, *ends, memory_limit)
        is_own = description.pivot is None
        self.pairs = pairs = Pairs(demand, elements, graph, Labels(classes), self.banned, needs_routes=is_own)
        if errors == "auto":
            errors = "gamma" if has_cycle(roads.tail, roads.head, roads.through) else "normal"
        draws, emphasis = self._allocated()
        self.points = points or _count_points(len(pairs.origins.node), len(roads.links), draws)
        segments = self._segments()
        groups = segments.groups
        self.layout = CostLayout(len(groups), len(elements), len(segments) * ("no_travel_cost" in demand))

        today = self._today()
        potential = segments.demand(today)
        free_flow = (
            today.free_flow_time + groups.spread(today.running_cost) + groups.in_time_units(today.money)
        )
        free_flow = np.where(
            groups.spread(self.banned) | today.is_closed, np.inf, np.maximum(free_flow, 0)
        ).ravel()
        least = least_costs(graph, segments.origins, free_flow)
        self.trip_cost = float(np.average(least, weights=potential)) or 1.0
        if (function := description.demand_function) is not None:
            usual = np.maximum(segments.mean(least), self.trip_cost / 10)
            check_demand_function(function, usual, pairs.columns, pairs.where)

        variance, no_travel_variance = perception.variances(elements, pairs, self.trip_cost)
        closed_cost = _UNBUILT * self.trip_cost
        always_travels = np.isnan(today.no_travel_cost)
        no_travel_cost = np.where(always_travels, closed_cost, today.no_travel_cost)
        no_travel_variance = np.where(always_travels, 0, no_travel_variance)
        self.is_deterministic = perception.has_link_errors and not (
            variance.any() or no_travel_variance.any()
        )
        self.base = replace(today, variance=variance[0], no_travel_cost=no_travel_cost)
        self.costs = CostModel(
            elements,
            segments,
            self.layout,
            elements.amounts(description.preload, "preload", is_flow=True),
            elements.interactions(),
            np.divide(variance, variance[0], out=np.ones_like(variance), where=variance > 0),
            closed_cost,
        )
        self._set_demand()
        of_routes = least_costs(graph, segments.origins, free_flow, groups.spread(variance).ravel())
        self.problem = LoadingProblem(
            shared=Shared(graph, description.executor),
            origins=segments.origins,
            layout=self.layout,
            links=len(roads.links),
            classes=len(classes),
            group_weight=groups.weight(),
            element_numbers=elements.draw_numbers(),
            origin_numbers=segments.origin_numbers(),
            banned=groups.spread(self.banned).ravel(),
            no_travel_deviation=segments.spread(np.sqrt(no_travel_variance)),
            demand=potential,
            emphasis=segments.spread(emphasis),
            is_elastic=self.demand_model.is_elastic,
            trip_deviation=_trip_deviation(
                np.average(of_routes, weights=potential), variance, no_travel_variance
            ),
            errors=errors,
            draws=draws and math.ceil(draws * len(pairs) / len(segments)),
            seed=description.checked_seed(),
            memory_limit=memory_limit,
        )
        is_logit = not perception.has_link_errors
        routes = "generate" if is_logit and description.routes == "auto" else description.routes
        self.routes = routes if isinstance(routes, str) else "given"
        self.given_routes = (
            None if isinstance(routes, str) else read_routes(elements, graph, pairs, self.banned, routes)
        )

    @classmethod
    def of(cls, description: Description, pivot: Pivot | None = None) -> Model:
        """With its choices. `pivot` is that of the description's `today()`, if it is at hand."""
        if description.choices is None:
            return cls(description)
        pivot = pivot or Pivot(cls(description.today()))
        if description.pivot is None:
            return pivot.model._choosing(description, pivot)
        # Today needs the same values of time and the same kind of errors, or its costs would be biased.
        scheme = cls(description, pivot.model.points)
        if pivot.model.problem.errors != scheme.problem.errors:
            pivot = Pivot(pivot.model.described(errors=scheme.problem.errors))
        return scheme._choosing(description, pivot.holding(scheme.pairs))

    def _choosing(self, description: Description, pivot: Pivot) -> Model:
        """The same, with the choices of this description."""
        assert description.choices is not None
        other = copy.copy(self)
        other.description, other.pivot, other.is_today = description, pivot, pivot.model is self
        other.sensitivities = description.choices.by_class(self.pairs.classes)
        other._other_trips = trips = other_trips(
            description.choices.other_modes, self.pairs, self.roads.node_ids
        )
        other.matching = pivot.matching(self.pairs, self.segments)
        other.base = replace(self.base, fare=np.zeros(len(trips.modes)))
        other.problem = replace(self.problem, is_elastic=True)
        other._set_demand()
        refuse_stranded(other, other.base, np.zeros(len(self.segments), bool), "the scheme has cut them off")
        return other

    def _read_classes(self) -> None:
        classes = self.classes.values()
        self.has_classes = list(self.classes) != [None]
        self.pce = np.array([own.pce for own in classes])
        self.toll_factor = np.array([own.toll_factor for own in classes])
        self.value_of_time = np.array([median(own.value_of_time) for own in classes])
        self.class_toll = np.zeros((len(classes), len(self.elements)))
        self.banned = np.zeros(self.class_toll.shape, dtype=bool)
        for number, (name, own) in enumerate(self.classes.items()):
            self.class_toll[number] = self.elements.amounts(own.tolls, f"Class {name}: tolls")
            for key in own.banned_links:
                self.banned[number, self.elements.find(key, f"Class {name}: banned_links")] = True

    def _allocated(self) -> tuple[int | None, Array]:
        """The mean draws, and by pair the multiple of that which it is sampled with."""
        pairs, allocation = self.pairs, self.description.allocation
        if allocation is None:
            return self.description.draws, np.ones(len(pairs))
        by_origin = np.array([*allocation.values(), min(allocation.values())])  # The last is for a new one.
        by_pair = by_origin[Labels(allocation).find_all(pairs.table["origin"])]
        mean = np.average(by_pair, weights=pairs.columns["demand"])
        return round(mean), by_pair / mean

    def _segments(self, shift: float = 0.5) -> Segments:
        groups = Groups(list(self.classes.values()), self.points, shift)
        return Segments(self.pairs, groups, len(self.elements))

    def _set_demand(self) -> None:
        segments, closed_cost = self.segments, self.costs.closed_cost
        self.alternatives = Alternatives(self.pairs, segments, self._other_trips)
        self.demand_model: DemandModel = FixedDemand(segments)
        if self.pivot is not None:
            trips = self.base.demand
            self.demand_model = ChoiceDemand(
                self.alternatives, segments, trips, self.sensitivities, closed_cost
            )
        elif (function := self.description.demand_function) is not None:
            self.demand_model = OwnCostDemand(segments, function, self.trip_cost, closed_cost)

    def _with_segments(self, segments: Segments) -> Model:
        other = copy.copy(self)
        other.layout = CostLayout(
            self.layout.groups, self.layout.elements, len(segments) * self.layout.has_no_travel
        )
        other.costs = replace(self.costs, segments=segments, layout=other.layout)
        other._set_demand()
        return other

    def _today(self) -> Design:
        """All but the variance, which may rest on a trip's cost."""
        elements, columns = self.elements, self.pairs.columns
        distance_weight = np.array([own.distance_weight for own in self.classes.values()])
        if distance_weight.any() and "length" not in self.roads.links:
            raise InputError("distance_weight is set, but the links have no length column.")
        return Design(
            free_flow_time=elements.column("free_flow_time"),
            capacity=elements.column("capacity"),
            variance=np.zeros(len(elements)),
            built=1.0 - self.pairs.is_closed,
            money=np.outer(self.toll_factor, elements.column("toll")) + self.class_toll,
            running_cost=np.outer(distance_weight, elements.column("length")),
            demand=columns["demand"],
            no_travel_cost=columns.get("no_travel_cost", np.zeros(0)),
            fare=np.zeros(0),
        )

    @property
    def segments(self) -> Segments:
        return self.costs.segments

    @property
    def toll_per_time(self) -> float:
        """The toll that costs a typical traveller of the most sensitive class one unit of time."""
        return 1 / (float(np.max(self.toll_factor / self.value_of_time)) or 1.0)

    @cached_property
    def fixed_routes(self) -> RouteSet | None:
        """By segment, if they are given or few enough to list, so that none has to be searched for."""
        routes = self.given_routes
        if routes is None and self.routes != "all":
            rule = [self._loops().allows] if self._has_junctions and not self.is_deterministic else []
            routes = enumerate_routes(self.problem.graph, self.pairs.origins, self.banned.ravel(), *rule)
        return routes and self.segments.routes(routes)

    @property
    def _has_junctions(self) -> bool:
        return bool(len(self.elements.listed_turns)) or not self.elements.listed_turns.u_turns

    def _loops(self) -> Loops:
        """A turn whose cost may move may cost anything, and a link whose time may move, nothing."""
        base, elements = self.base, self.elements
        cost = base.free_flow_time.copy()
        tolls = self.segments.groups.in_time_units(base.money).max(axis=0)
        cost[elements.turns] += np.where(elements.listed_turns.has_delay, np.inf, tolls[elements.turns])
        is_turn = np.arange(len(cost)) >= elements.turns.start
        cost[is_turn & (base.is_closed | self.banned.any(axis=0))] = np.inf
        altered = list(self._altered)
        cost[altered] = np.where(is_turn[altered], np.inf, 0)
        variance = base.variance * self.costs.variance_ratio.max(axis=0) / self.variance_scale
        return Loops(elements, Rules(elements, self._dead_ends), cost, variance)

    def suited_to(self, design: Design) -> Model:
        """With the loops that this design may make useful, and U-turns at the dead ends that it makes."""
        if not self._has_junctions:
            return self
        base, turns = self.base, self.elements.turns
        is_altered = design.free_flow_time != base.free_flow_time
        is_altered[turns] |= ((design.money != base.money).any(axis=0) | (design.is_closed > base.is_closed))[
            turns
        ]
        is_listed = self.given_routes is None and self.fixed_routes is not None
        altered = self.designed | frozenset(np.flatnonzero(is_altered).tolist())
        dead_ends = made_dead_ends(self.elements, design.is_closed)
        if dead_ends == self._dead_ends and (altered == self._altered or not (is_listed or self._altered)):
            return self
        other = copy.copy(self)
        other._altered, other._dead_ends, other.is_today = altered, dead_ends, False
        if dead_ends != self._dead_ends:
            ends = zones(self.demand, self.roads)
            graph = search_graph(self.elements, *ends, self.problem.memory_limit, dead_ends)
            other.problem = replace(self.problem, shared=Shared(graph, self.description.executor))
        return other

    def designed_in(self, effects: Mapping[str, csc_array]) -> Model:
        """With one list of routes for every value of the inputs that have these effects on the terms."""
        size, turns = len(self.elements), self.elements.turns
        moved = {
            term: effects[term].nonzero()[0] % size for term in effects.keys() & {"free_flow_time", "money"}
        }
        tolled = (at for at in moved.get("money", ()) if turns.start <= at < turns.stop)
        other = copy.copy(self)
        other.designed = frozenset(map(int, (*moved.get("free_flow_time", ()), *tolled)))
        return self if (suited := other.suited_to(self.base)) is other else suited

    def with_variance_scale(self, factor: float) -> Model:
        other = copy.copy(self)
        other.variance_scale = factor * self.variance_scale
        other.costs = replace(self.costs, variance_ratio=factor * self.costs.variance_ratio)
        other.perception = self.perception.with_variance_scale(factor)
        other.problem = replace(
            self.problem,
            no_travel_deviation=factor**0.5 * self.problem.no_travel_deviation,
            trip_deviation=factor**0.5 * self.problem.trip_deviation,
        )
        other.pivot = self.pivot and Pivot(self.pivot.model.with_variance_scale(factor))
        return other

    def described(self, **changes: Any) -> Model:
        """With these entries of its description changed."""
        model = Model.of(replace(self.description, **changes))
        model.designed = self.designed
        return model if self.variance_scale == 1 else model.with_variance_scale(self.variance_scale)

    @property
    def has_interactions(self) -> bool:
        return self.costs.interactions is not None

    def with_others_held(self, flow: Array) -> Model:
        """Each link feels the others at these flows, as it would a preload."""
        if (weights := self.costs.interactions) is None:
            return self
        other = copy.copy(self)
        other.costs = replace(
            self.costs, preload=self.costs.preload + weights @ np.maximum(flow, 0), interactions=None
        )
        return other

    def with_trips_held(self) -> Model:
        """Without its choices, for a start that is too rough to be compared with today."""
        if self.pivot is None:
            return self
        other = copy.copy(self)
        other.pivot, other.is_today, other._other_trips = None, False, NO_OTHER_TRIPS
        other.fixed_routes = self.fixed_routes
        other._set_demand()
        return other

    def sampled(self, design: Design, count: int) -> Model:
        """With about this many segments standing for all. It serves only for rough deterministic flows."""
        if len(self.segments) <= 2 * count or self.fixed_routes is not None or not design.demand.any():
            return self
        other = self._with_segments(self.segments.sample(self.segments.demand(design), count))
        other.problem = replace(self.problem, origins=other.segments.origins, layout=other.layout)
        other.fixed_routes = None
        return other

    def with_other_values(self, replicate: int) -> Model:
        """With other points for each spread of values of time. Replicate 0 has the model's own."""
        if not replicate or not self.segments.groups.is_split:
            return self
        other = self._with_segments(self._segments((0.5 + replicate * _GOLDEN) % 1))
        other.pivot = self.pivot and Pivot(self.pivot.model.with_other_values(replicate))
        return other


def _count_points(origins: int, links: int, draws: int | None) -> int:
    """More draws than the default bring more points."""
    richness = max((draws or 0) * origins / draws_in_all(links), 1)
    return round(max(_POINTS / (origins * links) ** 0.25, _FEWEST_POINTS) * richness**0.25)


def _trip_deviation(mean_variance: float, *variances: Array) -> float:
    """That of a mean trip at free flow. If its route has no error, the least that any option has."""
    every = np.concatenate(variances, axis=None)
    return float(np.sqrt(mean_variance or (every[every > 0].min() if every.any() else 0.0)))
