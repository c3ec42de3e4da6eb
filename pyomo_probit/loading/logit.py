"""The logit loading: a softmin over listed routes, with no draws.

Logit gives every route a share, and a network has far more routes than any list. What the list leaves out
is estimated by importance sampling: a walk goes back from the destination along links that are chosen by
their excess cost, and stands for one over its own probability of the routes without a loop.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array, starts
from pyomo_probit.errors import InputError
from pyomo_probit.loading.draws import mix, stream
from pyomo_probit.loading.generation import signature, signatures
from pyomo_probit.loading.interface import Replicate, Sampler, Step, Traits
from pyomo_probit.loading.paths import Graph, Origins, new_tree, origin_chunks, search
from pyomo_probit.loading.problem import LoadingProblem
from pyomo_probit.loading.route_errors import Axes
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.loading.routes import RouteLoading, generated
from pyomo_probit.loading.sampled import SampledRoutes
from pyomo_probit.runtime.kernels import kernel
from pyomo_probit.runtime.threads import run

_LOGIT_WALKS = 100_000
_LOGIT_PAIR_WALKS = 8, 4000
"""Walks that estimate what a logit's routes leave out: in all, within these limits for each pair."""

_OTHER_SEARCHES = 1_000_000  # Replicates number their batches of searches from here, beyond any sample's.


@dataclass(frozen=True, eq=False)
class LogitLoading(RouteLoading):
    scale: float = 1.0

    @cached_property
    def traits(self) -> Traits:
        traits = super().traits._replace(errors="gumbel", is_smoothed=self.source == "generated")
        return traits._replace(remedy="Lower the scale, or give the routes yourself.")

    def varying(self, entries: Array, pairs: Array, *, daganzo: bool = False) -> LogitLoading:
        if daganzo:
            raise InputError("Daganzo's Jacobian needs listed probit routes.")
        return self

    def staleness(self, step: Step) -> float:
        return 0.0

    def uncovered(self, costs: Array, effort: float = 1.0) -> Array:
        if self.source == "enumerated":
            return np.zeros(len(self.problem.demand))
        return self._completed(costs, stream(self.problem.seed, "check", self.batches), effort).missed(costs)

    def mismatch(self, demand: Array) -> float:
        return 1.0

    def for_checking(self, costs: Sequence[Array]) -> LogitLoading:
        """No list of routes is long enough for logit, so its exact replicates measure the bias."""
        return self

    def redrawn(self, costs: Array, weights: Array, replicate: Replicate) -> Sampler:
        """Logit has no draws, so all that chance decides is which routes are listed.

        A replicate lists them again by other searches. An exact one adds walks that stand for all the rest.
        """
        if self.source != "generated" or not replicate.number:
            return self
        if replicate.is_exact:
            return self._completed(costs, stream(self.problem.seed, "walks", replicate.number), 1.0)
        none = RouteSet.empty(len(self.problem.demand))
        routes = generated(self.problem, none, self.anchor, self.effort, _OTHER_SEARCHES + replicate.number)
        return replace(self, choices=replace(self.choices, routes=routes))

    def fresh_draws(self, key: np.uint64) -> SampledRoutes:
        return SampledRoutes(self.problem, key, self.choices.routes, self.scale)

    @property
    def _axes(self) -> tuple[Axes, Array]:
        none = np.zeros(len(self.problem.demand), np.int64)
        return Axes(starts(none), none, np.zeros(0)), np.full(len(none), self.scale)

    def _completed(self, costs: Array, key: np.uint64, effort: float) -> _EveryRoute:
        problem, listed = self.problem, self.choices.routes
        graph, origins = problem.graph, problem.origins
        walks = math.ceil(effort * np.clip(_LOGIT_WALKS / len(problem.demand), *_LOGIT_PAIR_WALKS))
        cost = np.where(problem.banned, np.inf, np.maximum(costs[problem.layout.mean], 0) / self.scale)
        parts = run(
            lambda chunk: _walk(graph, origins, listed, cost, key, walks, chunk),
            origin_chunks(graph, walks * np.diff(origins.pair_start) / 16),
        )
        pair, lengths, links, log_chance = (np.concatenate(arrays) for arrays in zip(*parts))
        routes, source = listed.extended(pair, lengths, links)
        log_count = np.r_[np.zeros(listed.size), -log_chance - math.log(walks)][source]
        return _EveryRoute(problem, self.scale, routes, log_count, source >= listed.size)


