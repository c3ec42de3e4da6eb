"""The support of the all-routes loading: for each origin and draw, a small acyclic graph.

One Dijkstra search orders the nodes by perceived cost. The links that run forward in that order and
lie on a route to a destination within `margin` of the best are kept, as *arcs*.

Where arcs meet, the softmin's width `tau` is a fraction of the deviation between the routes that meet
there, so that the short links inside a junction are smoothed no more than their own errors warrant.
Censored errors make exact ties common on such links; a tie goes to the route with fewer links.
"""

from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.loading.draws import Perception, lattice, mix, normal, perceive
from pyomo_probit.loading.paths import ONE, Graph, Origins, Tree, new_tree, search
from pyomo_probit.runtime.kernels import kernel


class Plan(NamedTuple):
    """What fixes the draws of every origin, and how much is kept of each."""

    graph: Graph
    origins: Origins
    links: Perception
    key: np.uint64
    draws: Array
    margin: Array
    widest: Array  # the deviation between routes above which `tau` grows no more
    smoothing: float  # `tau` over that deviation


class Support(NamedTuple):
    """The arcs of origins `first` to `last`, draw after draw, each from the far end back.

    An arc whose link is the number of links is a free connector between two parts of a node.
    Nodes are numbered within a draw: its destinations in order, the origin, then the others. `slack`
    is what taking an arc adds to the least cost of reaching its head, and `sharpness` is
    `1 / tau` there, or 0 for an only arc. `least` is that cost at each destination,
    as a mean by pair and, if `each_least` is not empty, for every draw.
    """

    first: int
    last: int
    arc_start: Array
    nodes: Array
    link: Array
    tail: Array
    head: Array
    slack: Array
    sharpness: Array
    least: Array
    each_least: Array


class _Arcs(NamedTuple):
    """Room for arcs: link, tail and head in `ends`; slack and sharpness in `values`."""

    ends: Array
    values: Array


@kernel
def build(plan: Plan, chunk: tuple[int, int], keep_each: bool, index: Array) -> Support:
    """`index` is an empty array of the integer type that links and nodes are to be stored in."""
    graph, origins = plan.graph, plan.origins
    first, last = chunk
    total, cost = plan.draws[first:last].sum(), np.empty(len(graph.tail))
    arc_start, nodes = np.zeros(total + 1, np.int64), np.empty(total, np.int64)
    arcs = _Arcs(np.empty((3, 4 * len(cost)), index.dtype), np.empty((2, 4 * len(cost)), np.float32))
    pair_start = origins.pair_start[first : last + 1] - origins.pair_start[first]
    least = np.zeros(pair_start[-1])
    each_least = np.empty(
        (np.diff(pair_start) * plan.draws[first:last]).sum() if keep_each else 0, np.float32
    )
    d = size = ends = 0
    for o in range(first, last):
        destinations = origins.destination[origins.pair_start[o] : origins.pair_start[o + 1]]
        tree = new_tree(graph, destinations)
        step, shift = lattice(mix(plan.key, o), plan.draws[o], len(cost))
        for draw in range(plan.draws[o]):
            if size + 2 * len(cost) > arcs.ends.shape[1]:
                arcs = _moved(arcs, size, max(int(1.1 * size * total / d), int(1.2 * size)) + 2 * len(cost))
            perceive(plan.links, origins.offset[o], step, shift, draw, cost)
            settled = search(graph, cost, origins.node[o], len(destinations), tree)
            size, nodes[d] = _keep_arcs(plan, o, cost, tree, settled, arcs, size)
            for j, node in enumerate(destinations):
                least[pair_start[o - first] + j] += tree.distance[node] / plan.draws[o]
                if keep_each:
                    each_least[ends + j] = tree.distance[node]
            d, ends = d + 1, ends + len(destinations)
            arc_start[d] = size
    link, tail, head = arcs.ends[0, :size], arcs.ends[1, :size], arcs.ends[2, :size]
    slack, sharpness = arcs.values[0, :size], arcs.values[1, :size]
    return Support(first, last, arc_start, nodes, link, tail, head, slack, sharpness, least, each_least)


