"""The network as one origin sees it, ready for a search in many lanes at once.

One Dijkstra search on mean costs ranks the nodes. Costs are then *reduced* by those distances, so that
a label is only what the errors add to a node's distance. Single precision holds that well, however long
the trip and however gridlocked the network.
"""

from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.loading.all_routes.strata import TABLE_SIZE
from pyomo_probit.loading.link_errors import LinkErrors
from pyomo_probit.loading.paths import Graph, Tree, new_tree, search
from pyomo_probit.runtime.kernels import inner_kernel

_HOPELESS = 8.0  # deviations behind the best route, at which a link is left out
_ROUNDING = 2e-6  # of a route's deviation: no link seems cheaper, lest rounding make a cycle negative


class Nodes(NamedTuple):
    """The nodes in order of their distance from one origin, whose rank is 0. All but `rank` go by rank."""

    rank: Array  # by the network's own number; -1 if no trip can pass
    distance: Array
    variance: Array  # of the route that is cheapest on average
    out_start: Array  # where the node's outgoing arcs begin
    in_start: Array  # where its incoming arcs begin in `Ranked.entering`
    in_count: Array


class Arcs(NamedTuple):
    """The links that trips may use, in the order of their tails. Costs are reduced."""

    link: Array  # the place of its element among the costs
    tail: Array
    head: Array
    slot: Array  # its place among the arcs into its head
    mean: Array
    scale: Array
    least: Array
    zero: Array  # the reduced cost of a perceived cost of nothing
    table: Array  # where its table of errors begins
    number: Array  # of its draws


class Ranked(NamedTuple):
    nodes: Nodes
    arcs: Arcs
    entering: Array  # arcs by head and slot
    tree: Tree
    search_cost: Array  # by group and element


def new_ranked(graph: Graph, errors: LinkErrors) -> Ranked:
    """Room for any origin."""
    nodes, links = len(graph.through), len(graph.tail)
    indices = np.empty((4, links), np.uint32)
    costs = np.empty((4, links), np.float32)
    return Ranked(
        Nodes(
            rank=np.empty(nodes, np.int32),
            distance=np.empty(nodes),
            variance=np.empty(nodes),
            out_start=np.empty(nodes + 1, np.uint32),
            in_start=np.empty(nodes, np.uint32),
            in_count=np.empty(nodes, np.uint32),
        ),
        Arcs._make([*indices, *costs, np.empty(links, np.uint32), np.empty(links, np.uint64)]),
        np.empty(links, np.uint32),
        new_tree(graph, graph.tail[:0]),
        np.maximum(errors.mean, 0),
    )


@inner_kernel
def rank_from(
    graph: Graph, errors: LinkErrors, origin: int, offset: int, destinations: Array, ranked: Ranked
) -> int:
    """Fill `ranked` for the class whose costs begin at `offset`. Return the number of nodes."""
    nodes, tree = ranked.nodes, ranked.tree
    settled = search(graph, ranked.search_cost[offset:], origin, len(graph.through) + 1, tree)
    for node in range(len(nodes.rank)):
        nodes.rank[node] = -1
    for node in destinations:
        nodes.rank[node] = 0
    count = slots = int(np.int64(0))  # A literal would have numba compile what takes it twice.
    for place in range(settled):
        node = tree.order[place]
        if place and not graph.through[node] and nodes.rank[node] < 0:
            continue
        variance = 0.0
        if place:
            arc = tree.via[node]
            variance = (
                nodes.variance[nodes.rank[graph.tail[arc]]] + errors.scale[offset + graph.element[arc]] ** 2
            )
        nodes.rank[node] = count
        nodes.distance[count] = tree.distance[node]
        nodes.variance[count] = variance
        nodes.in_start[count] = slots
        nodes.in_count[count] = 0
        slots += graph.in_start[node + 1] - graph.in_start[node]
        tree.order[count] = node
        count += 1
    _list_arcs(graph, errors, offset, count, ranked)
    return count


@inner_kernel
def _list_arcs(graph: Graph, errors: LinkErrors, offset: int, count: int, ranked: Ranked) -> None:
    nodes = ranked.nodes
    arcs = ranked.arcs
    arc = 0
    for tail in range(count):
        node = ranked.tree.order[tail]
        nodes.out_start[tail] = arc
        if tail and not graph.through[node]:
            continue
        has_one_way_in = tail > 0 and graph.in_start[node + 1] - graph.in_start[node] == 1
        only_way_in = graph.tail[ranked.tree.via[node]] if has_one_way_in else node
        for slot in range(graph.out_start[node], graph.out_start[node + 1]):
            link = offset + graph.out_element[slot]
            head = nodes.rank[graph.out_head[slot]]
            if head <= 0 or head == tail or graph.out_head[slot] == only_way_in:
                continue
            rise = nodes.distance[head] - nodes.distance[tail]
            # At most this, between the best route to the head and the best over this link.
            deviation = np.sqrt(nodes.variance[tail] + errors.scale[link] ** 2 + nodes.variance[head])
            is_best = ranked.tree.via[graph.out_head[slot]] == graph.out_arc[slot]
            if errors.mean[link] - rise > _HOPELESS * deviation and not is_best:
                continue
            zero = _ROUNDING * deviation
            least = errors.least[link]
            arcs.link[arc] = link
            arcs.tail[arc] = tail
            arcs.head[arc] = head
            arcs.slot[arc] = nodes.in_count[head]
            arcs.mean[arc] = errors.mean[link] - rise
            arcs.scale[arc] = errors.scale[link]
            arcs.least[arc] = (least if least < 0 else max(least, zero)) - rise
            arcs.zero[arc] = zero - rise
            arcs.table[arc] = errors.table[link] * TABLE_SIZE
            arcs.number[arc] = errors.number[link]
            ranked.entering[nodes.in_start[head] + nodes.in_count[head]] = arc
            nodes.in_count[head] += 1
            arc += 1
    nodes.out_start[count] = arc
