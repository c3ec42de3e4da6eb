"""The problem as arrays, and the map from a design and link flows to the costs that a loading takes."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.pairs import Pairs
from pyomo_probit.errors import ConvergenceError, InputError
from pyomo_probit.loading.paths import has_cycle, least_costs, make_graph
from pyomo_probit.loading.seam import Layout, Setting
from pyomo_probit.network.classes import UserClass
from pyomo_probit.network.design import Design
from pyomo_probit.network.elastic import DemandFunction, Fixed
from pyomo_probit.network.ids import Labels
from pyomo_probit.network.network import Network
from pyomo_probit.runtime.rebuilt import Rebuilt
from pyomo_probit.runtime.sharing import Shared


class System(Rebuilt):
    """A class's cost is `time + toll * toll_factor / value_of_time + distance_weight * length`."""

    def __init__(
        self,
        network: Network,
        demand: pd.DataFrame,
        classes: dict[Hashable, UserClass],
        demand_function: DemandFunction,
        distance_weight: float,
        errors: str,
        executor: Executor | None,
        **sampling: Any,
    ) -> None:
        self.network, self.times, self.demand_function = network, network._times, demand_function
        self.capacity = network._column("capacity")
        self.links = len(self.capacity)
        self.has_classes = list(classes) != [None]
        self.value_of_time, self.pce, self.toll_factor = (
            np.array([getattr(own, name) for own in classes.values()])
            for name in ("value_of_time", "pce", "toll_factor")
        )
        self.toll_weight = self.toll_factor / self.value_of_time
        if distance_weight and "length" not in network._links:
            raise InputError("distance_weight is set, but the links have no length column.")
        self.distance_cost = distance_weight * network._column("length")

        banned = np.zeros((len(classes), self.links), dtype=bool)
        for row, (name, own) in zip(banned, classes.items()):
            row[[network._find_link(link, f"Class {name}: banned_links") for link in own.banned_links]] = True
        graph = make_graph(network._tail, network._head, network._through)
        self.pairs = pairs = Pairs(demand, network, graph, Labels(classes), banned.ravel())
        self.has_function = not isinstance(demand_function, Fixed)
        if self.has_function and "no_travel_cost" in demand:
            raise InputError("Demand can vary in one way: give demand_function or no_travel_cost, not both.")

        no_travel_cost = pairs.columns.get("no_travel_cost", np.zeros(0))
        self.layout = Layout(len(classes), self.links, len(no_travel_cost))
        free_flow_time, potential = network._column("free_flow_time"), pairs.columns["demand"]
        self.base = Design(
            network._column("toll"),
            np.zeros(self.links),
            free_flow_time,
            np.zeros(self.links),
            potential,
            no_travel_cost,
        )
        free_flow = np.where(banned, np.inf, self.link_costs(self.base, free_flow_time)).ravel()
        least = least_costs(graph, pairs.origins, free_flow)
        self.trip_cost = float(np.average(least, weights=potential)) or 1.0
        demand_function._check(np.maximum(least, self.trip_cost / 10), pairs.columns, pairs.where)

        betas = [own.beta for own in classes.values()]
        if (scale := sampling.get("logit_scale")) is not None:
            # Logit's routes are sought under normal errors that are about as large over a mean trip.
            by_class = np.tile((np.pi * scale) ** 2 / 6 * free_flow_time / self.trip_cost, (len(betas), 1))
            no_travel_variance = np.full(len(no_travel_cost), scale**2)
        else:
            by_class, no_travel_variance = self._variances(betas)
        self.base = self.base._replace(variance=by_class[0])
        ratio = np.divide(by_class, by_class[0], out=np.ones_like(by_class), where=by_class[0] > 0)
        self.variance_ratio = ratio
        self.is_deterministic = not (by_class.any() or no_travel_variance.any()) and scale is None
        route_variance = least_costs(graph, pairs.origins, free_flow, by_class.ravel())
        self.setting = Setting(
            Shared(graph, executor),
            pairs.origins,
            self.layout,
            banned.ravel(),
            np.sqrt(no_travel_variance),
            potential,
            self.has_function,
            _trip_deviation(np.average(route_variance, weights=potential), by_class, no_travel_variance),
            errors if errors != "auto" else "gamma" if has_cycle(graph) else "normal",
            **sampling,
        )

    def _variances(self, betas: list[float | None]) -> tuple[Array, Array]:
        """Of the error on each class's links, and on not travelling."""
        links, columns, no_travel_cost = self.network._links, self.pairs.columns, self.base.no_travel_cost
        if 0 in betas:
            if any(beta != 0 for beta in betas):
                raise InputError("beta is 0 for some classes only. Give those a small positive beta instead.")
            return np.zeros((len(betas), self.links)), np.zeros(len(no_travel_cost))
        beta = np.array(betas, dtype=float)
        if "variance" in links:
            by_class = np.tile(self.network._column("variance"), (len(betas), 1))
        elif None in betas:
            raise InputError(
                "Give beta, the variance of perception per unit of free-flow time (0.3 is usual for "
                "minutes, and 0 is deterministic), or give the links a variance column."
            )
        else:
            by_class = beta[:, None] * self.base.free_flow_time
        if "no_travel_variance" in columns or not len(no_travel_cost):
            return by_class, columns.get("no_travel_variance", np.zeros(0))
        if None in betas:
            raise InputError("With no_travel_cost and no beta, the demand needs a no_travel_variance column.")
        return by_class, beta[self.pairs.user_class] * no_travel_cost

    def with_variance_scale(self, scale: float) -> System:
        other, setting = copy.copy(self), self.setting
        other.variance_ratio = scale * self.variance_ratio
        other.setting = replace(
            setting,
            no_travel_deviation=scale**0.5 * setting.no_travel_deviation,
            trip_deviation=scale**0.5 * setting.trip_deviation,
            logit_scale=setting.logit_scale and scale**0.5 * setting.logit_scale,
        )
        return other

    def time(self, design: Design, flow: Array) -> Array:
        return design.free_flow_time + self.times.delay(
            np.maximum(flow, 0), self.capacity + design.added_capacity
        )

    def finite_time(self, design: Design, flow: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            time = self.time(design, flow)
        if not np.isfinite(time).all():
            link = self.network._link_ids.given[int(np.argmin(np.isfinite(time)))]
            raise ConvergenceError(f"The time on link {link} is not finite. Check its capacity and power.")
        return time

    def link_costs(self, design: Design, time: Array) -> Array:
        return time + self.distance_cost + self.toll_weight[:, None] * design.toll

    def costs(self, design: Design, time: Array) -> Array:
        layout, costs = self.layout, np.empty(self.layout.size)
        costs[layout.mean] = self.link_costs(design, time).ravel()
        costs[layout.deviation] = np.sqrt(self.variance_ratio * design.variance).ravel()
        self.by_class(costs[layout.floor])[:] = design.free_flow_time
        costs[layout.no_travel] = design.no_travel_cost
        return costs

    def cost_changes(self, design: Design, change: Design, time_change: Array) -> Array:
        """The derivative of `costs`, one direction a column."""
        layout, changes = self.layout, self.from_times(time_change)
        self.by_class(changes[layout.mean])[:] += self.toll_weight[:, None, None] * change.toll
        self.by_class(changes[layout.deviation])[:] = (
            self.deviation_slope(design)[:, :, None] * change.variance
        )
        self.by_class(changes[layout.floor])[:] = change.free_flow_time
        changes[layout.no_travel] = change.no_travel_cost
        return changes

    def deviation_slope(self, design: Design) -> Array:
        """d deviation / d variance, by class and link."""
        return np.sqrt(self.variance_ratio / np.where(design.variance > 0, design.variance, np.inf)) / 2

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
        return self.demand_function.share(expected_cost, self.pairs.columns)


def _trip_deviation(mean_variance: float, *variances: Array) -> float:
    """That of a mean trip at free flow. If its route has no error, the least that any option has."""
    every = np.concatenate(variances, axis=None)
    return float(np.sqrt(mean_variance or (every[every > 0].min() if every.any() else 0.0)))
