"""Explicit routes, stored end to end and grouped by pair."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array, owners, ranges, starts
from pyomo_probit.loading.problem import LoadingProblem
from pyomo_probit.runtime.kernels import lean_kernel


class RouteSet(NamedTuple):
    pair_start: Array
    link_start: Array
    links: Array

    @classmethod
    def empty(cls, pairs: int) -> RouteSet:
        return cls(np.zeros(pairs + 1, np.int64), np.zeros(1, np.int64), np.zeros(0, np.uint32))

    @classmethod
    def from_lists(cls, routes: Sequence[Sequence[Sequence[int]]]) -> RouteSet:
        """The set that holds a list of routes for each pair, where a route is a list of link positions."""
        flat = [route for of_pair in routes for route in of_pair]
        links = np.array([link for route in flat for link in route], dtype=np.uint32)
        return cls(
            starts([len(of_pair) for of_pair in routes]), starts([len(route) for route in flat]), links
        )

    @property
    def size(self) -> int:
        return len(self.link_start) - 1

    @property
    def pair(self) -> Array:
        return owners(self.pair_start)

    def cheapest(self, cost: Array) -> Array:
        """Each pair's route of least cost; the first, if several tie."""
        least = np.minimum.reduceat(cost, self.pair_start[:-1])
        ties = np.flatnonzero(~(cost > least[self.pair]))
        return ties[np.searchsorted(ties, self.pair_start[:-1])]

    def sums(self, problem: LoadingProblem, values: Array) -> Array:
        """`incidence @ values`, without the matrix."""
        sums = np.empty(self.size)
        _sum_over_links(self, problem.pair_offset[self.pair], values, sums)
        return sums

    def link_flows(self, problem: LoadingProblem, flow: Array) -> Array:
        """`flow @ incidence`, without the matrix."""
        flows = np.zeros(problem.layout.mean.stop)
        _add_to_links(self, problem.pair_offset[self.pair], flow, flows)
        return flows

    def kept(self, mask: Array) -> RouteSet:
        return _gathered(starts(mask)[self.pair_start], self.link_start, self.links, np.flatnonzero(mask))

    def for_pairs(self, pairs: Array) -> RouteSet:
        """The routes of each of these pairs, which may be repeated."""
        sizes = np.diff(self.pair_start)[pairs]
        return _gathered(starts(sizes), self.link_start, self.links, ranges(self.pair_start[pairs], sizes))

    def extended(self, pair: Array, lengths: Array, links: Array) -> tuple[RouteSet, Array]:
        """A set with these further routes, and where each route came from: the old ones, then the new."""
        pair = np.concatenate([self.pair, pair])
        source = np.argsort(pair, kind="stable")
        link_start = starts(np.concatenate([np.diff(self.link_start), lengths]))
        links = np.concatenate([self.links, links])
        pair_start = starts(np.bincount(pair, minlength=len(self.pair_start) - 1))
        return _gathered(pair_start, link_start, links, source), source

    def holds(self, earlier: RouteSet) -> bool:
        """Whether each pair's routes begin with those of the earlier set, as they do after `extended`."""
        counts = np.diff(earlier.pair_start)
        if (np.diff(self.pair_start) < counts).any():
            return False
        first = _gathered(
            earlier.pair_start, self.link_start, self.links, ranges(self.pair_start[:-1], counts)
        )
        return all(map(np.array_equal, first, earlier))

    def incidence(self, problem: LoadingProblem) -> csr_array:
        """Routes by group and element."""
        columns = self.links + np.repeat(problem.pair_offset[self.pair], np.diff(self.link_start))
        shape = self.size, problem.layout.mean.stop
        return csr_array((np.ones(len(columns)), columns, self.link_start.copy()), shape=shape)


class RouteFlows(NamedTuple):
    routes: RouteSet
    flow: Array


def _gathered(pair_start: Array, link_start: Array, links: Array, chosen: Array) -> RouteSet:
    lengths = np.diff(link_start)[chosen]
    routes = RouteSet(pair_start, starts(lengths), np.empty(lengths.sum(), np.uint32))
    _copy_links(links, link_start[chosen], routes)
    return routes


@lean_kernel
def _copy_links(links: Array, first: Array, routes: RouteSet) -> None:
    for route in range(len(first)):
        source, target = links[first[route] :], routes.links[routes.link_start[route] :]
        for place in range(routes.link_start[route + 1] - routes.link_start[route]):
            target[place] = source[place]


@lean_kernel
def _sum_over_links(routes: RouteSet, offset: Array, values: Array, out: Array) -> None:
    for route in range(len(out)):
        own = values[offset[route] :]
        total = 0.0
        for link in routes.links[routes.link_start[route] : routes.link_start[route + 1]]:
            total += own[link]
        out[route] = total


@lean_kernel
def _add_to_links(routes: RouteSet, offset: Array, flow: Array, out: Array) -> None:
    for route in range(len(flow)):
        if flow[route]:
            own = out[offset[route] :]
            for link in routes.links[routes.link_start[route] : routes.link_start[route + 1]]:
                own[link] += flow[route]