class _Flows(NamedTuple):
    every: _EveryRoute
    expected_cost: Array
    of_routes: Array  # each one's share of its pair
    weights: Array

    def carrying(self, weights: Array) -> _Flows:
        return self._replace(weights=weights)

    @property
    def gradient(self) -> Array:
        problem, routes = self.every.problem, self.every.routes
        layout = problem.layout
        gradient = np.zeros(layout.size)
        gradient[layout.mean] = routes.link_flows(problem, self.weights[routes.pair] * self.of_routes)
        if layout.has_no_travel:
            gradient[layout.no_travel] = self.weights * (1 - self.every.by_pair(self.of_routes))
        return gradient


class _EveryRoute(NamedTuple):
    """The listed routes, and walks that each stand for `exp(log_count)` of the others."""

    problem: LoadingProblem
    scale: float
    routes: RouteSet
    log_count: Array
    is_walk: Array

    def at(self, costs: Array, weights: Array) -> _Flows:
        return _Flows(self, *self._choice(costs), weights)

    def missed(self, costs: Array) -> Array:
        return self.by_pair(self._choice(costs)[1] * self.is_walk)

    def _choice(self, costs: Array) -> tuple[Array, Array]:
        """Each pair's logsum cost, and each route's share."""
        layout = self.problem.layout
        utility = self.log_count - self.routes.sums(self.problem, costs[layout.mean]) / self.scale
        logsum = np.logaddexp.reduceat(utility, self.routes.pair_start[:-1])
        if layout.has_no_travel:
            logsum = np.logaddexp(logsum, -costs[layout.no_travel] / self.scale)
        return -self.scale * logsum, np.exp(utility - logsum[self.routes.pair])

    def by_pair(self, values: Array) -> Array:
        return np.add.reduceat(values, self.routes.pair_start[:-1])


@kernel
def _walk(
    graph: Graph,
    origins: Origins,
    listed: RouteSet,
    costs: Array,
    key: np.uint64,
    walks: int,
    chunk: tuple[int, int],
) -> tuple[Array, Array, Array, Array]:
    """The walks that end on a route that is not listed: pair, length, links and log probability."""
    pairs = [0][:0]
    lengths = [0][:0]
    traced = [np.uint32(0)][:0]
    log_chances = [0.0][:0]
    nodes = len(graph.through)
    last_visit = np.full(nodes, -1)
    path = np.empty(nodes, np.uint32)
    pull = np.empty(len(graph.tail))
    for o in range(chunk[0], chunk[1]):
        origin = origins.node[o]
        first = origins.pair_start[o]
        last = origins.pair_start[o + 1]
        known = signatures(listed, first, last)
        cost = costs[origins.offset[o] :]
        tree = new_tree(graph, origins.destination[first:first])
        search(graph, cost, origin, 1, tree)  # It wants no node, so it settles them all.
        for arc in range(len(pull)):
            tail = graph.tail[arc]
            excess = tree.distance[tail] + cost[graph.element[arc]] - tree.distance[graph.head[arc]]
            pull[arc] = (
                math.exp(-excess) if excess < np.inf and (graph.through[tail] or tail == origin) else 0.0
            )
        for walk in range(first * walks, last * walks):
            node = origins.destination[walk // walks]
            length, log_chance = 0, 0.0
            while node != origin:
                last_visit[graph.place[node]] = walk
                total = 0.0
                chosen = -1
                for arc in graph.in_arc[graph.in_start[node] : graph.in_start[node + 1]]:
                    place = graph.place[graph.tail[arc]]
                    stays = place == graph.place[node] and graph.tail[arc] != node
                    if pull[arc] > 0 and (stays or last_visit[place] != walk):
                        total += pull[arc]
                        if mix(mix(key, walk), arc) * 2.0**-64 * total <= pull[arc]:
                            chosen = arc
                if chosen < 0 or length == nodes:
                    break
                log_chance += math.log(pull[chosen] / total)
                path[length] = graph.element[chosen]
                length += 1
                node = graph.tail[chosen]
            if node == origin and signature(path[:length]) not in known:
                pairs.append(walk // walks)
                lengths.append(length)
                log_chances.append(log_chance)
                for link in path[:length][::-1]:
                    traced.append(link)
    return np.array(pairs), np.array(lengths), np.array(traced), np.array(log_chances)
