"""Chains: runs of elements that every route takes whole or not at all, and the graph whose arcs they are.

An agency cuts a road wherever its shape or its attributes change, so most of its nodes offer no choice. A
route never comes back to a node of the search graph. So where the only other way on is to turn back, one arc
follows another, and a search can take both in one step. An arc that can only be followed by turning back,
such as one into a dead end without a zone, lies on no route and in no chain.

A chain costs the sum of what its elements do, and each of them carries the chain's flow.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array

from pyomo_probit.arrays import Array, starts
from pyomo_probit.loading.layout import CostLayout
from pyomo_probit.loading.paths import Graph, Origins, least_costs, make_graph
from pyomo_probit.runtime.immutable import Immutable
from pyomo_probit.runtime.sharing import Shared


@dataclass(frozen=True, eq=False)
class Chains(Immutable):
    """The chains of one problem. They are numbered in the order of their first elements.

    Attributes:
        shared, origins: The graph whose elements are the chains, and the problem's pairs on it.
        groups, periods: How many of each the problem has.
        members: Chains by elements, in one period. Each row lists its elements in the order of travel.
    """

    shared: Shared[Graph]
    origins: Origins
    groups: int
    periods: int
    members: csr_array

    @cached_property
    def by_period(self) -> csr_array:
        """`members` for every period: the day's chains by the day's elements."""
        return self._repeated(self.periods)

    @cached_property
    def by_group(self) -> csr_array:
        """`by_period` for every group: groups and chains, by groups and elements."""
        return self._repeated(self.groups * self.periods)

    def _repeated(self, copies: int) -> csr_array:
        own = self.members
        columns = np.add.outer(np.arange(copies) * own.shape[1], own.indices).ravel()
        start = starts(np.tile(np.diff(own.indptr), copies))
        return csr_array((np.ones(len(columns)), columns, start), (len(start) - 1, copies * own.shape[1]))

    def sums(self, values: Array) -> Array:
        """Rows by group and chain, as the sums of rows by group and element."""
        return self.by_group @ values

    def spread(self, flows: Array) -> Array:
        """Rows by group and element, each that of its chain. An element in no chain gets 0."""
        return self._transpose @ flows

    def least_costs(self, costs: Array, values: Array | None = None) -> Array:
        """Each pair's least cost, or the sum of `values` on that route, from both by group and element.

        A chain that would cost less than nothing counts as free.
        """
        along = None if values is None else self.sums(values)
        return least_costs(self.shared.common, self.origins, self.sums(costs).clip(0), along)

    @property
    def firsts(self) -> Array:
        """Each chain's first element."""
        return self.members.indices[self.members.indptr[:-1]]

    @cached_property
    def _transpose(self) -> csc_array:
        return self.by_group.T


def find_chains(shared: Shared[Graph], origins: Origins, layout: CostLayout) -> Chains:
    """The longest chains of a graph. They end at every origin and destination."""
    graph, count = shared.common, layout.period_elements
    is_origin, is_destination = np.zeros((2, len(graph.through)), bool)
    is_origin[origins.node] = is_destination[origins.destination] = True
    arcs = _usable_arcs(graph, is_origin, is_destination)
    tail, head, element = (each[arcs].astype(int) for each in (graph.tail, graph.head, graph.element))
    before = _arcs_before(tail, head, element, graph.through & ~is_origin & ~is_destination, count)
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
    return Chains(Shared(joined, shared.executor), on_chains, layout.groups, layout.periods, members)


def no_chains(shared: Shared[Graph], origins: Origins, layout: CostLayout) -> Chains:
    """Every element as a chain of its own, for listed routes: a user's own may turn back anywhere."""
    count = layout.period_elements
    members = csr_array((np.ones(count), np.arange(count), np.arange(count + 1)))
    return Chains(shared, origins, layout.groups, layout.periods, members)


def _ways_on(tail: Array, head: Array, nodes: int) -> tuple[Array, Array]:
    """How many arcs go on from each arc's head without turning back, and which one if there is only one.

    The second figure is the sum of the numbers of those arcs, so it names an arc only where there is one.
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
