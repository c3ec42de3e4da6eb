"""An origin's corridor, ready for a search in many lanes at once.

One Dijkstra search on mean costs ranks the nodes, and a search back from the destinations finds their slack.
Costs are then *reduced* by the nodes' distances, so that a label is only what the errors add to a distance.
Single precision holds that well, however long the trip and however gridlocked the network.
"""

from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array, Index
from pyomo_probit.loading.all_routes.chain_errors import ChainErrors
from pyomo_probit.loading.all_routes.corridor import Corridor, horizon, reach
from pyomo_probit.loading.paths import ONE, Graph, Tree, new_tree, search, search_on
from pyomo_probit.runtime.kernels import inner_kernel
from pyomo_probit.runtime.lanes import leading_zeros

BIT = np.uint64(1)
_ROUNDING = 2e-6  # of a route's deviation: no link seems cheaper, lest rounding make a cycle negative


class Nodes(NamedTuple):
    """The corridor's nodes in order of their distance, from the origin at 0. All but `rank` go by rank."""

    rank: Array  # by the network's own number; -1 if no trip passes
    distance: Array
    variance: Array  # of the route that is cheapest on average
    slack: Array
    out_start: Array  # where the node's outgoing arcs begin
    in_start: Array  # where its incoming arcs begin in `Ranked.entering`
    in_count: Array


class Arcs(NamedTuple):
    """The corridor's arcs, in the order of their tails. Costs are reduced."""

    link: Array  # the place of its chain among the costs
    tail: Array
    head: Array
    slot: Array  # its place among the arcs into its head
    mean: Array
    scale: Array
    least: Array
    zero: Array  # the reduced cost of a perceived cost of nothing
    table: Array  # where its first piece's table of errors begins
    number: Array  # of that piece's draws


class Ranked(NamedTuple):
    nodes: Nodes
    arcs: Arcs
    entering: Array  # arcs by head and slot
    pieced: Array  # the arcs that have several pieces
    pieced_count: Array  # how many they are, as its one entry
    errors: ChainErrors
    tree: Tree
    search_cost: Array  # by group and chain
    corridor: Corridor
    gamma_scale: Array  # by settled node: the largest scale of a gamma error on its best route
    queue: Array  # a bit for each settled node whose slack has grown
    held: Array  # the place in its job of the origin that this is filled for, and its number of nodes


