"""Routes that the user lists, checked against the network."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.elements import Elements
from pyomo_probit.equilibrium.model.pairs import Pairs
from pyomo_probit.equilibrium.model.search_graph import Rules
from pyomo_probit.errors import InputError
from pyomo_probit.loading.paths import Graph
from pyomo_probit.loading.route_set import RouteSet


def read_routes(
    elements: Elements, graph: Graph, pairs: Pairs, banned: Array, given: Mapping[Any, Any]
) -> RouteSet:
    """The routes that the user gave, as a set by pair.

    A class takes those of a pair's routes that it is not banned from.
    """
    routes: list[list[list[int]]] = [[] for _ in range(len(pairs))]
    rules = Rules(elements)
    for key, listed in given.items():
        rows = pairs.find(key, "routes")
        found = [
            _checked(elements, graph, rules, pairs, rows[0], key, route) for route in _as_list(listed, key)
        ]
        for row in rows:
            own = elements.periods.apart(banned[pairs.user_class[row]])[pairs.period[row]]
            routes[row] += [route for route in found if not own[route].any()]
            if len({tuple(route) for route in routes[row]}) < len(routes[row]):
                raise InputError(f"routes lists a route twice for the pair {key}.")
    for row, found in enumerate(routes):
        if not found:
            trips = pairs.columns["demand"][row]
            raise InputError(f"{pairs.where(row)}: {trips:g} trips, but routes gives them no route to take.")
    return RouteSet.from_lists(routes)


def route_links(elements: Elements, routes: RouteSet) -> list[tuple[Any, ...]]:
    """The link ids of each route."""
    keys, links = elements.keys.given, elements.links.stop
    return [
        tuple(keys[link] for link in routes.links[a:b] if link < links)
        for a, b in pairwise(routes.link_start)
    ]


def _as_list(items: Any, key: Any) -> list[Any]:
    if isinstance(items, str) or not isinstance(items, Iterable):
        raise InputError(f"routes for the pair {key} must be a list of lists of link ids; found {items!r}.")
    return list(items)


def _checked(
    elements: Elements, graph: Graph, rules: Rules, pairs: Pairs, row: int, key: Any, route: Any
) -> list[int]:
    roads = elements.roads
    route = _as_list(route, key)
    name = f"The route {route} for the pair {key}"
    labels = roads.node_ids.given
    links = [roads.find_link(link, name) for link in route]
    visited = [pairs.origin[row]]
    places = {rules.start(visited[0])[:2]}
    for link, label in zip(links, route):
        if roads.tail[link] != visited[-1]:
            raise InputError(f"{name} is broken: link {label} does not leave node {labels[visited[-1]]}.")
        if len(visited) > 1 and not roads.through[visited[-1]]:
            raise InputError(f"{name} crosses node {labels[visited[-1]]}, which is in no_through.")
        if (place := rules.place_after(link)) in places:
            raise InputError(f"{name} loops: it reaches node {labels[roads.head[link]]} twice.")
        places.add(place)
        visited.append(roads.head[link])
    if visited[-1] != pairs.destination[row]:
        raise InputError(f"{name} ends at node {labels[visited[-1]]}.")
    for turn, (before, after) in zip(pairwise(route), pairwise(links)):
        listed = elements.keys.find(turn)
        if rules.bans_u_turn(before, after) or (listed >= 0 and pairs.is_closed[listed]):
            raise InputError(f"{name} makes the banned turn {turn}.")
    if (found := _on_graph(graph, elements.links.stop, links, visited[0], visited[-1])) is None:
        raise InputError(f"{name} loops: it goes back the way that it came.")
    return found


def _on_graph(
    graph: Graph, link_count: int, links: list[int], origin: int, destination: int
) -> list[int] | None:
    """The elements of the path that takes these links, with its turns and charges."""
    stack: list[tuple[int, int, list[int]]] = [(origin, 0, [])]
    while stack:
        node, taken, elements = stack.pop()
        if node == destination and taken == len(links):
            return elements
        if elements and not graph.through[node]:
            continue
        for slot in range(graph.out_start[node], graph.out_start[node + 1]):
            element = int(graph.out_element[slot])
            if element >= link_count or links[taken : taken + 1] == [element]:
                stack.append(
                    (int(graph.out_head[slot]), taken + (element < link_count), [*elements, element])
                )
    return None
