"""Chains: runs of elements that every route takes whole or not at all, and the graph whose arcs they are.

An agency cuts a road wherever its shape or its attributes change, so most of its nodes offer no choice. A
route never comes back to a node of the search graph. So where the only other way on is to turn back, one arc
follows another, and a search can take both in one step. An arc that can only be followed by turning back,
such as one into a dead end without a zone, lies on no route and in no chain.

A chain's mean cost and its variance are the sums of its elements'. Its error is one draw. That is exact for
normal errors, and for gamma errors whose variances are in proportion to their times. Where the errors would
not add up so, the chain is cut into its elements.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array

from pyomo_probit.arrays import Array, ranges, starts
from pyomo_probit.loading.paths import Graph, Origins, make_graph
from pyomo_probit.loading.problem import CostLayout, LoadingProblem
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.runtime.immutable import Immutable
from pyomo_probit.runtime.sharing import Shared

_LOST_SKEWNESS = 0.1
"""The share by which the skewness of a sum of gamma errors may exceed that of the one gamma that stands for
it. Rounding a gamma's shape already changes its skewness by up to half as much."""


@dataclass(frozen=True, eq=False)
class Chains(Immutable):
    """The chains of one problem. They are numbered in the order of their first elements.

    Attributes:
        shared, origins: The graph whose elements are the chains, and the problem's pairs on it.
        element_layout: The order of the problem's own costs.
        members: Chains by elements. Each row lists its elements in the order of travel.
        uncut: By element, the first element of the chain that it would be in if none were cut.
        is_cut: By element, whether that chain has been cut.
    """

    shared: Shared[Graph]
    origins: Origins
    element_layout: CostLayout
    members: csr_array
    uncut: Array
    is_cut: Array

    @cached_property
    def layout(self) -> CostLayout:
        """The order of the chains' costs."""
        own = self.element_layout
        return CostLayout(own.groups, self.members.shape[0], own.size - own.no_travel.start)

    def problem(self, problem: LoadingProblem) -> LoadingProblem:
        """The same problem with chains for elements. A chain draws as the least numbered of its elements."""
        start, elements = self.members.indptr[:-1], self.members.indices
        return replace(
            problem,
            shared=self.shared,
            origins=self.origins,
            layout=self.layout,
            element_numbers=np.minimum.reduceat(problem.element_numbers[elements], start),
            banned=self.sums(1.0 * problem.banned) > 0,
        )

    def suited_to(self, problem: LoadingProblem, costs: Array) -> Chains:
        """The chains whose errors add up at these costs. They are these very ones if those are."""
        is_cut = _do_not_add_up(problem, costs, self.uncut)
        return self if np.array_equal(is_cut, self.is_cut) else find_chains(problem, is_cut)

    def sums(self, values: Array) -> Array:
        """Rows by group and chain, as the sums of rows by group and element."""
        return self._by_group @ values

    def spread(self, flows: Array) -> Array:
        """Rows by group and element, each that of its chain. An element in no chain gets 0."""
        return self._by_group.T @ flows

    def costs(self, costs: Array) -> Array:
        """The chains' costs. A chain's floor is the time of those of its elements that have an error."""
        own = self.element_layout
        deviation = costs[own.deviation]
        floor = np.maximum(costs[own.floor], 0) * (deviation > 0)
        by_chain = self.sums(costs[own.mean]), np.sqrt(self.sums(deviation**2)), self.sums(floor)
        return np.concatenate([*by_chain, costs[own.no_travel]])

    def slopes(self, costs: Array) -> csc_array:
        """The derivative of `costs` here: entries of the chains' costs by entries of the elements'."""
        own, layout, sums = self.element_layout, self.layout, self._by_group
        deviation = costs[own.deviation]
        of_chain = self.spread(np.sqrt(self.sums(deviation**2)))
        share = np.divide(deviation, of_chain, out=np.ones(len(deviation)), where=of_chain > 0)
        is_member, pairs = np.diff(sums.indptr), np.ones(own.size - own.no_travel.start, int)
        values = np.r_[np.ones(sums.nnz), share[is_member > 0], deviation[is_member > 0] > 0, pairs]
        parts = (sums.indices + part.start for part in (layout.mean, layout.deviation, layout.floor))
        rows = np.concatenate([*parts, np.arange(layout.no_travel.start, layout.size)], dtype=np.int32)
        start = starts(np.r_[np.tile(is_member, 3), pairs]).astype(np.int32)
        return csc_array((values, rows, start), (layout.size, own.size))

    def joined(self, routes: RouteSet) -> RouteSet:
        """Routes over elements, none of which turns back within a chain, as routes over chains."""
        chain = np.full(self.members.shape[1], -1)
        chain[self.members.indices[self.members.indptr[:-1]]] = np.arange(self.members.shape[0])
        begins = chain[routes.links] >= 0
        links = chain[routes.links[begins]].astype(np.uint32)
        return RouteSet(routes.pair_start, starts(begins)[routes.link_start], links)

    def parted(self, routes: RouteSet) -> RouteSet:
        """Routes over chains, as routes over elements."""
        start = self.members.indptr
        lengths = np.diff(start)[routes.links]
        links = self.members.indices[ranges(start[routes.links], lengths)].astype(np.uint32)
        return RouteSet(routes.pair_start, starts(lengths)[routes.link_start], links)

    @cached_property
    def _by_group(self) -> csc_array:
        """`members` for every group."""
        groups, own = self.layout.groups, csc_array(self.members)
        rows = np.add.outer(np.arange(groups) * own.shape[0], own.indices).ravel()
        start = starts(np.tile(np.diff(own.indptr), groups))
        return csc_array((np.ones(len(rows)), rows, start), (self.layout.mean.stop, len(start) - 1))


