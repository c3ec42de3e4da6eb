"""The route loading at given costs. Every derivative is a block per pair, mapped back to links."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array, ranges, starts
from pyomo_probit.loading.layout import CostLayout
from pyomo_probit.loading.route_draws import Features, RouteDraws
from pyomo_probit.loading.route_set import RouteFlows, RouteSet
from pyomo_probit.loading.softmin import Moments, moments
from pyomo_probit.runtime.immutable import Immutable
from pyomo_probit.runtime.kernels import kernel
from pyomo_probit.runtime.threads import run, split

_DIAGONAL_SHARE = 0.05
"""The route loading's `H` has about this times flow over deviation on its diagonal. It only preconditions."""


@dataclass(frozen=True, eq=False)
class FrozenRoutes:
    """Everything that evaluations of one route loading share."""

    layout: CostLayout
    routes: RouteSet
    matrix: csr_array  # features by costs
    draws: RouteDraws
    origin: Array  # the deviations that the draws were made with
    pair: Array  # of each feature
    route_rows: Array  # the features that are routes

    @cached_property
    def transposed(self) -> csr_array:
        return self.matrix.T.tocsr()

    @cached_property
    def block_start(self) -> Array:
        return starts(np.diff(self.draws.features.start) ** 2)

    @cached_property
    def chunks(self) -> list[tuple[int, int]]:
        sizes = np.diff(self.draws.features.start)
        work = (self.draws.counts + 50.0) * sizes * (1 + sizes / 12)
        return split(work, 1e5, most=max(6, int(work.sum() / 5e6)))

    def moments(self, cost: Array, along: Array | None = None) -> Moments:
        start = self.block_start
        along = np.zeros(0) if along is None else along
        out = Moments(np.empty(len(start) - 1), np.empty(len(cost)), start, np.empty(start[-1]))
        run(lambda chunk: moments(self.draws, cost, along, chunk, out), self.chunks)
        return out

    def by_pair(self, weights: Array, features: Array) -> Array:
        """Each pair's weighted sum of its features' rows."""
        start = self.draws.features.start
        return csr_array((weights, np.arange(start[-1]), start), (len(start) - 1, start[-1])) @ features

    def through_blocks(self, blocks: Array, weights: Array, changes: Array) -> Array:
        """`matrix.T @ block_diagonal(weights * blocks) @ matrix @ changes`, with no large intermediate."""
        indptr, indices = self.sparsity
        return _through_blocks(
            self.draws.features.start, indptr, indices, blocks, weights, np.ascontiguousarray(changes)
        )

    @cached_property
    def sparsity(self) -> tuple[Array, Array]:
        return self.matrix.indptr.astype(np.uint64), self.matrix.indices.astype(np.uint32)


@dataclass(frozen=True, eq=False)
class LoadedRoutes(Immutable):
    """The route loading at given costs."""

    frozen: FrozenRoutes
    weights: Array
    expected_cost: Array
    _deviation: Array
    _cost: Array  # this and the next by feature
    _shares: Array
    _blocks: Array  # each pair's Jacobian of its shares

    @classmethod
    def at(cls, frozen: FrozenRoutes, costs: Array, weights: Array) -> LoadedRoutes:
        cost = frozen.matrix @ (costs - frozen.origin)
        expected_cost, shares, _, blocks = frozen.moments(cost)
        return cls(frozen, weights, expected_cost, costs[frozen.layout.deviation], cost, shares, blocks)

    def carrying(self, weights: Array) -> LoadedRoutes:
        return replace(self, weights=weights)

    @cached_property
    def gradient(self) -> Array:
        return self.frozen.transposed @ (self.weights[self.frozen.pair] * self._shares)

    @property
    def route_shares(self) -> Array:
        return self._shares[self.frozen.route_rows]

    def route_flows(self) -> RouteFlows:
        routes = self.frozen.routes
        return RouteFlows(routes, self.weights[routes.pair] * self.route_shares)

    def with_hessians(self, blocks: Array) -> LoadedRoutes:
        """A copy whose Jacobians of the shares are these blocks, as Daganzo's formula gives them."""
        return replace(self, _blocks=blocks)

    def slope(self, changes: Array) -> Array:
        return self.frozen.by_pair(self._shares, self.frozen.matrix @ changes)

    def tangent(self, weights: Array, changes: Array, weights_change: Array | None = None) -> Array:
        frozen = self.frozen
        moved = frozen.through_blocks(self._blocks, weights, changes)
        if weights_change is not None:
            moved += frozen.transposed @ (self._shares[:, None] * weights_change[frozen.pair])
        return moved

    def time_hessian(self, weights: Array) -> Array:
        frozen, layout = self.frozen, self.frozen.layout
        result = np.zeros((layout.elements, layout.elements))
        _add_by_links(
            frozen.draws.features, *frozen.sparsity, self._blocks, weights, layout.mean.stop, result
        )
        return result

    def time_diagonal(self, weights: Array) -> Array:
        """Roughly in proportion to each link's flow over its deviation."""
        frozen, layout = self.frozen, self.frozen.layout
        flow = (frozen.transposed @ (weights[frozen.pair] * self._shares))[layout.mean]
        deviation = self._deviation.reshape(-1, layout.elements).mean(axis=0)
        spread = np.hypot(deviation, np.median(deviation)) + 1e-300
        return -_DIAGONAL_SHARE * np.abs(flow).reshape(-1, layout.elements).sum(axis=0) / spread

    def second_slope(self, along: Array, changes: Array) -> Array:
        frozen, start = self.frozen, self.frozen.draws.features.start
        along = frozen.matrix @ along
        sizes = np.diff(start)[frozen.pair]
        turned = np.add.reduceat(self._blocks * along[ranges(start[frozen.pair], sizes)], starts(sizes)[:-1])
        return frozen.by_pair(turned, frozen.matrix @ changes)

    def third(self, along: Array, changes: Array) -> Array:
        frozen = self.frozen
        blocks = frozen.moments(self._cost, frozen.matrix @ along).blocks
        return frozen.through_blocks(blocks, self.weights, changes)

    def pair_costs(self) -> Array:
        return self.expected_cost

    def along_routes(self, values: Array) -> tuple[Array, Array]:
        """The means are NaN for a pair that makes no trips."""
        frozen, layout = self.frozen, self.frozen.layout
        columns = np.zeros((layout.size, values.shape[1] + 1))
        columns[layout.mean, :-1] = values
        columns[layout.no_travel, -1] = 1
        sums = frozen.matrix @ columns
        means = frozen.by_pair(self._shares, sums)
        travelling = np.where(means[:, -1:] < 1 - 1e-6, 1 - means[:, -1:], np.nan)
        flow = self.weights[frozen.pair] * self._shares
        return means[:, :-1] / travelling, (frozen.transposed @ (flow[:, None] * sums[:, :-1]))[layout.mean]

    def spread_along_routes(self, values: Array) -> Array:
        """The error of Sobol points does not follow their spread, so all pairs count alike."""
        return np.ones((len(self.weights), values.shape[1]))