def new_ranked(graph: Graph, errors: ChainErrors, corridor: Corridor) -> Ranked:
    """Room for any origin."""
    nodes, links = len(graph.through), len(graph.tail)
    indices = np.empty((4, links), np.uint32)
    costs = np.empty((4, links), np.float32)
    return Ranked(
        Nodes(
            rank=np.empty(nodes, np.int32),
            distance=np.empty(nodes),
            variance=np.empty(nodes),
            slack=np.empty(nodes),
            out_start=np.empty(nodes + 1, np.uint32),
            in_start=np.empty(nodes, np.uint32),
            in_count=np.empty(nodes, np.uint32),
        ),
        Arcs._make([*indices, *costs, np.empty(links, np.uint32), np.empty(links, np.uint64)]),
        np.empty(links, np.uint32),
        np.empty(links, np.uint32),
        np.zeros(1, np.int64),
        errors,
        new_tree(graph, graph.tail[:0]),
        np.maximum(errors.mean, 0),
        corridor,
        np.empty(nodes),
        np.zeros(nodes // 64 + 1, np.uint64),
        np.full(2, -1),
    )


@inner_kernel
def enqueue(queue: Array, node: Index) -> None:
    """Set a node's bit in a queue of nodes by rank."""
    queue[node >> 6] |= BIT << np.uint64(node & 63)


@inner_kernel
def rank_from(graph: Graph, origin: int, offset: int, destinations: Array, ranked: Ranked) -> int:
    """Fill `ranked` for the layer whose costs begin at `offset`. Return the number of nodes."""
    nodes, tree = ranked.nodes, ranked.tree
    layer = offset * len(ranked.corridor.bounds) // len(ranked.search_cost)
    for node in destinations:
        tree.wanted[node] = True
    cost = ranked.search_cost[offset:]
    settled = search(graph, cost, origin, len(destinations), tree)
    limit = horizon(ranked.corridor, layer, tree.distance[tree.order[settled - 1]])
    settled = search_on(graph, cost, int(np.int64(0)), limit, tree)
    _follow_tree(graph, offset, settled, ranked)
    _find_slack(graph, offset, layer, settled, destinations, ranked)
    count = slots = int(np.int64(0))  # A literal would have numba compile what takes it twice.
    for place in range(settled):
        node = tree.order[place]
        if place and not nodes.slack[place] >= 0:
            nodes.rank[node] = -1
            continue
        nodes.rank[node] = count
        nodes.distance[count] = nodes.distance[place]
        nodes.variance[count] = nodes.variance[place]
        nodes.slack[count] = nodes.slack[place]
        nodes.in_start[count] = slots
        nodes.in_count[count] = 0
        slots += graph.in_start[node + ONE] - graph.in_start[node]
        tree.order[count] = node
        count += 1
    for node in destinations:
        tree.wanted[node] = False
        nodes.rank[node] = max(nodes.rank[node], 0)  # One that has no route has no trips either.
    _list_arcs(graph, offset, count, ranked)
    return count


@inner_kernel
def _follow_tree(graph: Graph, offset: int, settled: int, ranked: Ranked) -> None:
    """Rank every settled node, with no slack yet, and find the errors of its best route."""
    nodes, tree, errors = ranked.nodes, ranked.tree, ranked.errors
    for node in range(len(nodes.rank)):
        nodes.rank[node] = -1
    nodes.variance[0] = ranked.gamma_scale[0] = 0.0
    for place in range(settled):
        node = tree.order[place]
        nodes.rank[node] = place
        nodes.distance[place] = tree.distance[node]
        nodes.slack[place] = -1.0
        if place:
            arc = tree.via[node]
            before, link = np.uint32(nodes.rank[graph.tail[arc]]), np.uint64(offset + graph.element[arc])
            nodes.variance[place] = nodes.variance[before] + errors.scale[link] ** 2
            ranked.gamma_scale[place] = max(ranked.gamma_scale[before], errors.gamma_scale[link])


@inner_kernel
def _find_slack(
    graph: Graph, offset: int, layer: int, settled: int, destinations: Array, ranked: Ranked
) -> None:
    """Pass slack back from the destinations, always from the furthest node whose slack has grown."""
    nodes, tree, queue = ranked.nodes, ranked.tree, ranked.queue
    for node in destinations:
        if nodes.rank[node] > 0:
            _offer_slack(ranked, layer, nodes.rank[node], np.inf)
    word: Index = (settled - 1) >> 6
    while word >= 0:
        if not queue[word]:
            word -= 1
            continue
        bit = 63 - leading_zeros(queue[word])
        queue[word] ^= BIT << np.uint64(bit)
        head = np.uint32(64 * word + bit)
        node = tree.order[head]
        for slot in range(graph.in_start[node], graph.in_start[node + ONE]):
            arc = graph.in_arc[slot]
            tail = nodes.rank[graph.tail[arc]]
            if tail <= 0 or not graph.through[graph.tail[arc]]:
                continue
            left = nodes.slack[head] - _gap(
                ranked, offset + graph.element[arc], tail, head, tree.via[node] == arc
            )
            if left >= 0 and left > nodes.slack[tail] and _offer_slack(ranked, layer, tail, left):
                word = max(word, np.int64(tail >> 6))


@inner_kernel
def _offer_slack(ranked: Ranked, layer: int, place: int, slack: float) -> bool:
    """Raise a settled node's slack towards this, within its reach. If that changes it, queue the node."""
    nodes = ranked.nodes
    most = reach(
        ranked.corridor, layer, nodes.distance[place], nodes.variance[place], ranked.gamma_scale[place]
    )
    has_grown = min(slack, most) > nodes.slack[place]
    if has_grown:
        nodes.slack[place] = min(slack, most)
        enqueue(ranked.queue, place)
    return has_grown


@inner_kernel
def _gap(ranked: Ranked, link: Index, tail: Index, head: Index, is_best: bool) -> float:
    """What an arc adds to a route's gap. Despite rounding, it is 0 on the best route and never less."""
    rise = ranked.nodes.distance[head] - ranked.nodes.distance[tail]
    return 0.0 if is_best else max(ranked.search_cost[link] - rise, 0.0)


@inner_kernel
def _list_arcs(graph: Graph, offset: int, count: int, ranked: Ranked) -> None:
    nodes, arcs, errors = ranked.nodes, ranked.arcs, ranked.errors
    arc = pieced = 0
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
            is_best = ranked.tree.via[graph.out_head[slot]] == graph.out_arc[slot]
            if _gap(ranked, link, tail, head, is_best) > nodes.slack[head]:
                continue
            rise = nodes.distance[head] - nodes.distance[tail]
            zero = _ROUNDING * np.sqrt(nodes.variance[tail] + errors.scale[link] ** 2 + nodes.variance[head])
            least = errors.least[link]
            arcs.link[arc] = link
            arcs.tail[arc] = tail
            arcs.head[arc] = head
            arcs.slot[arc] = nodes.in_count[head]
            arcs.mean[arc] = errors.mean[link] - rise
            arcs.scale[arc] = errors.scale[link]
            arcs.least[arc] = (least if least < 0 else max(least, zero)) - rise
            arcs.zero[arc] = zero - rise
            arcs.table[arc] = errors.pieces.table[errors.start[link]]
            arcs.number[arc] = errors.pieces.number[errors.start[link]]
            ranked.pieced[pieced] = arc
            pieced += errors.start[link + 1] > errors.start[link] + ONE
            ranked.entering[nodes.in_start[head] + nodes.in_count[head]] = arc
            nodes.in_count[head] += 1
            arc += 1
    nodes.out_start[count] = arc
    ranked.pieced_count[0] = pieced