def find_chains(problem: LoadingProblem, is_cut: Array | None = None) -> Chains:
    """The longest chains, except that each element in the mask `is_cut` stands alone.

    By default none is cut, which suits a search without errors. `suited_to` then fits them to some errors.
    """
    graph, origins, count = problem.graph, problem.origins, problem.layout.elements
    is_cut = np.zeros(count, bool) if is_cut is None else is_cut
    is_origin, is_destination = np.zeros((2, len(graph.through)), bool)
    is_origin[origins.node] = is_destination[origins.destination] = True
    arcs = _usable_arcs(graph, is_origin, is_destination)
    tail, head, element = (each[arcs].astype(int) for each in (graph.tail, graph.head, graph.element))
    before = _arcs_before(tail, head, element, graph.through & ~is_origin & ~is_destination, count)
    uncut = np.arange(count)
    uncut[element] = element[_places(before)[0]]

    before[is_cut[element]] = -1
    first, place = _places(before)
    is_first = before < 0
    chain = np.searchsorted(np.unique(element[is_first]), element[first])
    is_reached = is_first[first]  # A ring of arcs has no first one, and no way in.
    members = _members(chain[is_reached], place[is_reached], element[is_reached], count)

    lasts = np.setdiff1d(np.arange(len(arcs)), before)
    begin, end = tail[is_first], head[lasts[np.argsort(first[lasts])]]
    is_node = is_origin | is_destination
    is_node[begin] = is_node[end] = True
    node = (np.cumsum(is_node) - 1).astype(np.uint32)
    joined = make_graph(node[begin], node[end], graph.through[is_node], chain[is_first])
    offset = origins.offset // count * members.shape[0]
    on_chains = Origins(node[origins.node], offset, origins.pair_start, node[origins.destination])
    return Chains(Shared(joined, problem.shared.executor), on_chains, problem.layout, members, uncut, is_cut)


def no_chains(problem: LoadingProblem) -> Chains:
    """Every element as a chain of its own, for listed routes: a user's own may turn back anywhere."""
    every = np.arange(problem.layout.elements)
    members = csr_array((np.ones(len(every)), every, np.arange(len(every) + 1)))
    return Chains(problem.shared, problem.origins, problem.layout, members, every, every >= 0)


