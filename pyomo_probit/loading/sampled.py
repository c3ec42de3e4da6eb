"""All-or-nothing loading under fresh, independent errors: one step of the paper's MSA."""

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.loading.draws import Perception, lattice, mix, perceive, perception
from pyomo_probit.loading.paths import Graph, Origins, new_tree, origin_chunks, search
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.loading.seam import Setting
from pyomo_probit.runtime.kernels import kernel
from pyomo_probit.runtime.threads import run


class SampledLoading:
    """Each origin draws its own link errors and sends its trips down the shortest paths."""

    def __init__(self, setting: Setting, key: np.uint64) -> None:
        self.setting = setting
        self._random = np.random.default_rng(int(key))
        self._chunks = origin_chunks(setting.graph, np.ones(len(setting.origins.node)), most=8)

    def draw(self, costs: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Link flows by class, and each pair's least perceived cost and whether it travels."""
        setting, pairs = self.setting, len(weights)
        limit = np.full(pairs, np.inf)
        if setting.layout.has_no_travel:
            limit = costs[setting.layout.no_travel] + setting.no_travel_deviation * self._errors(pairs)
        flow, least = self._assign(costs, weights, limit)
        return flow, np.minimum(least, limit), least <= limit

    def _errors(self, size: int) -> Array:
        return self._random.standard_normal(size)

    def _assign(self, costs: Array, weights: Array, limit: Array) -> tuple[Array, Array]:
        graph, origins = self.setting.graph, self.setting.origins
        links, least = perception(self.setting, costs), np.empty(len(weights))
        key = np.uint64(self._random.bit_generator.random_raw())
        flows = run(
            lambda chunk: _load(graph, origins, links, key, chunk, weights, limit, least), self._chunks
        )
        return sum(flows[1:], flows[0]), least


class SampledRoutes(SampledLoading):
    """The same over a fixed set of routes, with uncensored normal errors or with Gumbel ones."""

    def __init__(self, setting: Setting, key: np.uint64, routes: RouteSet) -> None:
        super().__init__(setting, key)
        self._routes, self._incidence = routes, routes.incidence(setting)

    def _errors(self, size: int) -> Array:
        if self.setting.logit_scale is None:
            return super()._errors(size)
        return np.euler_gamma - self._random.gumbel(size=size)

    def _assign(self, costs: Array, weights: Array, limit: Array) -> tuple[Array, Array]:
        layout, routes = self.setting.layout, self._routes.size
        if self.setting.logit_scale is None:
            cost = self._incidence @ (
                costs[layout.mean] + costs[layout.deviation] * self._errors(layout.mean.stop)
            )
        else:
            cost = self._incidence @ costs[layout.mean] + self.setting.logit_scale * self._errors(routes)
        best = self._routes.cheapest(cost)
        flow = np.zeros(routes)
        flow[best] = weights * (cost[best] <= limit)
        return flow @ self._incidence, cost[best]


@kernel
def _load(
    graph: Graph,
    origins: Origins,
    links: Perception,
    key: np.uint64,
    chunk: tuple[int, int],
    weights: Array,
    limit: Array,
    least: Array,
) -> Array:
    flow, cost = np.zeros(len(links.mean)), np.empty(len(graph.tail))
    arriving, tree = np.empty(len(graph.through)), new_tree(graph, origins.destination[:0])
    for o in range(chunk[0], chunk[1]):
        first, last = origins.pair_start[o], origins.pair_start[o + 1]
        tree.wanted[:] = False
        for pair in range(first, last):
            tree.wanted[origins.destination[pair]] = True
        step, shift = lattice(mix(key, o), 1, len(cost))
        perceive(links, origins.offset[o], step, shift, 0, cost)
        settled = search(graph, cost, origins.node[o], last - first, tree)
        arriving[:] = 0.0
        for pair in range(first, last):
            least[pair] = tree.distance[origins.destination[pair]]
            arriving[origins.destination[pair]] = weights[pair] * (least[pair] <= limit[pair])
        for node in tree.order[settled - 1 : 0 : -1]:
            link = tree.via[node]
            flow[origins.offset[o] + link] += arriving[node]
            arriving[graph.tail[link]] += arriving[node]
    return flow