@kernel
def _keep_arcs(
    plan: Plan, o: int, cost: Array, tree: Tree, settled: int, arcs: _Arcs, size: int
) -> tuple[int, int]:
    """Append one draw's arcs. Return the new number of arcs, and how many nodes the draw has."""
    graph, origins, (ends, values) = plan.graph, plan.origins, arcs
    origin, margin, widest = origins.node[o], plan.margin[o], plan.widest[o]
    deviation, nodes = plan.links.deviation[origins.offset[o] :], len(graph.through)
    # `reached` is infinite at nodes that an arc may not leave: closed, unsettled or already passed.
    reached, excess = np.full(nodes, np.inf), np.empty(nodes)
    rank, local = np.empty(nodes, np.int32), np.full(nodes, -1, np.int32)
    rivals, slacks, aparts = np.empty(len(cost), np.uint32), np.empty(len(cost)), np.empty(len(cost))
    for place, node in enumerate(tree.order[:settled]):
        reached[node], rank[node] = tree.distance[node] if graph.through[node] else np.inf, place
    count = 0
    for node in origins.destination[origins.pair_start[o] : origins.pair_start[o + 1]]:
        local[node], excess[node] = count, 0.0
        count += 1
    reached[origin], local[origin], excess[origin] = 0.0, count, 0.0
    count += 1
    for node in tree.order[settled - 1 : 0 : -1]:
        reached[node] = np.inf
        if local[node] < 0:
            continue
        # The best link comes first, then its rivals from the closest to the farthest.
        best, found = tree.via[node], 1
        rivals[0], slacks[0], aparts[0] = best, 0.0, 0.0
        for slot in range(graph.in_start[node], graph.in_start[node + ONE]):
            link = graph.in_link[slot]
            slack = reached[graph.tail[link]] + cost[link] - tree.distance[node]
            if link != best and excess[node] + slack <= margin:
                apart, longer = _apart(graph.tail, tree.via, rank, deviation, link, best, widest)
                i, found = found, found + 1
                while aparts[i - 1] > apart:
                    rivals[i], slacks[i], aparts[i], i = rivals[i - 1], slacks[i - 1], aparts[i - 1], i - 1
                rivals[i], aparts[i] = link, apart
                slacks[i] = 6 * plan.smoothing * apart if slack == 0 and longer else slack
        # Rivals at each distance get a node of their own, so two routes meet with the same `tau`
        # whichever is best. Otherwise more flow would leak one way than the other.
        head, sharpness = local[node], 1 / (plan.smoothing * aparts[found - 1]) if found > 1 else 0.0
        for i in range(found - 1, -1, -1):
            tail = graph.tail[rivals[i]]
            if local[tail] < 0:
                local[tail], excess[tail], count = count, np.inf, count + 1
            excess[tail] = min(excess[tail], excess[node] + slacks[i])
            ends[0, size], ends[1, size], ends[2, size] = rivals[i], local[tail], head
            values[0, size], values[1, size], size = slacks[i], sharpness, size + 1
            if i > 1 and aparts[i - 1] < 0.999 * aparts[i]:
                ends[0, size], ends[1, size], ends[2, size] = len(cost), count, head
                values[0, size], values[1, size], size = 0.0, sharpness, size + 1
                head, count, sharpness = count, count + 1, 1 / (plan.smoothing * aparts[i - 1])
    return size, count


@kernel
def _apart(
    tail: Array, via: Array, rank: Array, deviation: Array, link: int, best: int, widest: float
) -> tuple[float, bool]:
    """The deviation, up to `widest`, between the best routes that end in `link` and in `best`, and
    whether the first is a close rival with more links. Both are walked back to where they part.
    """
    own, other, longer = tail[link], tail[best], 0
    variance = deviation[link] ** 2 + deviation[best] ** 2
    while own != other and variance < widest**2:
        if rank[own] > rank[other]:
            variance, own, longer = variance + deviation[via[own]] ** 2, tail[via[own]], longer + 1
        else:
            variance, other, longer = variance + deviation[via[other]] ** 2, tail[via[other]], longer - 1
    return min(max(np.sqrt(variance), widest / 30), widest), own == other and longer > 0


@kernel
def _moved(arcs: _Arcs, size: int, room: int) -> _Arcs:
    ends, values = np.empty((3, room), arcs.ends.dtype), np.empty((2, room), np.float32)
    for e in range(size):
        ends[0, e], ends[1, e], ends[2, e] = arcs.ends[0, e], arcs.ends[1, e], arcs.ends[2, e]
        values[0, e], values[1, e] = arcs.values[0, e], arcs.values[1, e]
    return _Arcs(ends, values)


@kernel
def count_missed(plan: Plan, support: Support, now: Perception, effort: float, missed: Array) -> None:
    """For some of the draws, find which pairs now have a shorter route than any in the support."""
    graph, origins = plan.graph, plan.origins
    cost, best = np.zeros(len(graph.tail) + 1), np.empty(support.nodes.max())
    d = 0
    for o in range(support.first, support.last):
        first = origins.pair_start[o]
        destinations = origins.destination[first : origins.pair_start[o + 1]]
        tree = new_tree(graph, destinations)
        step, shift = lattice(mix(plan.key, o), plan.draws[o], len(graph.tail))
        checked = min(int(np.ceil(effort * plan.draws[o])), plan.draws[o])
        for draw in range(checked):
            perceive(now, origins.offset[o], step, shift, draw, cost[:-1])
            search(graph, cost, origins.node[o], len(destinations), tree)
            best[:] = np.inf
            best[len(destinations)] = 0.0
            for e in range(support.arc_start[d + draw + 1] - 1, support.arc_start[d + draw] - 1, -1):
                best[support.head[e]] = min(
                    best[support.head[e]], best[support.tail[e]] + cost[support.link[e]]
                )
            for j, node in enumerate(destinations):
                missed[first + j] += (best[j] > tree.distance[node] * (1 + 1e-12)) / checked
        d += plan.draws[o]


@kernel
def error_slopes(plan: Plan, chunk: tuple[int, int], entries: Array, is_floor: Array) -> Array:
    """How each draw's perceived cost of some links moves with their deviation or their floor."""
    links = len(plan.graph.tail)
    slopes = np.zeros((plan.draws[chunk[0] : chunk[1]].sum(), len(entries)))
    d = 0
    for o in range(chunk[0], chunk[1]):
        step, shift = lattice(mix(plan.key, o), plan.draws[o], links)
        for j, entry in enumerate(entries):
            link = entry - plan.origins.offset[o]
            for draw in range(plan.draws[o] if 0 <= link < links else 0):
                z = normal(plan.links.quantiles, step[link], shift[link], draw)
                censored = plan.links.deviation[entry] * z < -plan.links.floor[entry]
                slopes[d + draw, j] = -1.0 * censored if is_floor[j] else z * (not censored)
        d += plan.draws[o]
    return slopes