@kernel
def _through_blocks(
    start: Array, indptr: Array, indices: Array, blocks: Array, weights: Array, changes: Array
) -> Array:
    widest = 1
    for pair in range(len(weights)):
        widest = max(widest, start[pair + 1] - start[pair])
    result = np.zeros(changes.shape)
    columns = changes.shape[1]
    at = 0
    features, moved = np.empty((widest, columns)), np.empty(columns)
    for pair in range(len(weights)):
        first = start[pair]
        size = start[pair + 1] - start[pair]
        block = blocks[at : at + size * size]
        at += size * size
        if size == 1:
            continue
        for i in range(size):
            for k in range(columns):
                features[i, k] = 0.0
            for slot in range(indptr[first + i], indptr[first + i + 1]):
                entry = indices[slot]
                for k in range(columns):
                    features[i, k] += changes[entry, k]
        for i in range(size):
            for k in range(columns):
                moved[k] = 0.0
            for j in range(size):
                factor = weights[pair] * block[i * size + j]
                for k in range(columns):
                    moved[k] += factor * features[j, k]
            for slot in range(indptr[first + i], indptr[first + i + 1]):
                entry = indices[slot]
                for k in range(columns):
                    result[entry, k] += moved[k]
    return result


@kernel
def _add_by_links(
    features: Features,
    indptr: Array,
    indices: Array,
    blocks: Array,
    weights: Array,
    link_costs: int,
    out: Array,
) -> None:
    """Add `incidence.T @ block @ incidence` for each pair, working on just the links that it uses."""
    links = len(out)
    at = 0
    place = np.full(links, -1)
    used = np.empty(links, np.int64)
    local, moved = np.empty(len(indices), np.uint32), np.empty(links)
    for pair in range(len(weights)):
        first, options = features.start[pair], features.options[pair]
        size = features.start[pair + 1] - first
        count = 0
        block = blocks[at : at + size * size]
        at += size * size
        options -= indices[indptr[first + options - 1]] >= link_costs  # Not travelling uses no link.
        for slot in range(indptr[first], indptr[first + options]):
            link = indices[slot] % np.uint32(links)
            if place[link] < 0:
                place[link] = count
                used[count] = link
                count = count + 1
            local[slot] = place[link]
        for i in range(options if size > 1 else 0):
            moved[:count] = 0.0
            for j in range(options):
                for slot in range(indptr[first + j], indptr[first + j + 1]):
                    moved[local[slot]] += weights[pair] * block[i * size + j]
            for slot in range(indptr[first + i], indptr[first + i + 1]):
                row = np.uint64(used[local[slot]])
                for k in range(count):
                    out[row, np.uint64(used[k])] += moved[k]
        for k in range(count):
            place[used[k]] = -1
