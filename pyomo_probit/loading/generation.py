"""Finding routes: all of them on a small network, or the shortest under sampled errors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.loading.draws import lattice, mix, next_prime, quantile
from pyomo_probit.loading.link_errors import link_errors, quantile_tables
from pyomo_probit.loading.paths import Graph, Origins, new_tree, origin_chunks, search
from pyomo_probit.loading.problem import LoadingProblem
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.runtime.kernels import kernel
from pyomo_probit.runtime.threads import run

_LISTED_IN_A_PAIR = 40
_LISTED_IN_ALL = 600
_LISTING_STEPS = 20_000
"""Every route is listed while there are no more than this, in a pair and in a period beyond one for each
pair, and the search for them takes milliseconds."""

_ROUTE_KEY = np.uint64(1)


class Perception(NamedTuple):
    """The perceived costs by group and element: `max(mean + scale * z, least)`, with `z` from `quantiles`."""

    mean: Array
    scale: Array
    least: Array
    table: Array
    quantiles: Array
    elements: int  # in one period


def perception(problem: LoadingProblem, costs: Array, inflation: float = 1.0) -> Perception:
    """Costs for Dijkstra's method, which must not be negative.

    Gamma errors stand in for normal ones, since they give each route the same mean and covariances. Short
    links have no smooth part here, which would hide the routes that wind through them.
    """
    errors = link_errors(problem, costs, "gamma", inflation)
    quantiles = quantile_tables(tuple(errors.bands.tolist()), is_smoothed=False)
    return Perception(
        errors.mean,
        errors.scale,
        np.maximum(errors.least, 0),
        errors.table,
        quantiles,
        problem.layout.period_elements,
    )


def without_errors(problem: LoadingProblem, costs: Array) -> Perception:
    mean = np.where(problem.banned, np.inf, costs[problem.layout.mean])
    nothing = np.zeros(len(mean))
    return Perception(
        mean,
        nothing,
        nothing,
        nothing.astype(np.int64),
        np.zeros((1, 1), np.float32),
        problem.layout.period_elements,
    )


class Found(NamedTuple):
    """Shortest routes that were not known, and the share of each pair's draws that took one."""

    pair: Array
    lengths: Array
    links: Array
    missed: Array


def enumerate_routes(
    graph: Graph,
    origins: Origins,
    banned: Array,
    periods: int,
    allows: Callable[..., bool] = lambda route, **_: True,
) -> RouteSet | None:
    """Every route without a loop in the graph, whose steps `allows` takes; or None if there are too many."""
    if len(origins.destination) > (steps := _LISTING_STEPS * periods):
        return None
    routes: list[list[list[int]]] = [[] for _ in origins.destination]
    spare = _LISTED_IN_ALL * periods + len(routes)
    for o, origin in enumerate(origins.node.tolist()):
        pairs = range(origins.pair_start[o], origins.pair_start[o + 1])
        wanted = {int(origins.destination[pair]): routes[pair] for pair in pairs}
        stack: list[tuple[list[int], list[int]]] = [([origin], [])]
        while stack:
            nodes, links = stack.pop()
            node = nodes[-1]
            steps = steps - 1 - len(nodes) // 8
            if node in wanted and allows(links, is_whole=True):
                wanted[node].append(links)
                spare -= 1
            if steps < 0 or spare < 0 or len(wanted.get(node, ())) > _LISTED_IN_A_PAIR:
                return None
            if links and not graph.through[node]:
                continue
            places = {graph.place[each] for each in nodes}
            for arc in graph.out_arc[graph.out_start[node] : graph.out_start[node + 1]][::-1].tolist():
                head, element = int(graph.head[arc]), int(graph.element[arc])
                is_new = graph.place[head] not in places or graph.place[head] == graph.place[node]
                is_open = is_new and head not in nodes and not banned[origins.offset[o] + element]
                if is_open and allows(route := [*links, element]):
                    stack.append(([*nodes, head], route))
    return RouteSet.from_lists(routes) if all(routes) else None


def sample_routes(
    problem: LoadingProblem,
    known: RouteSet,
    links: Perception,
    key: np.uint64,
    draws: int,
    *,
    trace: bool = True,
) -> Found:
    """Run `draws` searches from each origin. Without `trace`, only count the routes that were missed."""
    graph = problem.graph
    origins = problem.origins
    draws = next_prime(draws)
    missed = np.zeros(len(origins.destination))
    parts = run(
        lambda chunk: _sample(graph, origins, known, links, key, draws, chunk, trace, missed),
        origin_chunks(graph, np.full(len(origins.node), draws)),
    )
    pair, lengths, traced = (np.concatenate(arrays) for arrays in zip(*parts))
    return Found(pair, lengths, traced, missed / draws)


@kernel
def signature(links: Array) -> np.uint64:
    """A route is recognised by the sum of a random 64-bit number for each of its links."""
    total = np.uint64(0)
    for link in links:
        total += mix(_ROUTE_KEY, link)
    return total


@kernel
def signatures(routes: RouteSet, first_pair: int, last_pair: int) -> set[np.uint64]:
    found = {np.uint64(0)}
    for route in range(routes.pair_start[first_pair], routes.pair_start[last_pair]):
        found.add(signature(routes.links[routes.link_start[route] : routes.link_start[route + 1]]))
    return found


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
    cost = np.empty(links.elements)
    to_node = np.zeros(len(graph.through), np.uint64)  # the signature of the shortest route
    pairs = [0][:0]
    lengths = [0][:0]
    traced = [np.uint32(0)][:0]
    for o in range(chunk[0], chunk[1]):
        origin = origins.node[o]
        first = origins.pair_start[o]
        last = origins.pair_start[o + 1]
        old = signatures(known, first, last)
        new = {np.uint64(0)}
        tree = new_tree(graph, origins.destination[first:last])
        step, shift = lattice(mix(key, o), draws, len(cost))
        to_node[origin] = 0
        for draw in range(draws):
            _perceive(links, origins.offset[o], step, shift, draw, cost)
            settled = search(graph, cost, origin, last - first, tree)
            for node in tree.order[1:settled]:
                arc = tree.via[node]
                to_node[node] = to_node[graph.tail[arc]] + mix(_ROUTE_KEY, graph.element[arc])
            for pair in range(first, last):
                node = origins.destination[pair]
                if to_node[node] in old or not tree.distance[node] < np.inf:
                    continue
                missed[pair] += 1
                if trace and to_node[node] not in new:
                    new.add(to_node[node])
                    begin = len(traced)
                    while node != origin:
                        traced.append(graph.element[tree.via[node]])
                        node = graph.tail[tree.via[node]]
                    for i in range((len(traced) - begin) // 2):
                        traced[begin + i], traced[-1 - i] = traced[-1 - i], traced[begin + i]
                    pairs.append(pair)
                    lengths.append(len(traced) - begin)
    return np.array(pairs), np.array(lengths), np.array(traced)


@kernel
def _perceive(links: Perception, offset: int, step: Array, shift: Array, draw: int, cost: Array) -> None:
    """Fill `cost` with one draw of one group's perceived link costs."""
    for link in range(len(cost)):
        own = offset + link
        z = quantile(links.quantiles[links.table[own]], step[link], shift[link], draw)
        cost[link] = max(links.mean[own] + links.scale[own] * z, links.least[own])