def _ways_on(tail: Array, head: Array, nodes: int) -> tuple[Array, Array]:
    """How many arcs go on from each arc's head without turning back, and which one if there is only one.

    Both are sums over the arcs that leave the head, less those that lead back: of 1, and of their numbers.
    """
    pairs, pair = np.unique(np.r_[tail * nodes + head, head * nodes + tail], return_inverse=True)
    own, back = np.split(pair, 2)
    count, total = (
        np.bincount(tail, each, nodes)[head] - np.bincount(own, each, len(pairs))[back]
        for each in (None, np.arange(len(tail)))
    )
    return count, total.astype(int)


def _usable_arcs(graph: Graph, is_origin: Array, is_destination: Array) -> Array:
    """The arcs that are left when dead ends are removed, one link at a time, in both directions."""
    arcs, nodes = np.flatnonzero(graph.tail != graph.head), len(graph.through)

    def leads_on(tail: Array, head: Array, is_end: Array) -> Array:
        lowest, highest = np.full(nodes, nodes), np.full(nodes, -1)
        np.minimum.at(lowest, tail, head)
        np.maximum.at(highest, tail, head)
        return is_end[head] | graph.through[head] & ((lowest[head] < tail) | (highest[head] > tail))

    while True:
        tail, head = graph.tail[arcs].astype(int), graph.head[arcs].astype(int)
        is_kept = leads_on(tail, head, is_destination) & leads_on(head, tail, is_origin)
        if is_kept.all():
            return arcs
        arcs = arcs[is_kept]


def _arcs_before(tail: Array, head: Array, element: Array, is_inner: Array, elements: int) -> Array:
    """The arc before each arc in its chain, or -1.

    All the arcs of one element share its error. So two elements are joined on all their arcs, or on none.
    """
    ways_out, _ = _ways_on(tail, head, len(is_inner))
    ways_in, before = _ways_on(head, tail, len(is_inner))
    joins = np.flatnonzero(is_inner[tail] & (ways_in == 1))
    joins = joins[ways_out[before[joins]] == 1]
    earlier, later = element[before[joins]], element[joins]
    _, pair, together = np.unique(earlier * elements + later, return_inverse=True, return_counts=True)
    arcs = np.bincount(element)
    joins = joins[(together[pair] == arcs[earlier]) & (together[pair] == arcs[later])]
    found = np.full(len(tail), -1)
    found[joins] = before[joins]
    return found


def _members(chain: Array, place: Array, element: Array, elements: int) -> csr_array:
    """Chains by elements, from each arc's chain, place in it and element. One arc stands for each element."""
    arcs = np.unique(element, return_index=True)[1]
    arcs = arcs[np.lexsort((place[arcs], chain[arcs]))]
    start = starts(np.bincount(chain[arcs]))
    return csr_array((np.ones(len(arcs)), element[arcs], start), (len(start) - 1, elements))


def _places(before: Array) -> tuple[Array, Array]:
    """The first arc of each arc's chain, and how many arcs on from that one it lies."""
    first, place = np.where(before >= 0, before, np.arange(len(before))), (before >= 0).astype(int)
    for _ in range(len(before).bit_length()):  # Each round doubles the distance that is looked back.
        first, place = first[first], place + place[first]
    return first, place


def _do_not_add_up(problem: LoadingProblem, costs: Array, uncut: Array) -> Array:
    """A mask of the elements whose chain's errors, in some group, are not like one error of their kind.

    A gamma's third cumulant is `2 * variance**2 / time`. A sum of gammas has at least that of the gamma with
    its whole time and variance. Censored errors never add up.
    """
    if problem.errors == "normal":
        return np.zeros(len(uncut), bool)
    variance = problem.layout.table(costs, "deviation") ** 2
    time = np.maximum(problem.layout.table(costs, "floor"), 1e-100) * (variance > 0)
    chain = np.add.outer(np.arange(len(time)) * len(uncut), uncut).ravel()
    erring, whole_variance, whole_time, cumulant = (
        np.bincount(chain, each.ravel(), time.size).reshape(time.shape)
        for each in (variance > 0, variance, time, variance**2 / np.maximum(time, 1e-100))
    )
    is_unlike = cumulant * whole_time > (1 + _LOST_SKEWNESS) * whole_variance**2
    is_cut = erring > 0 if problem.errors == "censored" else is_unlike
    return is_cut.sum(axis=0)[uncut] > 0
