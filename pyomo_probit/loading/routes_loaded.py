"""The route loading at given costs. Every derivative is a block per pair, mapped back to links."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array, starts
from pyomo_probit.loading.route_draws import RouteDraws
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.loading.seam import Share
from pyomo_probit.loading.softmin import Moments, moments
from pyomo_probit.runtime.kernels import kernel
from pyomo_probit.runtime.threads import run, split


@dataclass(frozen=True, eq=False)
class FrozenRoutes:
    """Everything that evaluations of one route loading share."""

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
        work = (self.draws.count + 50.0) * sizes * (1 + sizes / 12)
        return split(work, 1e5, most=max(4, int(work.sum() / 5e6)))

    def moments(self, cost: Array, along: Array | None = None) -> Moments:
        start, along = self.block_start, np.zeros(0) if along is None else along
        out = Moments(np.empty(len(start) - 1), np.empty(len(cost)), start, np.empty(start[-1]))
        run(lambda chunk: moments(self.draws, cost, along, chunk, out), self.chunks)
        return out

    def by_pair(self, weights: Array, features: Array) -> Array:
        """Each pair's weighted sum of its features' rows."""
        start = self.draws.features.start
        return csr_array((weights, np.arange(start[-1]), start), (len(start) - 1, start[-1])) @ features

    def times_blocks(self, blocks: Array, weights: Array, features: Array) -> Array:
        return _times_blocks(self.draws.features.start, self.block_start, blocks, weights, features)


class LoadedRoutes:
    def __init__(self, frozen: FrozenRoutes, costs: Array, demand: Array, share: Share | None) -> None:
        self.frozen = frozen
        self._cost = frozen.matrix @ (costs - frozen.origin)
        self.expected_cost, self._shares, _, self._blocks = frozen.moments(self._cost)
        self.weights = demand if share is None else demand * share(self.expected_cost)
        self.gradient = frozen.transposed @ (self.weights[frozen.pair] * self._shares)

    @property
    def route_shares(self) -> Array:
        return self._shares[self.frozen.route_rows]

    def with_hessians(self, blocks: Array) -> LoadedRoutes:
        """The same, with the Jacobians of the shares taken from elsewhere."""
        other = copy.copy(self)
        other._blocks = blocks
        return other

    def slope(self, changes: Array) -> Array:
        return self.frozen.by_pair(self._shares, self.frozen.matrix @ changes)

    def tangent(self, weights: Array, changes: Array, weights_change: Array | None = None) -> Array:
        frozen = self.frozen
        moved = frozen.times_blocks(self._blocks, weights, frozen.matrix @ changes)
        if weights_change is not None:
            moved += self._shares[:, None] * weights_change[frozen.pair]
        return frozen.transposed @ moved

    def third(self, along: Array, changes: Array) -> tuple[Array, Array]:
        frozen = self.frozen
        along, features = frozen.matrix @ along, frozen.matrix @ changes
        turned = frozen.times_blocks(self._blocks, np.ones(len(self.weights)), along[:, None])
        moved = frozen.times_blocks(frozen.moments(self._cost, along).blocks, self.weights, features)
        return frozen.by_pair(turned[:, 0], features), frozen.transposed @ moved

    def flows_through(self, selected: Array) -> Array:
        flow = self.weights[self.frozen.pair] * self._shares
        return self.frozen.transposed @ (flow[:, None] * (self.frozen.matrix @ selected))


@kernel
def _times_blocks(start: Array, block_start: Array, blocks: Array, weights: Array, features: Array) -> Array:
    result = np.zeros(features.shape)
    for pair in range(len(weights)):
        first, size = start[pair], start[pair + 1] - start[pair]
        for i in range(size):
            for j in range(size):
                entry = weights[pair] * blocks[block_start[pair] + i * size + j]
                if entry:
                    for k in range(features.shape[1]):
                        result[first + i, k] += entry * features[first + j, k]
    return result
