"""The checked problem as arrays, and the map from a design and link flows to a loading's costs."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.given_routes import read_routes
from pyomo_probit.equilibrium.model.pairs import Pairs
from pyomo_probit.equilibrium.model.parameters import PARAMETERS
from pyomo_probit.equilibrium.model.perception import Logit, Probit
from pyomo_probit.errors import ConvergenceError, InputError
from pyomo_probit.loading.generation import enumerate_routes
from pyomo_probit.loading.interface import Layout, Setting
from pyomo_probit.loading.paths import has_cycle, least_costs, make_graph
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.network.classes import UserClass
from pyomo_probit.network.design import Design
from pyomo_probit.network.elastic import DemandFunction, Fixed
from pyomo_probit.network.ids import Labels
from pyomo_probit.network.network import Network, roads_of
from pyomo_probit.runtime.immutable import Immutable
from pyomo_probit.runtime.sharing import Shared

_UNBUILT = 1e6
"""Times a mean trip's cost: what a link costs if it is not built. It is far beyond any error, and still
leaves ten digits for the costs of the links behind it."""


class Model(Immutable):
    """A class's cost is `time + toll * toll_factor / value_of_time + distance_weight * length`.

    Attributes:
        base: The design of the network as it is.
        setting: The part of the model that loadings see.
        trip_cost: That of a mean trip at free flow, which is the scale of all costs.
        closed_cost: The least that a link costs if it is not built.
        money: The toll that costs the most sensitive class one unit of time.
        variance: By link, for the first class. `variance_ratio` takes it to each class's.
        routes: What was asked for: "auto", "generate", "all" or "given".
    """

    def __init__(
        self,
        network: Network,
        demand: pd.DataFrame,
        classes: dict[Hashable, UserClass],
        demand_function: DemandFunction,
        perception: Probit | Logit,
        *,
        routes: str | Mapping[Any, Any],
        distance_weight: float,
        errors: str,
        executor: Executor | None,
        **sampling: Any,
    ) -> None:
        self.network = network
        self.roads = roads_of(network)
        self.demand = demand
        self.classes = classes
        self.perception = perception
        self.times = self.roads.times
        self.capacity = self.roads.column("capacity")
        self.links = len(self.capacity)
        if distance_weight and "length" not in self.roads.links:
            raise InputError("distance_weight is set, but the links have no length column.")
        self.distance_cost = distance_weight * self.roads.column("length")
        banned = self._read_classes(classes)

        graph = make_graph(self.roads.tail, self.roads.head, self.roads.through)
        self.pairs = pairs = Pairs(demand, self.roads, graph, Labels(classes), banned.ravel())
        self.demand_function = demand_function
        self.has_function = not isinstance(demand_function, Fixed)
        if self.has_function and "no_travel_cost" in demand:
            raise InputError("Demand can vary in one way: give demand_function or no_travel_cost, not both.")
        self.layout = Layout(len(classes), self.links, len(pairs) * ("no_travel_cost" in demand))

        potential = pairs.columns["demand"]
        tolls = np.outer(self.toll_weight, self.roads.column("toll"))
        free_flow = np.where(banned, np.inf, self.roads.column("free_flow_time") + self.distance_cost + tolls)
        least = least_costs(graph, pairs.origins, free_flow.ravel())
        self.trip_cost = float(np.average(least, weights=potential)) or 1.0
        self.closed_cost = _UNBUILT * self.trip_cost
        demand_function._check(np.maximum(least, self.trip_cost / 10), pairs.columns, pairs.where)

        by_class, no_travel_variance = perception.variances(self)
        self.variance = by_class[0]
        self.variance_ratio = np.divide(
            by_class, self.variance, out=np.ones_like(by_class), where=by_class > 0
        )
        self.is_deterministic = perception.has_link_errors and not (
            by_class.any() or no_travel_variance.any()
        )
        route_variance = least_costs(graph, pairs.origins, free_flow.ravel(), by_class.ravel())
        self.base = Design(**{keyword: each.base(self) for keyword, each in PARAMETERS.items()})
        self.setting = Setting(
            Shared(graph, executor),
            pairs.origins,
            self.layout,
            self.roads.link_ids.draw_numbers(),
            pairs.origin_numbers(),
            banned.ravel(),
            np.sqrt(no_travel_variance),
            potential,
            self.has_function,
            _trip_deviation(np.average(route_variance, weights=potential), by_class, no_travel_variance),
            errors if errors != "auto" else "gamma" if has_cycle(graph) else "normal",
            **sampling,
        )
        self.routes = routes if isinstance(routes, str) else "given"
        self.given_routes = None if isinstance(routes, str) else read_routes(self, routes)

    def _read_classes(self, classes: dict[Hashable, UserClass]) -> Array:
        """Keep their values as arrays, and return the links that each is banned from."""
        self.has_classes = list(classes) != [None]
        self.value_of_time = np.array([own.value_of_time for own in classes.values()])
        self.pce = np.array([own.pce for own in classes.values()])
        self.toll_factor = np.array([own.toll_factor for own in classes.values()])
        self.toll_weight = self.toll_factor / self.value_of_time
        self.money = 1 / (float(self.toll_weight.max()) or 1.0)
        banned = np.zeros((len(classes), self.links), dtype=bool)
        for row, (name, own) in zip(banned, classes.items()):
            use = f"Class {name}: banned_links"
            row[[self.roads.find_link(link, use) for link in own.banned_links]] = True
        return banned

    @cached_property
    def fixed_routes(self) -> RouteSet | None:
        """The routes, if they are given or few enough to list, so that none has to be searched for."""
        return self.given_routes or (None if self.routes == "all" else enumerate_routes(self.setting))

    def with_variance_scale(self, factor: float) -> Model:
        other = copy.copy(self)
        other.variance_ratio = factor * self.variance_ratio
        other.perception = self.perception.with_variance_scale(factor)
        other.setting = replace(
            self.setting,
            no_travel_deviation=factor**0.5 * self.setting.no_travel_deviation,
            trip_deviation=factor**0.5 * self.setting.trip_deviation,
        )
        return other

    def time(self, design: Design, flow: Array) -> Array:
        capacity = self.capacity + design.added_capacity
        return design.free_flow_time + self.times.delay(np.maximum(flow, 0), capacity)

    def finite_time(self, design: Design, flow: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            time = self.time(design, flow)
        if not np.isfinite(time).all():
            link = self.roads.link_ids.given[int(np.argmin(np.isfinite(time)))]
            raise ConvergenceError(f"The time on link {link} is not finite. Check its capacity and power.")
        return time

    def costs(self, design: Design, time: Array) -> Array:
        """What a loading takes, in the order of `layout`."""
        costs = self.from_times(time + self.distance_cost)
        for keyword, parameter in PARAMETERS.items():
            parameter.add_costs(self, design[keyword], costs)
        return costs

    def is_cut_off(self, cost: Array) -> Array:
        """Whether a route or a pair of this cost needs a link that is not built."""
        return cost > self.closed_cost / 2

    def link_costs(self, design: Design, time: Array) -> Array:
        """The mean costs, by class and link."""
        return self.by_class(self.costs(design, time)[self.layout.mean])

    def cost_changes(self, design: Design, change: Design, time_change: Array) -> Array:
        """The derivative of `costs`, one direction a column."""
        changes = self.from_times(time_change)
        for keyword, parameter in PARAMETERS.items():
            if change[keyword].any():
                parameter.add_cost_changes(self, design, change[keyword], changes)
        return changes

    def from_times(self, time_change: Array) -> Array:
        """The change in the costs when only link times change."""
        changes = np.zeros((self.layout.size, *time_change.shape[1:]))
        self.by_class(changes[self.layout.mean])[:] = time_change
        return changes

    def by_class(self, entries: Array) -> Array:
        """A view of one part of the costs, with the class as its first axis."""
        return entries.reshape(len(self.pce), self.links, *entries.shape[1:])

    def road_flow(self, gradient: Array) -> Array:
        """Flow in passenger car equivalents, from a loading's gradient."""
        return np.einsum("k,k...->...", self.pce, self.by_class(gradient[self.layout.mean]))

    def share(self, expected_cost: Array) -> Array:
        """Of each pair's demand that is assigned. Past the cost at which it reaches zero, it stays there."""
        return np.maximum(self.demand_function.share(expected_cost, self.pairs.columns), 0)

    def share_slope(self, expected_cost: Array) -> Array:
        return self.demand_function.slope(expected_cost, self.pairs.columns) * (self.share(expected_cost) > 0)

    def share_curvature(self, expected_cost: Array) -> Array:
        return self.demand_function.curvature(expected_cost, self.pairs.columns) * (
            self.share(expected_cost) > 0
        )


def _trip_deviation(mean_variance: float, *variances: Array) -> float:
    """That of a mean trip at free flow. If its route has no error, the least that any option has."""
    every = np.concatenate(variances, axis=None)
    return float(np.sqrt(mean_variance or (every[every > 0].min() if every.any() else 0.0)))
