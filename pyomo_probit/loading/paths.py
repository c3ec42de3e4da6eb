"""Shortest paths by Dijkstra's method."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pyomo_probit.arrays import Array, starts
from pyomo_probit.runtime.kernels import inner_kernel, kernel
from pyomo_probit.runtime.threads import run, split

ONE = np.uint32(1)  # Unsigned indices spare numba's test for negative ones.


class Graph(NamedTuple):
    """Arcs by the node they leave and by the node they enter. Parallel arcs stay separate.

    Each arc carries one element, and costs what that does. Several arcs may carry the same.
    """

    tail: Array
    head: Array
    element: Array
    out_start: Array
    out_arc: Array
    out_head: Array
    out_element: Array
    in_start: Array
    in_arc: Array
    place: Array  # by node: a route that leaves a place and comes back to it has a loop
    through: Array


class Origins(NamedTuple):
    """Pairs by layer and origin. `offset` is where the layer's link costs begin."""

    node: Array
    offset: Array
    pair_start: Array
    destination: Array


class Tree(NamedTuple):
    """The result of one search, and its scratch space. `order` lists nodes as they were settled."""

    distance: Array
    via: Array
    order: Array
    wanted: Array
    counts: Array  # the entries in the heap, and the nodes that have been settled
    heap_key: Array
    heap_node: Array


def make_graph(
    tail: Array, head: Array, through: Array, element: Array | None = None, place: Array | None = None
) -> Graph:
    """The graph of these arcs. By default each arc is its own element, and each node its own place."""
    element = np.arange(len(tail)) if element is None else element
    place = np.arange(len(through)) if place is None else place
    leaving, entering = np.argsort(tail, kind="stable"), np.argsort(head, kind="stable")
    out_start, in_start = (starts(np.bincount(end, minlength=len(through))) for end in (tail, head))
    indices = (
        tail,
        head,
        element,
        out_start,
        leaving,
        head[leaving],
        element[leaving],
        in_start,
        entering,
        place,
    )
    return Graph._make([*(array.astype(np.uint32) for array in indices), through.copy()])


def make_origins(layer: Array, origin: Array, destination: Array, elements: int) -> Origins:
    """The origins of these pairs, which must already be sorted by layer and origin."""
    first = np.flatnonzero(np.r_[True, (np.diff(layer) != 0) | (np.diff(origin) != 0)])
    return Origins(
        origin[first].astype(np.uint32),
        layer[first].astype(np.int64) * elements,
        np.r_[first, len(origin)].astype(np.int64),
        destination.astype(np.uint32),
    )


def origin_chunks(graph: Graph, draws: Array, most: int = 16) -> list[tuple[int, int]]:
    """Runs of origins with enough searching in each to be worth a thread."""
    return split(draws * float(len(graph.tail)), 2e4, most)


@kernel
def new_tree(graph: Graph, destinations: Array) -> Tree:
    nodes, links = len(graph.through), len(graph.tail)
    wanted = np.zeros(nodes, np.bool_)
    for node in destinations:
        wanted[node] = True
    return Tree(
        np.empty(nodes),
        np.empty(nodes, np.uint32),
        np.empty(nodes, np.uint32),
        wanted,
        np.zeros(2, np.int64),
        np.empty(links + 3),
        np.empty(links + 3, np.uint32),
    )


@kernel
def search(graph: Graph, cost: Array, origin: int, destinations: int, tree: Tree) -> int:
    """Settle nodes until all the wanted ones are, and return how many that took."""
    tree.distance[:] = np.inf
    tree.distance[origin] = tree.heap_key[1] = 0.0
    tree.heap_node[1] = origin
    tree.counts[0], tree.counts[1] = 1, 0
    return search_on(graph, cost, destinations, -np.inf, tree)


@inner_kernel
def search_on(graph: Graph, cost: Array, destinations: int, limit: float, tree: Tree) -> int:
    """Go on until this many more wanted nodes are settled, and every node up to the distance `limit`."""
    distance, via, order, wanted, counts, key, item = tree
    size, settled = np.uint32(counts[0]), counts[1]
    while size and (destinations > 0 or key[1] <= limit):
        reached, node = key[1], item[1]
        last_key, last_item = key[size], item[size]
        key[size] = np.inf
        size = np.uint32(size - ONE)
        hole, child = np.uint32(1), np.uint32(2)
        while child <= size:
            child = np.uint32(child + np.uint32(key[child + ONE] < key[child]))
            if key[child] >= last_key:
                break
            key[hole], item[hole] = key[child], item[child]
            hole = child
            child = np.uint32(child + child)
        key[hole], item[hole] = last_key, last_item
        if reached > distance[node]:  # a stale entry: the node was reached sooner since
            continue
        order[settled] = node
        settled += 1
        destinations -= wanted[node]
        if not graph.through[node] and settled > 1:
            continue
        for slot in range(graph.out_start[node], graph.out_start[node + ONE]):
            head = graph.out_head[slot]
            onward = reached + cost[graph.out_element[slot]]
            if onward < distance[head]:
                distance[head], via[head] = onward, graph.out_arc[slot]
                hole = size = np.uint32(size + ONE)
                while hole > ONE and key[hole >> ONE] > onward:
                    key[hole], item[hole] = key[hole >> ONE], item[hole >> ONE]
                    hole = np.uint32(hole >> ONE)
                key[hole], item[hole] = onward, head
    counts[0], counts[1] = size, settled
    return settled


@kernel
def _sum_along(
    graph: Graph, origins: Origins, cost: Array, values: Array, chunk: tuple[int, int], out: Array
) -> None:
    along = np.empty(len(graph.through))
    for o in range(chunk[0], chunk[1]):
        destinations = origins.destination[origins.pair_start[o] : origins.pair_start[o + 1]]
        tree = new_tree(graph, destinations)
        settled = search(graph, cost[origins.offset[o] :], origins.node[o], len(destinations), tree)
        along[:] = np.inf
        along[origins.node[o]] = 0.0
        for node in tree.order[1:settled]:
            arc = tree.via[node]
            along[node] = along[graph.tail[arc]] + values[origins.offset[o] + graph.element[arc]]
        for j, node in enumerate(destinations):
            out[origins.pair_start[o] + j] = along[node]


def least_costs(graph: Graph, origins: Origins, cost: Array, values: Array | None = None) -> Array:
    """Each pair's least cost, or the sum of `values` on that route. It is infinite where there is none."""
    sums = np.empty(len(origins.destination))
    chunks = origin_chunks(graph, np.ones(len(origins.node)))
    run(
        lambda chunk: _sum_along(graph, origins, cost, cost if values is None else values, chunk, sums),
        chunks,
    )
    return sums


def has_cycle(tail: Array, head: Array, through: Array) -> bool:
    """Whether a traveller could come back to a node, by way of nodes that may be crossed."""
    inner = through[tail] & through[head] & (tail != head)
    joined = csr_array((np.ones(inner.sum()), (tail[inner], head[inner])), (len(through),) * 2)
    return bool(connected_components(joined, connection="strong")[0] < len(through))
