"""Finding routes: all of them on a small network, or the shortest under sampled errors."""

from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.loading.draws import Perception, lattice, mix, next_prime, perceive
from pyomo_probit.loading.paths import Graph, Origins, new_tree, origin_chunks, search
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.loading.seam import Setting
from pyomo_probit.runtime.kernels import kernel
from pyomo_probit.runtime.threads import run

# Routes are listed in full while there are no more than this, by pair and beyond one a pair.
_MOST_PER_PAIR, _MOST_IN_ALL, _MOST_STEPS = 40, 600, 20_000
_ROUTE_KEY = np.uint64(1)


class Found(NamedTuple):
    """Shortest routes that were not known, and the share of each pair's draws that took one."""

    pair: Array
    lengths: Array
    links: Array
    missed: Array


def enumerate_routes(setting: Setting) -> RouteSet | None:
    """Every route without a loop, or None if there are too many."""
    graph, origins = setting.graph, setting.origins
    routes: list[list[list[int]]] = [[] for _ in origins.destination]
    steps, spare = _MOST_STEPS, _MOST_IN_ALL + len(routes)
    for o, origin in enumerate(origins.node.tolist()):
        pairs = range(origins.pair_start[o], origins.pair_start[o + 1])
        wanted = {int(origins.destination[pair]): routes[pair] for pair in pairs}
        stack: list[tuple[list[int], list[int]]] = [([origin], [])]
        while stack:
            nodes, links = stack.pop()
            node, steps = nodes[-1], steps - 1 - len(nodes) // 8
            if node in wanted:
                wanted[node].append(links)
                spare -= 1
            if steps < 0 or spare < 0 or len(wanted.get(node, ())) > _MOST_PER_PAIR:
                return None
            if links and not graph.through[node]:
                continue
            for link in graph.out_link[graph.out_start[node] : graph.out_start[node + 1]][::-1].tolist():
                head = int(graph.head[link])
                if head not in nodes and not setting.banned[origins.offset[o] + link]:
                    stack.append(([*nodes, head], [*links, link]))
    return RouteSet.from_lists(routes)


def sample_routes(
    setting: Setting, known: RouteSet, links: Perception, key: np.uint64, draws: int, *, trace: bool = True
) -> Found:
    """Run `draws` searches from each origin. Without `trace`, only count the routes that were missed."""
    graph, origins, draws = setting.graph, setting.origins, next_prime(draws)
    missed = np.zeros(len(origins.destination))
    parts = run(
        lambda chunk: _sample(graph, origins, known, links, key, draws, chunk, trace, missed),
        origin_chunks(graph, np.full(len(origins.node), draws)),
    )
    pair, lengths, traced = (np.concatenate(arrays) for arrays in zip(*parts))
    return Found(pair, lengths, traced, missed / draws)


@kernel
def _sample(
    graph: Graph,
    origins: Origins,
    known: RouteSet,
    links: Perception,
    key: np.uint64,
    draws: int,
    chunk: tuple[int, int],
    trace: bool,
    missed: Array,
) -> tuple[Array, Array, Array]:
    """A route is recognised by the sum of a random 64-bit number for each of its links."""
    cost, signature = np.empty(len(graph.tail)), np.zeros(len(graph.through), np.uint64)
    pairs, lengths, traced = [0][:0], [0][:0], [np.uint32(0)][:0]
    for o in range(chunk[0], chunk[1]):
        origin, first, last = origins.node[o], origins.pair_start[o], origins.pair_start[o + 1]
        old, new = {np.uint64(0)}, {np.uint64(0)}
        for route in range(known.pair_start[first], known.pair_start[last]):
            total = np.uint64(0)
            for link in known.links[known.link_start[route] : known.link_start[route + 1]]:
                total += mix(_ROUTE_KEY, link)
            old.add(total)
        tree = new_tree(graph, origins.destination[first:last])
        step, shift = lattice(mix(key, o), draws, len(cost))
        signature[origin] = 0
        for draw in range(draws):
            perceive(links, origins.offset[o], step, shift, draw, cost)
            settled = search(graph, cost, origin, last - first, tree)
            for node in tree.order[1:settled]:
                signature[node] = signature[graph.tail[tree.via[node]]] + mix(_ROUTE_KEY, tree.via[node])
            for pair in range(first, last):
                node = origins.destination[pair]
                if signature[node] in old or not tree.distance[node] < np.inf:
                    continue
                missed[pair] += 1
                if trace and signature[node] not in new:
                    new.add(signature[node])
                    begin = len(traced)
                    while node != origin:
                        traced.append(tree.via[node])
                        node = graph.tail[tree.via[node]]
                    for i in range((len(traced) - begin) // 2):
                        traced[begin + i], traced[-1 - i] = traced[-1 - i], traced[begin + i]
                    pairs.append(pair)
                    lengths.append(len(traced) - begin)
    return np.array(pairs), np.array(lengths), np.array(traced)
